"""What every distance offers."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from farflung.core.arrays import Floats, Ints, Vectors, is_sparse, slices
from farflung.core.distances.differences import summed_magnitudes
from farflung.core.distances.lens import Lens
from farflung.core.errors import InputError

_LARGEST_SIZE = 1e100  # squares and their sums stay finite


class Distance(ABC):
    """`between`, `nearest` and `lens` take vectors that went through `prepare`.

    `between` is exact to float64 and gives a pair the same value wherever it stands in a batch. Every decision rests
    on it, which is what makes a summary independent of BLAS, threads and the cut of its input.
    """

    name: ClassVar[str]
    dim: ClassVar[int | None] = None
    """The only dimension that it takes, if there is one."""
    negative_type: ClassVar[bool] = True
    """Known to be a metric of negative type. Upper bounds are given only then."""
    largest: ClassVar[float] = math.inf
    spherical: ClassVar[bool] = False
    """Proportional to the angle between two directions."""
    norm: ClassVar[int | None] = None
    """1 or 2 if it rises with that norm of the straight line between prepared vectors."""
    needs_direction: ClassVar[bool] = False
    streams: ClassVar[bool] = True
    """A point means something without the batch that it came in."""

    def adopt(self, vectors: Vectors) -> Vectors:
        """The user's matrix in the form in which points carry it."""
        return vectors

    def has_ball(self, vectors: Vectors) -> bool:
        """Whether a Euclidean ball around these vectors bounds their distances."""
        return False

    def middle(self, space: Vectors) -> Vectors | None:
        """One vector, not prepared, from which the outlying of these prepared ones are far. None if there is none."""
        return None

    def check_dim(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise InputError(f"{self.name} takes vectors of {self.dim} numbers, not {dim}.")

    def faults(self, vectors: Vectors) -> dict[int, str]:
        """Why each row that this distance cannot measure is so."""
        sizes = summed_magnitudes(vectors)
        reason = "the vector holds NaN, infinity or numbers that add up to over 1e100. Give finite numbers."
        faults = dict.fromkeys(np.flatnonzero(~(sizes <= _LARGEST_SIZE)).tolist(), reason)
        if self.needs_direction:
            reason = (
                f"the vector is zero, so it has no direction. Leave it out, or use another metric than {self.name}."
            )
            faults |= dict.fromkeys(np.flatnonzero(sizes == 0).tolist(), reason)
        return faults

    def prepare(self, vectors: Vectors) -> Vectors:
        if is_sparse(vectors):
            return vectors.astype(np.float64, copy=False)
        return np.require(vectors, np.float64, ["C", "W"])

    @abstractmethod
    def between(self, few: Vectors, many: Vectors) -> Floats:
        """All distances, with one row for each of `few`. Either side may be the longer; this order is faster."""

    def to_straight(self, distances: Floats) -> Floats:
        """The lengths, by `norm`, of the lines that span these distances. Infinities stay as they are."""
        return distances

    def from_straight(self, lengths: Floats) -> Floats:
        return lengths

    def lens(self, landmarks: Vectors) -> Lens:
        return Lens(self, landmarks)

    def nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        """For each point, the first of its nearest centers and the distance to it."""
        count = points.shape[0]
        owners, gaps = np.empty(count, np.int64), np.empty(count)
        for run in slices(count, centers.shape[0]):
            owners[run], gaps[run] = self._nearest(centers, points[run])
        return owners, gaps

    def _nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        distances = self.between(centers, points)
        return distances.argmin(axis=0), distances.min(axis=0)
