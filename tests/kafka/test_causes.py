"""What a cluster says while its brokers come and go is an outage, to be waited out, and never the end."""

import pytest
from confluent_kafka import KafkaError, KafkaException
from kafka import errors

from farflung.kafka.admin import NewTopic
from farflung.kafka.connection import Connection
from farflung.kafka.drivers import confluent, kafka_python
from farflung.kafka.errors import BrokerError, FencedError, OutOfRangeError, TooLargeError, UnavailableError

KINDS = {
    UnavailableError: (
        "UNKNOWN_TOPIC_OR_PART UNKNOWN_TOPIC_ID LEADER_NOT_AVAILABLE NOT_LEADER_FOR_PARTITION REQUEST_TIMED_OUT "
        "BROKER_NOT_AVAILABLE REPLICA_NOT_AVAILABLE NETWORK_EXCEPTION NOT_ENOUGH_REPLICAS NOT_CONTROLLER "
        "NOT_ENOUGH_REPLICAS_AFTER_APPEND KAFKA_STORAGE_ERROR FENCED_LEADER_EPOCH UNKNOWN_LEADER_EPOCH "
        "OFFSET_NOT_AVAILABLE COORDINATOR_NOT_AVAILABLE COORDINATOR_LOAD_IN_PROGRESS NOT_COORDINATOR "
        "REBALANCE_IN_PROGRESS UNKNOWN_MEMBER_ID ILLEGAL_GENERATION UNSTABLE_OFFSET_COMMIT"
    ),
    OutOfRangeError: "OFFSET_OUT_OF_RANGE",
    TooLargeError: "MSG_SIZE_TOO_LARGE RECORD_LIST_TOO_LARGE",
    FencedError: "FENCED_INSTANCE_ID",
    BrokerError: "TOPIC_AUTHORIZATION_FAILED GROUP_AUTHORIZATION_FAILED INVALID_SESSION_TIMEOUT",
}


@pytest.mark.parametrize("kind", KINDS)
def test_both_clients_read_the_protocols_codes_alike(kind):
    for name in KINDS[kind].split():
        code = getattr(KafkaError, name)
        for library, error in [(kafka_python, errors.for_code(code)()), (confluent, KafkaException(KafkaError(code)))]:
            with pytest.raises(BrokerError) as raised, library.translated(Connection()):
                raise error
            assert raised.type is kind, name


@pytest.mark.parametrize("leader", [-1, 7], ids=["none", "one that is not yet known"])
def test_a_partition_without_its_leader(rig, monkeypatch, leader):
    """A broker that is shutting down says so for a few milliseconds."""
    topic, admin = rig.create(rig.topics.points), rig.admin._client
    ask = admin._get_cluster_metadata

    async def leaderless(topics):
        metadata = await ask(topics)
        metadata["topics"][0]["partitions"][0]["leader_id"] = leader
        return metadata

    with monkeypatch.context() as patch:
        patch.setattr(admin, "_get_cluster_metadata", leaderless)
        with pytest.raises(UnavailableError):
            rig.admin.ends(topic)
    assert rig.admin.ends(topic) == {0: 0}


def test_a_new_topic_with_more_replicas_than_brokers_are_up(rig):
    with pytest.raises(UnavailableError, match=f"Too few brokers are up to make the topic {rig.topics.points}"):
        rig.admin.ensure(rig.topics.points, NewTopic(1, replicas=3))


def test_a_new_topic_while_there_is_no_controller(rig, monkeypatch):
    admin = rig.admin._client
    send = admin._send_request_to_controller
    monkeypatch.setattr(
        admin, "_send_request_to_controller", lambda request, *_: send(request, lambda _: [errors.NotControllerError])
    )
    with pytest.raises(UnavailableError):
        rig.admin.ensure(rig.topics.points, NewTopic(1))


def test_a_new_topic_on_a_broker_that_cannot_choose_its_replicas(rig, monkeypatch):
    """As before Kafka 2.4, and on imitations that report so old a version."""
    monkeypatch.setattr(type(rig.admin._client._manager), "broker_version", (2, 3))
    assert rig.admin.ensure(rig.topics.points, NewTopic(1)).replicas == 1
