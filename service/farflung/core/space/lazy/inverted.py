"""A scan for vectors that set few of their bits, through an inverted index of the targets.

For fingerprints with a fiftieth of their bits set, it is about 1.4 times as quick as counting bits pair by pair.
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import (
    inlined_kernel,
    kernel,
    leaf_kernel,
    popcount,
    trailing_zeros,
)
from farflung.core.data.arrays import Floats, Ints
from farflung.core.distances.binary import Words
from farflung.core.distances.chordal import Float32s
from farflung.core.space.lazy.queue import MAX_TILE, MIN_TILE, Queue, is_ahead
from farflung.core.space.matrix import Matrix, next_nearer

_MAX_BITS_INDEXED, _MAX_DENSITY_INDEXED = 4096, 0.1  # beyond these, counting the bits of each pair is as quick
_MIN_ROWS_TO_INVERT = 16  # inverting a tile costs as much as measuring so many rows against it
_TILES_PER_CALL = 32  # for the rows of one task, some hundredths of a second


def suits_index(bits: Matrix) -> bool:
    """Whether the rows set few bits, as fingerprints do, and their table stays in cache."""
    width = 64 * bits.values.shape[1]
    return bool(width <= _MAX_BITS_INDEXED and bits.factors.sum() <= _MAX_DENSITY_INDEXED * width * len(bits.factors))


@kernel
def scan_by_index(
    rows: Matrix, targets: Matrix, start: int, count: int, listed: Ints, queue: Queue, met: Ints, owners: Ints
) -> int:
    """Refresh the listed rows against some tiles of targets from `start`. Returns the target at which to go on.

    A tile is inverted: for each bit, one byte for each target. Adding the table's lines for the few bits that a row
    has set then gives its shared bits with all the targets, 32 or more to an instruction.
    """
    words = rows.values.shape[1]
    table, sums = np.zeros((64 * words + 1, MAX_TILE), np.uint8), np.empty(MAX_TILE // 8, np.uint64)
    lines, shared, sizes = table.view(np.uint64), sums.view(np.uint8), np.empty(MAX_TILE, np.float32)
    active, bits = np.empty(len(listed), np.int64), np.empty(64 * words + 8, np.int64)
    for _ in range(_TILES_PER_CALL):
        stop, size, next_start = min(start + MAX_TILE, count), 0, count
        for row in listed:
            if met[row] < count and is_ahead(queue, row):
                active[size], size, next_start = row, size + (met[row] < stop), min(next_start, max(met[row], stop))
        is_inverted = size >= _MIN_ROWS_TO_INVERT and stop - start >= MIN_TILE
        if is_inverted:
            _toggle(table, targets.values, start, stop, bits)
            for j in range(MAX_TILE):
                sizes[j] = targets.factors[start + j] if start + j < stop else np.inf
        for row in active[:size]:
            if is_inverted and rows.factors[row] < 256:  # or a byte could overflow
                _add_lines(lines, bits, _list_bits(rows.values, row, bits), sums)
                _lower_by_shared(rows, row, shared, sizes, start, queue.gaps, owners)
                met[row] = stop
            while met[row] < stop:
                target, queue.gaps[row] = next_nearer(rows.values, rows, row, targets, met[row], stop, queue.gaps[row])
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
    for j in range(MAX_TILE // 8):
        sums[j] = 0
    for place in range(0, count, 4):
        a, b, c, d = lines[bits[place]], lines[bits[place + 1]], lines[bits[place + 2]], lines[bits[place + 3]]
        for j in range(MAX_TILE // 8):
            sums[j] += a[j] + b[j] + c[j] + d[j]


@inlined_kernel
def _lower_by_shared(
    rows: Matrix, row: int, shared: NDArray[np.uint8], sizes: Float32s, start: int, gaps: Floats, owners: Ints
) -> None:
    """A target can be nearer only if shared > slope * size + offset. That is tested for a run of them at once."""
    own, gap = rows.factors[row], gaps[row]
    for first in range(0, MAX_TILE, 64):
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
