"""Clusters that are old, managed or tuned otherwise than the one that the other tests use."""

import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import farflung as ff
from farflung.broker.java import find_java
from farflung.broker.local import JVM_OPTIONS, free_port
from farflung.kafka.admin import Admin, NewTopic
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.kafka.errors import UnavailableError
from farflung.messages.record import Outgoing
from farflung.worker.startup import ensure_compacted, ensure_topics
from tests.support.memory import MemoryBroker, MemoryCluster
from tests.support.programs import jars, needs, running
from tests.support.service import Rig, on_both_clients, until
from tests.support.undisturbed import assert_undisturbed

OLD_KAFKA = [("org.apache.kafka", "kafka_2.13", "2.7.2"), ("org.slf4j", "slf4j-simple", "1.7.36")]


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """Kafka 2.7 on ZooKeeper, with its default limits on sessions, and a policy on topics."""
    folder, zookeeper, address = tmp_path_factory.mktemp("old"), free_port(), f"127.0.0.1:{free_port()}"
    classes = f"{jars(OLD_KAFKA) / '*'}:{folder}"
    policy = Path(__file__).with_name("NoSegmentSettings.java")
    subprocess.run([needs("javac"), "-cp", classes, "-d", folder, policy], check=True)
    (folder / "zoo.cfg").write_text(
        f"dataDir=zoo\nclientPort={zookeeper}\nclientPortAddress=127.0.0.1\nadmin.enableServer=false\n"
    )
    (folder / "kafka.cfg").write_text(
        f"zookeeper.connect=127.0.0.1:{zookeeper}\nzookeeper.connection.timeout.ms=120000\n"
        f"listeners=PLAINTEXT://{address}\nlog.dirs=data\nlog.cleaner.enable=false\nauto.create.topics.enable=false\n"
        "offsets.topic.replication.factor=1\noffsets.topic.num.partitions=1\ngroup.initial.rebalance.delay.ms=0\n"
        f"create.topic.policy.class.name={policy.stem}\n"
    )

    def answers():
        try:
            with closing(Admin(Connection(brokers=address))) as admin:
                return admin.broker_count()
        except UnavailableError:
            return False

    java = [find_java(), *JVM_OPTIONS, "-cp", classes]
    with (
        running([*java, "org.apache.zookeeper.server.ZooKeeperServerMain", "zoo.cfg"], folder / "zoo.log", cwd=folder),
        running([*java, "kafka.Kafka", "kafka.cfg"], folder / "kafka.log", cwd=folder),
    ):
        until(answers, 180)
        yield address


@on_both_clients
def test_a_broker_without_topic_ids_that_refuses_settings_of_segments(old, tmp_path, client):
    with Rig(old, tmp_path, client) as rig:
        service = rig.serve("--session-seconds", 6, "--replication-factor", 1)
        rig.publish(50)
        assert_undisturbed(rig, [service], 50, 1)
        assert service.stop() == 0
        rig.publish(50, 50)
        assert_undisturbed(rig, [rig.serve("--session-seconds", 6, name="empty-disk")], 100, 1)
        assert rig.admin.describe(rig.topics.points).id == ""
        assert rig.admin.settings(rig.topics.state)["cleanup.policy"] == "compact"


@on_both_clients
def test_a_session_that_the_broker_does_not_allow_is_named(old, tmp_path, client):
    with Rig(old, tmp_path, client) as rig:
        service = rig.launch("--session-seconds", 3)
        assert service.process.wait(200) == 1
        assert "does not allow this --session-seconds" in service.log.splitlines()[-1]


def test_a_topic_that_is_refused_even_with_only_what_is_essential(old):
    new = NewTopic(9, {"cleanup.policy": "compact"}, {"segment.ms": "600000"})
    with closing(Admin(Connection(brokers=old))) as admin, pytest.raises(ff.BrokerError) as raised:
        admin.ensure("wide", new)
    assert str(raised.value).endswith("or create it yourself, with cleanup.policy=compact.")


@pytest.mark.parametrize(("brokers_up", "replicas", "warns"), [(1, None, False), (3, None, True), (3, 3, False)])
def test_one_replica_on_a_cluster_of_several_is_warned_of(caplog, brokers_up, replicas, warns):
    cluster = MemoryCluster(MemoryBroker(), Connection())
    cluster.broker.count = brokers_up
    ensure_topics(cluster, cluster.connection.topics, 1, replicas)
    assert {topic.replicas for topic in cluster.broker.topics.values()} == {replicas or 1}
    assert ("only one replica of farflung.points, " in caplog.text) == warns


@pytest.mark.parametrize("policy", ["compact", "delete", "compact,delete"])
def test_a_state_topic_that_retention_may_empty_is_made_compacted(rig, policy):
    rig.create(rig.topics.state, cleanup_policy=policy)
    ensure_compacted(rig.admin, lambda: rig.producer, rig.topics.state)
    until(lambda: rig.admin.settings(rig.topics.state)["cleanup.policy"] == "compact")


@pytest.mark.parametrize("arguments", [{"ids": ["a"], "format": "arrow"}, {}])
def test_what_a_compacted_topic_cannot_take_is_explained(rig, arguments):
    rig.create(rig.topics.points, cleanup_policy="compact")
    with pytest.raises(ff.BrokerError, match="Give ids, and use the format json"):
        rig.client.publish([[1, 2]], **arguments)


@on_both_clients
def test_other_settings_reach_the_client(rig, client):
    """Only compressed does the message fit the topic."""
    topic = rig.create(rig.topics.points, max_message_bytes=1000).name
    settings = {"client": client, "client_settings": "compression.type=gzip, client.rack=a,b,retry.backoff.ms=50"}
    cluster = Cluster(rig.connection.model_copy(update=settings))
    with closing(cluster.producer()) as producer, closing(cluster.consumer(topic)), closing(cluster.admin()) as admin:
        producer.write(topic, [Outgoing(None, b"x" * 5000)])
        assert admin.ends(admin.describe(topic)) == {0: 1}


@on_both_clients
@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ("no.such.thing=hunter2", r"no.such.thing"),
        ("retry.backoff.ms=soon", r"retry.backoff.ms"),
        ("isolation_level=read_uncommitted", "cannot set isolation.level"),
        ("hunter2", "name=value"),
    ],
)
def test_a_bad_setting_is_named_before_any_connection(client, settings, says):
    with pytest.raises(ff.InputError, match=says) as raised:
        Cluster(Connection(brokers=f"127.0.0.1:{free_port()}", client=client, client_settings=settings)).producer()
    assert "hunter2" not in str(raised.value)
