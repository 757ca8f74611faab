"""What the service relies on in Kafka: on both clients with a real broker, and on the in-memory one that stands in."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import pytest
from kafka import KafkaProducer

from farflung.kafka.cluster import Cluster
from farflung.kafka.consumer import Group
from farflung.kafka.errors import InvalidRecordError, OutOfRangeError, TooLargeError
from farflung.kafka.producer import partition_of
from farflung.messages.record import LeaderEpochs, Outgoing, column
from tests.support.memory import MemoryBroker, MemoryCluster
from tests.support.service import Rig, until

# From Kafka's own UtilsTest.
JAVA_MURMUR2 = {b"21": -973932308, b"foobar": -790332482, b"a-little-bit-long-string": -985981536, b"abc": 479470107}


class Port:
    """A topic on a real broker, through one client."""

    def __init__(self, rig, client):
        self.rig, self.topic = rig, rig.topics.points
        self.cluster = self._cluster(rig.connection.model_copy(update={"client": client}))
        self.producer = rig.enter_context(closing(self.cluster.producer()))

    def _cluster(self, connection):
        return Cluster(connection)

    def write(self, count, partition=0):
        self.producer.write(self.topic, [Outgoing(None, b"%d" % n, partition=partition) for n in range(count)])

    def consumer(self, *, grouped=False, instance_id=None, **options):
        group = Group(self.rig.topics.points_group, 6, instance_id) if grouped else None
        return self.rig.enter_context(closing(self.cluster.consumer(self.topic, group, **options)))

    def trim(self, offset):
        self.rig.trim({0: offset}, self.topic)

    def commit_one_and_abort_one(self):
        with closing(
            KafkaProducer(bootstrap_servers=self.rig.connection.brokers, transactional_id=self.topic)
        ) as producer:
            producer.init_transactions()
            for end in (producer.commit_transaction, producer.abort_transaction):
                producer.begin_transaction()
                producer.send(self.topic, b"").get(10)
                end()


class MemoryPort(Port):
    def _cluster(self, connection):
        return self.rig.cluster

    def trim(self, offset):
        self.cluster.broker.trim(self.topic, 0, offset)

    def commit_one_and_abort_one(self):
        for commit in (True, False):
            self.cluster.broker.transact(self.topic, [Outgoing(None, b"", partition=0)], commit=commit)


REAL = [pytest.param(client, marks=pytest.mark.external) for client in ("kafka-python", "confluent")]
only_real = pytest.mark.parametrize("port", REAL, indirect=True)


@pytest.fixture(params=[*REAL, "memory"])
def port(request, tmp_path):
    if request.param != "memory":
        yield Port(request.getfixturevalue("rig"), request.param)
        return
    with Rig("memory:0", tmp_path, open_cluster=partial(MemoryCluster, MemoryBroker())) as rig:
        yield MemoryPort(rig, "kafka-python")


def read_to(consumer, position, partition=0):
    records = []

    def is_there():
        polled = consumer.poll(0.2)
        records.extend(polled.records.get(partition, ()))
        return polled.positions.get(partition) == position

    until(is_there, 20)
    return records


def offsets(records):
    return [record.offset for record in records]


@only_real
def test_the_client_that_is_asked_for_is_the_one_used(port):
    package = port.cluster.connection.client.replace("-", "_")
    assert package in type(port.producer).__module__
    assert package in type(port.consumer()).__module__


def test_every_part_of_a_message_arrives_whole_or_by_column(port):
    port.rig.create(port.topic, 2)
    now = int(time.time() * 1000)
    sent = [
        Outgoing(b"\xff", b"\0", [("a", b"\xfe"), ("a", b"")], 1, now - 5),
        Outgoing(b"gone", None, [], 1, now - 9),
        Outgoing(None, b"", [], 1, now),
    ]
    port.producer.write(port.topic, sent)
    consumer = port.consumer()
    consumer.assign({0: 0, 1: 0})
    records = read_to(consumer, 3, partition=1)
    assert [Outgoing(one.key, one.value, list(one.headers), 1, one.timestamp) for one in records] == sent
    consumer.assign({1: 1})
    some = until(lambda: consumer.poll(0.2).records)[1]
    for part in ("offset", "timestamp", "key", "value"):
        assert column(some, part) == [getattr(one, part) for one in records[1 : 1 + len(some)]]


def test_keys_go_where_java_puts_them(port):
    port.rig.create(port.topic, 7)
    port.producer.write(port.topic, [Outgoing(key, b"") for key in JAVA_MURMUR2])
    landed = {record.key: partition for partition, records in port.rig.read(port.topic).items() for record in records}
    assert landed == {key: (hashed & 0x7FFFFFFF) % 7 for key, hashed in JAVA_MURMUR2.items()}
    assert landed == {key: partition_of(key, 7) for key in JAVA_MURMUR2}


def test_threads_share_a_writer_and_each_hears_only_of_its_own_failure(port):
    port.rig.create(port.topic)
    small = port.rig.create(port.rig.topics.rejects, max_message_bytes=1000).name
    threads = [threading.Thread(target=port.write, args=[300]) for _ in range(4)]
    for thread in threads:
        thread.start()
    with pytest.raises(TooLargeError, match=r"max\.message\.bytes"):
        port.producer.write(small, [Outgoing(None, b"x" * 2000)])
    for thread in threads:
        thread.join()
    assert len(port.rig.read(port.topic)[0]) == 1200


def test_aborted_messages_are_passed_over_to_the_very_end(port):
    port.rig.create(port.topic)
    port.commit_one_and_abort_one()
    consumer = port.consumer()
    consumer.assign({0: 0})
    assert offsets(read_to(consumer, 4)) == [0]


def test_lost_offsets_are_never_skipped_in_silence(port):
    port.rig.create(port.topic)
    port.write(5)
    port.trim(3)
    topic = port.rig.admin.describe(port.topic)
    assert (port.rig.admin.starts(topic), port.rig.admin.ends(topic)) == ({0: 3}, {0: 5})
    consumer = port.consumer()
    consumer.assign({0: 1})
    with pytest.raises(OutOfRangeError):
        read_to(consumer, 5)
    consumer.assign({0: 3})
    assert offsets(read_to(consumer, 5)) == [3, 4]


def test_a_member_reads_only_from_where_it_is_told_and_not_while_held(port):
    port.rig.create(port.topic, 2)
    port.write(10)
    port.write(10, partition=1)
    consumer = port.consumer(grouped=True, max_records=2)
    until(lambda: consumer.poll(0.2).assignment == {0, 1})
    assert not consumer.poll(0.3).records
    consumer.seek(0, 3)
    first = until(lambda: consumer.poll(0.2).records)
    assert (list(first), offsets(first[0])) in [([0], [3]), ([0], [3, 4])]
    consumer.set_paused(True)
    assert not consumer.poll(0.3).records
    consumer.set_paused(False)
    assert offsets([*first[0], *read_to(consumer, 10)]) == list(range(3, 10))
    consumer.seek(0, 8)
    assert offsets(read_to(consumer, 10)) == [8, 9]

    assert consumer.committed(0) is None
    assert consumer.commit({0: (4, "[2,0]")}, wait=True)
    assert (consumer.committed(0), consumer.committed(1)) == ((4, "[2,0]"), None)


@only_real
@pytest.mark.parametrize("reading", ["kafka-python", "confluent"])
def test_either_client_reads_the_notes_of_either(port, reading):
    notes = {partition: (7, "[" + "1," * partition + "0]") for partition in range(40)} | {40: (7, "")}
    port.rig.create(port.topic, len(notes))
    producer = port.consumer(grouped=True)
    until(lambda: producer.poll(0.2).assignment)
    assert producer.commit(notes, wait=True)
    producer.close()
    consumer = Port(port.rig, reading).consumer(grouped=True)
    until(lambda: consumer.poll(0.2).assignment)
    assert {partition: consumer.committed(partition) for partition in notes} == notes


def test_members_share_the_partitions_and_one_that_leaves_hands_on_its_commits(port):
    port.rig.create(port.topic, 2)
    first, owned, leaving = port.consumer(grouped=True), {}, threading.Event()
    until(lambda: first.poll(0.2).assignment == {0, 1})
    assert first.commit({0: (3, "a"), 1: (4, "b")}, wait=True)

    def poll(consumer):
        if (assignment := consumer.poll(0.1).assignment) is not None:
            owned[consumer] = sorted(assignment)

    def stay():  # on a thread of its own, since a join waits for the other member to poll
        while not leaving.is_set():
            poll(first)
        first.close()

    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        stack.callback(leaving.set)
        pool.submit(stay)
        second = port.consumer(grouped=True)
        until(lambda: poll(second) or sorted(owned.values()) == [[0], [1]])
    until(lambda: poll(second) or owned[second] == [0, 1])
    assert (second.committed(0), second.committed(1)) == ((3, "a"), (4, "b"))


def test_a_static_member_that_is_fenced_joins_again(port, caplog):
    port.rig.create(port.topic)
    elder = port.consumer(grouped=True, instance_id="same")
    until(lambda: elder.poll(0.2).assignment)
    with closing(port.consumer(grouped=True, instance_id="same")) as twin:
        until(lambda: twin.poll(0.2).assignment)
    until(lambda: elder.poll(0.2).assignment == {0} and "Joining again" in caplog.text)


def test_the_two_clients_share_one_group(rig):
    rig.create(rig.topics.points, 2)
    owned, leaving = {}, {client: threading.Event() for client in ("kafka-python", "confluent")}

    def member(client, consumer):
        """On a thread of its own, since a join waits for the other member to poll."""
        while not leaving[client].is_set():
            if (news := consumer.poll(0.2).assignment) is not None:
                owned[client] = sorted(news)
        if client == "confluent":
            consumer.close()

    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        for client, event in leaving.items():
            stack.callback(event.set)
            pool.submit(member, client, Port(rig, client).consumer(grouped=True))
        until(lambda: sorted(owned.values()) == [[0], [1]])
        leaving["confluent"].set()
        until(lambda: owned["kafka-python"] == [0, 1], 20)


def test_confluent_hears_that_it_is_fenced_even_in_the_poll_of_a_rebalance(rig, caplog, capfd):
    topic, group = rig.create(rig.topics.points).name, Group(rig.topics.points_group, 6, "same")
    connection = rig.connection.model_copy(update={"client": "confluent"})
    with closing(Cluster(connection).consumer(topic, group)) as consumer:
        until(lambda: consumer.poll(0.2).assignment)

        def has_heard():
            consumer._rebalanced = True
            consumer.poll(0.2)
            return "Joining again" in caplog.text

        with closing(Cluster(connection).consumer(topic, group)):
            until(has_heard, 20)
    assert capfd.readouterr().err == ""


CLOSE_UNPOLLED = """
import sys, time
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.kafka.consumer import Group

brokers, topic = sys.argv[1:]
connection = Connection(brokers=brokers, client="confluent")
groups = [Group(f"{topic}.{n}", 6, "static" if n % 4 else None) for n in range(40)]
readers = [Cluster(connection).consumer(topic, group) for group in groups]
time.sleep(3)
for reader in readers * 2:
    reader.close()
"""


def test_confluent_closes_with_an_assignment_that_it_has_not_polled(rig):
    """In a process of its own, because the failure is a frozen interpreter."""
    command = [sys.executable, "-c", CLOSE_UNPOLLED, rig.connection.brokers, rig.create(rig.topics.points).name]
    closed = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert (closed.returncode, closed.stderr) == (0, "")


def test_a_member_that_polls_seldom_and_briefly_still_joins(port):
    port.rig.create(port.topic)
    consumer = port.consumer(grouped=True)
    until(lambda: time.sleep(0.2) or consumer.poll(0.001).assignment == {0}, 20)


def test_the_cleanup_policy_can_be_read(port):
    rig = port.rig
    assert rig.admin.describe(rig.topics.state) is None
    topics = [rig.create(rig.topics.points), rig.create(rig.topics.state, cleanup_policy="compact")]
    assert [rig.admin.settings(topic.name)["cleanup.policy"] for topic in topics] == ["delete", "compact"]


def test_a_message_has_its_leader_epoch_and_the_current_epoch_ends_where_the_log_does(port):
    topic = port.rig.create(port.topic)
    port.write(3)
    consumer = port.consumer()
    consumer.assign({0: 0})
    assert [record.leader_epoch for record in read_to(consumer, 3)] == [0, 0, 0]
    assert port.rig.admin.leader_epochs(topic, {0: [0, 5]}) == {0: LeaderEpochs(0, {0: 3, 5: 0})}


def test_a_compacted_topic_refuses_a_message_without_a_key_and_the_error_says_why(port):
    port.rig.create(port.topic, cleanup_policy="compact")
    with pytest.raises(InvalidRecordError, match="compacted, every message needs a key"):
        port.write(1)


@only_real
def test_the_longest_session_that_a_broker_allows_by_default(port):
    port.rig.create(port.topic)
    with closing(port.cluster.consumer(port.topic, Group(port.rig.topics.points_group, 1800))) as consumer:
        until(lambda: consumer.poll(0.2).assignment == {0})
