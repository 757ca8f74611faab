"""A partition's state machine, transition by transition."""

import pytest

import farflung as ff
from farflung.messages.fields import Fields
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming
from farflung.state.checkpoint import StoredCheckpoint
from farflung.worker.partition import events
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.machine import Consuming, PartitionMachine, Replaying, Restoring, Scanning, Standby
from farflung.worker.partition.recovery import CannotResumeError, Recovery

BLANK = ff.StreamCoreset(2)._state
DECODER = PointDecoder(BLANK.settings.problem, PointRules(1, 10_000), Fields())
RECOVERY = Recovery(BLANK, Backfill(BLANK), {}, "points", "id", skip_gaps=True)


def machine(rebuild_as=None):
    return PartitionMachine(0, RECOVERY, DECODER, rebuild_as)


def assign(partition, *stored, start=0, end=99):
    assert partition.handle(events.Assigned()) == [events.Load()]
    found = events.Found([StoredCheckpoint.parse(one.to_bytes(), "a file") for one in stored])
    return partition.handle(events.Loaded(found, events.LogOffsets(start, end, end), now=0.007))


def fetch(partition, keys, first=0):
    """A letter is a point, its capital is its tombstone, "!" is junk, and a space is an offset that was compacted."""
    values = {key: None if key.isupper() else b"junk" if key == "!" else b'{"vector": [1]}' for key in keys}
    records = [Incoming(at, key.lower().encode(), values[key]) for at, key in enumerate(keys, first) if key != " "]
    return partition.handle(events.Fetched(records, first + len(keys), now=0))


def kinds(effects):
    return [type(effect).__name__ for effect in effects]


def test_rejects_come_before_the_checkpoint_that_passes_them():
    partition = machine()
    assert assign(partition, start=3)[-1] == events.Seek(3)
    effects = fetch(partition, "a!bA ", first=3)
    assert kinds(effects) == ["Reject", "Count", "Publish", "Save"]
    assert effects[1] == events.Count(accepted=2, deleted=1)
    assert (effects[3].checkpoint.header.offset, effects[3].checkpoint.summary.held_keys) == (8, {"b"})
    assert fetch(partition, "", first=8) == []


def test_messages_for_a_partition_that_is_not_ours_are_a_bug():
    partition = machine()
    assign(partition)
    assert (partition.handle(events.Revoked()), partition.state) == ([], Standby())
    with pytest.raises(AssertionError, match="Standby got Fetched"):
        fetch(partition, "a")


def test_only_a_later_generation_makes_the_owner_restore_again():
    partition = machine()
    assign(partition, RECOVERY.fresh(0, offset=4, generation=5))
    assert partition.handle(events.GenerationSeen(5)) == []
    assert (partition.handle(events.GenerationSeen(6)), type(partition.state)) == ([events.Load()], Restoring)


def test_a_new_generation_that_reached_only_the_disk_is_saved_at_the_start_even_by_a_spare():
    old, new = (StoredCheckpoint.parse(RECOVERY.fresh(0, 4, generation).to_bytes(), "a file") for generation in (0, 5))
    assert kinds(machine().handle(events.Started(events.Found([new], [old])))) == ["Log", "Publish", "Save"]
    assert kinds(machine().handle(events.Started(events.Found([new], [new])))) == ["Log", "Publish"]


def test_a_log_shorter_than_the_summary_is_refused_even_when_gaps_are_skipped():
    with pytest.raises(CannotResumeError, match="Kafka has lost messages"):
        assign(machine(), RECOVERY.fresh(0, offset=100), end=99)


def test_a_skipped_gap_starts_a_higher_generation_whatever_the_clock_says():
    partition = machine()
    assign(partition, RECOVERY.fresh(0, offset=10, generation=500), start=25)
    header = partition.state.checkpoint.header
    assert (header.generation, header.offset, header.skipped) == (501, 25, 15)


def test_a_rebuild_keeps_a_point_whose_earlier_tombstone_is_compacted_between_its_passes():
    partition = machine(rebuild_as=7)
    assert kinds(assign(partition, end=5)) == ["Log", "Seek"]
    assert (fetch(partition, "abABa"), type(partition.state)) == ([events.Seek(0)], Replaying)
    assert kinds(fetch(partition, " b  ")) == ["Count"]
    summary = fetch(partition, "a", first=4)[-1].checkpoint.summary
    assert (summary.held_keys, summary.seen, type(partition.state)) == ({"a"}, 2, Consuming)


def test_both_passes_of_a_rebuild_stop_at_its_end_so_a_later_point_is_not_left_out():
    partition = machine(rebuild_as=7)
    assign(partition, end=2)
    fetch(partition, "aAa")
    assert fetch(partition, "aAa")[-1] == events.Seek(2)
    assert partition.state.checkpoint.summary.held_keys == set()
    assert fetch(partition, "a", first=2)[-1].checkpoint.summary.held_keys == {"a"}


def test_a_rebuild_goes_on_after_a_rebalance_unless_another_instance_has_finished_it():
    partition = machine(rebuild_as=7)
    assign(partition, end=9)
    fetch(partition, "abc")
    partition.handle(events.Revoked())
    assert (assign(partition, end=20), type(partition.state)) == ([events.Seek(3)], Scanning)
    assert assign(partition, RECOVERY.fresh(0, offset=9, generation=8))[-1] == events.Seek(9)
    assert type(partition.state) is Consuming
