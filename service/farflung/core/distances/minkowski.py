"""The Euclidean and Manhattan distances."""

import numpy as np

from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Dense, Floats, Vectors, is_sparse, mean_of
from farflung.core.distances.base import Distance
from farflung.core.distances.chordal import Chordal, Float32s
from farflung.core.distances.differences import summed_differences


class Euclidean(Chordal):
    name = "euclidean"

    def centroid(self, prepared: Vectors) -> Dense | None:
        return mean_of(prepared)

    def has_ball(self, vectors: Vectors) -> bool:
        return not is_sparse(vectors) and len(vectors) > 0

    def from_squared_chords(self, squares: Floats) -> Floats:
        np.sqrt(squares, out=squares)
        return squares

    def upper_bounds(self, squares: Float32s) -> Float32s:
        _root_bounds(squares.reshape(-1))
        return squares


class Manhattan(Distance):
    name = "manhattan"
    norm = 1
    negative_type = True

    def centroid(self, prepared: Vectors) -> Dense | None:
        return mean_of(prepared)

    def between(self, few: Vectors, many: Vectors) -> Floats:
        return summed_differences(few, many, squared=False)


@in_place_kernel
def _root_bounds(squares: Float32s) -> None:
    for place in range(len(squares)):
        squares[place] = np.sqrt(squares[place]) * np.float32(1 + 1e-6)
