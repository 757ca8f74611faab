"""Sums of absolute or squared differences between rows, in float64, for dense and sparse vectors."""

import numpy as np
from scipy.sparse import csr_array

from farflung.core.compiled import kernel, summing_kernel
from farflung.core.data.arrays import Floats, Ints, Vectors, is_sparse, read_only, slices

_Csr = tuple[Ints, Ints, Floats]


def summed_differences(few: Vectors, many: Vectors, *, squared: bool) -> Floats:
    """out[i, j] = sum over c of |few[i, c] - many[j, c]|, or of its square."""
    if not is_sparse(few) and not is_sparse(many):
        return _dense_sums(few, many, squared)
    left, right = _parts(few), _parts(many)
    columns_in_use = 1 + max(left[1].max(initial=0), right[1].max(initial=0))
    return _sparse_sums(left, right, np.zeros(columns_in_use), squared)


def summed_magnitudes(vectors: Vectors) -> Floats:
    """out[i] = sum over c of |vectors[i, c]|: NaN or infinite if any is, and 0 only if all are."""
    if is_sparse(vectors):
        return _run_magnitudes(read_only(vectors.data), vectors.indptr.astype(np.int64))
    runs = list(slices(*vectors.shape)) or [slice(0)]  # the caller's array may be huge, and in another layout
    pieces = (read_only(vectors[run]) for run in runs)
    return np.concatenate([_run_magnitudes(rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1]) for rows in pieces])


@summing_kernel
def _run_magnitudes(values: Vectors, starts: Ints) -> Floats:
    out = np.empty(len(starts) - 1)
    for row in range(len(out)):
        total, run = 0.0, values[starts[row] : starts[row + 1]]
        for c in range(len(run)):
            total += abs(run[c])
        out[row] = total
    return out


def _parts(vectors: Vectors) -> _Csr:
    matrix = vectors if is_sparse(vectors) else csr_array(vectors)
    return matrix.indptr, matrix.indices, matrix.data


@summing_kernel
def _size(difference: float, squared: bool) -> float:
    return difference * difference if squared else abs(difference)


@summing_kernel
def _dense_sums(few: Floats, many: Floats, squared: bool) -> Floats:
    """Four rows of `many` at a time share each load. The tail repeats its last row, so all pairs round alike."""
    out = np.empty((len(few), len(many)))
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
    return out


@kernel
def _sparse_sums(few: _Csr, many: _Csr, spread: Floats, squared: bool) -> Floats:
    """Each row of `few` is spread out densely; its columns that the other row lacks are found by subtraction."""
    (few_starts, few_columns, few_values), (starts, columns, values) = few, many
    out = np.empty((len(few_starts) - 1, len(starts) - 1))
    for i in range(out.shape[0]):
        whole = 0.0
        for entry in range(few_starts[i], few_starts[i + 1]):
            spread[few_columns[entry]] = few_values[entry]
            whole += _size(few_values[entry], squared)
        for j in range(out.shape[1]):
            total = shared = 0.0
            for entry in range(starts[j], starts[j + 1]):
                total += _size(values[entry] - spread[columns[entry]], squared)
                shared += _size(spread[columns[entry]], squared)
            rest = whole - shared
            if total + rest < 1e-3 * whole:  # the subtraction has cancelled too many digits, so add up directly
                rest, theirs = 0.0, starts[j]
                for entry in range(few_starts[i], few_starts[i + 1]):
                    while theirs < starts[j + 1] and columns[theirs] < few_columns[entry]:
                        theirs += 1
                    if theirs == starts[j + 1] or columns[theirs] != few_columns[entry]:
                        rest += _size(few_values[entry], squared)
            out[i, j] = total + rest
        for entry in range(few_starts[i], few_starts[i + 1]):
            spread[few_columns[entry]] = 0.0
    return out
