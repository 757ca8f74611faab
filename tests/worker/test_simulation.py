"""Real services, with all their threads, on an in-memory broker and a simulated clock.

Each seed is one story of messages, requests, rebalances, freezes, outages, elections, crashes, torn writes and lost
disks. Every checkpoint that is written, every reply and the final state are compared with an undisturbed run of the
library. A summary that was healed must hold only live points instead. Some stories have groups, whose checkpoints come
in pieces. Some end with the broker losing messages, which must stop the service.

In a `Scattered` story, ids wander between partitions and keys, and the topic is compacted, expires and grows. Whenever
an instance shows no lag, it must hold only the latest versions of live points.

FARFLUNG_TEST_STORIES sets how many are told.
"""

import json
import logging
import os
import shutil
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from random import Random

import pytest
from greenlet import GreenletExit

import farflung as ff
from farflung.core.coreset import wear
from farflung.core.storage import paging
from farflung.kafka.admin import NewTopic
from farflung.kafka.connection import Connection
from farflung.kafka.errors import UnavailableError
from farflung.kafka.producer import partition_of
from farflung.messages.fields import Fields
from farflung.messages.models import Request
from farflung.messages.points import json as json_codec
from farflung.messages.record import Outgoing, header
from farflung.state import snapshots
from farflung.state.checkpoint import StoredCheckpoint
from farflung.state.store import Store
from farflung.worker import service, startup
from farflung.worker.partition import bloom
from farflung.worker.partition.recovery import CannotResumeError, LostTombstonesError
from farflung.worker.settings import WorkerSettings
from farflung.worker.threads import healer
from tests.support.memory import MemoryBroker, MemoryCluster
from tests.support.partition import stored as as_stored
from tests.support.partition import without_times
from tests.support.simulation import Process, Scheduler

STORIES, BATCHES = int(os.environ.get("FARFLUNG_TEST_STORIES", 2000)), 5
PARTITIONS, MESSAGES = 2, 14
CONNECTION = Connection()
TOPICS = CONNECTION.topics
FIELDS = [Fields(), Fields(group_by="g")]


def blank(*, grouped=False):
    return (ff.GroupedCoreset if grouped else ff.StreamCoreset)(2, clusters=2, block_size=4, contenders=0)


@dataclass(frozen=True)
class Undisturbed:
    """One partition's messages, and by offset what the library makes of those before it."""

    messages: list
    summaries: list
    seen: list
    live: list
    junk: set


@cache
def undisturbed(variant, partition, grouped):
    """A message of None is an aborted one. Even variants have no deletes."""
    random, summary, live = Random(f"{variant} {partition}"), blank(grouped=grouped), {}
    if grouped:
        summary._state = replace(summary._state, fields=("g",))
    result = Undisturbed([], [summary.to_bytes()], [0], [{}], set())
    for offset in range(MESSAGES):
        key, kind = f"{partition}:{random.randrange(12 if variant % 4 < 2 else 7)}", random.random()
        own = f"id of {key}" if variant >= 8 else key
        if kind < 0.1:
            message = None
        elif kind < 0.2:
            message = Outgoing(key.encode(), json.dumps({"id": own, "vector": "junk"}).encode(), partition=partition)
            result.junk.add(offset)
            summary.remove([own])
            live.pop(own, None)
        elif kind < 0.35 and variant % 2:
            message = Outgoing(key.encode(), None, partition=partition)
            summary.remove([own])
            live.pop(own, None)
        else:
            live[own], group = [random.random(), random.random()], {"g": random.choice("aaab")}
            value = json.dumps({"id": own, "vector": live[own]} | group).encode()
            message = Outgoing(key.encode(), value, partition=partition)
            summary.update([live[own]], [own], **({"groups": group} if grouped else {}))
        result.messages.append(message)
        result.summaries.append(summary.to_bytes())
        result.seen.append(summary.seen)
        result.live.append(dict(live))
    return result


class Instance(MemoryCluster):
    def __init__(self, story, name):
        super().__init__(story.broker, CONNECTION)
        self.story, self.process, self.has_ended = story, Process(), False
        self.folder, self.dies_in = story.folder / name, None
        settings = WorkerSettings(
            dim=2,
            state_dir=self.folder,
            checkpoint_seconds=0.25,
            push_seconds=86_400,
            session_seconds=1,
            **{"rebuild": story.rebuilds and story.random.random() < 0.5} | story.flags,
        )
        self.service = service.Service(
            story.coreset, FIELDS[story.is_grouped], settings, self, float, self._start_thread
        )
        story.start(self.process, self._run)

    def network(self):
        self.story.delay(self.story.random.choice([0] * 12 + [0.01, 0.01, 0.01, 0.2]))
        if self.story.time < self.story.outage_ends:
            raise UnavailableError("The broker is away.")

    def consumer(self, topic, group=None, max_records=None, give_way=lambda: None):
        return super().consumer(topic, group, self.story.random.choice([2, 5, 100, 100]), give_way)

    def kill(self):
        if not self.process.is_dead:
            self.silent_since = self.silent_since or self.story.time
            self.story.kill(self.process)
            os.close(self.service._store._lock)

    def _run(self):
        self.service.run()  # which raises, out of the scheduler, if any thread has failed
        self.has_ended = True

    def _start_thread(self, name, work):
        def thread():
            with suppress(GreenletExit):
                work()

        self.story.start(self.process, thread)


class Story(Scheduler):
    def __init__(self, seed, folder):
        super().__init__(seed)
        self.folder, self.broker, self.outage_ends = folder, MemoryBroker(self), 0
        self.is_grouped, self.had_snapshots, self.heals = seed % 7 == 0, set(), 0
        self.expected = [undisturbed(seed % 16, partition, self.is_grouped) for partition in range(PARTITIONS)]
        self.rebuilds, self.coreset, self.flags = seed % 4 == 0, blank()._state.settings, {}
        self.instances, self.asked, self.is_writing = {}, [], None
        self.broker.create(TOPICS.points, NewTopic(PARTITIONS))
        self.broker.create(TOPICS.control, NewTopic(PARTITIONS))
        self.logs = self.broker.logs[TOPICS.points]

    def tell(self):
        try:
            self.restart("a")
            self.restart("b")
            faults = [self.crash, self.tear_write, self.stop, self.freeze, self.cut_network, self.compact, self.trim]
            for _ in range(6):
                self.publish(self.random.randrange(4))
                self.run(self.random.choice([0.01, 0.1, 0.4]))
                self.random.choice([*faults, self.elect, self.ask, self.restart])(self.random.choice("abc"))
                self.run(self.random.choice([0, 0.05, 0.3, 1.2]))
            self.settle()
            self.check_topics()
            if self.random.random() < 0.2 and not self.rebuilds:  # a pending rebuild rightly reads the new log
                self.lose_messages()
        finally:
            self.end()

    def end(self):
        for instance in self.instances.values():
            instance.kill()
        shutil.rmtree(self.folder)

    def publish(self, count):
        for log, expected in zip(self.logs, self.expected, strict=True):
            for message in expected.messages[log.end : log.end + count]:
                aborted = Outgoing(None, b"aborted", partition=self.expected.index(expected))
                self.broker.append(TOPICS.points, message or aborted, aborted=not message)

    def ask(self, _):
        self.broker.append(TOPICS.control, Outgoing(None, b'{"request_id": %d, "wait_s": 99}' % len(self.asked)))
        self.asked.append([log.end for log in self.logs])

    def restart(self, name):
        self.crash(name)
        self.instances[name] = Instance(self, name)

    def crash(self, name):
        if instance := self.instances.get(name):
            instance.kill()
            files = sorted(instance.folder.glob("partition-*/*")) + sorted(instance.folder.glob("partition-*"))
            files = [file for file in files if file.is_file()]
            if self.random.random() < 0.3:  # the disk is lost
                for file in files:
                    file.unlink()
            elif files and self.random.random() < 0.3:
                file = self.random.choice(files)
                file.write_bytes(file.read_bytes()[: self.random.randrange(1 + file.stat().st_size)])

    def tear_write(self, name):
        """Crash at some step of writing a checkpoint, on disk or on the state topic."""
        if instance := self.instances.get(name):
            self.publish(2)
            self.run(1, until=lambda: self.is_writing is instance.process)
            steps = iter(range(self.random.randrange(40)))
            self.run(1, until=lambda: next(steps, None) is None)
            self.restart(name)

    def stop(self, name):
        if (instance := self.instances.get(name)) and not instance.process.is_dead:
            instance.process.is_frozen = False
            instance.service.stop()
            assert self.run(11, until=lambda: instance.has_ended)
            instance.kill()

    def freeze(self, name):
        if (instance := self.instances.get(name)) and not instance.process.is_dead:
            instance.process.is_frozen = not instance.process.is_frozen
            instance.silent_since = self.time if instance.process.is_frozen else None

    def cut_network(self, _):
        self.outage_ends = self.time + self.random.choice([0.05, 0.5])

    def elect(self, _):
        self.random.choice(self.logs).elect()

    def lose_messages(self):
        """An unclean election, and new messages at the lost offsets, before any instance can see a shorter log."""
        partition = self.random.randrange(PARTITIONS)
        log, live = self.logs[partition], [one for one in self.instances.values() if not one.process.is_dead]

        def is_handed_over():
            """Until then, the next owner may start from an older snapshot, and rightly read the new log."""
            is_saved = (partition, MESSAGES) in {(one.header.partition, one.header.offset) for one in self.snapshots()}
            views = [one.service._runtime.view for one in live]
            has_joined = all(view.owned is not None and view.reaches({partition: MESSAGES}) for view in views)
            return is_saved and has_joined and any(partition in view.owned for view in views)

        assert self.run(30, until=is_handed_over)
        if offsets := [record.offset for record in log.records if record.offset >= log.start]:
            log.elect(end=self.random.choice(offsets))
            while log.end <= MESSAGES:
                self.broker.append(TOPICS.points, Outgoing(b"new", b'{"vector": [0, 0]}', partition=partition))
            with pytest.raises(CannotResumeError, match="Kafka has lost messages"):
                self.run(30)

    def compact(self, _):
        self.had_snapshots |= {stored.header.partition for stored in self.snapshots()}
        for log in self.broker.logs.get(TOPICS.state, []):
            log.compact()
        assert self.had_snapshots <= {stored.header.partition for stored in self.snapshots()}

    def trim(self, _):
        """Retention removes all that the state topic has a snapshot of, so a lost snapshot would stop a service."""
        if not self.rebuilds:
            for stored in self.snapshots():
                self.broker.trim(TOPICS.points, stored.header.partition, stored.header.offset)

    def revive(self):
        """The instances that run, at least one."""
        for name, instance in self.instances.items():
            if instance.process.is_frozen:
                self.freeze(name)
        if all(one.process.is_dead for one in self.instances.values()):
            self.restart("a")
        return [one for one in self.instances.values() if not one.process.is_dead]

    def settle(self):
        """With the faults over, every instance comes to hold the undisturbed summaries, and each request a reply."""
        live = self.revive()
        self.publish(MESSAGES)
        ends = dict.fromkeys(range(PARTITIONS), MESSAGES)

        def is_settled():
            caught_up = all(one.service._runtime.view.reaches(ends) for one in live)
            return caught_up and len({reply["request_id"] for reply in self.replies()}) == len(self.asked)

        assert any(self.run(0.3) or is_settled() for _ in range(100))
        for instance in live:
            for checkpoint in instance.service._runtime.view.checkpoints.values():
                self.check(as_stored(checkpoint))

    def check(self, stored):
        """It is the undisturbed summary at its offset, and all the junk before that is on the rejects topic."""
        partition, offset = stored.header.partition, stored.header.offset
        expected = self.expected[partition]
        if stored.header.heals or stored.header.rebuilt:
            summary, self.heals = stored.decode(None).summary, self.heals + 1
            held = summary.held()
            assert summary.seen == expected.seen[offset]
            assert all(
                expected.live[offset].get(one) == row
                for one, row in zip(held.keys(), held.vectors.tolist(), strict=True)
            )
        else:
            assert without_times(stored.decode(None).summary) == expected.summaries[offset]
        rejected = {
            int(header(record, "farflung.offset"))
            for record in self.records(TOPICS.rejects)
            if int(header(record, "farflung.partition")) == partition
        }
        assert {at for at in self.expected[partition].junk if at < offset} <= rejected <= self.expected[partition].junk

    def check_topics(self):
        for stored in self.snapshots():
            self.check(stored)
        self.compact(None)
        for reply in self.replies():
            offsets = [reply["offsets"][str(partition)] for partition in range(PARTITIONS)]
            assert reply["seen"] == sum(one.seen[at] for one, at in zip(self.expected, offsets, strict=True))
            assert all(at >= end for at, end in zip(offsets, self.asked[reply["request_id"]], strict=True))

    def records(self, topic):
        return [record for log in self.broker.logs.get(topic, []) for record in log.records]

    def replies(self):
        return [json.loads(record.value) for record in self.records(TOPICS.replies)]

    def snapshots(self):
        assembler = snapshots.Assembler()
        return [stored for record in self.records(TOPICS.state) if (stored := assembler.take(record.key, record.value))]


PARTITIONERS = [
    partition_of,
    lambda key, count: zlib.crc32(key) % count,
    lambda key, count: 0,
    lambda key, count: None,  # at random
]
IDS = [f"p{number}" for number in range(8)]


class Scattered(Story):
    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        chance = self.random.random
        self.is_roomy, self.is_compacted, self.rebuilds = chance() < 0.5, chance() < 0.5, chance() < 0.5
        self.coreset = ff.StreamCoreset(2)._state.settings if self.is_roomy else self.coreset
        self.partitioner, self.key_styles = (
            self.random.choice(PARTITIONERS),
            self.random.choice(["i", "j", "ik", "ikn"]),
        )
        self.live, self.keys, self.last_time = {}, {}, 0
        if self.is_compacted:
            self.broker.settings[TOPICS.points] = {"cleanup.policy": "compact"}
        if not self.is_grouped and chance() < 0.3:
            self.start_from(IDS[:2])

    def start_from(self, ids):
        history = ff.StreamCoreset(2) if self.is_roomy else blank()
        self.live = {one: [self.random.random(), 0] for one in ids}
        history.update(list(self.live.values()), ids)
        self.folder.mkdir()
        self.flags = {"start_from": self.folder / "history"}
        self.flags["start_from"].write_bytes(history.to_bytes())

    def tell(self):
        try:
            self.restart("a")
            faults = [self.crash, self.stop, self.freeze, self.cut_network, self.elect, self.restart, self.restart]
            changes = [self.add_partition, self.change_producer, self.hold_transaction, self.expire, self.expire]
            for _ in range(7):
                self.publish(self.random.randrange(7))
                self.watch(self.random.choice([0.01, 0.1, 0.6]))
                self.random.choice(faults + changes)(self.random.choice("ab"))
                self.watch(self.random.choice([0, 0.3, 1.2]))
            self.settle()
        finally:
            self.end()

    def publish(self, count):
        for _ in range(count):
            point, kind, style = self.random.choice(IDS), self.random.random(), self.random.choice(self.key_styles)
            keys = {"i": point.encode(), "j": b'{"id":"%b"}' % point.encode(), "k": b"key of " + point.encode()}
            key, vector = keys.get(style, keys["i"] if self.is_compacted else None), [self.random.random(), kind]
            if kind < 0.03 and not self.is_compacted:
                self.live, key, value = {}, None, {"op": "t", "source": {}}
            elif kind < 0.3:  # under the key of its latest version, or by its id
                is_known = point in self.live and (self.is_roomy or len(set(self.key_styles)) == 1)
                key, value = (is_known and self.random.random() < 0.5 and self.keys.get(point)) or keys["i"], None
                self.live.pop(point, None)
            elif kind < 0.4:
                value = {"id": point, "vector": None}
                self.live.pop(point, None)
            else:
                value = {"id": point, "vector": vector, "g": self.random.choice("ab")}
                self.live[point], self.keys[point] = vector, key
            partition = self.partitioner(key, len(self.logs)) if key else None
            partition = self.random.randrange(len(self.logs)) if partition is None else partition
            self.last_time = max(self.last_time + 1, int(1000 * self.now()))
            self.broker.append(
                TOPICS.points, Outgoing(key, value and json.dumps(value).encode(), None, partition, self.last_time)
            )

    def add_partition(self, _):
        self.broker.add_partition(TOPICS.points)

    def change_producer(self, _):
        self.partitioner = self.random.choice(PARTITIONERS)

    def hold_transaction(self, _):
        """It is aborted in the end. Until then, the messages behind it cannot be read."""
        log = self.logs[partition := self.random.randrange(len(self.logs))]
        log.open_at = log.end if log.open_at is None else None
        self.broker.append(TOPICS.points, Outgoing(None, None, partition=partition), aborted=True)

    def expire(self, _):
        """Compaction or retention removes what the service has dealt with, as it does days later."""
        self.settle()
        self.run(0.6)
        for partition, log in enumerate(self.logs):
            if self.is_compacted:
                log.expire_tombstones()
            elif self.random.random() < 0.5 and not self.rebuilds:
                self.broker.trim(TOPICS.points, partition, log.end)

    def watch(self, seconds):
        for _ in range(3):
            self.run(seconds / 3)
            for instance in self.instances.values():
                if not instance.process.is_dead and self.shows_no_lag(instance):
                    self.check_answers(instance)

    def shows_no_lag(self, instance):
        """As it would after looking up the end offsets, as each request does."""
        view = replace(instance.service._runtime.view, ends={at: log.end for at, log in enumerate(self.logs)})
        return not any(view.lags.values())

    def check_answers(self, instance):
        for where in [None, {"g": "a"}, {"g": "b"}] if self.is_grouped else [None]:
            points = instance.service.view(Request(where=where)).points
            held = dict(zip(points.keys(), points.vectors.tolist(), strict=True))
            assert held == {one: self.live.get(one) for one in held}
            assert held == self.live or where or not self.is_roomy

    def settle(self):
        for log in self.logs:
            log.open_at = None
        running = self.revive()

        def is_settled():
            return all(self.shows_no_lag(one) and not one.service.status().replaying for one in running)

        assert any(self.run(0.3) or is_settled() for _ in range(100))
        for instance in running:
            self.check_answers(instance)

    def check(self, stored):
        """Only answers can be checked: one partition's checkpoint does not know what the others have deleted."""
        self.heals += bool(stored.header.heals or stored.header.rebuilt)


class Downtime(Scattered):
    """While the service is down, compaction removes tombstones, or retention what has left the window."""

    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.live, self.flags, self.rebuilds, self.key_styles, self.partitioner = {}, {}, False, "i", partition_of
        self.has_window, self.is_trimmed, self.is_compacted = seed % 4 == 3, seed % 4 == 2, True
        self.broker.settings[TOPICS.points] = {"cleanup.policy": "compact,delete", "delete.retention.ms": "5000"}
        self.broker.create(TOPICS.state, NewTopic(PARTITIONS, {"cleanup.policy": "delete" if seed % 4 else "compact"}))
        self.broker.allows_configs = seed % 4 != 0
        if self.has_window:
            self.broker.settings[TOPICS.points], self.flags = {"retention.ms": "5000"}, {"window": 5}

    def tell(self):
        try:
            self.restart("a")
            self.publish(20)
            self.settle()
            self.stop("a")
            assert self.broker.settings[TOPICS.state]["cleanup.policy"] == "compact"
            if self.is_trimmed:
                self.is_roomy = False  # points from before the log's start may be left out
                for partition, log in enumerate(self.logs):
                    self.broker.trim(TOPICS.points, partition, log.end)
            self.publish(12)
            self.run(6)
            for partition, log in enumerate(self.logs):
                log.expire_tombstones()
                self.broker.trim(TOPICS.points, partition, log.end * self.has_window)
            self.live = {} if self.has_window else self.live
            self.resume()
        finally:
            self.end()

    def resume(self):
        try:
            self.settle()
        except LostTombstonesError:
            assert self.is_trimmed
            self.flags["rebuild"] = True
            self.restart("a")
            self.settle()


@pytest.fixture
def tell(monkeypatch, tmp_path):
    story, save, rename = None, Store.save, Path.replace

    def checked_save(store, encoded):
        parts = {digest: encode() for digest, encode in encoded.pieces.items()}
        story.check(replace(StoredCheckpoint.parse(encoded.data, "disk"), pieces=parts))
        story.is_writing = story.running.process
        save(store, encoded)
        story.is_writing = None

    def tell(seed, kind=Story):
        nonlocal story
        story = kind(seed, tmp_path / str(seed))
        try:
            story.tell()
        except Exception as error:
            error.add_note(f"The story's seed is {seed}.")
            raise
        return story

    # Another thread may run, or the process die, at each step on disk and between the chunks of a snapshot.
    monkeypatch.setattr(Store, "save", checked_save)
    monkeypatch.setattr(os, "fsync", lambda descriptor: story.delay(0))
    monkeypatch.setattr(Path, "replace", lambda old, new: story.delay(0) or rename(old, new))
    monkeypatch.setattr(snapshots, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(paging, "PAGE_BYTES", 700)
    # What each start would otherwise repeat.
    monkeypatch.setattr(startup, "load_kernels", lambda distance, dim: None)
    monkeypatch.setattr(startup, "start_collecting_garbage", lambda: None)
    parsers = {fields.group_by: json_codec._parser_for(fields) for fields in FIELDS}
    monkeypatch.setattr(json_codec, "_parser_for", lambda fields: parsers[fields.group_by])
    monkeypatch.setattr(bloom, "_FILTER_BITS", 2**10)
    # So that stories this short have heals.
    monkeypatch.setattr(healer, "_LOOK_SECONDS", 0.2)
    monkeypatch.setattr(healer, "_TIME_SHARE", 0.9)
    monkeypatch.setattr(wear, "MAX_WEAR", 0.01)
    logging.disable()
    yield tell
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("batch", range(BATCHES))
def test_whatever_the_faults_and_their_timing_the_outcome_is_that_of_an_undisturbed_run(tell, batch):
    assert sum(tell(seed).heals for seed in range(batch, STORIES, BATCHES))


@pytest.mark.parametrize("batch", range(BATCHES))
def test_whatever_the_producers_do_an_answer_without_lag_holds_only_the_latest_versions_of_live_points(tell, batch):
    stories = [tell(seed, Scattered) for seed in range(batch, max(STORIES // 10, 25), BATCHES)]
    assert sum(story.heals for story in stories)


def test_after_a_downtime_it_goes_on_unless_a_replay_would_lose_points_and_no_deleted_point_returns(tell):
    assert sum(tell(seed, Downtime).heals for seed in range(STORIES // 40 + 4))


class Quiet(Scattered):
    """One instance and no faults, but for those of `happen`."""

    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.live, self.flags, self.rebuilds, self.is_grouped = {}, {}, False, False
        self.broker.settings[TOPICS.points] = {}

    def tell(self):
        try:
            self.restart("a")
            self.settle()
            self.happen()
        finally:
            self.end()

    def send(self, point, partition):
        value = json.dumps({"id": point, "vector": [self.random.random(), 0]}).encode()
        self.last_time = max(self.last_time + 1, int(1000 * self.now()))
        self.broker.append(TOPICS.points, Outgoing(None, value, None, partition, self.last_time))

    def answer(self):
        replies, instance = [], self.instances["a"]
        self.start(instance.process, lambda: replies.append(instance.service.answer(Request())))
        assert self.run(30, until=lambda: replies)
        return replies[0]

    def check_answers(self, instance):
        """`happen` does."""


def test_ten_seconds_after_the_broker_has_gone_it_still_answers_but_the_lag_is_unknown(tell):
    class Outage(Quiet):
        def happen(self):
            self.send("p", 0)
            self.settle()
            self.outage_ends = self.time + 14
            for seconds, lag in [(7, 0), (4, None), (6, 0)]:
                self.run(seconds)
                reply = self.answer()
                assert ([point.id for point in reply.points], reply.lag) == (["p"], lag)

    tell(1, Outage)


def test_offsets_are_committed_for_lag_monitors_and_never_read_back(tell):
    class Monitored(Quiet):
        def happen(self):
            for point in "pqr":
                self.send(point, 0)
            self.run(5)
            commits = self.broker.groups[TOPICS.points_group].commits
            assert commits[0][0] == 3
            self.stop("a")
            self.send("s", 0)
            commits[0] = (4, "")
            self.restart("a")
            self.settle()
            assert self.answer().seen == 4

    tell(1, Monitored)


def test_messages_that_retention_removes_before_an_audit_has_seen_them_count_as_skipped(tell, monkeypatch):
    class Unaudited(Quiet):
        def happen(self):
            with monkeypatch.context() as patch:
                patch.setattr("farflung.worker.threads.auditor.Auditor._due", lambda *_: {})
                for point, partition in [("p", 0), *((point, 1) for point in "abcdef")]:
                    self.send(point, partition)
                self.run(3)
                self.stop("a")
            self.broker.trim(TOPICS.points, 1, 3)
            self.restart("a")
            self.settle()
            reply = self.answer()
            assert (reply.seen, reply.skipped) == (7, 3)

    tell(1, Unaudited)


def test_removed_messages_that_an_audit_must_look_back_for_count_as_skipped_once(tell, monkeypatch):
    class Misplaced(Quiet):
        def put(self, point, partition, time):
            value = json.dumps({"id": point, "vector": [self.random.random(), 0]}).encode()
            self.broker.append(TOPICS.points, Outgoing(point.encode(), value, None, partition, time))

        def happen(self):
            of_partition_1 = [point for point in map("i{}".format, range(40)) if zlib.crc32(point.encode()) % 2][:6]
            now = int(1000 * self.now())
            with monkeypatch.context() as patch:
                patch.setattr("farflung.worker.threads.auditor.Auditor._due", lambda *_: {})
                self.put(of_partition_1[0], 0, now)
                for point in of_partition_1:
                    self.put(point, 1, now + 1)
                self.run(3)
                self.stop("a")
            self.broker.trim(TOPICS.points, 1, 6)
            self.restart("a")
            for late in ("p", "q"):
                self.settle()
                assert self.answer().skipped == 6
                self.put(late, 0, now)

    tell(1, Misplaced)
