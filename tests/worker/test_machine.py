"""A partition's state machine, transition by transition."""

from dataclasses import replace

import pytest

import farflung as ff
from farflung.messages.fields import Fields
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming, LeaderEpochs
from farflung.worker.partition import events
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.machine import Consuming, PartitionMachine, Rebuilding, Restoring, Standby
from farflung.worker.partition.recovery import CannotResumeError, Recovery, may_be_same_topic
from farflung.worker.partition.replay import Replay
from tests.support.partition import stored

BLANK = ff.StreamCoreset(2)._state
DECODER = PointDecoder(BLANK.settings.problem, PointRules(1, 10_000), Fields())
RECOVERY = Recovery(BLANK, Backfill(BLANK), {}, "points", "id", skip_gaps=True)


def machine(rebuild_as=0):
    return PartitionMachine(0, RECOVERY, DECODER, rebuild_as)


def assign(partition, *checkpoints, start=0, end=99, epochs=None):
    assert partition.handle(events.Assigned()) == [events.Load()]
    found = events.Found(list(map(stored, checkpoints)))
    return partition.handle(
        events.Loaded(found, events.LogOffsets(start, end, end, epochs or LeaderEpochs()), now=0.007)
    )


def fetch(partition, keys, first=0, *, epoch=-1, written=-1, now=0, was_end_at=0):
    """A letter is a point, its capital is its tombstone, "!" is junk, and a space is an offset that was compacted."""
    values = {key: None if key.isupper() else b"junk" if key == "!" else b'{"vector": [1]}' for key in keys}
    records = [
        Incoming(at, key.lower().encode(), values[key], 1000 * written, leader_epoch=epoch)
        for at, key in enumerate(keys, first)
        if key != " "
    ]
    return partition.handle(events.Fetched(records, first + len(keys), now, was_end_at))


def kinds(effects):
    return [type(effect).__name__ for effect in effects]


def test_rejects_come_before_the_checkpoint_that_passes_them():
    partition = machine()
    assert assign(partition, start=3)[-1] == events.Seek(3)
    effects = fetch(partition, "a!bA ", first=3)
    assert kinds(effects) == ["Reject", "Count", "Remember", "Publish", "Save"]
    assert effects[1] == events.Count(accepted=2, deleted=1)
    assert (effects[4].checkpoint.header.offset, effects[4].checkpoint.summary.held_keys) == (8, {"b"})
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
    old, new = (stored(RECOVERY.fresh(0, 4, generation)) for generation in (0, 5))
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


@pytest.mark.parametrize(
    ("first_time", "retention", "goes_on"), [(900, None, True), (901, None, False), (901, 100, True), (901, 99, False)]
)
def test_under_a_window_it_passes_a_gap_only_if_the_lost_messages_had_expired(first_time, retention, goes_on):
    """The window is 100 seconds, and the time is 1,000."""
    recovery = replace(RECOVERY, settings={"window": 100}, skip_gaps=False, retention_seconds=retention)
    partition = PartitionMachine(0, recovery, DECODER)
    partition.handle(events.Assigned())
    found = events.Found([stored(recovery.fresh(0, offset=10).with_header(caught_up_at=800))])
    loaded = events.Loaded(found, events.LogOffsets(25, 99, 99, first_time=first_time), now=1000)
    if goes_on:
        assert partition.handle(loaded)[-1] == events.Seek(25)
    else:
        with pytest.raises(CannotResumeError, match="retention removed 15"):
            partition.handle(loaded)


def begin(plan):
    replay = Replay(plan, RECOVERY, DECODER)
    assert replay.start_at(0, 0) == [events.Seek(0)]
    replay.handle = replay.take
    return replay


def test_a_rebuild_keeps_a_point_whose_earlier_tombstone_is_compacted_between_its_passes():
    partition = machine(rebuild_as=7)
    assert (kinds(assign(partition, end=5)), type(partition.state)) == (["Log"], Rebuilding)
    replay = begin(partition.plan)
    assert fetch(replay, "abABa") == [events.Seek(0)]
    assert (kinds(fetch(replay, " b  ")), replay.result) == (["Count"], None)
    fetch(replay, "a", first=4)
    effects = partition.handle(replay.result)
    assert kinds(effects) == ["Publish", "Save", "Count", "Log", "Load"]
    assert (effects[0].checkpoint.summary.held_keys, effects[0].checkpoint.summary.seen) == ({"a"}, 2)


def test_both_passes_of_a_replay_stop_at_its_end_so_a_later_point_is_not_left_out():
    partition = machine(rebuild_as=7)
    assign(partition, end=2)
    replay = begin(partition.plan)
    fetch(replay, "aAa")
    fetch(replay, "aAa")
    checkpoint = replay.result.checkpoint
    assert (checkpoint.header.offset, checkpoint.summary.held_keys) == (2, set())


def test_retention_in_the_second_pass_starts_it_again_since_it_may_have_taken_a_tombstone():
    partition = machine()
    assign(partition, RECOVERY.fresh(0, offset=4))
    partition.handle(events.Worn(0))
    replay = begin(partition.plan)
    fetch(replay, "ab c")
    fetch(replay, "ab")
    assert replay.start_at(3, 0) == [events.Seek(3)]
    fetch(replay, "c", first=3)
    assert (replay.result.checkpoint.summary.held_keys, replay.result.is_whole) == ({"c"}, False)


def test_a_rebuild_goes_on_after_a_rebalance_unless_another_instance_has_finished_it():
    partition = machine(rebuild_as=7)
    assign(partition, end=9)
    plan = partition.plan
    partition.handle(events.Revoked())
    assert (assign(partition, end=20), partition.plan) == ([], plan)
    assert assign(partition, RECOVERY.fresh(0, offset=9, generation=8).with_header(rebuilt=7))[-1] == events.Seek(9)
    assert (type(partition.state), partition.plan) == (Consuming, None)


def test_a_heal_goes_on_after_a_rebalance_only_if_no_other_instance_has_read_on():
    partition, checkpoint = machine(), RECOVERY.fresh(0, offset=4)
    assign(partition, checkpoint)
    partition.handle(events.Worn(0))
    plan = partition.plan
    partition.handle(events.Revoked())
    assign(partition, checkpoint)
    assert partition.plan is plan is not None
    assign(partition, checkpoint.with_header(offset=5))
    assert (partition.plan, partition.handle(events.Replayed(plan, checkpoint, True))) == (None, [])


def test_a_rebuild_beside_intake_stays_unseen_until_it_has_caught_up():
    partition = machine()
    assign(partition)
    fetch(partition, "ab")
    partition.handle(events.RebuildAsked(7))
    replay = begin(partition.plan)
    assert fetch(partition, "Ac", first=2)[-1].checkpoint.summary.held_keys == {"b", "c"}
    fetch(replay, "ab")
    fetch(replay, "ab")
    assert (partition.handle(replay.result), fetch(partition, "A", first=2)) == ([events.Seek(2)], [])
    published, *_, seek = fetch(partition, "cd", first=3)
    assert (published.checkpoint.summary.held_keys, seek) == ({"b", "c"}, events.Seek(4))
    assert (published.checkpoint.header.rank, partition.handle(events.RebuildAsked(7))) == ((7, 4, 0, 0), [])


def read_under_epoch_3(keys):
    partition = machine()
    assign(partition, epochs=LeaderEpochs(3))
    return partition, fetch(partition, keys, epoch=3)[-1].checkpoint


def test_a_message_of_a_new_leader_waits_until_the_log_is_known_to_be_the_same():
    partition, saved = read_under_epoch_3("abc")
    assert fetch(partition, "de", first=3, epoch=4) == [events.Load()]
    with pytest.raises(CannotResumeError, match="cut back to offset 2, but its summary has read up to 3"):
        assign(machine(), saved, epochs=LeaderEpochs(4, {3: 2}))
    assert assign(partition, saved, epochs=LeaderEpochs(4, {3: 3}))[-1] == events.Seek(3)
    assert fetch(partition, "de", first=3, epoch=4)[-1].checkpoint.header.last_message == (4, 4)


def test_offsets_that_held_only_markers_are_read_again_if_a_later_leader_has_them():
    partition, saved = read_under_epoch_3("ab  ")
    assert assign(partition, saved, epochs=LeaderEpochs(4, {3: 3}))[-1] == events.Seek(3)
    assert partition.state.checkpoint.header.rank > saved.header.rank


def test_a_rebuild_starts_again_after_an_election():
    partition = machine(rebuild_as=7)
    assign(partition, end=9, epochs=LeaderEpochs(3))
    plan = partition.plan
    assign(partition, end=9, epochs=LeaderEpochs(4))
    assert partition.plan not in (plan, None)


def test_a_topic_that_gets_an_id_when_its_cluster_is_upgraded_is_the_same():
    assert [may_be_same_topic(stored, "id") for stored in ("", "None", "id", "other")] == [True, True, True, False]


def on_compacted_topic(*, skip_gaps=False, backfill=BLANK):
    """Tombstones stay for 100 seconds. It has read two messages at the time 1,000."""
    recovery = replace(RECOVERY, tombstone_seconds=100, skip_gaps=skip_gaps, backfill=Backfill(backfill))
    partition = PartitionMachine(0, recovery, DECODER)
    assign(partition)
    fetch(partition, "a  b", written=5, now=1000)  # old gaps are harmless to a summary that starts now
    return partition


def test_a_gap_that_may_have_held_an_expired_tombstone_is_mended_or_refused_or_warned_of():
    def after_gap(log_start):
        partition = on_compacted_topic()
        assert kinds(fetch(partition, "c d", first=4, written=1050, now=1200)) == ["Log", "Load"]
        partition.handle(events.Loaded(events.Found(), events.LogOffsets(log_start, 7, 7), now=1200))
        return partition.state

    assert isinstance(after_gap(log_start=0), Rebuilding)
    with pytest.raises(CannotResumeError, match=r"lacks offset 5, .* may have removed unread tombstones"):
        after_gap(log_start=1)
    skipping = on_compacted_topic(skip_gaps=True)
    assert kinds(fetch(skipping, "c d", first=4, written=1050, now=1200)) == [
        "Log",
        "Count",
        "Remember",
        "Publish",
        "Save",
    ]


def load_whole_log(partition, end, *checkpoints, now):
    partition.handle(events.Loaded(events.Found(list(map(stored, checkpoints))), events.LogOffsets(0, end, end), now))


def test_such_a_gap_is_refused_if_the_lost_tombstone_may_have_been_for_a_point_of_the_backfill():
    history = ff.StreamCoreset(2)
    history.update([[0]], ["z"])
    partition = on_compacted_topic(backfill=history._state)
    fetch(partition, "c d", first=4, written=1050, now=1200)
    with pytest.raises(CannotResumeError, match="may have removed unread tombstones"):
        load_whole_log(partition, 7, now=1200)


def test_a_second_such_gap_is_refused_if_it_has_not_caught_up_since_the_first_was_mended():
    partition = on_compacted_topic()
    fetch(partition, "c d", first=4, written=1050, now=1200)
    load_whole_log(partition, 7, now=1200)
    replay = begin(partition.plan)
    for _ in range(2):
        fetch(replay, "a  bc d", written=1050, now=1200)
    mended = partition.handle(replay.result)[0].checkpoint
    load_whole_log(partition, 10, mended, now=1200)
    assert kinds(fetch(partition, "e f", first=7, written=1250, now=1400)) == ["Log", "Load"]
    with pytest.raises(CannotResumeError, match="lacks offset 8"):
        load_whole_log(partition, 10, mended, now=1400)


@pytest.mark.parametrize(
    ("keys", "written", "now"), [(" cd", 5, 1099), ("cd", 5, 9000), ("c d", 8950, 9000)], ids=["soon", "whole", "new"]
)
def test_other_gaps_and_long_stops_are_harmless(keys, written, now):
    assert fetch(on_compacted_topic(), keys, first=4, written=written, now=now)[0] == events.Count(2, 0)


def test_so_is_a_gap_after_a_long_quiet_or_a_checkpoint_that_has_no_time():
    quiet, older = on_compacted_topic(), on_compacted_topic()
    assert fetch(quiet, "", first=4, now=8999, was_end_at=8998) == []
    assign(older, older.state.checkpoint.with_header(caught_up_at=None, offset=5))
    for partition in (quiet, older):
        assert fetch(partition, "  c", first=4, now=9000)[0] == events.Count(1, 0)
