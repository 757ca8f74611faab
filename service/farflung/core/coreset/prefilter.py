"""The prefilter: one approximate matrix product, which shows that nearly every new point changes nothing but a count.

It goes on from block to block until a point may become a center or overfill a pool, so a steady stream is taken many
blocks at a time. Where it stops changes only the speed: whatever it leaves in doubt is measured exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Floats, Ints, Vectors, rows_of, stack
from farflung.core.data.points import Points
from farflung.core.distances.approximate import clearly_nearest, summing_margin, tiles
from farflung.core.objectives import SURROGATES
from farflung.core.space.ball import Ball


@dataclass(frozen=True)
class Prefiltered:
    length: int
    """How many points it covers: whole blocks, or all."""
    owners: Ints
    """Each point's nearest center, or -1 if in doubt."""
    gaps: Floats
    """Upper bounds on the distance to that center."""
    entrants: Sequence[Ints]
    """For each pool, the rows that might enter it."""
    from_ball: Floats
    """Upper bounds on the distance to the center of the summary's ball."""


def prefilter(
    settings: CoresetSettings, clustering: Clustering, pools: Sequence[Pool], ball: Ball | None, points: Points
) -> Prefiltered:
    bounds, reach = _UpperBounds(settings, clustering, pools, ball, points.vectors), settings.reach(clustering.scale)
    entrants = [np.empty(0, np.int64) for _ in pools]
    thresholds, rooms = [pool.threshold(settings) for pool in pools], [pool.room(settings) for pool in pools]
    stop, must_stop = 0, False
    while stop < len(points) and not must_stop:
        start, stop = stop, min(stop + settings.block_size, len(points))
        bounds.fill(start, stop)
        must_stop = bounds.gaps[start:stop].max() > reach  # a point may become a center
        if not settings.contenders:
            continue
        for at, scores in enumerate(bounds.scores):
            rows = np.concatenate([entrants[at], start + (scores[start:stop] > thresholds[at]).nonzero()[0]])
            if len(rows) > rooms[at] >= 0:
                rows = rows[pools[at].passing(settings, points, rows, scores[rows])]
            entrants[at], must_stop = rows, must_stop or len(rows) > rooms[at]  # the pool may overflow
    return Prefiltered(stop, bounds.owners[:stop], bounds.gaps[:stop], entrants, bounds.from_ball[:stop])


class _UpperBounds:
    """Bounds each point's distances to all landmarks at once: the centers, each pool's, and the ball's center.

    Where there is no landmark to measure from, the bound is infinite.
    """

    def __init__(
        self,
        settings: CoresetSettings,
        clustering: Clustering,
        pools: Sequence[Pool],
        ball: Ball | None,
        vectors: Vectors,
    ) -> None:
        groups = [
            clustering.centers.vectors[: 0 if settings.epsilon else None],  # with epsilon, there are too many
            *(pool.landmarks for pool in pools),
            np.empty((0, 0)) if ball is None else ball.center[None],
        ]
        distance, landmarks = settings.problem.distance, [group for group in groups if group.shape[0]]
        self._approximation = distance.approximation(distance.prepare(stack(landmarks))) if landmarks else None
        self._sizes, self._pools, self._vectors = [group.shape[0] for group in groups], pools, vectors
        self.owners, self._upper_bounds = (
            np.empty(vectors.shape[0], np.int64),
            np.empty((len(groups), vectors.shape[0])),
        )
        self.gaps, *self.scores, self.from_ball = self._upper_bounds

    def fill(self, start: int, stop: int) -> None:
        self.owners[start:stop], self._upper_bounds[:, start:stop] = -1, np.inf
        for tile in tiles(stop, sum(self._sizes), start):
            self._fill_tile(tile)

    def _fill_tile(self, tile: slice) -> None:
        if self._approximation is None:
            return
        (estimates, error_bounds), (centers, *of_pools, ball) = (
            self._approximation.estimate(rows_of(self._vectors, tile)),
            self._sizes,
        )
        if centers:  # only the least estimate needs to become a distance
            self.owners[tile], estimates[centers - 1] = clearly_nearest(estimates[:centers], error_bounds)
        lengths = self._approximation.upper_bounds(estimates[max(0, centers - 1) :])
        if centers:
            self.gaps[tile], lengths = lengths[0], lengths[1:]
        for surrogate, pool, count, scores in zip(SURROGATES, self._pools, of_pools, self.scores, strict=True):
            if count:
                scores[tile], lengths = pool.score(surrogate, lengths[:count]) * summing_margin(count), lengths[count:]
        if ball:
            self.from_ball[tile] = lengths[0]
