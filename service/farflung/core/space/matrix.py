"""Dense vectors and bits as kernels read them, and measuring one row against a run of targets, exactly."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.compiled import (
    by_element_type,
    in_place_kernel,
    inlined_kernel,
    summing_kernel,
    unfused_leaf_kernel,
)
from farflung.core.data.arrays import Dense, Floats, Ints, Vectors, dense, is_sparse, read_only, slices
from farflung.core.data.bits import Bits
from farflung.core.distances import Distance
from farflung.core.distances.binary import Binary, Words, shared_bits

ROUNDING = 1 + 1e-9  # so that rounding in a quick test never hides a nearer target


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
    def of(cls, distance: Distance, vectors: Vectors) -> "Matrix | None":
        """None for sparse vectors, and for a distance that the user supplies."""
        if is_sparse(vectors) or not (distance.norm or distance.takes_bits):
            return None
        if isinstance(distance, Binary) and isinstance(bits := distance.prepare(vectors), Bits):
            return cls(read_only(bits.words), bits.counts, not distance.is_share, 0.0)
        values, factors = read_only(dense(vectors)), np.ones(len(vectors))
        if distance.needs_direction:
            for run in slices(*values.shape):
                _inverse_lengths(values[run], factors[run])
        if distance.dim or not (factors < 1e100).all():  # degrees, or squares that underflow
            values, factors = read_only(dense(distance.prepare(vectors))), np.ones(len(vectors))
        return cls(values, factors, distance.norm == 1, distance.largest / math.pi if distance.spherical else 0.0)

    @property
    def has_long_chords(self) -> bool:
        """Whether ruling pairs out by a screen is quicker than measuring them."""
        is_chordal = self.values.dtype.kind == "f" and not self.is_plain
        return is_chordal and len(self.values) > 0 and self.values.shape[1] >= thresholds.MIN_DIM_FOR_PRODUCT


def centered(matrix: Matrix, rows: Ints, center: Floats) -> Floats:
    """These dense vectors, prepared, less the center."""
    _subtract(matrix, rows, center, out := np.empty((len(rows), len(center))))
    return out


@in_place_kernel
def _subtract(matrix: Matrix, rows: Ints, center: Floats, out: Floats) -> None:
    for place, row in enumerate(rows):
        factor = matrix.factors[row]
        for c in range(len(center)):
            out[place, c] = matrix.values[row, c] * factor - center[c]


@summing_kernel
def _inverse_lengths(values: Dense, out: Floats) -> None:
    for row in range(len(values)):
        square = 0.0
        for c in range(values.shape[1]):
            square += np.float64(values[row, c]) ** 2
        out[row] = 1 / np.sqrt(square)


@inlined_kernel
def squared_chord(rows: Matrix, gap: float) -> float:
    if not rows.arc:
        return gap * gap
    return (2 * math.sin(gap / rows.arc / 2)) ** 2 if gap < math.pi * rows.arc else math.inf


@unfused_leaf_kernel
def _next_nearer_floats(
    values: Dense, rows: Matrix, row: int, targets: Matrix, start: int, stop: int, gap: float
) -> tuple[int, float]:
    own, limit = rows.factors[row], ROUNDING * (gap if rows.is_plain else squared_chord(rows, gap))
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
    own, limit = rows.factors[row], ROUNDING * gap
    for target in range(start, stop):
        shared = shared_bits(words, row, targets.values, target)
        union = own + targets.factors[target] - shared
        divisor = 1.0 if rows.is_plain else max(union, 1.0)
        if union - shared < limit * divisor and (union - shared) / divisor < gap:  # the first test saves a division
            return target, (union - shared) / divisor
    return stop, gap


next_nearer = by_element_type(_next_nearer_bits, _next_nearer_floats)
"""The first target from `start` that is nearer to the row than `gap`, and its distance. Else `stop` and `gap`."""
