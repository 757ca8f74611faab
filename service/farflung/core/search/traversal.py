"""Farthest-first traversal (Gonzalez), without measuring every point against every pick.

One variant prunes with a ball tree, and the other is lazy. Both give what the plain loop gives: they begin at the
first row that fits, and among equals take the first.
"""

from abc import ABC, abstractmethod

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Mask
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.search import ball_tree
from farflung.core.search.candidates import Candidates

FEW_COORDINATES = 6  # with no more than these, a ball tree prunes whatever the data
_MIN_PICKS_FOR_TREE = 48  # building one costs about as much as so many passes over the points
_MIN_BATCH, _NUMBERS_PER_BATCH = 512, 2**17  # measuring a batch against one pick should outweigh the call
_FEW_PICKS = 8  # a batch that yields fewer was too small
_PICKS_PER_REFRESH = 128  # enough for a quick matrix product, and few enough to give up on a row early


class Traversal(ABC):
    """A traversal that can be continued, also under other quotas. A point's gap is its distance to the nearest pick."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates

    @staticmethod
    def of(
        candidates: Candidates, picks: int, gaps: Floats | None = None, *, low_dimensional: bool = False
    ) -> "Traversal":
        """The quicker variant for so many picks. `gaps` are those to earlier picks, and -inf for the picks."""
        gaps = np.full(len(candidates), np.inf) if gaps is None else gaps
        prunes = low_dimensional or candidates.space.shape[1] <= FEW_COORDINATES
        if prunes and picks >= _MIN_PICKS_FOR_TREE and candidates.tree is not None:
            return _TreeTraversal(candidates, candidates.tree, gaps)
        return _LazyTraversal(candidates, gaps)

    @staticmethod
    def after(candidates: Candidates, members: Ints, picks: int, *, low_dimensional: bool = False) -> "Traversal":
        """One that goes on from these members."""
        gaps = candidates.gaps_to(members) if len(members) else np.full(len(candidates), np.inf)
        gaps[members] = -np.inf
        return Traversal.of(candidates, picks, gaps, low_dimensional=low_dimensional)

    @abstractmethod
    def pick(self, chosen: IndependentSet, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """Up to `count` more rows that fit `chosen`, while their gaps exceed `floor`; and those gaps."""

    def pick_freely(self, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        """As `pick`, without quotas."""
        return self.pick(Uniform().empty_set(self._candidates.points, count), count, floor)

    @abstractmethod
    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        """Given all the picks of a traversal that began with none: each point's nearest of them, and the distance."""


class _TreeTraversal(Traversal):
    def __init__(self, candidates: Candidates, tree: ball_tree.BallTree, gaps: Floats) -> None:
        super().__init__(candidates)
        self._tree, self._gaps = tree, candidates.problem.distance.to_straight(gaps[tree.rows])
        self._owners = np.zeros(len(candidates), np.int64)

    def pick(self, chosen: IndependentSet, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        distance = self._candidates.problem.distance
        least = distance.to_straight(np.array([floor], np.float64))[0]
        rows, lengths = ball_tree.pick_farthest(self._tree, self._gaps, self._owners, chosen, count, least)
        return rows, distance.from_straight(lengths)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        place_of, owners, lengths = np.empty_like(self._owners), np.empty_like(self._owners), np.empty_like(self._gaps)
        place_of[picks] = np.arange(len(picks))
        owners[self._tree.rows], lengths[self._tree.rows] = place_of[self._owners], np.maximum(self._gaps, 0)
        return owners, self._candidates.problem.distance.from_straight(lengths)


class _LazyTraversal(Traversal):
    """A gap only ever falls, so a stale one is an upper bound, and only a batch of the highest need be kept current."""

    def __init__(self, candidates: Candidates, gaps: Floats) -> None:
        super().__init__(candidates)
        self._bounds, self._picks = gaps.copy(), list[int]()
        self._measured = np.zeros(len(candidates), np.int64)
        """How many of the picks each bound takes account of."""

    def pick(self, chosen: IndependentSet, count: int, floor: float = -np.inf) -> tuple[Ints, Floats]:
        first, gaps, refused = len(self._picks), list[float](), np.zeros(len(self._candidates), bool)
        size = least = max(_MIN_BATCH, _NUMBERS_PER_BATCH // max(1, self._candidates.space.shape[1]))
        while len(gaps) < count and len(open_rows := np.flatnonzero((self._bounds > floor) & ~refused)):
            rows, to_beat = self._highest(open_rows, size)
            most = min(count - len(gaps), count if size == least else 2 * _FEW_PICKS)
            found = self._pick_among(chosen, *self._refreshed(rows, np.maximum(to_beat, floor)), most, refused)
            gaps += found
            # Where the highest lie side by side, one pick lowers all their gaps, so a larger batch is needed.
            size = min(2 * size, len(self._candidates) + least) if len(found) < _FEW_PICKS else max(least, size // 2)
        return np.array(self._picks[first:], np.int64), np.array(gaps, np.float64)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        return self._candidates.problem.distance.nearest(self._candidates.space[picks], self._candidates.space)

    def _highest(self, rows: Ints, size: int) -> tuple[Ints, Floats]:
        """So many rows of the highest bounds, and the gap with which each would still come before all the others."""
        if len(rows) <= size:
            return rows, np.full(len(rows), -np.inf)
        bounds = self._bounds[rows]
        runner_up_bound = np.partition(bounds, -size - 1)[-size - 1]
        tied = rows[bounds == runner_up_bound]
        runner_up = tied[size - np.count_nonzero(bounds > runner_up_bound)]
        rows = rows[(bounds > runner_up_bound) | ((bounds == runner_up_bound) & (rows < runner_up))]
        return rows, np.where(rows < runner_up, np.nextafter(runner_up_bound, -np.inf), runner_up_bound)

    def _refreshed(self, rows: Ints, to_beat: Floats) -> tuple[Ints, Floats]:
        """Those whose true gaps exceed their `to_beat`. A row is measured no further once it has fallen short."""
        picks, step = np.array(self._picks, np.int64), min(_PICKS_PER_REFRESH, 1 + len(self._picks) // 4)
        while len(rows) and (start := self._measured[rows].min()) < len(picks):
            stop = min(start + step, len(picks))
            stale = rows[self._measured[rows] < stop]
            self._bounds[stale] = np.minimum(self._bounds[stale], self._candidates.gaps_to(picks[start:stop], stale))
            self._measured[stale] = stop
            ahead = self._bounds[rows] > to_beat
            rows, to_beat = rows[ahead], to_beat[ahead]
        return rows, to_beat

    def _pick_among(self, chosen: IndependentSet, rows: Ints, to_beat: Floats, most: int, refused: Mask) -> list[float]:
        batch, gaps, found = self._candidates.subset(rows), self._bounds[rows], list[float]()
        while len(found) < most and (place := add_best(chosen, rows, gaps, to_beat, refused)) >= 0:
            self._picks.append(int(rows[place]))
            found.append(gaps[place])
            np.minimum(gaps, batch.between(np.array([place]))[0], out=gaps)
            gaps[place] = -np.inf
        self._bounds[rows], self._measured[rows] = gaps, len(self._picks)
        return found
