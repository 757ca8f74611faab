"""Faults against the real broker. After each, `seen`, the summaries' bytes and the answer are an undisturbed run's."""

import random
import shutil
import signal
from contextlib import closing
from itertools import product
from pathlib import Path

import psutil
import pytest
from kafka import KafkaProducer

from farflung.broker.local import LocalBroker, free_port
from farflung.messages.record import Outgoing
from tests.support.service import Rig, on_both_clients, point_messages, until
from tests.support.undisturbed import assert_undisturbed

SABOTAGE = str(Path(__file__).parent.parent / "support" / "sabotage.py")
STATIC = ["--instance-id", "only"]  # so that a restart need not wait out its former self's session


def saved_up_to(service, offset):
    until(lambda: 0 in service.checkpoints() and service.checkpoints()[0].header.offset == offset)


@on_both_clients
def test_sigkill_at_random_moments_in_mid_stream(rig):
    chance, sent = random.Random(0), 0
    for _ in range(4):
        service = rig.serve("--partitions", 3, "--checkpoint-seconds", 0.05, *STATIC)
        rig.publish(6000, sent, partitions=3)
        sent += 6000
        goal = chance.randrange(1, 6000)
        until(lambda service=service, goal=goal: service.metric("farflung_points_total", "accepted") >= goal)
        service.kill()
    rig.publish(3000, sent, partitions=3)
    assert_undisturbed(rig, [rig.serve(*STATIC)], sent + 3000, 3)


ON_DISK = ["before the draft is synced", "before the renames", "between the renames", "before the folder is synced"]
ON_TOPIC = ["before the chunks", "before the manifest", "before the tombstones"]


@pytest.mark.parametrize(
    ("step", "client"), [*product(ON_DISK + ON_TOPIC, ["kafka-python"]), *product(ON_TOPIC, ["confluent"])]
)
def test_sigkill_at_each_step_of_a_checkpoint(rig, step):
    service = rig.serve(*STATIC, launcher=[SABOTAGE, step])
    rig.publish(2500)
    until(
        lambda: any(b"/2500/" in record.key and b"manifest" in record.key for record in rig.read(rig.topics.state)[0])
    )
    (rig.folder / "armed").touch()
    rig.publish(2500, 2500)
    assert service.process.wait(60) == -signal.SIGKILL
    assert service.checkpoints()[0].header.offset >= 2500
    successor = rig.serve(*STATIC, name="empty-disk" if step in ON_TOPIC else "state")
    assert "restored offset" in successor.log
    assert_undisturbed(rig, [successor], 5000, 1)


@on_both_clients
def test_a_reject_is_on_its_topic_before_a_checkpoint_passes_it(rig):
    service = rig.serve(*STATIC, "--checkpoint-seconds", 0.05, launcher=[SABOTAGE, "before a reject is sent"])
    (rig.folder / "armed").touch()
    rig.send(rig.topics.points, b"junk")
    rig.publish(100)
    assert service.process.wait(60) == -signal.SIGKILL
    assert_undisturbed(rig, [rig.serve(*STATIC)], 100, 1)
    assert [record.value for record in rig.read(rig.topics.rejects)[0]] == [b"junk"]


def test_a_full_disk_stops_nothing_not_even_checkpoints_on_the_state_topic_and_is_reported(rig):
    service = rig.serve(launcher=[SABOTAGE, "full disk"])
    rig.publish(2500)
    saved_up_to(service, 2500)
    (rig.folder / "armed").touch()
    rig.publish(2500, 2500)
    assert rig.query().seen == 5000
    until(lambda: service.metric("farflung_checkpoint_failures_total") > 2)
    assert service.log.count("No space left on device") == 1
    assert service.metric("farflung_checkpoint_lag_messages", "0") == 2500
    until(
        lambda: any(b"/5000/" in record.key and b"manifest" in record.key for record in rig.read(rig.topics.state)[0])
    )
    (rig.folder / "armed").unlink()
    assert_undisturbed(rig, [service], 5000, 1)


def never_reached_the_disk(file):
    file.write_bytes(bytes(file.stat().st_size))


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-100])


def flipped_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "fallback"),
    [(never_reached_the_disk, ".previous"), (cut_short, "from the state topic"), (flipped_bit, "replaying the topic")],
)
def test_a_damaged_checkpoint_falls_back_and_says_to_what(rig, damage, fallback):
    service = rig.serve()
    for first in (0, 2500):
        rig.publish(2500, first)
        saved_up_to(service, first + 2500)
    assert service.stop() == 0
    damage(service.folder / "partition-0.checkpoint")
    if fallback != ".previous":
        damage(service.folder / "partition-0.previous")
    if fallback != "from the state topic":
        rig.admin.delete([rig.topics.state])
        until(lambda: not rig.admin.describe(rig.topics.state))
    again = rig.serve()
    assert "passing over a checkpoint" in again.log
    assert fallback in again.log
    assert_undisturbed(rig, [again], 5000, 1)


@on_both_clients
@pytest.mark.external
def test_the_broker_is_absent_at_start_then_stops_and_returns(tmp_path, client):
    broker = LocalBroker(tmp_path / "kafka", free_port())
    with Rig(broker.address, tmp_path, client) as rig:
        rig.callback(broker.stop)
        service = rig.launch("--partitions", 2)
        until(lambda: "Cannot reach Kafka" in service.log, 200)
        assert (service.get("/livez")[0], service.get("/readyz")) == (200, (503, "not ready: waiting for Kafka\n"))
        assert service.get("/solution")[0] == 503
        assert psutil.Process(service.process.pid).cpu_percent(2) < 30  # a busy loop would be near 100

        broker.start()
        service.ready()
        rig.publish(5000, partitions=2)
        assert rig.query().seen == 5000
        broker.stop()
        until(lambda: service.log.count("Still trying") == 2)
        assert service.solution("")["seen"] == 5000
        broker.start()
        rig.publish(5000, 5000, partitions=2)
        assert_undisturbed(rig, [service], 10_000, 2)

        broker._process.send_signal(signal.SIGSTOP)  # worse than gone: it takes connections and says nothing
        rig.callback(broker._process.kill)
        assert service.stop() == 0


@on_both_clients
def test_aborted_transactions_and_every_codec(rig):
    service = rig.serve()
    for turn, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        settings = {"transactional_id": rig.connection.name, "compression_type": codec, "linger_ms": 20}
        with closing(KafkaProducer(bootstrap_servers=rig.connection.brokers, **settings)) as producer:
            producer.init_transactions()
            for first, end in [(700 * turn, producer.commit_transaction), (10**6, producer.abort_transaction)]:
                producer.begin_transaction()
                for message in point_messages(700, first):
                    producer.send(rig.topics.points, message.value, message.key)
                producer.flush()
                end()
    until(lambda: rig.admin.ends(rig.admin.describe(rig.topics.points))[0] == 8 * 701)
    assert_undisturbed(rig, [service], 2800, 1)


@pytest.mark.external
def test_compaction_leaves_gaps_in_the_points_and_bounds_the_state_topic(tmp_path, client):
    with (
        LocalBroker(tmp_path / "kafka", free_port(), properties={"log.cleaner.backoff.ms": "200"}) as broker,
        Rig(broker.address, tmp_path, client) as rig,
    ):
        eager = {"cleanup_policy": "compact", "segment_ms": 100, "min_cleanable_dirty_ratio": 0.01}
        rig.create(rig.topics.points, **eager)
        rig.create(rig.topics.state, **eager)
        rig.publish(3000)
        rig.publish(1000, 1000)
        sent = iter(range(3000, 4000))

        def publish_one_and_read(topic):  # only a closed segment is compacted, and only a write closes one
            rig.publish(1, next(sent))
            return rig.read(topic)[0]

        until(lambda: sum(record.key == b"1999" for record in publish_one_and_read(rig.topics.points)) == 1)
        service = rig.serve()

        def snapshots_are_few():
            records = [record for record in publish_one_and_read(rig.topics.state) if record.value]
            return records and records[-1].offset > 100 and len(records) <= 30  # a snapshot's pieces count too

        until(snapshots_are_few)
        numbers = [int(record.key) for record in rig.read(rig.topics.points)[0]]
        assert service.stop() == 0
        shutil.rmtree(service.folder)
        assert_undisturbed(rig, [rig.serve()], numbers, 1)


def test_snapshots_that_are_half_written_stale_or_foreign_are_not_taken(rig):
    service = rig.serve()
    rig.publish(2500)
    saved_up_to(service, 2500)
    until(
        lambda: any(b"/2500/" in record.key and b"manifest" in record.key for record in rig.read(rig.topics.state)[0])
    )
    stale = [Outgoing(record.key, record.value) for record in rig.read(rig.topics.state)[0] if record.value]
    rig.publish(2500, 2500)
    assert rig.query().seen == 5000
    assert service.stop() == 0
    relabelled = [Outgoing(message.key.replace(b"/2500/", b"/4999999/"), message.value) for message in stale]
    half = Outgoing(b"0/0/9000/0123456789abcdef/0", b"half")
    rig.producer.write(rig.topics.state, [*stale, *relabelled, half, Outgoing(b"junk", b"junk")])
    successor = rig.serve(name="empty-disk")
    assert "restored offset 5000 from the state topic" in successor.log
    assert_undisturbed(rig, [successor], 5000, 1)
