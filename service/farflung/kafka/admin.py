"""Topics: whether they exist, and where their logs start and end."""

import logging
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.protocol.consumer import OffsetForLeaderEpochRequest

from farflung.kafka.connection import TIMEOUT_MS, Connection
from farflung.kafka.drivers.kafka_python import open_client, translated
from farflung.kafka.errors import BrokerError, UnavailableError
from farflung.messages.record import LeaderEpochs

log = logging.getLogger(__name__)

_UNSUPPORTED = (errors.UnsupportedVersionError, errors.IncompatibleBrokerVersion)
_REFUSED = (errors.PolicyViolationError, errors.InvalidConfigurationError, errors.InvalidRequestError)
_USUAL_REPLICAS = 3


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Tells a topic from a later one of the same name. Empty where the broker has no ids, as before Kafka 2.8."""
    partitions: int
    replicas: int = 1
    """Of the partition that has the fewest."""


@dataclass(frozen=True)
class NewTopic:
    partitions: int
    settings: Mapping[str, str] = field(default_factory=dict)
    tuning: Mapping[str, str] = field(default_factory=dict)
    """Settings that are left out if the cluster refuses them, as managed ones do."""
    replicas: int | None = None
    """By default, as many as the cluster chooses."""


class Admin:
    """Threads may share one. It uses kafka-python under either client, since little of the work is here."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client = open_client(KafkaAdminClient, connection, request_timeout_ms=TIMEOUT_MS)

    def describe(self, name: str) -> Topic | None:
        with translated(self._connection), suppress(errors.UnknownTopicOrPartitionError):
            found = self._metadata(name)
            replicas = min((len(partition["replica_nodes"]) for partition in found["partitions"]), default=0)
            return Topic(name, str(found.get("topic_id") or ""), len(found["partitions"]), replicas)
        return None

    def broker_count(self) -> int:
        with translated(self._connection):
            return len(self._client.describe_cluster()["brokers"])

    def existing(self, name: str) -> Topic:
        """One that the service should have made."""
        if topic := self.describe(name):
            return topic
        raise BrokerError(
            f"There is no topic {name} at {self._connection.brokers}. "
            f"Start `farflung serve --name {self._connection.name}` first, which makes it, or check --name."
        )

    def ensure(self, name: str, new: NewTopic) -> Topic:
        """Only a missing topic is created, so existing ones need no right to create."""
        if topic := self.describe(name):
            return topic
        with translated(self._connection):
            try:
                self._create(name, new)
            except errors.TopicAlreadyExistsError:
                pass
            except errors.AuthorizationError as error:
                raise BrokerError(f"The topic {name} is missing, and Kafka denies creating it. Create it.") from error
            except errors.InvalidReplicationFactorError as error:
                raise UnavailableError(
                    f"Too few brokers are up to make the topic {name}. Start the others, lower --replication-factor, "
                    "or create it yourself."
                ) from error
            except _REFUSED + _UNSUPPORTED as error:
                if not new.tuning:
                    needs = "".join(f", with {setting}={value}" for setting, value in new.settings.items())
                    raise BrokerError(
                        f"Kafka refuses to make the topic {name} ({type(error).__name__}). Check --replication-factor "
                        f"and --partitions against the cluster's rules, or create it yourself{needs}."
                    ) from error
                log.info("Kafka refuses to make %s with %s. Trying without.", name, ", ".join(new.tuning))
                return self.ensure(name, replace(new, tuning={}))
            except RuntimeError as error:  # how kafka-python says that a controller is being elected
                raise errors.NotControllerError(error) from error
            self._client.wait_for_topics([name], TIMEOUT_MS)
        return self.ensure(name, new)

    def settings(self, name: str) -> dict[str, str]:
        """A topic's. Empty if Kafka does not tell, as without the right DescribeConfigs."""
        with translated(self._connection), suppress(errors.AuthorizationError, KeyError, *_UNSUPPORTED):
            asked = ConfigResource(ConfigResourceType.TOPIC, name)
            found = self._client.describe_configs([asked], config_filter="all")["topic"][name]
            return {setting: str(entry["value"]) for setting, entry in found.items()}
        return {}

    def try_to_set(self, name: str, settings: Mapping[str, str]) -> bool:
        """Whether Kafka has changed these of a topic's settings."""
        with translated(self._connection), suppress(errors.AuthorizationError, *_REFUSED, *_UNSUPPORTED):
            asked = ConfigResource(ConfigResourceType.TOPIC, name, dict(settings))
            return bool(self._client.alter_configs([asked], raise_on_unknown=False)["topic"][name] == "OK")
        return False

    def leader_epochs(self, topic: Topic, asked: Mapping[int, Collection[int]]) -> dict[int, LeaderEpochs]:
        """Of these partitions, with the ends of these epochs."""
        with translated(self._connection):
            known = {one["partition_index"]: one for one in self._metadata(topic.name)["partitions"]}
            return {at: self._epochs(TopicPartition(topic.name, at), known.get(at), asked[at]) for at in asked}

    def delete(self, names: list[str]) -> None:
        with translated(self._connection):
            self._client.delete_topics(names, raise_errors=False)

    def starts(self, topic: Topic) -> dict[int, int]:
        return {partition: found.offset for partition, found in self._offsets(topic, OffsetSpec.EARLIEST).items()}

    def ends(self, topic: Topic, *, committed: bool = True) -> dict[int, int]:
        """By partition, the offset after the last message; if `committed`, that of the first open transaction."""
        return {at: found.offset for at, found in self._offsets(topic, OffsetSpec.LATEST, committed).items()}

    def first_times(self, topic: Topic) -> dict[int, float]:
        """Of each partition's first message, in seconds since 1970. Infinite if it has none."""
        found = self._offsets(topic, 0)
        return {at: first.timestamp / 1000 if first.offset >= 0 else math.inf for at, first in found.items()}

    def close(self) -> None:
        self._client.close()

    def _metadata(self, name: str) -> dict[str, Any]:
        found: dict[str, Any] = self._client.describe_topics([name])[0]
        if (failure := errors.for_code(found["error_code"])) is not errors.NoError:
            raise failure(name)
        return found

    def _create(self, name: str, new: NewTopic) -> None:
        topic = {"num_partitions": new.partitions, "configs": {**new.settings, **new.tuning}}
        try:
            self._client.create_topics({name: topic | {"replication_factor": new.replicas or -1}})
        except errors.IncompatibleBrokerVersion:  # before 2.4, the cluster cannot be left to choose
            replicas = new.replicas or min(_USUAL_REPLICAS, self.broker_count())
            self._client.create_topics({name: topic | {"replication_factor": replicas}})

    def _epochs(self, place: TopicPartition, metadata: dict[str, Any] | None, epochs: Collection[int]) -> LeaderEpochs:
        if metadata is None or metadata["leader_id"] < 0:
            raise errors.LeaderNotAvailableError(place)
        current, ends = metadata.get("leader_epoch", -1), {}
        with suppress(*_UNSUPPORTED):
            for epoch in epochs if current >= 0 else ():
                end = self._end_of_epoch(place, metadata["leader_id"], current, epoch)
                if end >= 0 or epoch > current:  # a log that is older than the epoch has nothing of it
                    ends[epoch] = max(end, 0)
        return LeaderEpochs(current, ends)

    def _end_of_epoch(self, place: TopicPartition, leader: int, current: int, epoch: int) -> int:
        """kafka-python has no public call for this request."""
        request: Any = OffsetForLeaderEpochRequest
        asked = request.OffsetForLeaderTopic.OffsetForLeaderPartition(
            partition=place.partition, current_leader_epoch=current, leader_epoch=epoch
        )
        manager = self._client._manager  # type: ignore[attr-defined]

        async def send() -> Any:
            return await manager.send(request(replica_id=-1, topics=[(place.topic, [asked])]), node_id=leader)

        (found,) = manager.run(send).topics[0].partitions
        if (failure := errors.for_code(found.error_code)) is not errors.NoError:
            raise failure(place.topic)
        return int(found.end_offset)

    def _offsets(self, topic: Topic, which: int, committed: bool = False) -> dict[int, Any]:
        """`which` is an `OffsetSpec`, or a time in milliseconds."""
        asked = {TopicPartition(topic.name, partition): which for partition in range(topic.partitions)}
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        with translated(self._connection):
            found = self._client.list_partition_offsets(asked, isolation, TIMEOUT_MS)
        return {place.partition: entry for place, entry in found.items()}
