"""Healing: first one partition by hand, and then real services."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import farflung as ff
from farflung.core.storage.encoding import to_bytes
from farflung.messages.fields import Fields
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming
from farflung.worker import startup
from farflung.worker.partition import events
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.machine import PartitionMachine
from farflung.worker.partition.recovery import CannotResumeError, Recovery
from tests.support.partition import replay, stored, without_times
from tests.support.service import until

SETTINGS = {"clusters": 8, "block_size": 64, "contenders": 2}
DIM, COUNT = 12, 3000
VECTORS = np.random.default_rng(0).normal(size=(2 * COUNT, DIM))
KINDS = {"lone": {}, "window": {"window": 3600}, "groups": {"group_by": "g"}}


class Partition:
    """A state machine and its log. Points are sent under keys that are not their ids."""

    def __init__(self, window=None, group_by=None, *, after=None, start=0, tombstone_seconds=None, **settings):
        self.settings, fields = ff.StreamCoreset(5, **SETTINGS | settings)._state.settings, Fields(group_by=group_by)
        self.decoder = PointDecoder(self.settings.problem, PointRules(DIM, 9999, window, fields.group_fields), fields)
        history = Backfill(ff.StreamCoreset(5)._state)
        described = self.settings.describe() | {"window": window}
        self.recovery = Recovery(
            startup.blank(self.settings, fields, window),
            history,
            described,
            "points",
            "id",
            tombstone_seconds=tombstone_seconds,
        )
        self.machine = PartitionMachine(0, self.recovery, self.decoder, 7 if after else 0)
        self.log, self.live = (after.log, after.live) if after else ([], {})
        self.machine.handle(events.Assigned())
        found, end = events.Found([stored(after.checkpoint)] if after else []), len(self.log)
        self.machine.handle(events.Loaded(found, events.LogOffsets(start, end, end), 1))

    @property
    def checkpoint(self):
        return self.machine.state.checkpoint

    def send(self, ids, rows=None):
        """Without rows, tombstones."""
        first = len(self.log)
        for place, point in enumerate(ids):
            vector = None if rows is None else VECTORS[rows[place]].tolist()
            value = vector and json.dumps({"id": point, "vector": vector, "g": "a"}).encode()
            self.log.append(Incoming(len(self.log), b'{"row": %d}' % point, value, 500))
            self.live.pop(point, None)
            self.live |= {point: vector} if vector else {}
        self.machine.handle(events.Fetched(self.log[first:], len(self.log), 1))
        return self

    def answer(self, summary=None):
        where = {"where": {"g": "a"}} if self.decoder.rules.group_fields else {}
        kind = (
            ff.GroupedCoreset
            if where
            else ff.WindowedCoreset
            if self.decoder.rules.window_seconds
            else ff.StreamCoreset
        )
        wrapper = kind.__new__(kind)
        wrapper._state = summary or self.checkpoint.summary
        answer = wrapper.solve(objective="sum", **where)
        assert [self.live[point] for point in answer.ids] == answer.vectors.tolist()
        return answer

    def use_answers(self, rounds):
        for _ in range(rounds):
            self.send(self.answer().ids)
        return self

    def replayed(self, start=0):
        if not self.machine.plan:
            self.machine.handle(events.Worn(self.checkpoint.header.heals))
        return replay(self.machine.plan, self.recovery, self.decoder, self.log, start, poll=500)[0]

    def lift(self, summary=None):
        vectors = np.array(list(self.live.values()))
        answer, best = self.answer(summary), ff.select(vectors, 5, objective="sum").value
        chance = 10 * pdist(vectors[:300]).mean()
        assert answer.upper_bound is None or answer.upper_bound >= best
        return (answer.value - chance) / (best - chance)


def filled(**options):
    return Partition(**options).send(range(COUNT), range(COUNT))


def test_a_quiet_partition_heals_into_the_summary_of_its_live_points():
    partition = filled().send(range(50), range(COUNT, COUNT + 50)).use_answers(8)
    assert partition.checkpoint.summary.needs_healing
    partition.machine.handle(partition.replayed())
    fresh = ff.StreamCoreset(5, **SETTINGS)
    fresh.update(list(partition.live.values()), list(partition.live))
    assert without_times(partition.checkpoint.summary) == to_bytes(replace(fresh._state, seen=COUNT + 50))
    assert (partition.checkpoint.header.rank, partition.checkpoint.summary.needs_healing) == (
        (0, COUNT + 90, 1, 0),
        False,
    )


@pytest.mark.parametrize("start", [0, 300])
@pytest.mark.parametrize("kind", KINDS)
def test_a_busy_partition_heals_and_nothing_returns_that_changed_meanwhile(kind, start):
    partition = filled(**KINDS[kind]).use_answers(8)
    worn, before = partition.lift(), set(partition.checkpoint.summary.held().keys())
    assert partition.checkpoint.summary.needs_healing
    replayed = partition.replayed(start)
    restored = sorted(int(one) for one in set(replayed.checkpoint.summary.held().keys()) - before)
    partition.send(restored[:3]).send(restored[3:6], [COUNT] * 3).machine.handle(replayed)
    summary = stored(partition.checkpoint).decode(None).summary
    held = summary.held()
    assert [partition.live[point] for point in held.ids.tolist()] == held.vectors.tolist()
    assert partition.lift() > max(worn + 0.03, 0.85)
    assert (summary.seen, summary.needs_healing) == (COUNT + 3, False)
    partition.send(restored[6:])  # by their keys, which the live summary had forgotten
    assert not partition.checkpoint.summary.holding(list(map(str, restored[6:])))


def test_only_changes_that_cost_quality_call_for_healing():
    partition = filled(contenders=8)
    picks = {int(point) for pool in partition.checkpoint.summary.sketch.pools for point in pool.incumbent.keys()}  # noqa: SIM118
    assert not partition.checkpoint.summary.needs_healing
    partition.send([point for point in range(0, COUNT, 4) if point not in picks])
    assert partition.checkpoint.summary.wear > 0.15
    assert not partition.checkpoint.summary.needs_healing


def test_a_replay_is_right_even_if_it_has_room_for_few_dead_ids(monkeypatch):
    monkeypatch.setattr("farflung.worker.partition.replay.MAX_REMEMBERED", 16)
    partition = filled().send(range(900), range(COUNT, COUNT + 900)).send(range(600, 1500))
    held = partition.replayed().checkpoint.summary.held()
    assert [partition.live[point] for point in held.ids.tolist()] == held.vectors.tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_a_rebuild_for_other_settings_keeps_what_came_before_the_start_of_the_log(kind):
    old = filled(**KINDS[kind]).use_answers(1)
    new = Partition(**KINDS[kind], after=old, start=2500, clusters=16)
    checkpoint = new.machine.handle(new.replayed(2500))[0].checkpoint
    assert checkpoint.header.rank > old.checkpoint.header.rank
    assert stored(checkpoint).decode(None).summary.seen == COUNT
    assert new.answer(checkpoint.summary).upper_bound is not None
    assert new.lift(checkpoint.summary) > old.lift() - 0.05


def test_a_replay_applies_a_truncation_again_although_partitions_were_added():
    partition = Partition().send(range(9), range(9))
    partition.log.append(Incoming(9, None, b'{"op": "t", "source": {}}', 500))
    partition.machine.handle(events.Fetched(partition.log[9:], 10, 1))
    found = events.Found([stored(partition.send([20], [20]).checkpoint)])
    partition.machine.handle(events.Assigned())
    partition.machine.handle(events.Loaded(found, events.LogOffsets(0, 11, 11), 1, 2))
    assert partition.replayed().checkpoint.summary.held_keys == {"20"}


def test_it_is_a_gap_if_those_points_do_not_fit_the_new_settings():
    new = Partition(after=filled(), start=2500, metric="manhattan")
    with pytest.raises(CannotResumeError, match="retention removed 2,500"):
        new.replayed(2500)


def test_a_service_heals_by_itself_and_one_instance_rebuilds_the_partitions_of_all(rig):
    flags = ["--partitions", 2, "--clusters", 4, "--contenders", 1]
    first = rig.serve(*flags)
    rig.client.publish(
        vectors := VECTORS.reshape(-1, 4),
        np.arange(len(vectors)),
        ["abcd"[n % 4] for n in range(len(vectors))],
        format="arrow",
    )
    gone = []
    for _ in range(12):
        rig.client.delete(picks := [point.id for point in rig.query().points])
        assert not set(picks) & set(gone)
        gone += picks
    live = np.setdiff1d(np.arange(len(vectors)), gone)
    best = ff.select(vectors[live], 5, categories=live % 4, matroid=ff.Partition(cap=2)).value
    until(lambda: first.metric("farflung_rebuilds_total") and rig.query().value > 0.97 * best)
    until(lambda: "healed at offset" in first.log)

    rig.trim({0: 1})
    second = rig.serve(*flags, "--rebuild", name="second")
    # Whoever owns a partition rebuilds it, and the first instance may finish both before the second has joined.
    until(lambda: all(f"Partition {number}: rebuilt at offset" in first.log + second.log for number in (0, 1)))
    assert "rebuilt at offset" in first.log
    until(lambda: len(first.partitions) == len(second.partitions) == 1)
    reply = rig.query()
    assert (reply.seen, reply.value > 0.97 * best) == (len(vectors), True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_heal_that_recovers_nothing_leaves_the_wear_and_is_not_tried_again(kind):
    partition = filled(**KINDS[kind]).use_answers(8)
    worn = partition.checkpoint
    partition.machine.handle(partition.replayed(start=COUNT))
    assert partition.checkpoint.summary.wear == worn.summary.wear
    assert (worn.needs_healing, partition.checkpoint.needs_healing) == (True, False)
    assert partition.send(worn.summary.held().ids.tolist()).checkpoint.needs_healing


def test_a_point_that_may_be_older_than_a_forgotten_delete_comes_back_only_if_it_is_still_held(monkeypatch):
    monkeypatch.setattr("farflung.worker.partition.update.MAX_DELETES", 16)
    partition = Partition(tombstone_seconds=10**6).send(range(COUNT), range(COUNT))
    for first in range(0, 900, 5):
        partition.send(range(first, first + 5))
    assert sum(map(len, stored(partition.checkpoint).decode(None).deletes.layers)) <= 16
    del partition.log[COUNT:]  # the tombstones expire, and the points stay, as if they had had other keys
    partition.machine.handle(partition.replayed())
    assert set(partition.checkpoint.summary.held().ids.tolist()) <= partition.live.keys()
    assert len(partition.answer().ids) == 5
