"""A weighted sample of a stream's live points, for the objectives whose picks stand for them all.

It is a priority sample whose random numbers are hashes of the ids. So it does not depend on the order of the stream,
the samples of two streams give that of both, and after a delete it is a sample of the points that are left.
"""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats
from farflung.core.data.points import Points, id_codes, shared_ids
from farflung.core.data.sampling import cutoff_for, uniforms

_LEAST_WEIGHT = 1e-300  # a point of no weight is still kept while there is room, since it may be picked
_SHARE_TO_HEAL, _SHARE_WORN_OUT = 0.5, 0.2  # of its size, that deletes have left


@dataclass(frozen=True, eq=False)
class Sample:
    size: int
    points: Points = field(default_factory=Points.empty)
    """The live points whose priorities are below the cutoff."""
    priorities: Floats = field(default_factory=lambda: np.empty(0))
    cutoff: float = np.inf
    has_missed: bool = False
    """It began after the stream's summary had dropped points, which it therefore cannot stand for."""
    unhealed: int | None = None
    """How many points it had when a replay could not refill it. Only further losses are worth another."""

    def offered(self, points: Points) -> Self:
        """With these points, whose ids are new to it."""
        priorities = priorities_in_stream(points)
        if not len(rows := np.flatnonzero(priorities < self.cutoff)):
            return self
        cutoff = min(self.cutoff, cutoff_for(np.append(self.priorities, priorities[rows]), self.size))
        rows, stays = rows[priorities[rows] < cutoff], self.priorities < cutoff
        return replace(
            self,
            points=Points.concat([self.points.where(stays), points.take(rows)]),
            priorities=np.append(self.priorities[stays], priorities[rows]),
            cutoff=cutoff,
        )

    def without(self, ids: NDArray[Any]) -> Self:
        (is_gone,) = shared_ids([self.points], ids)
        if not is_gone.any():
            return self
        return replace(self, points=self.points.where(~is_gone), priorities=self.priorities[~is_gone])

    def union(self, later: "Sample") -> Self:
        """Of both streams. Where they share an id, the later point stays."""
        cutoff, has_missed = min(self.cutoff, later.cutoff), self.has_missed or later.has_missed
        both = Points.concat([self.points, later.points]).latest()
        return type(self)(self.size, cutoff=cutoff, has_missed=has_missed).offered(both)

    def refilled(self, replayed: Points, cutoff: float) -> Self:
        """With the current points of a whole replay's sample, and its cutoff."""
        both = Points.concat([replayed, self.points]).latest()
        return type(self)(self.size, cutoff=cutoff).offered(both)

    @property
    def is_whole(self) -> bool:
        return self.cutoff == np.inf and not self.has_missed

    @property
    def needs_healing(self) -> bool:
        full = self.size if self.unhealed is None else self.unhealed
        return self.cutoff < np.inf and len(self.points) < _SHARE_TO_HEAL * full

    @property
    def is_worn_out(self) -> bool:
        return self.has_missed or (self.cutoff < np.inf and len(self.points) < _SHARE_WORN_OUT * self.size)

    @cached_property
    def standing_for_all(self) -> Points:
        """Its points, each with the weight that it stands for."""
        weights = self.points.weight_column()
        return replace(self.points, weights=np.where(weights > 0, np.maximum(weights, 1 / self.cutoff), 0.0))


def priorities_in_stream(points: Points) -> Floats:
    """They are part of the stored format, so they are the same in every process and release."""
    randoms = uniforms(id_codes(points.ids, _checksum))
    return randoms if points.weights is None else randoms / np.maximum(points.weight_column(), _LEAST_WEIGHT)


def _checksum(key: str) -> int:
    return zlib.crc32(key.encode(errors="surrogatepass")) - 2**62  # far from the ids that are numbers
