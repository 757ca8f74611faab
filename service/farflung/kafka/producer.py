"""Writing messages, and knowing that they arrived."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from kafka.partitioner import murmur2

from farflung.kafka.connection import Connection
from farflung.kafka.errors import InvalidRecordError, TooLargeError
from farflung.messages.record import Outgoing

BATCH_BYTES, REQUEST_BYTES = 2**18, 4 * 2**20  # a request holds the largest reject, with its headers
_DELIVERY_MS = 15_000  # then the caller hears of the outage, and tries again
_DELIVERY_IN_ORDER_MS = 60_000
"""Its caller cannot try again without repeating messages, so it outwaits a replica that hangs (30 s, by default)."""


def partition_of(key: bytes, partitions: int) -> int:
    """Where a producer puts a message with this key, as Java's client does."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


class Producer(ABC):
    """Threads may share one."""

    def __init__(self, connection: Connection, *, in_order: bool) -> None:
        """If `in_order`, a retry neither repeats nor reorders a message; but then one failure may end the producer."""
        self._connection, self._delivery_ms = connection, _DELIVERY_IN_ORDER_MS if in_order else _DELIVERY_MS
        self._connect(in_order, linger_ms=5 if in_order else 0)

    def write(self, topic: str, messages: Iterable[Outgoing]) -> None:
        """Return once the broker has them all. After an error, any of them may have arrived."""
        try:
            self._write(topic, messages)
        except TooLargeError as error:
            raise TooLargeError(f"A message is larger than {topic} takes. Raise its max.message.bytes.") from error
        except InvalidRecordError as error:
            raise InvalidRecordError(
                f"Kafka refused a message for {topic} as invalid. If the topic is compacted, every message needs a "
                "key, which Arrow batches and points without ids lack. Give ids, and use the format json or base64."
            ) from error

    @abstractmethod
    def _connect(self, in_order: bool, linger_ms: int) -> None: ...

    @abstractmethod
    def _write(self, topic: str, messages: Iterable[Outgoing]) -> None: ...

    @abstractmethod
    def close(self) -> None: ...
