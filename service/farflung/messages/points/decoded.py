"""What a poll of messages comes to: changes to a coreset, where each came from, and the rejects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.blocks import Change
from farflung.core.data.arrays import Floats, Ints
from farflung.core.data.points import Id, objects
from farflung.messages.points.codec import (
    ParsedPoint,
)
from farflung.messages.record import Record


@dataclass(frozen=True)
class Truncation:
    """It deletes every point before it."""


@dataclass(frozen=True)
class PartialUpdate:
    """It lacks unchanged parts, which `PointDecoder.complete` takes from the point that it replaces."""

    record: Record
    id: Id
    point: ParsedPoint

    @property
    def ids(self) -> NDArray[Any]:
        return objects([self.id])

    def keys(self) -> list[str]:
        return [str(self.id)]


@dataclass(frozen=True)
class Origin:
    """The messages from which a change's points or deletes came, row by row. All but the keys are seldom needed."""

    keys: Sequence[bytes | None]
    offsets: Callable[[], Sequence[int]]
    rejects: Callable[[dict[int, str]], list[tuple[Record, str]]]
    """From reasons by row."""
    is_tombstones: bool = False
    """The messages ask for deletes, by key as well as by id. Other deletes only take an outdated version away."""

    def take(self, rows: Ints) -> "Origin":
        """Of these rows, which are in order."""
        if len(rows) == len(self.keys):
            return self
        own = rows.tolist()
        return Origin(
            list(map(self.keys.__getitem__, own)),
            lambda: list(map(self.offsets().__getitem__, own)),
            lambda reasons: self.rejects({own[row]: why for row, why in reasons.items()}),
        )


@dataclass(frozen=True)
class Decoded:
    changes: list[Change | Truncation | PartialUpdate] = field(default_factory=list)
    """In the stream's order."""
    origins: list[Origin] = field(default_factory=list)
    """One for each change."""
    rejects: list[tuple[Record, str]] = field(default_factory=list)
    times: Floats = field(default_factory=lambda: np.empty(0))
    """Of all the messages, in seconds since 1970."""
    offsets: Callable[[], Sequence[int]] = tuple
    """Of all the messages."""
    respelled: set[str] = field(default_factory=set)
    """The ids that some of these points have in stored checkpoints, where they are spelled otherwise."""

    @property
    def deleted(self) -> int:
        return sum(len(origin.keys) for origin in self.origins if origin.is_tombstones)

    def times_at(self, offsets: Ints) -> Floats:
        return self.times[self._offsets.searchsorted(offsets)]

    @cached_property
    def _offsets(self) -> Ints:
        return np.array(self.offsets(), np.int64)

    def add(self, change: Change | Truncation | PartialUpdate, origin: Origin) -> None:
        self.changes.append(change)
        self.origins.append(origin)
