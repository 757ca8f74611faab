"""Sums of absolute or squared differences between rows, in float64, for dense and sparse vectors."""

import numpy as np
import scipy
from numpy import uint64
from numpy.typing import NDArray

from farflung.core.compiled import kernel, leaf_kernel, summing_kernel, summing_leaf_kernel
from farflung.core.data.arrays import (
    Dense,
    Floats,
    Ints,
    Vectors,
    dense,
    is_sparse,
    read_only,
    slices,
)

_Csr = tuple[Ints, Ints, Floats]


def summed_differences(few: Vectors, many: Vectors, *, squared: bool) -> Floats:
    """out[i, j] = sum over c of |few[i, c] - many[j, c]|, or of its square."""
    if isinstance(few, np.ndarray) and isinstance(many, np.ndarray):
        _dense_sums(few, many, squared, out := np.empty((len(few), len(many))))
        return out
    left, right = _parts(few), _parts(many)
    # The last slot, which stays 0, serves for all further columns. Pages that are never written take no memory.
    return _sparse_sums(left, right, np.zeros(int(left[1].max(initial=0)) + 2, np.int32), squared)


def summed_magnitudes(vectors: Vectors) -> Floats:
    """out[i] = sum over c of |vectors[i, c]|: NaN or infinite if any is, and 0 only if all are."""
    out = np.empty(vectors.shape[0])
    if is_sparse(vectors):
        _run_magnitudes(read_only(vectors.data), vectors.indptr.astype(np.int64), out)
    else:
        for run in slices(*vectors.shape):  # the caller's array may be huge, and in another layout
            rows = read_only(dense(vectors[run]))
            _run_magnitudes(rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1], out[run])
    return out


@summing_kernel
def _run_magnitudes(values: Dense, starts: Ints, out: Floats) -> None:
    for row in range(len(out)):
        total, run = 0.0, values[starts[row] : starts[row + 1]]
        for c in range(len(run)):
            total += abs(run[c])
        out[row] = total


def _parts(vectors: Vectors) -> _Csr:
    matrix = vectors if is_sparse(vectors) else scipy.sparse.csr_array(vectors)
    return matrix.indptr, matrix.indices, matrix.data


@summing_leaf_kernel
def _size(difference: float, squared: bool) -> float:
    return difference * difference if squared else abs(difference)


@summing_kernel
def _dense_sums(few: Floats, many: Floats, squared: bool, out: Floats) -> None:
    """Four rows of `many` at a time share each load. The tail repeats its last row, so all pairs round alike."""
    last = len(many) - 1
    for j0 in range(0, len(many), 4):
        j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
        for i in range(len(few)):
            sum0 = sum1 = sum2 = sum3 = 0.0
            for c in range(few.shape[1]):
                value = few[i, c]
                sum0 += _size(value - many[j0, c], squared)
                sum1 += _size(value - many[j1, c], squared)
                sum2 += _size(value - many[j2, c], squared)
                sum3 += _size(value - many[j3, c], squared)
            out[i, j0], out[i, j1], out[i, j2], out[i, j3] = sum0, sum1, sum2, sum3


@kernel
def _sparse_sums(few: _Csr, many: _Csr, slots: Ints, squared: bool) -> Floats:
    """Each pair's sum is that of its two rows alone, corrected for the columns that they share."""
    (starts, columns, values), count = many, len(few[0]) - 1
    firsts, owners, entries, wholes = _inverted(few, slots, squared)
    out, shared, hits = np.empty((count, len(starts) - 1)), np.empty(count), np.empty(len(entries) + 1, np.int64)
    for j in range(out.shape[1]):
        whole, found = 0.0, 0
        for entry in range(starts[j], starts[j + 1]):  # listed without a branch, which no processor could predict
            whole += _size(values[uint64(entry)], squared)
            hits[uint64(found)] = entry
            found += slots[uint64(min(columns[uint64(entry)], len(slots) - 1))] != 0
        for i in range(count):
            shared[i] = 0.0
        for hit in range(found):
            slot, value = slots[uint64(columns[uint64(hits[hit])])], values[uint64(hits[hit])]
            for place in range(uint64(firsts[slot]), uint64(firsts[slot + 1])):
                other = entries[place]
                shared[owners[place]] += 2 * value * other if squared else abs(value) + abs(other) - abs(value - other)
        for i in range(count):
            total = wholes[i] + whole - shared[i]
            has_cancelled = total < 1e-3 * (wholes[i] + whole)
            out[i, j] = _merged_sum(few, i, many, j, squared) if has_cancelled else total
    return out


@kernel
def _inverted(rows: _Csr, slots: Ints, squared: bool) -> tuple[Ints, NDArray[np.uint32], Floats, Floats]:
    """An index by column, and each row's own sum. It numbers the columns in use from 1, in `slots`.

    A column's entries, and the rows that own them, lie from firsts[slot] to firsts[slot + 1].
    """
    starts, columns, values = rows
    firsts, used = np.zeros(len(columns) + 3, np.int64), 0
    for entry in range(starts[-1]):
        if not slots[columns[entry]]:
            slots[columns[entry]] = used = used + 1
        firsts[slots[columns[entry]] + 2] += 1
    for slot in range(used + 2):
        firsts[slot + 1] += firsts[slot]
    owners, entries, wholes = np.empty(len(columns), np.uint32), np.empty(len(columns)), np.zeros(len(starts) - 1)
    for row in range(len(wholes)):
        for entry in range(starts[row], starts[row + 1]):
            place = firsts[slots[columns[entry]] + 1]
            owners[place], entries[place], firsts[slots[columns[entry]] + 1] = row, values[entry], place + 1
            wholes[row] += _size(values[entry], squared)
    return firsts, owners, entries, wholes


@leaf_kernel
def _merged_sum(few: _Csr, i: int, many: _Csr, j: int, squared: bool) -> float:
    """One pair's sum, column by column."""
    ours, our_end, theirs, their_end, total = few[0][i], few[0][i + 1], many[0][j], many[0][j + 1], 0.0
    while ours < our_end or theirs < their_end:
        in_ours = theirs == their_end or (ours < our_end and few[1][ours] <= many[1][theirs])
        in_theirs = ours == our_end or (theirs < their_end and many[1][theirs] <= few[1][ours])
        total += _size((few[2][ours] if in_ours else 0.0) - (many[2][theirs] if in_theirs else 0.0), squared)
        ours, theirs = ours + in_ours, theirs + in_theirs
    return total
