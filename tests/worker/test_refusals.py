"""Where going on would be silently wrong, the service stops with the cause and the remedy."""

import os
import signal
import struct
import time
import zlib
from contextlib import ExitStack

import pytest

from farflung.broker.local import LocalBroker, free_port
from farflung.messages.record import Outgoing
from tests.support.service import Rig, point_messages, until
from tests.support.undisturbed import assert_undisturbed


def consumed_and_stopped(rig, count):
    service = rig.serve()
    rig.publish(count)
    assert rig.query().seen == count
    assert service.stop() == 0
    return service


def test_retention_passed_our_offset(rig):
    consumed_and_stopped(rig, 2500)
    rig.publish(2500, 2500)
    rig.trim({0: 3000})
    refusal = rig.launch().refusal()
    assert "retention removed 500" in refusal
    assert "--on-gap skip" in refusal

    service = rig.serve("--on-gap", "skip")
    assert_undisturbed(rig, [service], [*range(2500), *range(3000, 5000)], 1)
    assert service.stop() == 0
    rig.serve(name="empty-disk")
    reply = rig.query()
    assert (reply.skipped, reply.message) == (500, "Retention removed 500 messages before they were read.")


def test_retention_passed_only_points_outside_the_window_and_the_state_topic_would_have_expired(rig):
    rig.create(rig.topics.state)
    assert rig.serve("--window", "1h").stop() == 0
    assert rig.admin.settings(rig.topics.state)["cleanup.policy"] == "compact"
    long_ago = int(1000 * (time.time() - 7200))
    rig.producer.write(rig.topics.points, [one._replace(timestamp=long_ago) for one in point_messages(10)])
    rig.publish(2, 10)
    rig.trim({0: 5})
    assert "older than the window" in rig.serve("--window", "1h").log
    reply = rig.query()
    assert (sorted(point.id for point in reply.points), reply.skipped) == ([10, 11], None)


def test_retention_passed_a_partition_that_was_empty_and_whose_settings_were_free_to_change(rig):
    assert rig.serve("--k", 3).stop() == 0
    assert rig.serve().stop() == 0
    rig.publish(100)
    rig.trim({0: 60})
    assert "retention removed 60" in rig.launch().refusal()
    assert "retention removed 60" in rig.launch("--rebuild").refusal()


def test_an_empty_disk_takes_over_although_retention_removed_the_early_points(rig):
    consumed_and_stopped(rig, 5000)
    rig.trim({0: 5000})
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


def test_the_checkpoint_has_a_newer_format(rig):
    file = consumed_and_stopped(rig, 10).folder / "partition-0.checkpoint"
    data = bytearray(file.read_bytes()[:-4])
    data[8] = 99
    file.write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    assert "format version 99; this farflung reads up to" in rig.launch().refusal()


def test_two_processes_share_a_state_folder(rig):
    rig.serve()
    assert "Another process is using the state folder" in rig.launch().refusal()


@pytest.mark.external
def test_the_broker_lost_the_tail_of_a_log_and_new_messages_took_its_offsets(tmp_path):
    """One service on each client is frozen meanwhile, and a third is stopped, so that none sees the shorter log."""
    with LocalBroker(tmp_path / "kafka", free_port()) as broker, ExitStack() as stack:
        clients = ["kafka-python", "confluent", "kafka-python"]
        rigs = [stack.enter_context(Rig(broker.address, tmp_path, client)) for client in clients]
        services = [rig.serve("--session-seconds", 60 if n < 2 else 4, name=f"s{n}") for n, rig in enumerate(rigs)]
        sizes = {}
        for rig, service in zip(rigs, services, strict=True):
            rig.publish(10)
            (segment,) = (tmp_path / "kafka" / "data" / f"{rig.topics.points}-0").glob("*.log")
            sizes[segment] = segment.stat().st_size
            rig.publish(10, 10)
            assert service.solution()["seen"] == 20
        assert services[2].stop() == 0
        for service in services[:2]:
            service.process.send_signal(signal.SIGSTOP)
        broker._process.kill()
        broker.wait()
        for segment, size in sizes.items():
            os.truncate(segment, size)
        broker.start()
        for rig in rigs:
            del rig.producer  # it remembers its place in the old log
            rig.publish(15, 100)
        for service in services[:2]:
            service.process.send_signal(signal.SIGCONT)
        for service in [*services[:2], rigs[2].launch(name="s2")]:
            assert "cut back to offset 10, but its summary has read up to 20" in service.refusal()
        rebuilt = rigs[2].serve("--rebuild", name="s2")
        assert_undisturbed(rigs[2], [rebuilt], [*range(10), *range(100, 115)], 1)


@pytest.mark.external
def test_no_point_returns_when_compaction_removes_tombstones_read_or_unread(tmp_path):
    with (
        LocalBroker(tmp_path / "kafka", free_port(), properties={"log.cleaner.backoff.ms": "100"}) as broker,
        Rig(broker.address, tmp_path) as rig,
    ):
        points = rig.topics.points
        rig.create(points, cleanup_policy="compact", delete_retention_ms=100, segment_ms=1, min_cleanable_dirty_ratio=0)
        service = rig.serve()
        rig.publish(3)
        rig.producer.write(points, [Outgoing(b"another key", b'{"id": 9, "vector": [9, 9, 9, 9], "category": "z"}')])
        rig.client.delete([9])
        assert sorted(point.id for point in rig.query().points) == [0, 1, 2]
        assert service.stop() == 0
        rig.client.delete([1])

        def are_gone():
            rig.publish(1, 3)  # only closed segments are compacted
            return {b"1", b"9"}.isdisjoint(record.key for record in rig.read(points)[0])

        until(are_gone)
        service = rig.serve()
        assert sorted(point.id for point in rig.query().points) == [0, 2, 3]
        assert "compaction may have removed unread tombstones" in service.log
        assert b"another key" in [record.key for record in rig.read(points)[0]]
