"""Distances that grow with the straight line between prepared vectors, and so can be screened by a matrix product.

The product runs in float32 on centered data, with a bound on its error. It only rules out: whatever it leaves
possible is measured again in float64.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Floats, Ints, Vectors, dense, is_sparse, read_only
from farflung.core.compiled import summing_kernel
from farflung.core.distances.base import Distance
from farflung.core.distances.differences import summed_differences
from farflung.core.distances.lens import Lens, clearly_nearest

Singles = NDArray[np.float32]

_LARGEST_SQUARE = 1e30  # float32 holds a few of them added up


class Chordal(Distance):
    norm = 2

    @abstractmethod
    def from_squared_chords(self, squares: Floats) -> Floats:
        """The distances for these squared straight-line lengths. May overwrite them."""

    @abstractmethod
    def ceilings(self, squares: Singles) -> Singles:
        """The same, quickly, and allowed to overstate a little."""

    def nearly_prepared(self, vectors: Vectors) -> tuple[Vectors, bool]:
        """All of `prepare` but what a lens does in passing, and whether it must scale them to length 1."""
        return vectors, False

    def between(self, few: Vectors, many: Vectors) -> Floats:
        return self.from_squared_chords(summed_differences(few, many, squared=True))

    def lens(self, landmarks: Vectors) -> Lens:
        if is_sparse(landmarks) or ((landmarks - landmarks[0]) ** 2).sum(axis=1).max() > _LARGEST_SQUARE:
            return super().lens(landmarks)
        return _ProductLens(self, landmarks)

    def _nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        lens = self.lens(centers)
        if is_sparse(points) or not isinstance(lens, _ProductLens):
            return super()._nearest(centers, points)
        squares, slack = lens.squares(points, normalize=False)
        owners, exact = _settle_nearest(centers, points, squares, slack, *clearly_nearest(squares, slack))
        return owners, self.from_squared_chords(exact)


@dataclass(frozen=True)
class _ProductLens(Lens):
    """Its readings are squared chords, straight from one product: (-2a, 1, |a|^2) . (b, |b|^2, 1) = |a - b|^2."""

    distance: Chordal

    def look(self, vectors: Vectors) -> tuple[Singles, Singles]:
        return self.squares(*self.distance.nearly_prepared(dense(vectors)))

    def ceilings(self, readings: Singles) -> Singles:
        return self.distance.ceilings(readings)

    def squares(self, vectors: Vectors, normalize: bool) -> tuple[Singles, Singles]:
        middle, left, widest = self._factors
        right, slack = _right_factor(read_only(vectors), normalize, middle, widest)
        with np.errstate(invalid="ignore"):
            return left @ right.T, slack

    @cached_property
    def _factors(self) -> tuple[Floats, Singles, float]:
        middle = self.landmarks.mean(axis=0)
        centered = self.landmarks - middle
        norms = np.einsum("ij,ij->i", centered, centered)
        return middle, np.column_stack([-2 * centered, np.ones(len(norms)), norms]).astype(np.float32), norms.max()


@summing_kernel
def _right_factor(vectors: Vectors, normalize: bool, middle: Floats, widest: float) -> tuple[Singles, Singles]:
    """Rounding costs at most (dim + 8) * 2^-23 of |a|^2 + |b|^2. That much is added, so no square is too small."""
    count, dim = vectors.shape
    factor, slack = np.empty((count, dim + 2), np.float32), np.empty(count, np.float32)
    scales = np.empty(count)  # apart, so that no row waits for its own root and division
    for i in range(count):
        square = 0.0 if normalize else 1.0
        for c in range(dim if normalize else 0):
            square += np.float64(vectors[i, c]) ** 2
        scales[i] = square
    for i in range(count):
        scales[i] = 1 / np.sqrt(scales[i])
    for i in range(count):
        scale, norm = scales[i], 0.0
        for c in range(dim):
            value = vectors[i, c] * scale - middle[c]
            factor[i, c] = value
            norm += value * value
        error = (dim + 8) * 2.0**-23 * (widest + norm) + 1e-28
        if not (norm < _LARGEST_SQUARE and scale < 1e100):  # out of range: read it as infinitely far, and in doubt
            for c in range(dim):
                factor[i, c] = 0
            norm = error = np.inf
        factor[i, dim], factor[i, dim + 1], slack[i] = norm + error, 1, 2 * error
    return factor, slack


@summing_kernel
def _settle_nearest(
    centers: Floats, points: Floats, squares: Singles, slack: Singles, clear: Ints, least: Singles
) -> tuple[Ints, Floats]:
    owners, exact = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    for j in range(len(points)):
        first, last = (clear[j], clear[j] + 1) if clear[j] >= 0 else (0, len(centers))
        for i in range(first, last):
            if squares[i, j] <= least[j] + slack[j]:
                total = 0.0
                for c in range(points.shape[1]):
                    total += (points[j, c] - centers[i, c]) ** 2
                if total < exact[j]:
                    owners[j], exact[j] = i, total
    return owners, exact
