"""A ball around every point of a Euclidean stream.

Clusters' radii add up at each merge, and in high dimension soon say little. One fixed ball does not drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from farflung.core.data.arrays import Floats, Vectors, dense, mean_of
from farflung.core.distances.minkowski import Euclidean


@dataclass(frozen=True, eq=False)
class Ball:
    center: Floats
    radius: float

    @classmethod
    def around(cls, prepared: Vectors) -> "Ball":
        mean = mean_of(prepared)
        return cls(np.zeros(prepared.shape[1]) if mean is None else mean[0], 0.0).widened_for(prepared)

    @classmethod
    def around_all(cls, balls: Sequence["Ball | None"]) -> "Ball | None":
        """None if any is unknown."""
        known = [ball for ball in balls if ball]
        if not known or len(known) < len(balls):
            return None
        centers = np.array([ball.center for ball in known])
        center = centers.mean(axis=0)
        return cls(center, float((Euclidean().between(center[None], centers)[0] + [b.radius for b in known]).max()))

    def widened_for(self, prepared: Vectors) -> "Ball":
        return Ball(self.center, float(Euclidean().between(self.center[None], prepared).max(initial=self.radius)))

    def covering(self, vectors: Vectors, upper_bounds: Floats) -> "Ball":
        """As `widened_for`, measuring only the vectors whose upper bound on the distance to the center is too large."""
        doubtful = np.flatnonzero(upper_bounds > self.radius)
        return self.widened_for(dense(vectors[doubtful]).astype(np.float64)) if len(doubtful) else self

    def sum_bound(self, k: int) -> float:
        """A bound on `sum`: the squared distances of k points add up to at most (k * radius)^2; then Cauchy-Schwarz."""
        return k * self.radius * float(np.sqrt(k * (k - 1) / 2))
