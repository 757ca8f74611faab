"""Farthest-first traversal: again and again, pick the row that is farthest from all picks so far.

Every kernel picks what the plain loop picks: it begins at the first row that fits, and among equals takes the first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.parallel import Workers
from farflung.core.space import ball_tree
from farflung.core.space.base import Space
from farflung.core.space.buckets import BucketTraversal
from farflung.core.space.lazy.queue import Queue
from farflung.core.space.lazy.traversal import LazyTraversal
from farflung.core.space.matrix import Matrix
from farflung.core.space.nearest import nearest, scan_for
from farflung.core.space.picks import Traversal

_LAZY_OVERHEAD = 4  # the fixed costs of a lazy traversal are so many times those of one approximate pass


@dataclass(frozen=True, eq=False)
class Uncopied:
    """Asks for a traversal that does not prepare all the vectors, since they may be larger than memory."""

    workers: Workers
    targets: Sequence[Space] = ()
    """Rows are also picked for their distance from these."""
    bonuses: Floats = field(default_factory=lambda: np.empty(0))
    weight: float = 1.0
    """With bonuses, the row of the highest weight * gap + bonus is picked."""


def traverse(
    space: Space,
    picks: int,
    gaps: Floats | None = None,
    *,
    low_dimensional: bool = False,
    uncopied: Uncopied | None = None,
) -> Traversal:
    """The quickest traversal for about so many picks.

    `gaps[i]` is the distance from row i to the nearest earlier pick, or -inf if it has been picked itself.
    """
    gaps = np.full(len(space), np.inf) if gaps is None else gaps.copy()
    if uncopied:
        return _without_copy(space, picks, gaps, uncopied)
    may_prune = picks >= thresholds.MIN_PICKS_FOR_BALLS and (
        low_dimensional or space.prepared.shape[1] <= thresholds.LOW_DIMENSION
    )
    if may_prune and space.tree is not None:
        return _BallTraversal(space, space.tree, gaps)
    if space.are_few_for(1 + picks // _LAZY_OVERHEAD):
        return _PlainTraversal(space, gaps)
    return LazyTraversal(space, None, Queue(gaps, np.empty(0)))


def traverse_after(space: Space, members: Ints, picks: int, *, low_dimensional: bool = False) -> Traversal:
    """A traversal that goes on from these members."""
    gaps = space.gaps_to(members) if len(members) else np.full(len(space), np.inf)
    gaps[members] = -np.inf
    return traverse(space, picks, gaps, low_dimensional=low_dimensional)


def _without_copy(space: Space, picks: int, gaps: Floats, how: Uncopied) -> Traversal:
    has_many_picks = min(picks, len(space)) >= thresholds.MIN_PICKS_FOR_BUCKETS
    if space.has_few_coordinates and has_many_picks and not len(how.bonuses):
        for targets in how.targets:
            np.minimum(gaps, nearest(targets, space, how.workers.unreported())[1], out=gaps)
        return BucketTraversal(space, gaps)
    pairs = len(space) * (picks + sum(map(len, how.targets)))
    matrix = Matrix.of(space.distance, space.vectors) if pairs > thresholds.FEW_PAIRS else None
    scans = [scan_for(targets, space, matrix) for targets in how.targets]
    return LazyTraversal(space, matrix, Queue(gaps, how.bonuses, how.weight), scans, how.workers)


class _PlainTraversal(Traversal):
    """The plain loop, which measures every point against every pick. It makes a small search 1.5 times as quick."""

    def __init__(self, space: Space, gaps: Floats) -> None:
        super().__init__(space)
        self._gaps = gaps

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        gaps, picks, their_gaps = self._gaps, list[int](), list[float]()
        rows, floors, refused = np.arange(len(gaps)), np.full(len(gaps), float(floor)), np.zeros(len(gaps), bool)
        while len(picks) < count and (row := add_best(chosen, rows, gaps, floors, refused)) >= 0:
            picks.append(row)
            their_gaps.append(gaps[row])
            np.minimum(gaps, self._space.to_all(row), out=gaps)
            gaps[row] = -np.inf
        yield np.array(picks, np.int64), np.array(their_gaps, np.float64)

    @property
    def radius(self) -> float:
        return float(self._gaps.max(initial=0))


class _BallTraversal(Traversal):
    """Skips the balls that a new pick cannot affect, which makes the search of a surface about three times as quick.

    Its gaps are lengths of straight lines, as the tree measures them. They and the owners are in the tree's order.
    """

    def __init__(self, space: Space, tree: ball_tree.BallTree, gaps: Floats) -> None:
        super().__init__(space)
        self._tree, self._gaps = tree, space.distance.to_straight(gaps[tree.rows])
        self._owners = np.zeros(len(space), np.int64)

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        distance, is_done = self._space.distance, False
        least = distance.to_straight(np.array([floor], np.float64))[0]
        state = ball_tree.begin_picking(self._tree, self._gaps, self._owners)
        while count > 0 and not is_done:
            rows, lengths, is_done = ball_tree.pick_farthest(self._tree, state, chosen, count, least)
            count -= len(rows)
            yield rows, distance.from_straight(lengths)

    @property
    def radius(self) -> float:
        return float(self._space.distance.from_straight(self._gaps.max(keepdims=True, initial=0))[0])

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        """The tree has kept each point's owner all along, as a row. That becomes a position in `picks`."""
        position, owners, lengths = np.empty_like(self._owners), np.empty_like(self._owners), np.empty_like(self._gaps)
        position[picks] = np.arange(len(picks))
        owners[self._tree.rows] = position[self._owners]
        lengths[self._tree.rows] = np.maximum(self._gaps, 0)
        return owners, self._space.distance.from_straight(lengths)
