"""Lowering each row's gap, which is its distance to the nearest target, for only as long as the row matters.

A gap only ever falls, so one that has not met every target is an upper bound. A scan remembers how many targets each
row has met. It gives up on a row as soon as that has fallen behind the threshold of a `Queue`, and goes on from there
if the row is ever wanted again (Sayle, RDKit user group meeting, 2017).

Each gap is exact, in float64, for the targets met. So no result depends on threads, BLAS or how rows are batched.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import (
    by_element_type,
    inlined_kernel,
    kernel,
    leaf_kernel,
    popcount,
    summing_kernel,
    trailing_zeros,
    unfused_leaf_kernel,
)
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask, Vectors, is_sparse, read_only, slices
from farflung.core.data.bits import Bits
from farflung.core.distances import Distance
from farflung.core.distances.binary import Binary, Words, shared_bits
from farflung.core.distances.chordal import Float32s
from farflung.core.matroids.greedy import add_best
from farflung.core.matroids.independent_set import IndependentSet, add, fits
from farflung.core.parallel import Workers

_ROWS_PER_TASK = 4096  # their copy in float32 stays in the last-level cache
_MIN_ROWS_TO_SHARE = 256  # fewer are done before another thread would wake
_MIN_TILE, _MAX_TILE = 16, 256  # targets at once: more make a quicker product, and fewer give up on a row sooner
_MIN_DIM_FOR_PRODUCT = 12  # with fewer coordinates, measuring a pair is as quick as estimating it
_NUMBERS_PER_CALL = 2**28  # a kernel returns after so many, within a tenth of a second or so, for Ctrl-C to be heard
_MAX_BITS_INDEXED, _MAX_DENSITY_INDEXED = 4096, 0.1  # beyond these, counting the bits of each pair is as quick
_MIN_ROWS_TO_INVERT = 16  # inverting a tile costs as much as measuring so many rows against it
_TILES_PER_CALL = 32  # for the rows of one task, some hundredths of a second
_LARGEST_SQUARE = 1e30  # float32 holds a few of them added up
_ROUNDING = 1 + 1e-9  # so that rounding in a quick test never hides a nearer target


class Queue(NamedTuple):
    """Rows in order of priority, which is weight * gap + bonus; among equals, the first row comes first.

    Only the rows that are ahead matter for now: those above the floor, and not after (threshold, last_row).
    """

    gaps: Floats
    bonuses: Floats
    """Empty if there are none."""
    weight: float = 1.0
    floor: float = -math.inf
    threshold: float = -math.inf
    last_row: int = 2**62

    def priorities(self, rows: Ints) -> Floats:
        gaps = self.gaps[rows]
        return self.weight * np.minimum(gaps, _FAR) + self.bonuses[rows] if len(self.bonuses) else gaps

    def ahead(self, rows: Ints) -> Mask:
        priorities = self.priorities(rows)
        is_ahead = (priorities > self.threshold) | ((priorities == self.threshold) & (rows <= self.last_row))
        return np.asarray(is_ahead & (self.gaps[rows] > self.floor))


_FAR = 1e300  # in place of an infinite gap, which a weight of 0 would turn into NaN


@inlined_kernel
def priority(queue: Queue, row: int) -> float:
    gap = queue.gaps[row]
    return float(queue.weight * min(gap, _FAR) + queue.bonuses[row] if len(queue.bonuses) else gap)


@inlined_kernel
def is_ahead(queue: Queue, row: int) -> bool:
    own = priority(queue, row)
    in_front = own > queue.threshold or (own == queue.threshold and row <= queue.last_row)
    return bool(in_front and queue.gaps[row] > queue.floor)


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
        tasks = min(tasks, -(-len(stale) // _MIN_ROWS_TO_SHARE))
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
    return min(count, start + min(max(_MIN_TILE, start // 32 * 16), _MAX_TILE))


class PlainScan(Scan):
    """For any distance."""

    def __init__(
        self,
        rows: int,
        nearest: Callable[[Ints, Ints], tuple[Ints, Floats]],
        targets: Ints = NO_ROWS,
        take: Callable[[Ints], Any] | None = None,
    ) -> None:
        """`nearest(targets, rows)` is as `Distance.nearest`. To pick, it needs the `take` of the candidates."""
        super().__init__(rows, len(targets))
        self._nearest, self._targets, self._take = nearest, targets, take

    def append(self, rows: Ints) -> None:
        self._targets, self.count = np.append(self._targets, rows), self.count + len(rows)

    def pick_among(
        self, chosen: IndependentSet, rows: Ints, queue: Queue, refused: Mask, most: int
    ) -> tuple[Ints, Floats]:
        assert self._take is not None
        batch, picks, gaps = self._take(rows), list[int](), list[float]()
        while len(picks) < min(most, _MAX_TILE):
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


class Matrix(NamedTuple):
    """Dense vectors or bits as kernels read them, without a copy."""

    values: NDArray[Any]
    factors: Floats
    """For dense vectors, what scales each to its prepared form. For bits, how many each has set."""
    is_plain: bool
    """The distance is a plain sum of differences, as manhattan and hamming are."""
    arc: float
    """On a sphere, the distance for an angle of one radian. Else 0."""

    @classmethod
    def of(cls, distance: Distance, vectors: Vectors, *, prepared: bool = False) -> "Matrix | None":
        """None for sparse vectors, and for a distance that the user supplies."""
        if is_sparse(vectors) or not (distance.norm or distance.takes_bits):
            return None
        if isinstance(distance, Binary):
            bits: Bits = distance.prepare(vectors)
            return cls(read_only(bits.words), bits.counts, not distance.is_share, 0.0)
        values, factors = read_only(vectors), np.ones(len(vectors))
        if distance.needs_direction and not prepared:
            factors = np.concatenate([factors[:0], *(_inverse_lengths(values[run]) for run in slices(*values.shape))])
        if not prepared and (distance.dim or not (factors < 1e100).all()):  # degrees, or squares that underflow
            values, factors = read_only(distance.prepare(vectors)), np.ones(len(vectors))
        return cls(values, factors, distance.norm == 1, distance.largest / math.pi if distance.spherical else 0.0)


@summing_kernel
def _inverse_lengths(values: Vectors) -> Floats:
    out = np.empty(len(values))
    for row in range(len(values)):
        square = 0.0
        for c in range(values.shape[1]):
            square += np.float64(values[row, c]) ** 2
        out[row] = 1 / np.sqrt(square)
    return out


@inlined_kernel
def _squared_chord(rows: Matrix, gap: float) -> float:
    if not rows.arc:
        return gap * gap
    return (2 * math.sin(gap / rows.arc / 2)) ** 2 if gap < math.pi * rows.arc else math.inf


@unfused_leaf_kernel
def _next_nearer_floats(
    values: Vectors, rows: Matrix, row: int, targets: Matrix, start: int, stop: int, gap: float
) -> tuple[int, float]:
    own, limit = rows.factors[row], _ROUNDING * (gap if rows.is_plain else _squared_chord(rows, gap))
    for target in range(start, stop):
        total, theirs = 0.0, targets.factors[target]
        if rows.is_plain:
            for c in range(values.shape[1]):
                total += abs(np.float64(values[row, c]) - targets.values[target, c])
        else:
            for c in range(values.shape[1]):
                total += (values[row, c] * own - targets.values[target, c] * theirs) ** 2
        if total < limit:
            length = total if rows.is_plain else math.sqrt(total)
            distance = 2 * rows.arc * math.asin(min(1.0, length / 2)) if rows.arc else length
            if distance < gap:
                return target, distance
    return stop, gap


@inlined_kernel
def _next_nearer_bits(
    words: Words, rows: Matrix, row: int, targets: Matrix, start: int, stop: int, gap: float
) -> tuple[int, float]:
    own, limit = rows.factors[row], _ROUNDING * gap
    for target in range(start, stop):
        shared = shared_bits(words, row, targets.values, target)
        union = own + targets.factors[target] - shared
        divisor = 1.0 if rows.is_plain else max(union, 1.0)
        if union - shared < limit * divisor and (union - shared) / divisor < gap:  # the first test saves a division
            return target, (union - shared) / divisor
    return stop, gap


_next_nearer = by_element_type(_next_nearer_bits, _next_nearer_floats)
"""The first target from `start` that is nearer to the row than `gap`, and its distance. Else `stop` and `gap`."""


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
        self._uses_product = rows.values.dtype.kind == "f" and not rows.is_plain and dim >= _MIN_DIM_FOR_PRODUCT
        self._uses_index = rows.values.dtype.kind == "u" and _suits_index(rows)
        if self._uses_product:
            sample = slice(None, None, 1 + len(rows.values) // 1024)
            self._centroid = np.einsum("i,ij->j", rows.factors[sample], rows.values[sample]) / len(rows.values[sample])
            self._centered, self._norms = np.empty((0, dim), np.float32), np.empty(0, np.float32)
            self._centered_count = 0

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

    def refresh(self, rows: Ints, queue: Queue, workers: Workers) -> Ints:
        if self._uses_product:
            self._center_targets()
        return super().refresh(rows, queue, workers)

    def _make_room(self, more: int) -> None:
        if self.count + more > len(self._targets.values):
            size = min(len(self._rows.values) + more, (self.count + more) * 3 // 2)
            values, factors = (_resized(column, size) for column in self._targets[:2])
            self._targets = self._targets._replace(values=values, factors=factors)

    def _center_targets(self) -> None:
        if len(self._norms) < self.count:
            size = len(self._targets.values)
            self._centered, self._norms = _resized(self._centered, size), _resized(self._norms, size)
        first, targets = self._centered_count, self._read_only_targets
        for run in slices(self.count - first, self._centered.shape[1]):
            added = np.arange(first + run.start, first + run.stop)
            _center(targets, added, self._centroid, self._centered[added[0] :], self._norms[added[0] :])
        self._centered_count = self.count

    @property
    def _read_only_targets(self) -> Matrix:
        return self._targets._replace(values=read_only(self._targets.values))

    def _refresh(self, rows: Ints, queue: Queue, workers: Workers) -> None:
        matrices = self._rows, self._read_only_targets
        if self._uses_index:
            start = int(self.met[rows].min())
            while start < self.count and not workers.cancelled.is_set():
                start = _scan_by_index(*matrices, start, self.count, rows, queue, self.met, self.owners)
            return
        if not self._uses_product or self.count < _MIN_TILE // 2:
            while len(rows) and not workers.cancelled.is_set():
                rows = rows[_scan_pairs(*matrices, self.count, rows, queue, self.met, self.owners) :]
            return
        # The rows in `active` are multiplied with one tile of targets after another. A row joins at the first tile
        # that it has not met, and leaves when it falls behind.
        waiting = rows[np.argsort(self.met[rows], kind="stable")]
        joins_at, active, size, joined, stop = self.met[waiting], np.empty_like(rows), 0, 0, 0
        centered, norms = np.empty((len(rows), self._centered.shape[1]), np.float32), np.empty(len(rows), np.float32)
        while stop < self.count and (size or joined < len(rows)) and not workers.cancelled.is_set():
            start = stop if size else int(joins_at[joined])
            stop = _tile_after(start, self.count)
            joining = waiting[joined : (joined := int(joins_at.searchsorted(stop)))]
            _center(self._rows, joining, self._centroid, centered[size:], norms[size:])
            active[size : (size := size + len(joining))] = joining
            with np.errstate(invalid="ignore", over="ignore"):
                products = centered[:size] @ self._centered[start:stop].T
            tile = _Tile(products, self._norms[start:stop], start)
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
            target, queue.gaps[row] = _next_nearer(rows.values, rows, row, targets, met[row], stop, queue.gaps[row])
            pairs -= min(target + 1, stop) - met[row]
            met[row], owners[row] = min(target + 1, stop), target if target < stop else owners[row]
    return len(listed)


def _suits_index(bits: Matrix) -> bool:
    """Whether the rows set few bits, as fingerprints do, and their table stays in cache."""
    width = 64 * bits.values.shape[1]
    return bool(width <= _MAX_BITS_INDEXED and bits.factors.sum() <= _MAX_DENSITY_INDEXED * width * len(bits.factors))


@kernel
def _scan_by_index(
    rows: Matrix, targets: Matrix, start: int, count: int, listed: Ints, queue: Queue, met: Ints, owners: Ints
) -> int:
    """Refresh the listed rows against some tiles of targets from `start`. Returns the target at which to go on.

    A tile is inverted: for each bit, one byte for each target. Adding the table's lines for the few bits that a row
    has set then gives its shared bits with all the targets, 32 or more to an instruction.
    """
    words = rows.values.shape[1]
    table, sums = np.zeros((64 * words + 1, _MAX_TILE), np.uint8), np.empty(_MAX_TILE // 8, np.uint64)
    lines, shared, sizes = table.view(np.uint64), sums.view(np.uint8), np.empty(_MAX_TILE, np.float32)
    active, bits = np.empty(len(listed), np.int64), np.empty(64 * words + 8, np.int64)
    for _ in range(_TILES_PER_CALL):
        stop, size, next_start = min(start + _MAX_TILE, count), 0, count
        for row in listed:
            if met[row] < count and is_ahead(queue, row):
                active[size], size, next_start = row, size + (met[row] < stop), min(next_start, max(met[row], stop))
        is_inverted = size >= _MIN_ROWS_TO_INVERT and stop - start >= _MIN_TILE
        if is_inverted:
            _toggle(table, targets.values, start, stop, bits)
            for j in range(_MAX_TILE):
                sizes[j] = targets.factors[start + j] if start + j < stop else np.inf
        for row in active[:size]:
            if is_inverted and rows.factors[row] < 256:  # or a byte could overflow
                _add_lines(lines, bits, _list_bits(rows.values, row, bits), sums)
                _lower_by_shared(rows, row, shared, sizes, start, queue.gaps, owners)
                met[row] = stop
            while met[row] < stop:
                target, queue.gaps[row] = _next_nearer(rows.values, rows, row, targets, met[row], stop, queue.gaps[row])
                met[row], owners[row] = min(target + 1, stop), target if target < stop else owners[row]
        if is_inverted:
            _toggle(table, targets.values, start, stop, bits)
        start = next_start
        if start == count:
            break
    return start


@inlined_kernel
def _list_bits(words: Words, row: int, bits: Ints) -> int:
    """Four bits of each word are listed blindly, which spares most of the branches that could not be predicted."""
    count, one = 0, np.uint64(1)
    for place in range(words.shape[1]):
        word, stop = words[row, place], count + popcount(words[row, place])
        while True:
            for turn in range(4):
                bits[count + turn], word = 64 * place + trailing_zeros(word), word & (word - one)
            count += 4
            if count >= stop:
                break
        count = stop
    return count


@leaf_kernel
def _toggle(table: NDArray[np.uint8], words: Words, start: int, stop: int, bits: Ints) -> None:
    for target in range(start, stop):
        for place in range(_list_bits(words, target, bits)):
            table[bits[place], target - start] ^= 1


@inlined_kernel
def _add_lines(lines: Words, bits: Ints, count: int, sums: Words) -> None:
    for turn in range(8):
        bits[count + turn] = len(lines) - 1  # a line of zeros
    for j in range(_MAX_TILE // 8):
        sums[j] = 0
    for place in range(0, count, 4):
        a, b, c, d = lines[bits[place]], lines[bits[place + 1]], lines[bits[place + 2]], lines[bits[place + 3]]
        for j in range(_MAX_TILE // 8):
            sums[j] += a[j] + b[j] + c[j] + d[j]


@inlined_kernel
def _lower_by_shared(
    rows: Matrix, row: int, shared: NDArray[np.uint8], sizes: Float32s, start: int, gaps: Floats, owners: Ints
) -> None:
    """A target can be nearer only if shared > slope * size + offset. That is tested for a run of them at once."""
    own, gap = rows.factors[row], gaps[row]
    for first in range(0, _MAX_TILE, 64):
        slope = np.float32(0.5 if rows.is_plain else max(1e-9, (1 - min(gap, 1.0)) / (2 - min(gap, 1.0))))
        offset = np.float32((own - min(gap, 1e9)) / 2 if rows.is_plain else own * slope) - np.float32(0.01)
        run, run_sizes, possible = shared[first : first + 64], sizes[first : first + 64], np.int32(0)
        for j in range(64):
            possible = np.int32(possible + (np.float32(run[j]) > slope * run_sizes[j] + offset))
        if possible:
            for j in range(64):
                if np.float32(run[j]) > slope * run_sizes[j] + offset:
                    union = own + run_sizes[j] - run[j]
                    distance = (union - run[j]) / (1.0 if rows.is_plain else max(union, 1.0))
                    if distance < gap:
                        gap, owners[row] = distance, start + first + j
    gaps[row] = gap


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
        limit = _ROUNDING * _squared_chord(rows, queue.gaps[row]) - norms[place]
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
                target, gap = _next_nearer(rows.values, rows, row, targets, start + j, start + j + 1, gap)
                if target == start + j:
                    queue.gaps[row], owners[row] = gap, target
                    limit = _ROUNDING * _squared_chord(rows, gap) - norms[place]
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
            target, queue.gaps[row] = _next_nearer(rows.values, rows, row, targets, met[row], count, queue.gaps[row])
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
        _sift_down(heap, size, queue)
    return found


@leaf_kernel
def _sift_down(heap: Ints, size: int, queue: Queue) -> None:
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(queue, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(queue, heap[child], heap[place]):
            return
        heap[place], heap[child], place = heap[child], heap[place], child


@inlined_kernel
def _precedes(queue: Queue, row: int, other: int) -> bool:
    own, theirs = priority(queue, row), priority(queue, other)
    return own > theirs or (own == theirs and row < other)
