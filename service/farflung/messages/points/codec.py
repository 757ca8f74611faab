"""What every format of message offers. To add one, write a `Codec` and list it in `PointDecoder`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from farflung.core.data.points import Id, Points
from farflung.messages.models import SparseVector
from farflung.messages.record import Incoming, Record


class UnusableError(Exception):
    """The message must be rejected. The text is the reason."""


class ParsedPoint(Protocol):
    """The fields of `models.Point`, with a vector in base64 still as text. Group fields are group_0 and so on."""

    id: Id | None
    vector: list[float] | str | SparseVector
    categories: Any
    category: Any
    score: Any
    weight: Any
    payload: Any


@dataclass(frozen=True)
class Tombstone:
    """The message deletes the point of this id."""

    id: Id


@dataclass(frozen=True)
class Truncate:
    """The message deletes every point before it."""


@dataclass(frozen=True)
class WithoutVector:
    """The message leaves out unchanged parts of its point. A vector is then empty; other parts have the placeholder."""

    point: ParsedPoint


@dataclass(frozen=True)
class Renamed:
    """The message is an update that changes its point's id."""

    former: Id
    update: "Decoding | UnusableError"


class Batch(ABC):
    """The message holds many points."""

    @abstractmethod
    def points(self, id_prefix: str) -> Points | None:
        """All the rows at once; or None unless all are sure to pass the `PointRules`, and then `rows` decides."""

    @abstractmethod
    def rows(self, which: list[int] | None = None) -> Iterator[Incoming]:
        """These rows, or all, each as the JSON message that says the same."""


Decoding = ParsedPoint | Tombstone | Truncate | WithoutVector | Renamed | Batch


class Codec(Protocol):
    def recognizes(self, record: Record) -> bool: ...

    def decode(self, record: Record) -> Decoding:
        """Raises UnusableError for a message that it cannot read."""
