"""Kafka in memory. tests/kafka/test_port.py holds it to the behaviour of the real one.

It is harsher in one way: a rebalance does not wait for the members, so a partition's new owner may start before the
old one has heard of it.
"""

import itertools
import math
import threading
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field, replace

from farflung.kafka.admin import Topic
from farflung.kafka.consumer import POLL_RECORDS, Consumer, Polled
from farflung.kafka.errors import FencedError, InvalidRecordError, OutOfRangeError, TooLargeError, UnavailableError
from farflung.kafka.producer import Producer, partition_of
from farflung.messages.record import Incoming, LeaderEpochs
from farflung.timing import SYSTEM_CLOCK

_DEFAULTS = {
    "cleanup.policy": "delete",
    "delete.retention.ms": "86400000",
    "retention.ms": "604800000",
    "retention.bytes": "-1",
}


@dataclass
class Log:
    records: list = field(default_factory=list)
    start: int = 0
    end: int = 0
    epoch_starts: list = field(default_factory=lambda: [0])
    open_at: int | None = None
    """The first offset of a transaction that is still open."""

    @property
    def stable_end(self):
        return self.end if self.open_at is None else self.open_at

    @property
    def epoch(self):
        return len(self.epoch_starts) - 1

    def end_of_epoch(self, epoch):
        return min([*self.epoch_starts[epoch + 1 :], self.end]) if epoch <= self.epoch else 0

    def elect(self, end=None):
        """A new leader takes over. With `end`, it has only the offsets before that."""
        self.end = self.end if end is None else end
        self.records = [record for record in self.records if record.offset < self.end]
        self.epoch_starts.append(self.end)

    def compact(self):
        """Keep the last value of each key."""
        last = {record.key: record for record in self.records}
        self.records = [record for record in self.records if last[record.key] is record]

    def expire_tombstones(self):
        self.compact()
        self.records = [record for record in self.records if record.value is not None]


@dataclass
class Membership:
    members: list = field(default_factory=list)
    generation: int = 0
    commits: dict = field(default_factory=dict)

    def rebalance(self, members):
        if members != self.members:
            self.members, self.generation = members, self.generation + 1


class MemoryBroker:
    def __init__(self, clock=SYSTEM_CLOCK):
        self.clock, self.lock = clock, threading.Lock()
        self.topics, self.logs, self.settings = {}, {}, {}
        self.groups, self.appended = defaultdict(Membership), defaultdict(threading.Event)
        self._turns, self.count = itertools.count(), 1
        self.allows_configs = True
        """Whether clients have the rights DescribeConfigs and AlterConfigs."""

    def create(self, name, new):
        self.topics[name] = Topic(name, f"id-{next(self._turns)}", new.partitions, new.replicas or 1)
        self.logs[name], self.settings[name] = [Log() for _ in range(new.partitions)], {**new.settings, **new.tuning}

    def add_partition(self, name):
        self.logs[name].append(Log())
        self.topics[name] = replace(self.topics[name], partitions=len(self.logs[name]))
        for membership in self.groups.values():
            membership.generation += 1

    def append(self, topic, message, *, aborted=False):
        key, value, headers, partition, timestamp = message
        if len(key or b"") + len(value or b"") > int(self.settings[topic].get("max.message.bytes", 2**20)):
            raise TooLargeError
        if key is None and not aborted and "compact" in self.settings[topic].get("cleanup.policy", ""):
            raise InvalidRecordError
        logs = self.logs[topic]
        if partition is None:
            partition = next(self._turns) % len(logs) if key is None else partition_of(key, len(logs))
        with self.lock:
            log, timestamp = logs[partition], timestamp or int(1000 * self.clock.now())
            if not aborted:
                log.records.append(Incoming(log.end, key, value, timestamp, headers or [], leader_epoch=log.epoch))
            log.end += 1
            self.appended.pop(topic, threading.Event()).set()

    def transact(self, topic, messages, *, commit):
        """For messages that name their partitions. The marker that ends a transaction takes an offset in each."""
        for message in messages:
            self.append(topic, message, aborted=not commit)
        for partition in {message.partition for message in messages}:
            self.append(topic, (None, None, None, partition, None), aborted=True)

    def trim(self, topic, partition, offset):
        log = self.logs[topic][partition]
        log.start = max(log.start, offset)


class MemoryCluster:
    """One process's `Cluster`. It is its own `Admin`."""

    def __init__(self, broker, connection):
        self.broker, self.connection, self.clock = broker, connection, broker.clock
        self.silent_since = None
        """Since when the process has sent no heartbeats."""

    def network(self):
        """Passed on the way to the broker and back. A simulation delays and fails here."""

    def check(self):
        self.connection.credentials()

    def admin(self):
        return self

    def producer(self, *, in_order=False):
        return _Producer(self, in_order=in_order)

    def consumer(self, topic, group=None, max_records=POLL_RECORDS, give_way=lambda: None):
        return _Consumer(self, topic, group, max_records, give_way)

    def describe(self, name):
        return self._ask(lambda: self.broker.topics.get(name))

    def existing(self, name):
        return self._ask(lambda: self.broker.topics[name])

    def ensure(self, name, new):
        if name not in self.broker.topics:
            self.broker.create(name, new)
        return self.describe(name)

    def settings(self, name):
        return self._ask(lambda: _DEFAULTS | self.broker.settings[name] if self.broker.allows_configs else {})

    def try_to_set(self, name, settings):
        if allowed := self._ask(lambda: self.broker.allows_configs):
            self.broker.settings[name] |= settings
        return allowed

    def broker_count(self):
        return self._ask(lambda: self.broker.count)

    def leader_epochs(self, topic, asked):
        def of(log, epochs):
            return LeaderEpochs(log.epoch, {epoch: log.end_of_epoch(epoch) for epoch in epochs})

        return self._ask(lambda: {at: of(self.broker.logs[topic.name][at], epochs) for at, epochs in asked.items()})

    def starts(self, topic):
        return self._ask(lambda: {at: log.start for at, log in enumerate(self.broker.logs[topic.name])})

    def ends(self, topic, *, committed=True):
        logs = self.broker.logs[topic.name]
        return self._ask(lambda: {at: log.stable_end if committed else log.end for at, log in enumerate(logs)})

    def first_times(self, topic):
        def of(log):
            return next((record.timestamp / 1000 for record in log.records if record.offset >= log.start), math.inf)

        return self._ask(lambda: dict(enumerate(map(of, self.broker.logs[topic.name]))))

    def close(self):
        pass

    def _ask(self, question):
        self.network()
        answer = question()
        self.network()
        return answer


class _Producer(Producer):
    def __init__(self, cluster, *, in_order):
        self._cluster = cluster
        super().__init__(cluster.connection, in_order=in_order)

    def _connect(self, in_order, linger_ms):
        self._cluster.network()

    def _write(self, topic, messages):
        for message in messages:
            self._cluster.network()
            self._cluster.broker.append(topic, message)
        self._cluster.network()

    def close(self):
        pass


@dataclass(eq=False)
class _Member:
    cluster: MemoryCluster
    group: object
    is_fenced: bool = False

    def has_timed_out(self):
        since = self.cluster.silent_since
        return since is not None and self.cluster.clock.monotonic() > since + self.group.session_seconds


class _Consumer(Consumer):
    def __init__(self, cluster, topic, group, max_records, give_way):
        self._cluster, self._broker = cluster, cluster.broker
        self._membership = group and cluster.broker.groups[group.name]
        super().__init__(cluster.connection, topic, group, max_records, give_way, cluster.clock)

    def _connect(self, group):
        self._cluster.network()
        self._positions, self._owned, self._generation, self._paused = {}, frozenset(), None, False
        self._member = group and _Member(self._cluster, group)

    def assign(self, offsets):
        self._owned, self._positions = frozenset(offsets), dict(offsets)

    def seek(self, partition, offset):
        if partition in self._owned:
            self._positions[partition] = offset

    def set_paused(self, paused):
        self._paused = paused

    def committed(self, partition):
        return self._cluster._ask(lambda: self._membership.commits.get(partition))

    def close(self):
        if self._member:
            self._membership.rebalance([one for one in self._membership.members if one is not self._member])

    def _poll(self, seconds):
        self._cluster.network()
        if self._member and (assignment := self._rebalance()) is not None:
            self._owned, self._positions = assignment, {}
            return Polled(assignment=assignment)
        logs = self._broker.logs[self._topic]
        if self._paused or all(
            logs[partition].stable_end == position for partition, position in self._positions.items()
        ):
            self._clock.wait(self._broker.appended[self._topic], seconds)
        records, room = {}, 0 if self._paused else self._max_records
        for partition, position in self._positions.items():
            log = logs[partition]
            if not log.start <= position <= log.end:
                raise OutOfRangeError(f"{position} is not in the log")
            if room and position < log.stable_end:
                first = bisect_left(log.records, position, key=lambda record: record.offset)
                found = [one for one in log.records[first : first + room + 1] if one.offset < log.stable_end]
                self._positions[partition] = found[room].offset if len(found) > room else log.stable_end
                records |= {partition: found[:room]} if found else {}
                room -= len(found[:room])
        return Polled(records, dict(self._positions))

    def _rebalance(self):
        """The eager protocol: at each new generation a member loses all its partitions, and then gets its share."""
        member, membership = self._member, self._membership
        if member.is_fenced:
            raise FencedError
        members = [one for one in membership.members if not one.has_timed_out()]
        if member not in members:
            for one in members:
                one.is_fenced |= bool(member.group.instance_id) and one.group.instance_id == member.group.instance_id
            members = [*(one for one in members if not one.is_fenced), member]
        membership.rebalance(members)
        if self._generation == membership.generation:
            return None
        if self._owned:
            return frozenset()
        self._generation = membership.generation
        return frozenset(range(members.index(member), self._broker.topics[self._topic].partitions, len(members)))

    def _commit(self, offsets, wait):
        self._cluster.network()
        if self._member.is_fenced:
            raise FencedError
        if self._generation != self._membership.generation:
            raise UnavailableError("The group has moved on.")
        self._membership.commits |= offsets
