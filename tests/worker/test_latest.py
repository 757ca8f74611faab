"""On the real broker, an answer without lag holds only the latest versions of live points, whatever producers do."""

import json
import time
import zlib
from contextlib import closing

from kafka import KafkaProducer

from farflung.messages.record import Outgoing
from tests.support.service import on_both_clients, until

PROBLEM, IDS = ["--k", 50, "--dim", 2, "--objective", "sum"], range(40)


def send(rig, ids, version, *, keyed=True, partition=lambda key: None):
    """Without a version, tombstones."""
    time.sleep(0.002)  # timestamps are in milliseconds
    messages = [
        (b"%d" % one, version and json.dumps({"id": one, "vector": [one, 0], "payload": version}).encode())
        for one in ids
    ]
    rig.producer.write(
        rig.topics.points, [Outgoing(key if keyed else None, value, None, partition(key)) for key, value in messages]
    )


def assert_served(services, versions):
    for service in services:
        reply = service.solution()
        assert (reply["lag"], {point["id"]: point["payload"] for point in reply["points"]}) == (0, versions)


@on_both_clients
def test_the_latest_message_wins_whichever_partition_and_instance_it_reaches(rig):
    services = [rig.serve("--partitions", 2, name=name, problem=PROBLEM) for name in "ab"]
    send(rig, IDS, 1)
    assert_served(services, dict.fromkeys(IDS, 1))
    assert not any("several partitions" in service.log for service in services)

    rig.admin._client.create_partitions({rig.topics.points: 3})
    until(lambda: rig.admin.describe(rig.topics.points).partitions == 3)
    del rig.producer  # it remembers two partitions
    send(rig, IDS, 2)
    assert_served(services, dict.fromkeys(IDS, 2))
    send(rig, range(20), 3, keyed=False)
    send(rig, range(10, 30), None, partition=lambda key: zlib.crc32(key) % 3)
    live = dict.fromkeys(range(10), 3) | dict.fromkeys(range(30, 40), 2)
    assert_served(services, live)

    assert services.pop().stop() == 0
    services.append(rig.serve("--rebuild", name="c", problem=PROBLEM))
    until(lambda: sum(service.metric("farflung_rebuilds_total") for service in services) >= 3)
    assert_served(services, live)

    rig.send(rig.topics.points, {"op": "t", "source": {}})
    send(rig, [5], 4)
    assert_served(services, {5: 4})


def test_a_rebuild_ends_the_audits_once_the_misplaced_messages_are_gone(rig):
    service = rig.serve("--partitions", 2, problem=PROBLEM)
    send(rig, IDS, 1, partition=lambda key: zlib.crc32(key) % 2)
    ends = rig.admin.ends(rig.admin.describe(rig.topics.points))
    send(rig, IDS, 2)
    assert_served([service], dict.fromkeys(IDS, 2))
    assert service.stop() == 0
    assert "several partitions" in service.log

    rig.trim(ends)
    service = rig.serve("--rebuild", problem=PROBLEM)
    until(lambda: service.metric("farflung_rebuilds_total") == 2)
    assert service.stop() == 0
    service = rig.serve(problem=PROBLEM)
    send(rig, IDS, 3)
    assert_served([service], dict.fromkeys(IDS, 3))
    assert "several partitions" not in service.log


def test_within_one_millisecond_a_delete_wins_over_a_point_and_a_higher_partition_over_a_lower(rig):
    service, now = rig.serve("--partitions", 2, problem=PROBLEM), int(1000 * time.time())
    by_partition = {0: ["low", "high"], 1: [None, "high"], 2: ["low", None]}
    messages = [
        Outgoing(b"%d" % one, version and json.dumps(point | {"payload": version}).encode(), None, partition, now)
        for one, versions in by_partition.items()
        for point in [{"id": one, "vector": [one, 0]}]
        for partition, version in enumerate(versions)
    ]
    rig.producer.write(rig.topics.points, messages)
    assert_served([service], {0: "high"})


def test_an_open_transaction_counts_as_lag_and_is_logged(rig):
    service = rig.serve(problem=PROBLEM)
    send(rig, range(2), 1)
    with closing(
        KafkaProducer(bootstrap_servers=rig.connection.brokers, transactional_id=rig.connection.name)
    ) as open_:
        open_.init_transactions()
        open_.begin_transaction()
        open_.send(rig.topics.points, b"unfinished").get()
        send(rig, [0], None)
        until(lambda: "a transaction is still open at offset 2" in service.log)
        assert service.solution("wait_s=0.2")["lag"] == service.metric("farflung_lag_messages", "0") == 2
        open_.abort_transaction()
    assert_served([service], {1: 1})
