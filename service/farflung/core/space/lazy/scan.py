"""Lowering each row's gap, which is its distance to the nearest target, for only as long as the row matters.

A gap only ever falls, so one that has not met every target is an upper bound. A scan remembers how many targets each
row has met. It gives up on a row as soon as that has fallen behind the threshold of a `Queue`, and goes on from there
if the row is ever wanted again (Sayle, RDKit user group meeting, 2017).

Each gap is exact, in float64, for the targets met. So no result depends on threads, BLAS or how rows are batched.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.compiled import (
    kernel,
    summing_kernel,
)
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask, read_only
from farflung.core.distances.chordal import Float32s
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet, add, fits
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.lazy.inverted import scan_by_index, suits_index
from farflung.core.space.lazy.pairs import MAX_TILE, MIN_TILE, ROUNDING, Matrix, next_nearer, squared_chord
from farflung.core.space.lazy.queue import Queue, is_ahead, sift_down

_ROWS_PER_TASK = 4096  # their copy in float32 stays in the last-level cache
_NUMBERS_PER_CALL = 2**28  # a kernel returns after so many, within a tenth of a second or so, for Ctrl-C to be heard
_LARGEST_SQUARE = 1e30  # float32 holds a few of them added up


class Scan(ABC):
    """The targets are either fixed vectors, or rows that are picked one after another."""

    def __init__(self, rows: int, targets: int) -> None:
        self.count = targets
        self.met, self.owners = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
        """By row: how many targets it has met, and the first of them that gave it its gap."""

    def refresh(self, rows: Ints, queue: Queue, workers: Workers) -> Ints:
        """Measure each of these rows until it has met every target or fallen behind. Returns those still ahead."""
        stale = rows[self.met[rows] < self.count]
        tasks = -(-len(stale) // (_ROWS_PER_TASK * workers.count)) * workers.count
        tasks = min(tasks, -(-len(stale) // thresholds.MIN_ROWS_TO_SHARE))
        if tasks:
            workers.run(lambda some: self._refresh(some, queue, workers), np.array_split(stale, tasks))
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


def _tile_after(start: int, count: int) -> int:
    """The end of the next run of targets. Most rows fall behind early, so the first runs are short."""
    return min(count, start + min(max(MIN_TILE, start // 32 * 16), MAX_TILE))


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


class _Tile(NamedTuple):
    """The products of some centered rows with a run of centered targets."""

    products: Float32s
    target_norms: Float32s
    start: int


class CompiledScan(Scan):
    """For dense vectors and bits. It measures pair by pair, or first rules pairs out by a matrix product."""

    def __init__(self, rows: Matrix, targets: Matrix | None = None) -> None:
        super().__init__(len(rows.values), 0 if targets is None else len(targets.values))
        self._rows, dim = rows, rows.values.shape[1]
        self._targets = targets or rows._replace(values=np.empty((0, dim), rows.values.dtype), factors=np.empty(0))
        self._uses_product = (
            rows.values.dtype.kind == "f" and not rows.is_plain and dim >= thresholds.MIN_DIM_FOR_PRODUCT
        )
        self._uses_index = rows.values.dtype.kind == "u" and suits_index(rows)
        if self._uses_product:
            sample = slice(None, None, 1 + len(rows.values) // 1024)
            self._centroid = np.einsum("i,ij->j", rows.factors[sample], rows.values[sample]) / len(rows.values[sample])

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
        if not self._uses_product or self.count < MIN_TILE // 2:
            while len(rows) and not workers.cancelled.is_set():
                rows = rows[_scan_pairs(*matrices, self.count, rows, queue, self.met, self.owners) :]
            return
        # The rows in `active` are multiplied with one tile of targets after another. A row joins at the first tile
        # that it has not met, and leaves when it falls behind.
        waiting = rows[np.argsort(self.met[rows], kind="stable")]
        joins_at, active, size, joined, stop = self.met[waiting], np.empty_like(rows), 0, 0, 0
        centered, norms = np.empty((len(rows), len(self._centroid)), np.float32), np.empty(len(rows), np.float32)
        # Targets are centered a tile at a time, since a copy of all might not fit in memory.
        targets, target_norms = np.empty((MAX_TILE, len(self._centroid)), np.float32), np.empty(MAX_TILE, np.float32)
        while stop < self.count and (size or joined < len(rows)) and not workers.cancelled.is_set():
            start = stop if size else int(joins_at[joined])
            stop = _tile_after(start, self.count)
            joining = waiting[joined : (joined := int(joins_at.searchsorted(stop)))]
            _center(self._rows, joining, self._centroid, centered[size:], norms[size:])
            active[size : (size := size + len(joining))] = joining
            _center(matrices[1], np.arange(start, stop), self._centroid, targets, target_norms)
            with np.errstate(invalid="ignore", over="ignore"):
                products = centered[:size] @ targets[: stop - start].T
            tile = _Tile(products, target_norms[: stop - start], start)
            size = _scan_tile(*matrices, tile, active[:size], centered, norms, queue, self.met, self.owners)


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


@summing_kernel
def _center(matrix: Matrix, rows: Ints, centroid: Floats, out: Float32s, norms: Float32s) -> None:
    """Write these rows, less the centroid, in float32; and their squared lengths, less what rounding may cost.

    That is at most (dim + 8) * 2^-23 of them, so |a|^2 + |b|^2 - 2ab comes out no larger than the true squared chord.
    """
    dim = len(centroid)
    for place, row in enumerate(rows):
        factor, norm = matrix.factors[row], 0.0
        for c in range(dim):
            value = matrix.values[row, c] * factor - centroid[c]
            out[place, c] = value
            norm += value * value
        # NaN fails every test that would rule a pair out.
        norms[place] = norm * (1 - (dim + 8) * 2.0**-23) - 1e-28 if norm < _LARGEST_SQUARE else np.nan


@kernel
def _scan_tile(
    rows: Matrix,
    targets: Matrix,
    tile: _Tile,
    active: Ints,
    centered: Float32s,
    norms: Float32s,
    queue: Queue,
    met: Ints,
    owners: Ints,
) -> int:
    """Measure the pairs that the products do not rule out. Rows that fall behind leave; returns how many stay."""
    products, target_norms, start = tile
    size, width, two = len(active), len(target_norms), np.float32(2)
    for place in range(size - 1, -1, -1):
        row = active[place]
        limit = ROUNDING * squared_chord(rows, queue.gaps[row]) - norms[place]
        rough_limit, possible = np.float32(limit + abs(limit) * 1e-6), np.int32(0)
        for j in range(width):
            possible = np.int32(possible + (not target_norms[j] - two * products[place, j] > rough_limit))
        if possible:
            # Measuring the likeliest target first rules out nearly all the others.
            likeliest, least = 0, np.float32(np.inf)
            for j in range(width):
                if target_norms[j] - two * products[place, j] < least:
                    likeliest, least = j, target_norms[j] - two * products[place, j]
            for turn in range(width + 1):
                j = turn - 1 if turn else likeliest
                if (turn and j == likeliest) or target_norms[j] - two * products[place, j] > limit:
                    continue
                # Of equally near targets the first is the owner, so an earlier one need only tie.
                gap = np.nextafter(queue.gaps[row], np.inf) if start + j < owners[row] else queue.gaps[row]
                target, gap = next_nearer(rows.values, rows, row, targets, start + j, start + j + 1, gap)
                if target == start + j:
                    queue.gaps[row], owners[row] = gap, target
                    limit = ROUNDING * squared_chord(rows, gap) - norms[place]
                if possible == 1:
                    break
        met[row] = start + width
        if not is_ahead(queue, row):
            size -= 1
            active[place], norms[place] = active[size], norms[size]
            hole, last = centered[place], centered[size]
            for c in range(len(hole)):
                hole[c] = last[c]
    return size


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
