"""Where going on would be silently wrong, the service stops with the cause and the remedy."""

import struct
import zlib

from kafka import TopicPartition

from tests.support.service import until
from tests.support.undisturbed import assert_undisturbed


def consumed_and_stopped(rig, count):
    service = rig.serve()
    rig.publish(count)
    assert rig.query().seen == count
    assert service.stop() == 0
    return service


def trim(rig, offset):
    rig.admin._client.delete_records({TopicPartition(rig.topics.points, 0): offset})


def test_retention_passed_our_offset(rig):
    consumed_and_stopped(rig, 2500)
    rig.publish(2500, 2500)
    trim(rig, 3000)
    refusal = rig.launch().refusal()
    assert "retention removed 500" in refusal
    assert "--on-gap skip" in refusal
    assert "retention removed 3,000" in rig.launch("--rebuild").refusal()

    service = rig.serve("--on-gap", "skip")
    assert_undisturbed(rig, [service], [*range(2500), *range(3000, 5000)], 1)
    assert service.stop() == 0
    rig.serve(name="empty-disk")
    reply = rig.query()
    assert (reply.skipped, reply.message) == (500, "Retention removed 500 messages before they were read.")


def test_retention_passed_a_partition_that_was_empty_and_whose_settings_were_free_to_change(rig):
    assert rig.serve("--k", 3).stop() == 0
    assert rig.serve().stop() == 0
    rig.publish(100)
    trim(rig, 60)
    assert "retention removed 60" in rig.launch().refusal()


def test_an_empty_disk_takes_over_although_retention_removed_the_early_points(rig):
    consumed_and_stopped(rig, 5000)
    trim(rig, 5000)
    rig.publish(1000, 5000)
    assert_undisturbed(rig, [rig.serve(name="empty-disk")], 6000, 1)


def test_the_topic_was_made_anew(rig):
    service = rig.serve()
    rig.publish(3000)
    until(lambda: service.metric("farflung_points_total", "accepted") == 3000 and service.checkpoints())
    rig.admin.delete([rig.topics.points])
    until(lambda: not rig.admin.describe(rig.topics.points))
    rig.create(rig.topics.points)
    assert "--rebuild" in service.refusal()
    assert "deleted and made anew" in rig.launch().refusal()
    del rig.producer  # it remembers the old topic
    rig.publish(100, 7000)
    assert_undisturbed(rig, [rig.serve("--rebuild")], range(7000, 7100), 1)


def test_the_checkpoint_has_other_settings_until_it_is_rebuilt(rig):
    service = rig.serve("--k", 4)
    rig.publish(5000)
    assert len(rig.query().points) == 4
    assert service.stop() == 0
    assert "has k = 4, not 5" in rig.launch().refusal()
    assert "in the state topic has k = 4, not 5" in rig.launch(name="empty-disk").refusal()

    rebuilt = rig.serve("--rebuild")
    assert_undisturbed(rig, [rebuilt], 5000, 1)
    assert rebuilt.stop() == 0
    assert_undisturbed(rig, [rig.serve()], 5000, 1)


def test_a_rebuild_keeps_the_old_checkpoint_until_it_has_come_as_far(rig):
    service = consumed_and_stopped(rig, 24_000)
    before = (service.folder / "partition-0.checkpoint").read_bytes()
    (rig.folder / "slow.py").write_text(
        "import threading\ndef stall(ids):\n    return max(ids) < 18_000 or threading.Event().wait()\n"
    )
    problem = ["--k", 5, "--dim", 4, "--matroid", "slow:stall"]
    rebuilding = rig.serve(
        "--rebuild", "--checkpoint-seconds", 0.05, problem=problem, env={"PYTHONPATH": str(rig.folder)}
    )
    until(lambda: rebuilding.metric("farflung_points_total", "accepted") > 8000)
    assert rebuilding.stop() == 0
    assert (service.folder / "partition-0.checkpoint").read_bytes() == before
    assert "restored offset 24000" in rig.serve().log


def test_the_checkpoint_has_a_newer_format(rig):
    file = consumed_and_stopped(rig, 10).folder / "partition-0.checkpoint"
    data = bytearray(file.read_bytes()[:-4])
    data[8] = 99
    file.write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    assert "format version 99; this farflung reads up to" in rig.launch().refusal()


def test_two_processes_share_a_state_folder(rig):
    rig.serve()
    assert "Another process is using the state folder" in rig.launch().refusal()
