"""Distances that grow with the straight line between prepared vectors, and so can be screened by a matrix product.

The product runs in float32 on centered data, with a bound on its error. It only rules out: whatever it leaves
possible is measured again in float64.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Floats, Ints, Vectors, is_sparse
from farflung.core.compiled import kernel, summing_kernel
from farflung.core.distances.base import Distance
from farflung.core.distances.differences import summed_differences

Singles = NDArray[np.float32]


class Chordal(Distance):
    @abstractmethod
    def from_squared_chords(self, squares: NDArray[Any]) -> NDArray[Any]:
        """The distances for these squared straight-line lengths, in their dtype. May overwrite them."""

    def between(self, few: Vectors, many: Vectors) -> Floats:
        return self.from_squared_chords(summed_differences(few, many, squared=True))

    def ceilings(self, few: Vectors, many: Vectors) -> Floats:
        if is_sparse(few) or is_sparse(many):
            return self.between(few, many)
        squares, _ = _overstated_squares(few, many)
        ceilings: Floats = np.multiply(self.from_squared_chords(squares), 1 + 1e-5, dtype=np.float64)
        return ceilings

    def _nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        if is_sparse(centers) or is_sparse(points):
            return super()._nearest(centers, points)
        owners, squares = _settle_nearest(centers, points, *_overstated_squares(centers, points))
        return owners, self.from_squared_chords(squares)


def _overstated_squares(few: Floats, many: Floats) -> tuple[Singles, Singles]:
    """Squared chords that are never too small, and for each of `many`, by how much at most they are too large."""
    middle = few.mean(axis=0)
    (left, left_norms), (right, right_norms) = _centered(few, middle), _centered(many, middle)
    with np.errstate(all="ignore"):  # beyond float32's range the screen passes everything
        products = left @ right.T
    return products, _products_to_squares(products, left_norms, right_norms, few.shape[1])


@summing_kernel
def _centered(vectors: Floats, middle: Floats) -> tuple[Singles, Singles]:
    shifted, norms = np.empty(vectors.shape, np.float32), np.empty(len(vectors), np.float32)
    for i in range(len(vectors)):
        norm = np.float32(0)
        for c in range(vectors.shape[1]):
            value = np.float32(vectors[i, c] - middle[c])
            shifted[i, c] = value
            norm += value * value
        norms[i] = norm
    return shifted, norms


@kernel
def _products_to_squares(products: Singles, left_norms: Singles, right_norms: Singles, dim: int) -> Singles:
    """|a - b|^2 = |a|^2 + |b|^2 - 2ab, in place. Rounding costs at most (dim + 8) * 2^-23 of the first two terms."""
    share, widest = np.float32((dim + 8) * 2.0**-23), np.float32(0)
    for norm in left_norms:
        widest = max(widest, norm)
    slack, padded = np.empty_like(right_norms), np.empty_like(right_norms)
    for j in range(len(slack)):
        error = share * (widest + right_norms[j]) + np.float32(1e-30)
        slack[j], padded[j] = error + error, right_norms[j] + error
    for i in range(products.shape[0]):
        for j in range(products.shape[1]):
            square = left_norms[i] + padded[j] - np.float32(2) * products[i, j]
            products[i, j] = square if square >= 0 else np.float32(np.inf)  # NaN, after an overflow
    return slack


@summing_kernel
def _settle_nearest(centers: Floats, points: Floats, squares: Singles, slack: Singles) -> tuple[Ints, Floats]:
    count = len(points)
    least, runner_up = np.full(count, np.inf, np.float32), np.full(count, np.inf, np.float32)
    likely = np.zeros(count, np.int32)
    for i in range(len(centers)):
        for j in range(count):
            square, lowest = squares[i, j], least[j]
            runner_up[j] = min(runner_up[j], max(square, lowest))
            likely[j] = np.int32(i) if square < lowest else likely[j]
            least[j] = min(square, lowest)

    owners, exact = np.zeros(count, np.int64), np.full(count, np.inf)
    for j in range(count):
        limit = least[j] + slack[j]
        first, last = (likely[j], likely[j] + 1) if runner_up[j] > limit else (0, len(centers))
        for i in range(first, last):
            if squares[i, j] <= limit:
                total = 0.0
                for c in range(points.shape[1]):
                    total += (points[j, c] - centers[i, c]) ** 2
                if total < exact[j]:
                    owners[j], exact[j] = i, total
    return owners, exact
