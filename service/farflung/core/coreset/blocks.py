"""Changes to a stream, and the buffer that turns them into whole blocks.

Only whole blocks are absorbed, so a coreset's state does not depend on how its input was cut into batches.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.points import Points, as_keys, objects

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


Change = Points | Delete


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
        coreset, waiting = self, deque(changes)
        while waiting:
            gone, added = _take_commuting(waiting, coreset._room)
            coreset = (coreset.removed(gone) if len(gone) else coreset).extended(added)
        return coreset

    @property
    def _room(self) -> int:
        return self.settings.block_size - sum(map(len, self.pending))

    def _singly(self, blocks: Points) -> list[Points]:
        size = self.settings.block_size
        return [blocks.between(start, start + size) for start in range(0, len(blocks), size)]


def _take_commuting(waiting: deque[Change], room: int) -> tuple[NDArray[Any], Points]:
    """Take changes off the front, and return them as ids to delete and then points to add, with the same effect.

    A delete may move ahead of points with other ids, unless those complete the block, which takes `room` more.
    """
    gone: list[Any] = []
    added: list[Points] = []
    added_keys, keyed = set[str](), 0
    while waiting:
        change = waiting[0]
        if isinstance(change, Points):
            if added and change.is_sparse != added[0].is_sparse:  # the first point sets the layout
                break
            added.append(change)
            room -= len(change)
        else:
            if room <= 0:
                break
            added_keys.update(*(points.keys() for points in added[keyed:]))
            keyed = len(added)
            if not added_keys.isdisjoint(change.keys()):
                break
            gone += change.ids.tolist()
        waiting.popleft()
    return objects(gone), Points.concat(added)
