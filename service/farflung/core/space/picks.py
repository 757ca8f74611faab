"""What every farthest-first traversal offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, unrestricted
from farflung.core.space.base import Space


class Traversal(ABC):
    """A traversal that can be continued, also under other quotas. A point's gap is its distance to the nearest pick."""

    def __init__(self, space: Space) -> None:
        self._space = space

    def pick(self, chosen: IndependentSet, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """Up to `count` more rows that fit `chosen`, while their gaps exceed `floor`; and those gaps."""
        return joined(self.rounds(chosen, count, floor))

    @abstractmethod
    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        """As `pick`, in parts that each take a short time. Some may be empty."""

    @property
    @abstractmethod
    def radius(self) -> float:
        """An upper bound on every row's gap."""

    def pick_freely(self, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """As `pick`, without quotas."""
        return self.pick(unrestricted(len(self._space), count), count, floor)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        """Given all the picks of a traversal that began with none: each point's nearest of them, and the distance."""
        return self._space.distance.nearest(self._space.prepared[picks], self._space.prepared)


def joined(rounds: Iterable[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    rows, gaps = zip((NO_ROWS, np.empty(0)), *rounds, strict=True)
    return np.concatenate(rows), np.concatenate(gaps)
