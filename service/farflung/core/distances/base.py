"""What every distance offers."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from farflung.core.data.arrays import (
    Dense,
    Floats,
    Ints,
    Vectors,
    dense_if_short,
    is_sparse,
    rows_of,
    slices,
    unpacked,
)
from farflung.core.data.bits import Bits, is_binary
from farflung.core.distances.approximate import ApproximateDistance, BoundsAmong
from farflung.core.distances.differences import summed_magnitudes
from farflung.core.errors import InputError

_LARGEST_SIZE = 1e100  # squares and their sums stay finite


class Distance(ABC):
    """A metric. `between`, `nearest` and `approximation` take vectors that went through `prepare`.

    `between` is exact to float64 and gives a pair the same value wherever it stands in a batch. Every decision rests
    on it, which makes a summary independent of BLAS, of threads, and of how its input was cut into batches.
    """

    name: ClassVar[str]
    dim: ClassVar[int | None] = None
    """The only dimension that it takes, if there is one."""
    negative_type: ClassVar[bool] = False
    """Set it only for a metric that is proven to be of negative type. Upper bounds rest on that, and need it."""
    largest: ClassVar[float] = math.inf
    spherical: ClassVar[bool] = False
    """Proportional to the angle between two directions."""
    norm: ClassVar[int | None] = None
    """1 or 2 if it rises with that norm of the straight line between prepared vectors."""
    needs_direction: ClassVar[bool] = False
    takes_bits: ClassVar[bool] = False
    calls_python: ClassVar[bool] = False
    """For each pair, which is so slow that methods with fewer distances are chosen."""
    needs_table: ClassVar[bool] = False
    """Its vectors are made from the columns of a table, and are no numbers that a user could give."""
    streams: ClassVar[bool] = True
    """False if a point's vector makes sense only within its batch, as a row of a precomputed matrix does."""

    def adopt(self, vectors: Vectors) -> Vectors:
        """The user's matrix in the form in which points carry it."""
        return vectors

    def compact(self, vectors: Vectors) -> Vectors:
        """The same vectors, as `Bits` if they can be and this distance measures those, and else not."""
        if self.takes_bits and isinstance(vectors, np.ndarray) and is_binary(vectors):
            return Bits.of_nonzero(vectors)
        return vectors if self.takes_bits else unpacked(vectors)

    def has_ball(self, vectors: Vectors) -> bool:
        """Whether a Euclidean ball around these vectors bounds their distances."""
        return False

    def centroid(self, prepared: Vectors) -> Dense | None:
        """The mean of these prepared vectors, as one unprepared row. None where a mean has no meaning."""
        return None

    def centroid_of(self, vectors: Vectors) -> Dense | None:
        """As `centroid`, for unprepared vectors. Sparse ones have none, even where they are measured as dense."""
        return None if is_sparse(vectors) else self.centroid(self.prepare(vectors))

    def rounding(self, vectors: Vectors) -> float:
        """By how much the rounding of these vectors' numbers may have shortened a distance along an axis."""
        if self.norm is None or self.spherical or not isinstance(vectors, np.ndarray) or not vectors.size:
            return 0.0
        return 2 * float(np.spacing(max(vectors.max(), -vectors.min())))

    def similarities(self, distances: Floats) -> Floats:
        """The scores of points that lie so far from a query's vector."""
        return 1 - distances

    def at_similarity(self, similarity: float) -> float | None:
        """The inverse of `similarities`. None unless the metric has a similarity that people know by a name."""
        return None

    def doubt_about(self, min_distance: float) -> str | None:
        """A remark, if this `min_distance` was probably meant in another unit."""
        return None

    def check_dim(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise InputError(f"{self.name} takes vectors of {self.dim} numbers, not {dim}.")

    def faults(self, vectors: Vectors) -> dict[int, str]:
        """By row, the reason for each vector that this distance cannot measure."""
        sizes = vectors.counts if isinstance(vectors, Bits) else summed_magnitudes(vectors)
        if sizes.max(initial=0) <= _LARGEST_SIZE and (not self.needs_direction or sizes.all()):
            return {}
        reason = "the vector holds NaN, infinity or numbers that add up to over 1e100. Give finite numbers."
        faults = dict.fromkeys(np.flatnonzero(~(sizes <= _LARGEST_SIZE)).tolist(), reason)
        if self.needs_direction:
            reason = (
                f"the vector is zero, so it has no direction. Leave it out, or use another metric than {self.name}."
            )
            faults |= dict.fromkeys(np.flatnonzero(sizes == 0).tolist(), reason)
        return faults

    def prepare(self, vectors: Vectors) -> Vectors:
        """The vectors in the form that is measured, such as float64 of length 1."""
        if is_sparse(vectors := dense_if_short(vectors)):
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

    def approximation(self, landmarks: Vectors) -> ApproximateDistance:
        return ApproximateDistance(landmarks, lambda vectors: self.between(landmarks, self.prepare(vectors)))

    def bounds_among(self, vectors: Vectors) -> BoundsAmong | None:
        """For unprepared vectors that are measured again and again. None if measuring them exactly is as quick."""
        return None

    def nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        """For each point, the first of its nearest centers and the distance to it."""
        count = points.shape[0]
        owners, gaps = np.empty(count, np.int64), np.empty(count)
        for run in slices(count, centers.shape[0]):
            owners[run], gaps[run] = self._nearest(centers, rows_of(points, run))
        return owners, gaps

    def _nearest(self, centers: Vectors, points: Vectors) -> tuple[Ints, Floats]:
        distances = self.between(centers, points)
        return distances.argmin(axis=0), distances.min(axis=0)
