"""Farthest-first that measures a row only while it may be picked next."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from farflung.core.compiled import kernel
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask
from farflung.core.matroids.independent_set import IndependentSet, is_ruled_out
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.lazy.queue import Queue, is_ahead
from farflung.core.space.lazy.scan import CompiledScan, PlainScan, Scan
from farflung.core.space.matrix import Matrix
from farflung.core.space.picks import Traversal

_MIN_BATCH = 512  # rows to refresh at once, so that the work outweighs the calls
_SURVIVORS = 1024  # how many should still be ahead after a refresh, to pick among
_ROWS_PER_PICK = 256  # the last few picks need no large batch
_SAMPLE = 4096  # rows from which a threshold is chosen


class LazyTraversal(Traversal):
    """Each round sets a threshold, refreshes the rows whose bounds are ahead of it, and picks among those that stay."""

    def __init__(
        self,
        space: Space,
        matrix: Matrix | None,
        queue: Queue,
        earlier: Sequence[Scan] = (),
        workers: Workers | None = None,
    ) -> None:
        """With the `matrix` of the space it runs compiled. Gaps also count the fixed targets of the `earlier` scans."""
        super().__init__(space)
        self._queue, self._workers, self._batch = queue, workers or Workers(), _MIN_BATCH
        self._picks = (
            CompiledScan(matrix) if matrix else PlainScan(len(space), partial(_gaps, space), take=space.subset)
        )
        self._scans = [self._picks, *earlier]

    @property
    def radius(self) -> float:
        return float(self._queue.gaps.max(initial=0))

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        refused, has_more = np.zeros(len(self._space), bool), True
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
            self._batch = min(self._batch * 3 // 2, max(_MIN_BATCH, len(self._space) // 2))
        elif survivors > wanted:
            self._batch = max(_MIN_BATCH, self._batch * 2 // 3)


def _gaps(space: Space, picks: Ints, rows: Ints) -> tuple[Ints, Floats]:
    return np.zeros(len(rows), np.int64), space.gaps_to(picks, rows)  # no owners are needed


@kernel
def _rows_ahead(queue: Queue, chosen: IndependentSet, refused: Mask) -> Ints:
    """Those that the quotas have no place for are marked in `refused` instead, and so are never measured again."""
    rows, count, has_quotas = np.empty(len(refused), np.int64), 0, len(chosen.groups) > 0
    for row in range(len(refused)):
        if is_ahead(queue, row) and not refused[row]:
            refused[row] = has_quotas and is_ruled_out(chosen, row)
            rows[count], count = row, count + (not refused[row])
    return rows[:count].copy()
