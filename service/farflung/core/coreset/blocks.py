"""Changes to a stream, and the buffer that turns them into whole blocks.

Only whole blocks are absorbed, so a coreset's state does not depend on how its input was cut into batches.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import NO_ROWS, Ints
from farflung.core.data.points import Points, as_keys, shared_ids

_MAX_PENDING_PARTS = 64  # single points are joined into one batch now and then, not at every update
_MAX_AT_ONCE = 2**16  # bounds the memory of one pass of the prefilter
_MAX_NUMBERS_COPIED = 2**19  # to join more to the pending points takes longer than to absorb them apart


@dataclass(frozen=True, eq=False)
class Delete:
    """Takes the points of these ids out of the stream."""

    ids: NDArray[Any]

    def __len__(self) -> int:
        return len(self.ids)

    def keys(self) -> list[str]:
        return as_keys(self.ids)


@dataclass(frozen=True, eq=False)
class Interleaved:
    """Points with deletes among them. A stream of changes has too many short runs to make a batch of each."""

    points: Points
    deleted: NDArray[Any]
    places: Ints
    """For each delete, how many of the points come before it."""

    @classmethod
    def joined(cls, changes: Sequence["Change"]) -> Iterator[Self]:
        """The same changes as one, or as several where the points change their layout."""
        batches, deleted, places, count = list[Points](), [NO_ROWS], [NO_ROWS], 0
        for change in changes:
            if isinstance(change, Delete):
                change = cls(_NO_POINTS, change.ids, np.zeros(len(change), np.int64))
            points = change if isinstance(change, Points) else change.points
            if len(points) and batches and points.is_sparse != batches[0].is_sparse:
                yield cls(Points.concat(batches), np.concatenate(deleted), np.concatenate(places))
                batches, deleted, places, count = [], [NO_ROWS], [NO_ROWS], 0
            if not isinstance(change, Points):
                deleted.append(change.deleted)
                places.append(count + change.places)
            batches += [points] * bool(len(points))
            count += len(points)
        yield cls(Points.concat(batches), np.concatenate(deleted), np.concatenate(places))

    def keys(self) -> list[str]:
        return [*self.points.keys(), *as_keys(self.deleted)]


Change = Points | Delete | Interleaved
_NO_POINTS = Points.empty()


class Buffered(ABC):
    """An immutable coreset that absorbs points in whole blocks."""

    pending: tuple[Points, ...]
    """The unfinished block."""

    @property
    @abstractmethod
    def settings(self) -> CoresetSettings: ...

    @property
    @abstractmethod
    def sparse(self) -> bool:
        """Whether the first point was sparse. Later vectors are converted to its layout."""

    @abstractmethod
    def removed(self, ids: NDArray[Any]) -> Self:
        """With nothing left of the points of these ids."""

    @abstractmethod
    def shaped_like(self, points: Points) -> Self:
        """The first points set the dimension and the layout. Raises if these have another dimension."""

    @abstractmethod
    def having_seen(self, more: int) -> Self: ...

    @abstractmethod
    def _receiving(self, points: Points) -> Self:
        """Ready for these points. Raises if they do not suit the earlier ones."""

    @abstractmethod
    def _absorb(self, blocks: Points) -> Self:
        """With these whole blocks absorbed, as if one after another."""

    @abstractmethod
    def _with_pending(self, pending: tuple[Points, ...]) -> Self: ...

    def extended(self, points: Points) -> Self:
        """With these points, which have passed `Problem.check`, at the end of the stream. It copies what it keeps."""
        if not len(points):
            return self
        coreset, points = self._receiving(points), self.settings.problem.compact(points)
        sparse, pending, start, size, room = coreset.sparse, self.pending, 0, self.settings.block_size, self._room
        while start + room <= len(points):
            further = min(len(points) - start - room, _MAX_AT_ONCE) // size * size
            if pending and further * points.dim > _MAX_NUMBERS_COPIED:
                further = 0
            stop = start + room + further
            coreset = coreset._absorb(Points.concat([*pending, points.between(start, stop).with_layout(sparse=sparse)]))
            pending, start, room = (), stop, size
        if start < len(points):
            pending = (*pending, points.take(np.arange(start, len(points))).with_layout(sparse=sparse))
        return coreset._with_pending((Points.concat(pending),) if len(pending) > _MAX_PENDING_PARTS else pending)

    def changed(self, changes: Sequence[Change], now: float | None = None) -> Self:
        """As making each change in turn, but quick where deletes and points alternate. Nothing here expires."""
        return reduce(type(self)._interleaving, Interleaved.joined(changes), self)

    def _interleaving(self, change: Interleaved) -> Self:
        """The deletes that fall within one block are made at once, ahead of its points."""
        points, gone, places = change.points, as_keys(change.deleted), [*change.places.tolist(), len(change.points)]
        if not (gone and len(points)):
            return self.removed(change.deleted) if gone else self.extended(points)
        rows_of = defaultdict[str, list[int]](list)
        named = np.flatnonzero(shared_ids([points], change.deleted)[0])
        for key, row in zip(as_keys(points.ids[named]), named.tolist(), strict=True):
            rows_of[key].append(row)
        coreset, first = self.shaped_like(points).extended(points.between(0, places[0])), 0
        while first < len(gone):
            start, last, dead = places[first], first, set[int]()
            waiting, room = Counter(key for part in coreset.pending for key in part.keys()), coreset._room  # noqa: SIM118
            while last < len(gone) and places[last] - start - len(dead) < room:
                room += waiting.pop(gone[last], 0)
                dead.update(row for row in rows_of.get(gone[last], ()) if start <= row < places[last])
                last += 1
            live = points.between(start, places[last])
            live = live.where(~np.isin(np.arange(start, places[last]), list(dead))) if dead else live
            coreset, first = coreset.removed(change.deleted[first:last]).having_seen(len(dead)).extended(live), last
        return coreset

    @property
    def _room(self) -> int:
        return self.settings.block_size - sum(map(len, self.pending))

    def _singly(self, blocks: Points) -> list[Points]:
        size = self.settings.block_size
        return [blocks.between(start, start + size) for start in range(0, len(blocks), size)]
