"""Distances that grow with the straight line between prepared vectors, and so can be screened by a matrix product.

The product runs in float32 on centered data, with a bound on its error. It only rules out: whatever it leaves
possible is measured again in float64.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import summing_kernel
from farflung.core.data.arrays import Dense, Floats, Ints, Vectors, dense, is_sparse, read_only
from farflung.core.distances.approximate import ApproximateDistance, BoundsAmong, clearly_nearest, tiles
from farflung.core.distances.base import Distance
from farflung.core.distances.differences import summed_differences

Float32s = NDArray[np.float32]

LARGEST_SQUARE = 1e30  # float32 holds a few of them added up
_SAMPLED_FOR_CENTER = 32  # any center gives valid bounds, and one amid the points gives tight ones


class Chordal(Distance):
    norm = 2
    negative_type = True

    @abstractmethod
    def from_squared_chords(self, squares: Floats) -> Floats:
        """The distances for these squared straight-line lengths. May overwrite them."""

    @abstractmethod
    def upper_bounds(self, squares: Float32s) -> Float32s:
        """As `from_squared_chords`, but quicker, and allowed to overstate a little."""

    def nearly_prepared(self, vectors: Vectors) -> tuple[Vectors, bool]:
        """The vectors as `prepare` would leave them, except for scaling to length 1; and whether they need that."""
        return vectors, False

    def between(self, few: Vectors, many: Vectors) -> Floats:
        return self.from_squared_chords(summed_differences(few, many, squared=True))

    def approximation(self, landmarks: Vectors) -> ApproximateDistance:
        exact = super().approximation(landmarks)
        if (
            not isinstance(landmarks, np.ndarray)
            or ((landmarks - landmarks[0]) ** 2).sum(axis=1).max() > LARGEST_SQUARE
        ):
            return exact
        return _ProductApproximation(landmarks, exact.measure, self)

    def bounds_among(self, vectors: Vectors) -> BoundsAmong | None:
        """The right factor of the product is made once, and laid out so that one member's row is quick too."""
        if not isinstance(vectors, np.ndarray):
            return None
        sample = np.sort(dense(self.prepare(vectors[:: 1 + len(vectors) // _SAMPLED_FOR_CENTER])), axis=0)
        count, dim = len(vectors), sample.shape[1]  # preparing may add a dimension
        median, right = sample[len(sample) // 2].copy(), np.empty((dim + 2, count), np.float32)
        for run in tiles(count, 4 * dim):
            part, normalize = self.nearly_prepared(vectors[run])
            right[:, run] = _right_factor(part, normalize, median, 0.0)[0].T

        def upper_bounds(members: Ints, run: slice) -> Float32s:
            """Each column's square includes its own share of the rounding error, so it serves as a left factor too."""
            own = right[:, members].T
            left = np.column_stack([-2 * own[:, :dim], own[:, dim + 1], own[:, dim]])
            with np.errstate(invalid="ignore"):
                return self.upper_bounds(left @ right[:, run])

        return upper_bounds

    def _nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        approximation = self.approximation(centers)
        if is_sparse(points) or not isinstance(approximation, _ProductApproximation):
            return super()._nearest(centers, points)
        squares, error_bounds = approximation.squares(points, normalize=False)
        (owners, least), exact = clearly_nearest(squares, error_bounds), np.full(len(points), np.inf)
        _settle_nearest(dense(centers), dense(points), squares, least + error_bounds, owners, exact)
        return owners, self.from_squared_chords(exact)


@dataclass(frozen=True)
class _ProductApproximation(ApproximateDistance):
    """Estimates squared chords by one matrix product: (-2a, 1, |a|^2) . (b, |b|^2, 1) = |a - b|^2."""

    distance: Chordal

    def estimate(self, vectors: Vectors) -> tuple[Float32s, Float32s]:
        return self.squares(*self.distance.nearly_prepared(dense(vectors)))

    def upper_bounds(self, estimates: Float32s) -> Float32s:
        return self.distance.upper_bounds(estimates)

    def squares(self, vectors: Vectors, normalize: bool) -> tuple[Float32s, Float32s]:
        centroid, left, widest = self._factors
        right, error_bounds = _right_factor(vectors, normalize, centroid, widest)
        with np.errstate(invalid="ignore"):
            return left @ right.T, error_bounds

    @cached_property
    def _factors(self) -> tuple[Floats, Float32s, float]:
        centroid = dense(self.landmarks).mean(axis=0)
        centered = self.landmarks - centroid
        norms = np.einsum("ij,ij->i", centered, centered)
        return centroid, np.column_stack([-2 * centered, np.ones(len(norms)), norms]).astype(np.float32), norms.max()


def _right_factor(vectors: Vectors, normalize: bool, centroid: Floats, widest: float) -> tuple[Float32s, Float32s]:
    """The rows (b, |b|^2, 1) and their error bounds. `widest` is the greatest |a|^2 that they will meet."""
    count, dim = vectors.shape
    factor, error_bounds = np.empty((count, dim + 2), np.float32), np.empty(count, np.float32)
    _fill_factor(read_only(dense(vectors)), normalize, centroid, widest, np.empty(count), factor, error_bounds)
    return factor, error_bounds


@summing_kernel
def _fill_factor(
    vectors: Dense,
    normalize: bool,
    centroid: Floats,
    widest: float,
    scales: Floats,
    factor: Float32s,
    error_bounds: Float32s,
) -> None:
    """Rounding costs at most (dim + 8) * 2^-23 of |a|^2 + |b|^2. That much is added, so no square is too small."""
    count, dim = vectors.shape
    for i in range(count):
        square = 0.0 if normalize else 1.0
        for c in range(dim if normalize else 0):
            square += np.float64(vectors[i, c]) ** 2
        scales[i] = square
    for i in range(count):  # in a loop of their own, so that the roots and divisions run in SIMD lanes
        scales[i] = 1 / np.sqrt(scales[i])
    for i in range(count):
        scale, norm = scales[i], 0.0
        for c in range(dim):
            value = vectors[i, c] * scale - centroid[c]
            factor[i, c] = value
            norm += value * value
        error = (dim + 8) * 2.0**-23 * (widest + norm) + 1e-28
        if not (norm < LARGEST_SQUARE and scale < 1e100):  # beyond float32: infinitely far, with an infinite error
            for c in range(dim):
                factor[i, c] = 0
            norm = error = np.inf
        factor[i, dim], factor[i, dim + 1], error_bounds[i] = norm + error, 1, 2 * error


@summing_kernel
def _settle_nearest(
    centers: Floats, points: Floats, squares: Float32s, limits: Float32s, owners: Ints, exact: Floats
) -> None:
    """Write each point's nearest center to `owners`, where that is still -1, and the squared chord to `exact`.

    A center whose estimate in `squares` exceeds the point's limit cannot be the nearest, and is not measured.
    """
    for j in range(len(points)):
        first, last = (owners[j], owners[j] + 1) if owners[j] >= 0 else (0, len(centers))
        owners[j] = first
        for i in range(first, last):
            if squares[i, j] <= limits[j]:
                total = 0.0
                for c in range(points.shape[1]):
                    total += (points[j, c] - centers[i, c]) ** 2
                if total < exact[j]:
                    owners[j], exact[j] = i, total
