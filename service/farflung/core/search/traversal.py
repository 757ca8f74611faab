"""Farthest-first traversal (Gonzalez), without measuring every point against every pick.

Both ways give what the plain loop gives: they begin at the first row that fits, and among equals take the first.
"""

from abc import ABC, abstractmethod

import numpy as np

from farflung.core import ball_tree
from farflung.core.arrays import Floats, Ints, Mask
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.tracker import Tracker
from farflung.core.search.field import Field

FEW_COORDINATES = 6
"""With no more than these, a ball tree prunes whatever the data."""
_FEWEST_PICKS_FOR_A_TREE = 48
"""Building one costs about as much as so many passes over the points."""
_LEAST_BATCH, _NUMBERS_A_BATCH = 512, 2**17
"""Measuring a batch against one pick should outweigh the call."""
_FEW_PICKS = 8
_PICKS_A_REFRESH = 128


class Traversal(ABC):
    """It can be continued, also under other quotas. A point's gap is its distance to the nearest pick."""

    def __init__(self, field: Field) -> None:
        self._field = field

    @staticmethod
    def of(field: Field, picks: int, gaps: Floats | None = None, *, low_dimensional: bool = False) -> "Traversal":
        """The quickest way to about so many picks. `gaps` are from points taken before, and -inf for those."""
        gaps = np.full(len(field), np.inf) if gaps is None else gaps
        prunes = low_dimensional or field.space.shape[1] <= FEW_COORDINATES
        if prunes and picks >= _FEWEST_PICKS_FOR_A_TREE and field.tree is not None:
            return _TreeTraversal(field, field.tree, gaps)
        return _LazyTraversal(field, gaps)

    @staticmethod
    def after(field: Field, members: Ints, picks: int, *, low_dimensional: bool = False) -> "Traversal":
        """One that goes on from these members."""
        gaps = field.gaps_to(members) if len(members) else np.full(len(field), np.inf)
        gaps[members] = -np.inf
        return Traversal.of(field, picks, gaps, low_dimensional=low_dimensional)

    @abstractmethod
    def pick(self, chosen: Tracker, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """Up to `count` more rows that fit `chosen`, while their gaps exceed `floor`; and those gaps."""

    def pick_freely(self, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """The same without quotas."""
        return self.pick(Uniform().tracker(self._field.points, count), count, floor)

    @abstractmethod
    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        """Given all the picks of a traversal that began with none: each point's nearest of them, and the distance."""


class _TreeTraversal(Traversal):
    def __init__(self, field: Field, tree: ball_tree.BallTree, gaps: Floats) -> None:
        super().__init__(field)
        self._tree, self._gaps = tree, field.problem.distance.to_straight(gaps[tree.rows])
        self._owners = np.zeros(len(field), np.int64)

    def pick(self, chosen: Tracker, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        distance = self._field.problem.distance
        least = distance.to_straight(np.array([floor], np.float64))[0]
        rows, lengths = ball_tree.pick_farthest(self._tree, self._gaps, self._owners, chosen, count, least)
        return rows, distance.from_straight(lengths)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        place_of, owners, lengths = np.empty_like(self._owners), np.empty_like(self._owners), np.empty_like(self._gaps)
        place_of[picks] = np.arange(len(picks))
        owners[self._tree.rows], lengths[self._tree.rows] = place_of[self._owners], np.maximum(self._gaps, 0)
        return owners, self._field.problem.distance.from_straight(lengths)


class _LazyTraversal(Traversal):
    """A gap only ever falls, so a stale one is an upper bound, and only a batch of the highest need be kept current."""

    def __init__(self, field: Field, gaps: Floats) -> None:
        super().__init__(field)
        self._bounds, self._picks = gaps.copy(), list[int]()
        self._measured = np.zeros(len(field), np.int64)
        """How many of the picks each bound takes account of."""

    def pick(self, chosen: Tracker, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        first, gaps, refused = len(self._picks), list[float](), np.zeros(len(self._field), bool)
        size = least = max(_LEAST_BATCH, _NUMBERS_A_BATCH // max(1, self._field.space.shape[1]))
        while len(gaps) < count and len(hopeful := np.flatnonzero((self._bounds > floor) & ~refused)):
            rows, to_beat = self._highest(hopeful, size)
            most = min(count - len(gaps), count if size == least else 2 * _FEW_PICKS)
            found = self._pick_among(chosen, *self._refreshed(rows, np.maximum(to_beat, floor)), most, refused)
            gaps += found
            # Where the highest lie side by side, one pick spoils them all, and only a larger batch makes headway.
            size = min(2 * size, len(self._field) + least) if len(found) < _FEW_PICKS else max(least, size // 2)
        return np.array(self._picks[first:], np.int64), np.array(gaps, np.float64)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        return self._field.problem.distance.nearest(self._field.space[picks], self._field.space)

    def _highest(self, rows: Ints, size: int) -> tuple[Ints, Floats]:
        """So many rows of the highest bounds, and the gap with which each would still come before all the others."""
        if len(rows) <= size:
            return rows, np.full(len(rows), -np.inf)
        bounds = self._bounds[rows]
        rival_bound = np.partition(bounds, -size - 1)[-size - 1]
        tied = rows[bounds == rival_bound]
        rival = tied[size - np.count_nonzero(bounds > rival_bound)]
        rows = rows[(bounds > rival_bound) | ((bounds == rival_bound) & (rows < rival))]
        return rows, np.where(rows < rival, np.nextafter(rival_bound, -np.inf), rival_bound)

    def _refreshed(self, rows: Ints, to_beat: Floats) -> tuple[Ints, Floats]:
        """Those whose true gaps exceed their `to_beat`. A row is measured no further once it has fallen short."""
        picks, step = np.array(self._picks, np.int64), min(_PICKS_A_REFRESH, 1 + len(self._picks) // 4)
        while len(rows) and (start := self._measured[rows].min()) < len(picks):
            stop = min(start + step, len(picks))
            stale = rows[self._measured[rows] < stop]
            self._bounds[stale] = np.minimum(self._bounds[stale], self._field.gaps_to(picks[start:stop], stale))
            self._measured[stale] = stop
            ahead = self._bounds[rows] > to_beat
            rows, to_beat = rows[ahead], to_beat[ahead]
        return rows, to_beat

    def _pick_among(self, chosen: Tracker, rows: Ints, to_beat: Floats, most: int, refused: Mask) -> list[float]:
        batch, gaps, found = self._field.subset(rows), self._bounds[rows], list[float]()
        while len(found) < most and (place := add_best(chosen, rows, gaps, to_beat, refused)) >= 0:
            self._picks.append(int(rows[place]))
            found.append(gaps[place])
            np.minimum(gaps, batch.between(np.array([place]))[0], out=gaps)
            gaps[place] = -np.inf
        self._bounds[rows], self._measured[rows] = gaps, len(self._picks)
        return found
