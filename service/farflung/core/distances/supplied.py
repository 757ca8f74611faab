"""Distances that the user supplies, as a matrix or a function. They need not obey the triangle inequality."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from farflung.core.data.arrays import Floats, Vectors, dense, is_sparse
from farflung.core.distances.base import Distance
from farflung.core.errors import InputError

ROUNDING = 1e-3
"""Of the largest distance. The root of a square that was computed in float32 is off by nearly so much at 0."""


class Precomputed(Distance):
    """A point is its row of the matrix, followed by its own position."""

    name = "precomputed"
    streams = False

    def adopt(self, vectors: Vectors) -> Vectors:
        rows, columns = vectors.shape
        if is_sparse(vectors):
            raise InputError("A precomputed matrix must give every distance. Pass a dense one.")
        if rows != columns:
            raise InputError(f"A precomputed matrix must be square; this one is {rows:,} x {columns:,}.")
        matrix = dense(vectors).astype(np.float64)
        rounding = ROUNDING * matrix.max(initial=0, where=np.isfinite(matrix))
        _refuse(matrix, ~np.isfinite(matrix) | (matrix < -rounding), "hold finite distances of 0 or more")
        _refuse(matrix, np.abs(matrix - matrix.T) > rounding, "be symmetric")
        _refuse(matrix, np.diag(matrix.diagonal() > rounding), "hold distances, not similarities, so 0 on its diagonal")
        np.fill_diagonal(matrix, 0)
        return np.column_stack([np.maximum(matrix + matrix.T, 0) / 2, np.arange(rows)])

    def between(self, few: Vectors, many: Vectors) -> Floats:
        return np.ascontiguousarray(dense(few)[:, dense(many)[:, -1].astype(np.int64)])


def _refuse(matrix: Floats, wrong: Any, requirement: str) -> None:
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        mirror = f" and [{j}, {i}] is {matrix[j, i]:g}" if i != j else ""
        raise InputError(f"A precomputed matrix must {requirement}, but [{i}, {j}] is {matrix[i, j]:g}{mirror}.")


@dataclass(frozen=True)
class Function(Distance):
    measure: Callable[[Any, Any], float]

    name = "callable"
    calls_python = True

    def between(self, few: Vectors, many: Vectors) -> Floats:
        distances = np.empty((few.shape[0], many.shape[0]))
        others = _read_only(many)
        for i, one in enumerate(_read_only(few)):
            distances[i] = [self._measured(one, other) for other in others]
        return distances

    def _measured(self, one: Floats, other: Floats) -> float:
        try:
            distance = float(self.measure(one, other))
        except Exception as error:
            raise InputError(f"The metric function failed with {error!r}. It must return a number.") from error
        if not 0 <= distance < math.inf:
            raise InputError(f"The metric function returned {distance}. Distances must be finite and 0 or more.")
        return distance


def _read_only(vectors: Vectors) -> list[Floats]:
    rows = dense(vectors).view()
    rows.flags.writeable = False
    return list(rows)
