"""Farthest-first traversal (Gonzalez), without measuring every point against every pick.

One variant prunes with a ball tree, another is lazy, and `buckets` has a third. All give what the plain loop gives:
they begin at the first row that fits, and among equals take the first.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from farflung.core.compiled import kernel
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet, is_ruled_out
from farflung.core.parallel import Workers
from farflung.core.search import ball_tree
from farflung.core.search.candidates import Candidates
from farflung.core.search.lazy.pairs import Matrix
from farflung.core.search.lazy.queue import Queue, is_ahead
from farflung.core.search.lazy.scan import CompiledScan, PlainScan, Scan

FEW_COORDINATES = 6  # with no more than these, a ball tree prunes whatever the data
_MIN_PICKS_FOR_TREE = 48  # building one costs about as much as so many passes over the points
_MIN_PAIRS_TO_COMPILE, _MIN_PICKS_TO_COMPILE = 2**20, 200  # less work does not pay for loading more kernels
_LAZY_OVERHEAD = 4  # the fixed costs of a lazy traversal are so many times those of one approximate pass
_MIN_BATCH = 512  # rows to refresh at once, so that the work outweighs the calls
_SURVIVORS = 1024  # how many should still be ahead after a refresh, to pick among
_ROWS_PER_PICK = 256  # the last few picks need no large batch
_SAMPLE = 4096  # rows from which a threshold is chosen


def suits_plain_loop(candidates: Candidates, picks: int) -> bool:
    """Whether measuring every candidate against every pick is quicker than a lazy traversal."""
    return candidates.are_few_for(1 + picks // _LAZY_OVERHEAD)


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
            return _BallTraversal(candidates, candidates.tree, gaps)
        if suits_plain_loop(candidates, picks):
            return _PlainTraversal(candidates, gaps.copy())
        is_large = picks >= _MIN_PICKS_TO_COMPILE and picks * len(candidates) >= _MIN_PAIRS_TO_COMPILE
        compiles = is_large and not candidates.is_adjusted
        matrix = Matrix.of(candidates.problem.distance, candidates.space, prepared=True) if compiles else None
        return LazyTraversal(candidates, matrix, Queue(gaps.copy(), np.empty(0)))

    @staticmethod
    def after(candidates: Candidates, members: Ints, picks: int, *, low_dimensional: bool = False) -> "Traversal":
        """One that goes on from these members."""
        gaps = candidates.gaps_to(members) if len(members) else np.full(len(candidates), np.inf)
        gaps[members] = -np.inf
        return Traversal.of(candidates, picks, gaps, low_dimensional=low_dimensional)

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
        return self.pick(Uniform().empty_set(self._candidates.points, count), count, floor)

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        """Given all the picks of a traversal that began with none: each point's nearest of them, and the distance."""
        return self._candidates.problem.distance.nearest(self._candidates.space[picks], self._candidates.space)


class _PlainTraversal(Traversal):
    """The plain loop, which measures every point against every pick."""

    def __init__(self, candidates: Candidates, gaps: Floats) -> None:
        super().__init__(candidates)
        self._gaps = gaps

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        gaps, picks, their_gaps = self._gaps, list[int](), list[float]()
        rows, floors, refused = np.arange(len(gaps)), np.full(len(gaps), float(floor)), np.zeros(len(gaps), bool)
        while len(picks) < count and (row := add_best(chosen, rows, gaps, floors, refused)) >= 0:
            picks.append(row)
            their_gaps.append(gaps[row])
            np.minimum(gaps, self._candidates.to_all(row), out=gaps)
            gaps[row] = -np.inf
        yield np.array(picks, np.int64), np.array(their_gaps, np.float64)

    @property
    def radius(self) -> float:
        return float(self._gaps.max(initial=0))


class _BallTraversal(Traversal):
    def __init__(self, candidates: Candidates, tree: ball_tree.BallTree, gaps: Floats) -> None:
        super().__init__(candidates)
        self._tree, self._gaps = tree, candidates.problem.distance.to_straight(gaps[tree.rows])
        self._owners = np.zeros(len(candidates), np.int64)

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        distance, is_done = self._candidates.problem.distance, False
        least = distance.to_straight(np.array([floor], np.float64))[0]
        state = ball_tree.begin_picking(self._tree, self._gaps, self._owners)
        while count > 0 and not is_done:
            rows, lengths, is_done = ball_tree.pick_farthest(self._tree, state, chosen, count, least)
            count -= len(rows)
            yield rows, distance.from_straight(lengths)

    @property
    def radius(self) -> float:
        return float(self._candidates.problem.distance.from_straight(self._gaps.max(keepdims=True, initial=0))[0])

    def nearest_picks(self, picks: Ints) -> tuple[Ints, Floats]:
        place_of, owners, lengths = np.empty_like(self._owners), np.empty_like(self._owners), np.empty_like(self._gaps)
        place_of[picks] = np.arange(len(picks))
        owners[self._tree.rows], lengths[self._tree.rows] = place_of[self._owners], np.maximum(self._gaps, 0)
        return owners, self._candidates.problem.distance.from_straight(lengths)


class LazyTraversal(Traversal):
    """Each round sets a threshold, refreshes the rows whose bounds are ahead of it, and picks among those that stay."""

    def __init__(
        self,
        candidates: Candidates,
        matrix: Matrix | None,
        queue: Queue,
        earlier: Sequence[Scan] = (),
        workers: Workers | None = None,
    ) -> None:
        """With the candidates' `matrix` it runs compiled. Gaps also count the fixed targets of the `earlier` scans."""
        super().__init__(candidates)
        self._queue, self._workers, self._batch = queue, workers or Workers(), _MIN_BATCH
        self._picks = CompiledScan(matrix) if matrix else PlainScan(len(candidates), self._nearest, take=self._take)
        self._scans = [self._picks, *earlier]

    @property
    def radius(self) -> float:
        return float(self._queue.gaps.max(initial=0))

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        refused, has_more = np.zeros(len(self._candidates), bool), True
        while count > 0 and has_more:
            self._batch = min(self._batch, _MIN_BATCH + _ROWS_PER_PICK * count)
            queue = self._with_threshold(self._queue._replace(floor=float(floor)), refused)
            rows = _rows_ahead(queue, chosen, refused)
            has_more = len(rows) > 0 or queue.threshold > -np.inf
            for scan in self._scans:
                rows = scan.refresh(rows, queue, self._workers)
            self._resize_batch(len(rows), count)
            if len(rows):
                picks, gaps = self._picks.pick_among(chosen, rows, queue, refused, count)
                count -= len(picks)
                yield picks, gaps
            else:
                yield NO_ROWS, np.empty(0)

    def _with_threshold(self, queue: Queue, refused: Mask) -> Queue:
        """About a batch of rows will be ahead. Any threshold gives the same picks, so a sample will do."""
        stride = max(1, min(len(refused) // _SAMPLE, self._batch // 16))
        rows = np.arange(0, len(refused), stride)
        rows, rank = rows[~refused[::stride] & (queue.gaps[::stride] > queue.floor)], self._batch // stride
        if len(rows) <= rank:
            return queue
        priorities = queue.priorities(rows)
        threshold = float(np.partition(priorities, -rank)[-rank])
        last_row = rows[priorities == threshold][rank - 1 - np.count_nonzero(priorities > threshold)]
        return queue._replace(threshold=threshold, last_row=int(last_row))

    def _resize_batch(self, survivors: int, picks_left: int) -> None:
        """Few survivors make many rounds. Many were measured against every pick, perhaps needlessly."""
        wanted = min(_SURVIVORS, 16 + 4 * picks_left)
        if survivors < wanted // 2:
            self._batch = min(self._batch * 3 // 2, max(_MIN_BATCH, len(self._candidates) // 2))
        elif survivors > wanted:
            self._batch = max(_MIN_BATCH, self._batch * 2 // 3)

    def _nearest(self, picks: Ints, rows: Ints) -> tuple[Ints, Floats]:
        return np.zeros(len(rows), np.int64), self._candidates.gaps_to(picks, rows)  # no owners are needed

    def _take(self, rows: Ints) -> Candidates:
        return self._candidates.subset(rows)


def joined(rounds: Iterable[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    rows, gaps = zip((NO_ROWS, np.empty(0)), *rounds, strict=True)
    return np.concatenate(rows), np.concatenate(gaps)


@kernel
def _rows_ahead(queue: Queue, chosen: IndependentSet, refused: Mask) -> Ints:
    """Those that the quotas have no place for are marked in `refused` instead, and so are never measured again."""
    rows, count, has_quotas = np.empty(len(refused), np.int64), 0, len(chosen.groups) > 0
    for row in range(len(refused)):
        if is_ahead(queue, row) and not refused[row]:
            refused[row] = has_quotas and is_ruled_out(chosen, row)
            rows[count], count = row, count + (not refused[row])
    return rows[:count].copy()
