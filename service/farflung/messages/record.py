"""A Kafka message, as a client hands it over and as one takes it, and the headers that farflung reads."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Literal, NamedTuple, Protocol, Self

Headers = Sequence[tuple[str, bytes | None]]
Part = Literal["offset", "timestamp", "key", "value"]
Format = Literal["json", "base64", "arrow"]

ARROW = "application/vnd.apache.arrow.stream"
"""The content-type header of a message that holds a batch of points."""


class Record(Protocol):
    @property
    def offset(self) -> int: ...

    @property
    def timestamp(self) -> int:
        """Milliseconds since 1970; negative if there is none."""

    @property
    def key(self) -> bytes | None: ...

    @property
    def value(self) -> bytes | None: ...

    @property
    def headers(self) -> Headers: ...

    @property
    def leader_epoch(self) -> int:
        """That of the leader which wrote it; negative if the broker does not tell."""


class Incoming(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int = -1
    headers: Headers = ()
    row: int | None = None
    """Set if this stands for one row of an Arrow batch, and its value is that row as JSON."""
    leader_epoch: int = -1


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None
    timestamp: int | None = None
    """Milliseconds since 1970; by default, now."""


@dataclass(frozen=True)
class LeaderEpochs:
    """What a partition's leader tells of the history of its log (KIP-320). The default is that it tells nothing."""

    current: int = -1
    ends: Mapping[int, int] = field(default_factory=dict)
    """For some epochs, the offset at which the next one begins, or else the log ends."""


class Columnar(Sequence[Record]):
    """Records that can give one part of them all without making an object of each."""

    @abstractmethod
    def column(self, part: Part) -> list[Any]: ...


def column(records: Sequence[Record], part: Part) -> list[Any]:
    return records.column(part) if isinstance(records, Columnar) else list(map(attrgetter(part), records))


def header(record: Record, name: str) -> bytes | None:
    """The last of this name, which is the one that counts in Kafka."""
    return next((value for found, value in reversed(record.headers) if found.lower() == name.lower()), None)


def content_type(record: Record) -> str:
    return (header(record, "content-type") or b"").decode(errors="replace").partition(";")[0].strip().lower()


_CORRELATION_HEADERS = ("kafka_correlationId", "correlation_id")
_MAX_TOPIC_BYTES = 256  # more than any valid name, and little enough to quote in an error


@dataclass(frozen=True)
class ReturnAddress:
    """Where a request wants its reply, also by the headers of Spring Kafka and FastStream."""

    topic: str | None = None
    """None for the service's own topic of replies."""
    partition: int | None = None
    correlation: tuple[tuple[str, bytes], ...] = ()
    """Headers to send back as they came."""

    @classmethod
    def of(cls, record: Record, reply_to: str | None) -> Self:
        """The request's own field comes before its headers."""
        correlation = tuple((name, value) for name in _CORRELATION_HEADERS if (value := header(record, name)))
        named = header(record, "kafka_replyTopic") or header(record, "reply_to")
        if reply_to or not named:
            return cls(reply_to, None, correlation)
        number = header(record, "kafka_replyPartition")
        partition = int.from_bytes(number[:8]) if number else None
        return cls(named[:_MAX_TOPIC_BYTES].decode(errors="replace"), partition, correlation)

    def at_default(self) -> Self:
        return type(self)(correlation=self.correlation)

    def headers(self) -> list[tuple[str, bytes]]:
        return [("content-type", b"application/json"), *self.correlation]
