"""Topics: whether they exist, and where their logs start and end."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType

from farflung.kafka.connection import TIMEOUT_MS, Connection
from farflung.kafka.drivers.kafka_python import client_settings, translated
from farflung.kafka.errors import BrokerError, UnavailableError


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Tells a topic from a later one of the same name."""
    partitions: int


@dataclass(frozen=True)
class NewTopic:
    partitions: int
    settings: Mapping[str, str] = field(default_factory=dict)


class Admin:
    """Threads may share one. It uses kafka-python under either client, since little of the work is here."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        with translated(connection):
            self._client = KafkaAdminClient(**client_settings(connection), request_timeout_ms=TIMEOUT_MS)

    def describe(self, name: str) -> Topic | None:
        with translated(self._connection):
            (found,) = self._client.describe_topics([name])
            failure = errors.for_code(found["error_code"])
            if failure is errors.UnknownTopicOrPartitionError:
                return None
            if failure is not errors.NoError:
                raise failure(name)
        return Topic(name, str(found["topic_id"]), len(found["partitions"]))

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
                self._client.create_topics({name: {"num_partitions": new.partitions, "configs": dict(new.settings)}})
            except errors.TopicAlreadyExistsError:
                pass
            except errors.AuthorizationError as error:
                raise BrokerError(f"The topic {name} is missing, and Kafka denies creating it. Create it.") from error
            except errors.InvalidReplicationFactorError as error:
                raise UnavailableError(
                    f"Too few brokers are up to make the topic {name}. Start the others, or create it yourself."
                ) from error
            except RuntimeError as error:  # how kafka-python says that a controller is being elected
                raise errors.NotControllerError(error) from error
            self._client.wait_for_topics([name], TIMEOUT_MS)
        return self.ensure(name, new)

    def cleanup_policy(self, name: str) -> str | None:
        """compact, delete or both, with a comma. None if Kafka does not tell, as without the right DescribeConfigs."""
        with translated(self._connection), suppress(errors.AuthorizationError, KeyError):
            asked = ConfigResource(ConfigResourceType.TOPIC, name)
            return str(
                self._client.describe_configs([asked], config_filter="all")["topic"][name]["cleanup.policy"]["value"]
            )
        return None

    def delete(self, names: list[str]) -> None:
        with translated(self._connection):
            self._client.delete_topics(names, raise_errors=False)

    def starts(self, topic: Topic) -> dict[int, int]:
        return self._offsets(topic, OffsetSpec.EARLIEST)

    def ends(self, topic: Topic, *, committed: bool = True) -> dict[int, int]:
        """By partition, the offset after the last message; if `committed`, that of the first open transaction."""
        return self._offsets(topic, OffsetSpec.LATEST, committed)

    def close(self) -> None:
        self._client.close()

    def _offsets(self, topic: Topic, which: OffsetSpec, committed: bool = False) -> dict[int, int]:
        asked = {TopicPartition(topic.name, partition): which for partition in range(topic.partitions)}
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        with translated(self._connection):
            found = self._client.list_partition_offsets(asked, isolation, TIMEOUT_MS)
        return {place.partition: entry.offset for place, entry in found.items()}
