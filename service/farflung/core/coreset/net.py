"""A net: an evenly spread sample of the stream, with balls around its points that cover all the others.

In low dimension it takes the place of the contenders for `min`. Contenders suit one answer, but there the best answer
changes altogether whenever the stream reaches new ground, and can be found again only from points that lie everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Floats, Ints, Mask, descending
from farflung.core.data.points import Points, shared_ids
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import is_low_dimensional, pick_net
from farflung.core.space.nearest import nearest
from farflung.core.space.traversal import traverse

NOT_IN_LAST_LAYER = -1.0  # no gap is negative


@dataclass(frozen=True, eq=False)
class Net:
    candidates: Candidates
    radii: Floats
    """Every point that was absorbed lies in one of the balls of these radii."""
    last_layer: Floats
    """For the points of the last layer that `pick_net` took under quotas, their gaps then. Else NOT_IN_LAST_LAYER."""
    separation: float | None = None
    """A point farther than this from the net joins it. Until the net is first thinned it is None, and all join."""

    @classmethod
    def of(cls, problem: Problem, points: Points, radii: Floats | None = None) -> Self:
        radii = np.zeros(len(points)) if radii is None else radii
        return cls(Candidates(problem, points), radii, np.full(len(points), NOT_IN_LAST_LAYER))

    @classmethod
    def covering(cls, problem: Problem, held: Points, clustering: Clustering) -> Self | None:
        """A first net for a summary: the points held, with balls wide enough to cover the points already dropped."""
        net, lossy = cls.of(problem, held), np.flatnonzero(clustering.dropped)
        if not len(lossy):
            return net
        if not len(held):
            return None
        new_owners, gaps = problem.distance.nearest(
            net.candidates.prepared, problem.distance.prepare(clustering.centers.vectors[lossy])
        )
        return net._widened(new_owners, gaps + clustering.radii[lossy])

    @classmethod
    def union(cls, problem: Problem, nets: Sequence[Self]) -> Self:
        return cls.of(problem, Points.concat(net.points for net in nets), np.concatenate([net.radii for net in nets]))

    @property
    def points(self) -> Points:
        return self.candidates.points

    @property
    def is_low_dimensional(self) -> bool:
        return is_low_dimensional(self.candidates, also_finer=True)

    def is_of_no_use(self, settings: CoresetSettings, clustering: Clustering) -> bool:
        """Whether it would have to be thinned, in a dimension so high that a pool serves better."""
        return self.is_too_large(settings, clustering) and not self.is_low_dimensional

    def with_points(self, points: Points) -> Self:
        return replace(self, candidates=Candidates(self.candidates.problem, points))

    def absorb(self, block: Points) -> Self:
        """Each point joins the net, or the ball of its nearest."""
        if self.separation is None:
            return self._joined_by(block.take(np.arange(len(block))))
        arrivals, floor = Candidates(self.candidates.problem, block), self._least_gap_admitted()
        owners, gaps = nearest(
            self.candidates, arrivals, low_dimensional=True, near_enough=np.minimum(self.radii, floor)
        )
        rows = np.flatnonzero(gaps > floor)
        rows = rows[self._admits(block, rows, gaps[rows])]
        # Farthest first, since those that are far from the net may still be near each other.
        traversal = traverse(arrivals.take(rows), len(rows), gaps[rows], low_dimensional=True)
        picks, their_gaps = traversal.pick_freely(len(rows), floor)
        if not len(rows := rows[picks][self._admits(block, rows[picks], their_gaps)]):
            return self._widened(owners, gaps)
        new_owners, to_new = self.candidates.distance.nearest(arrivals.prepared[rows], arrivals.prepared)
        owners = np.where(to_new < gaps, len(self.points) + new_owners, owners)
        return self._joined_by(block.take(rows))._widened(owners, np.minimum(gaps, to_new))

    def is_too_large(self, settings: CoresetSettings, clustering: Clustering) -> bool:
        return len(self.points) > self._limit(settings, clustering)

    def shrunk(self, settings: CoresetSettings, clustering: Clustering) -> tuple[Self, Clustering]:
        """Shrink the net to its limit: make its points the delegates, so they are held once, and thin it by thirds."""
        net, clustering = self, clustering.preferring(settings, self.points)
        while net.is_too_large(settings, clustering):
            net = net._thinned(net._limit(settings, clustering) * 2 // 3)
            clustering = clustering.preferring(settings, net.points)
        return net, clustering

    def without(self, rows: Ints) -> Self | None:
        """Without these rows, or None if they are all. In turn, each one's ball joins that of the nearest left."""
        if len(rows) == len(self.points):
            return None
        radii, gone = self.radii.copy(), np.zeros(len(self.points), bool)
        for row in rows.tolist():
            gone[row] = True
            gaps = np.where(gone, np.inf, self.candidates.between(np.array([row]))[0])
            new_owner = gaps.argmin()
            radii[new_owner] = max(radii[new_owner], gaps[new_owner] + radii[row])
        left = np.flatnonzero(~gone)
        return replace(self, candidates=self.candidates.take(left), radii=radii[left], last_layer=self.last_layer[left])

    def _limit(self, settings: CoresetSettings, clustering: Clustering) -> int:
        (in_net,) = shared_ids([clustering.delegates], self.points.ids)
        return settings.net_limit(0 if settings.epsilon else int(np.count_nonzero(~in_net)))

    def _thinned(self, size: int) -> Self:
        traversal = traverse(self.candidates, size, low_dimensional=True)
        kept, last_layer = pick_net(self.candidates, size, traversal), np.full(len(self.points), NOT_IN_LAST_LAYER)
        last_layer[kept.last_layer] = kept.last_layer_gaps
        new_owners, gaps = traversal.nearest_picks(kept.rows)
        net = type(self)(
            self.candidates.take(kept.rows), np.zeros(len(kept.rows)), last_layer[kept.rows], kept.separation
        )
        return net._widened(new_owners, gaps + self.radii)

    def _least_gap_admitted(self) -> float:
        """The gap that a new point must exceed, whatever its category. 0 if the last layer is short of k points."""
        last_layer, separation = self.last_layer[self.last_layer != NOT_IN_LAST_LAYER], self.separation or 0.0
        if not self.candidates.problem.matroid.has_quotas:
            return separation
        return min(separation, float(last_layer.min())) if len(last_layer) == self.candidates.problem.k else 0.0

    def _admits(self, points: Points, rows: Ints, gaps: Floats) -> Mask:
        """Which of these rows, with these gaps, the last thinning would have kept: freely, or in its last layer."""
        problem, admitted = self.candidates.problem, gaps > (self.separation or 0.0)
        if self.candidates.problem.matroid.has_quotas and not admitted.all():
            last_layer, relevant = (
                np.flatnonzero(self.last_layer != NOT_IN_LAST_LAYER),
                problem.matroid.relevant_columns,
            )
            last_layer = last_layer[descending(self.last_layer[last_layer])]
            members, newcomers = relevant(self.points).take(last_layer), relevant(points).take(rows)
            admitted |= problem.greedy_would_take(members, self.last_layer[last_layer], newcomers, gaps)
        return admitted

    def _joined_by(self, points: Points) -> Self:
        return replace(
            self.with_points(Points.concat([self.points, points])),
            radii=np.append(self.radii, np.zeros(len(points))),
            last_layer=np.append(self.last_layer, np.full(len(points), NOT_IN_LAST_LAYER)),
        )

    def _widened(self, owners: Ints, reaches: Floats) -> Self:
        radii = self.radii.copy()
        np.maximum.at(radii, owners, reaches)
        return replace(self, radii=radii)
