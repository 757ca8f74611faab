"""What a poll of messages comes to: changes to a coreset, where each came from, and the rejects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.blocks import Delete
from farflung.core.data.arrays import Floats, Ints
from farflung.core.data.points import Id, Points, objects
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
    places: Ints | None = None
    """For tombstones that lie among the rows of the change before them: how many of those rows precede each."""

    def take(self, rows: Ints) -> "Origin":
        """Of these rows, which are in order, as a change of their own."""
        if len(rows) == len(self.keys) and self.places is None:
            return self
        own = rows.tolist()
        return Origin(
            list(map(self.keys.__getitem__, own)),
            lambda: list(map(self.offsets().__getitem__, own)),
            lambda reasons: self.rejects({own[row]: why for row, why in reasons.items()}),
            self.is_tombstones,
        )


Entry = tuple[Points | Delete | Truncation | PartialUpdate, Origin]


@dataclass(frozen=True)
class Decoded:
    changes: list[Points | Delete | Truncation | PartialUpdate] = field(default_factory=list)
    """In the stream's order, except for tombstones that have `places`."""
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

    def add(self, change: Points | Delete | Truncation | PartialUpdate, origin: Origin) -> None:
        self.changes.append(change)
        self.origins.append(origin)

    def with_tombstones(self, ids: NDArray[Any], origin: Origin) -> "Decoded":
        """With these put in their places, by their offsets."""
        woven, offsets, start = replace(self, changes=[], origins=[]), np.array(origin.offsets()), 0

        def add_until(stop: int, among: Sequence[int] | None = None) -> int:
            if stop > start:
                places = None if among is None else np.searchsorted(among, offsets[start:stop])
                woven.add(Delete(ids[start:stop]), replace(origin.take(np.arange(start, stop)), places=places))
            return max(start, stop)

        for change, own in zip(self.changes, self.origins, strict=True):
            theirs = own.offsets()
            start = add_until(int(offsets.searchsorted(theirs[0])))
            woven.add(change, own)
            start = add_until(int(offsets.searchsorted(theirs[-1])), theirs)
        add_until(len(ids))
        return woven

    def stretches(self) -> Iterator["Stretch"]:
        entries = list(zip(self.changes, self.origins, strict=True))
        for (change, origin), (later, theirs) in pairwise([*entries, *entries[:1]]):
            if origin.places is None:
                yield Stretch(
                    change, origin, (later, theirs) if isinstance(later, Delete) and theirs.places is not None else None
                )

    def runs(self) -> Iterator[Entry]:
        """The changes strictly in the stream's order, which may take very many."""
        return (entry for stretch in self.stretches() for entry in stretch.runs())


class Stretch(NamedTuple):
    """A change, and the tombstones that lie among its rows."""

    change: Points | Delete | Truncation | PartialUpdate
    origin: Origin
    tombstones: tuple[Delete, Origin] | None

    def runs(self) -> Iterator[Entry]:
        change, origin, tombstones = self
        if not tombstones:
            yield change, origin
            return
        (deletes, theirs), start = tombstones, 0
        assert isinstance(change, Points | Delete)
        assert theirs.places is not None
        places, firsts = (one.tolist() for one in np.unique(theirs.places, return_index=True))
        for stop, (first, last) in zip([*places, len(change)], pairwise([*firsts, *[len(deletes)] * 2]), strict=True):
            run = change.between(start, stop) if isinstance(change, Points) else Delete(change.ids[start:stop])
            yield run, origin.take(np.arange(start, start := stop))
            if first < last:
                yield Delete(deletes.ids[first:last]), theirs.take(np.arange(first, last))
