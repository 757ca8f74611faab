"""Lowering each row's gap, which is its distance to the nearest target, for only as long as the row matters.

A gap only ever falls, so one that has not met every target is an upper bound. A scan remembers how many targets each
row has met. It gives up on a row as soon as that has fallen behind the threshold of a `Queue`, and goes on from there
if the row is ever wanted again (Sayle, RDKit user group meeting, 2017).

Each gap is exact, in float64, for the targets met. So no result depends on threads, BLAS or how rows are batched.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.compiled import kernel
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask, read_only
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet, add, fits
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.lazy.inverted import scan_by_index, suits_index
from farflung.core.space.lazy.queue import MAX_TILE, MIN_TILE, Queue, is_ahead, sift_down
from farflung.core.space.matrix import Matrix, next_nearer
from farflung.core.space.screen import Batch, Sieve

_ROWS_PER_TASK, _ROWS_PER_SCREENED_TASK = 4096, 12_288  # each screened task encodes the targets anew
_MAX_SCREENED_TILE = 2048  # targets. Against fewer, a screen is so quick that the calls take a third of the time
_EARLY_TARGETS = 2048
_NUMBERS_PER_CALL = 2**28  # a kernel returns after so many, within a tenth of a second or so, for Ctrl-C to be heard


class Scan(ABC):
    """The targets are either fixed vectors, or rows that are picked one after another."""

    def __init__(self, rows: int, targets: int) -> None:
        self.count, self._task_size = targets, _ROWS_PER_TASK
        self.met, self.owners = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
        """By row: how many targets it has met, and the first of them that gave it its gap."""

    def refresh(self, rows: Ints, queue: Queue, workers: Workers) -> Ints:
        """Measure each of these rows until it has met every target or fallen behind. Returns those still ahead."""
        stale = rows[self.met[rows] < self.count]
        workers.run(lambda some: self._refresh(some, queue, workers), shared_out(stale, self._task_size, workers))
        return rows[queue.ahead(rows)]

    @abstractmethod
    def append(self, rows: Ints) -> None:
        """Make these rows targets."""

    @abstractmethod
    def pick_among(
        self, chosen: IndependentSet, rows: Ints, queue: Queue, refused: Mask, most: int
    ) -> tuple[Ints, Floats]:
        """Pick the first of these refreshed rows that fits, and make it a target; again, while any is ahead.

        Returns the picks and their gaps, which become -inf in the queue. Rows that do not fit are marked in `refused`.
        """

    @abstractmethod
    def _refresh(self, rows: Ints, queue: Queue, workers: Workers) -> None: ...


def shared_out(rows: Ints, most: int, workers: Workers) -> list[Ints]:
    """In tasks of up to so many, and equally many for each thread."""
    tasks = -(-len(rows) // (most * workers.count)) * workers.count
    return np.array_split(rows, min(tasks, -(-len(rows) // thresholds.MIN_ROWS_TO_SHARE))) if tasks else []


def _tile_after(start: int, count: int, most: int = MAX_TILE) -> int:
    """The end of the next run of targets. Most rows fall behind early, so the first runs are short."""
    return min(count, start + min(max(MIN_TILE, start // 32 * 16), max(MAX_TILE, start // 512 * 64), most))


class PlainScan(Scan):
    """For any distance."""

    def __init__(
        self,
        rows: int,
        nearest: Callable[[Ints, Ints], tuple[Ints, Floats]],
        targets: Ints = NO_ROWS,
        take: Callable[[Ints], Space] | None = None,
    ) -> None:
        """`nearest(targets, rows)` is as `Distance.nearest`. To pick, it needs the `take` of the space."""
        super().__init__(rows, len(targets))
        self._nearest, self._targets, self._take = nearest, targets, take

    def append(self, rows: Ints) -> None:
        self._targets, self.count = np.append(self._targets, rows), self.count + len(rows)

    def pick_among(
        self, chosen: IndependentSet, rows: Ints, queue: Queue, refused: Mask, most: int
    ) -> tuple[Ints, Floats]:
        assert self._take is not None
        batch, picks, gaps = self._take(rows), list[int](), list[float]()
        while len(picks) < min(most, MAX_TILE):
            to_beat = np.where(queue.ahead(rows), -np.inf, np.inf)
            if (place := add_best(chosen, rows, queue.priorities(rows), to_beat, refused)) < 0:
                break
            picks.append(rows[place])
            gaps.append(queue.gaps[rows[place]])
            queue.gaps[rows] = np.minimum(queue.gaps[rows], batch.between(np.array([place]))[0])
            queue.gaps[rows[place]] = -np.inf
        self.append(picked := np.array(picks, np.int64))
        self.met[rows] = self.count
        return picked, np.array(gaps, np.float64)

    def _refresh(self, rows: Ints, queue: Queue, workers: Workers) -> None:
        while len(rows) and (start := self.met[rows].min()) < self.count and not workers.cancelled.is_set():
            stop = _tile_after(start, self.count)
            stale = rows[self.met[rows] < stop]
            owners, gaps = self._nearest(self._targets[start:stop], stale)
            nearer = gaps < queue.gaps[stale]
            self.owners[stale[nearer]], queue.gaps[stale[nearer]] = start + owners[nearer], gaps[nearer]
            self.met[stale] = stop
            rows = rows[queue.ahead(rows)]


class CompiledScan(Scan):
    """For dense vectors and bits. It measures pair by pair, or first rules pairs out by a screen."""

    def __init__(self, rows: Matrix, targets: Matrix | None = None) -> None:
        super().__init__(len(rows.values), 0 if targets is None else len(targets.values))
        self._rows, dim = rows, rows.values.shape[1]
        self._targets = targets or rows._replace(values=np.empty((0, dim), rows.values.dtype), factors=np.empty(0))
        self._uses_index = rows.values.dtype.kind == "u" and suits_index(rows)
        self._sieve = None
        if rows.has_long_chords:
            # Against its first targets a row has many near ties, which say little of how a screen will do later.
            early_pairs = len(rows.values) * min(self.count or _EARLY_TARGETS, _EARLY_TARGETS)
            self._sieve, self._task_size = Sieve(rows, early_pairs), _ROWS_PER_SCREENED_TASK

    def append(self, rows: Ints) -> None:
        self._make_room(len(rows))
        added, self.count = slice(self.count, self.count + len(rows)), self.count + len(rows)
        self._targets.values[added], self._targets.factors[added] = self._rows.values[rows], self._rows.factors[rows]

    def pick_among(
        self, chosen: IndependentSet, rows: Ints, queue: Queue, refused: Mask, most: int
    ) -> tuple[Ints, Floats]:
        picks, gaps = np.empty(min(most, len(rows)), np.int64), np.empty(min(most, len(rows)))
        self._make_room(len(picks))
        heap = rows[np.argsort(-queue.priorities(rows), kind="stable")]
        found = _pick_lazily(self._rows, self._targets, self.count, heap, queue, self.met, chosen, refused, picks, gaps)
        self.count += found
        return picks[:found], gaps[:found]

    def _make_room(self, more: int) -> None:
        if self.count + more > len(self._targets.values):
            size = min(len(self._rows.values) + more, (self.count + more) * 3 // 2)
            values, factors = (_resized(column, size) for column in self._targets[:2])
            self._targets = self._targets._replace(values=values, factors=factors)

    def _refresh(self, rows: Ints, queue: Queue, workers: Workers) -> None:
        matrices = self._rows, self._targets._replace(values=read_only(self._targets.values))
        if self._uses_index:
            start = int(self.met[rows].min())
            while start < self.count and not workers.cancelled.is_set():
                start = scan_by_index(*matrices, start, self.count, rows, queue, self.met, self.owners)
            return
        if not self._sieve or self.count < MIN_TILE // 2:
            while len(rows) and not workers.cancelled.is_set():
                rows = rows[_scan_pairs(*matrices, self.count, rows, queue, self.met, self.owners) :]
            return
        # A row joins at the first tile of targets that it has not met, and leaves when it falls behind. Targets are
        # encoded a tile at a time, since the codes of all might not fit in memory.
        waiting = Batch(self._rows, rows[np.argsort(self.met[rows], kind="stable")])
        joins_at, active, joined, stop = self.met[waiting.rows], NO_ROWS, 0, 0
        while stop < self.count and (len(active) or joined < len(rows)) and not workers.cancelled.is_set():
            start = stop if len(active) else int(joins_at[joined])
            stop = _tile_after(start, self.count, _MAX_SCREENED_TILE)
            active = np.append(active, np.arange(joined, joined := int(joins_at.searchsorted(stop))))
            self._sieve.lower_gaps(waiting, active, Batch(matrices[1], np.arange(start, stop)), queue.gaps, self.owners)
            self.met[own := waiting.rows[active]] = stop
            active = active[queue.ahead(own)]


def _resized(array: NDArray[Any], length: int) -> NDArray[Any]:
    grown = np.empty((length, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


@kernel
def _scan_pairs(rows: Matrix, targets: Matrix, count: int, listed: Ints, queue: Queue, met: Ints, owners: Ints) -> int:
    """Refresh the listed rows, for a bounded time. Returns how many are done."""
    pairs = _NUMBERS_PER_CALL // (8 + rows.values.shape[1])
    for place, row in enumerate(listed):
        while met[row] < count and is_ahead(queue, row):
            if pairs <= 0:
                return place
            stop = min(count, met[row] + pairs)
            target, queue.gaps[row] = next_nearer(rows.values, rows, row, targets, met[row], stop, queue.gaps[row])
            pairs -= min(target + 1, stop) - met[row]
            met[row], owners[row] = min(target + 1, stop), target if target < stop else owners[row]
    return len(listed)


@kernel
def _pick_lazily(
    rows: Matrix,
    targets: Matrix,
    first: int,
    heap: Ints,
    queue: Queue,
    met: Ints,
    chosen: IndependentSet,
    refused: Mask,
    picks: Ints,
    gaps: Floats,
) -> int:
    """Only the row at the top of the heap is measured, and only until it loses that place. Counts the picks."""
    size, found, pairs = len(heap), 0, _NUMBERS_PER_CALL // (8 + rows.values.shape[1])
    while size and found < len(picks) and pairs > 0:
        row, count = heap[0], first + found
        if met[row] < count:
            target, queue.gaps[row] = next_nearer(rows.values, rows, row, targets, met[row], count, queue.gaps[row])
            pairs -= min(target + 1, count) - met[row]
            met[row] = min(target + 1, count)
        elif fits(chosen, row):
            add(chosen, row)
            picks[found], gaps[found], queue.gaps[row], found = row, queue.gaps[row], -np.inf, found + 1
            targets.factors[count] = rows.factors[row]
            for c in range(rows.values.shape[1]):
                targets.values[count, c] = rows.values[row, c]
        else:
            refused[row] = True
        if refused[row] or not is_ahead(queue, row):
            size -= 1
            heap[0] = heap[size]
        sift_down(heap, size, queue)
    return found
