"""An evenly spread sample of the stream, and balls around its points that cover all the others.

In low dimension it takes the place of the contenders for `min`. Those suit one answer, but there the best answer
changes altogether whenever the stream reaches new ground, and can be found again only from points that lie everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Mask, descending
from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.plan import Plan
from farflung.core.matroids import Uniform
from farflung.core.points import Points, shared_ids
from farflung.core.problem import Problem
from farflung.core.search.field import Field
from farflung.core.search.greedy import is_low_dimensional, spread
from farflung.core.search.traversal import Traversal

NOT_IN_GATE = -1.0


@dataclass(frozen=True, eq=False)
class Net:
    field: Field
    radii: Floats
    """Every point that was absorbed lies in one of the balls of these radii."""
    gate: Floats
    """Under quotas, `spread` thins it in layers. For the points of the last, the gaps with which they were picked.

    For all others, NOT_IN_GATE.
    """
    separation: float | None = None
    """A point farther than this from the net joins it. Until the net is first thinned it is None, and all join."""

    @classmethod
    def of(cls, problem: Problem, points: Points, radii: Floats | None = None) -> Self:
        radii = np.zeros(len(points)) if radii is None else radii
        return cls(Field(problem, points), radii, np.full(len(points), NOT_IN_GATE))

    @classmethod
    def covering(cls, problem: Problem, held: Points, clustering: Clustering) -> Self | None:
        """For a summary that has none: the points held, with balls that take in the clusters of those dropped."""
        net, lossy = cls.of(problem, held), np.flatnonzero(clustering.dropped)
        if not len(lossy):
            return net
        if not len(held):
            return None
        heirs, gaps = problem.distance.nearest(
            net.field.space, problem.distance.prepare(clustering.centers.vectors[lossy])
        )
        return net._widened(heirs, gaps + clustering.radii[lossy])

    @classmethod
    def union(cls, problem: Problem, nets: Sequence[Self]) -> Self:
        return cls.of(problem, Points.concat(net.points for net in nets), np.concatenate([net.radii for net in nets]))

    @property
    def points(self) -> Points:
        return self.field.points

    @property
    def is_low_dimensional(self) -> bool:
        return is_low_dimensional(self.field, also_finer=True)

    def with_points(self, points: Points) -> Self:
        return replace(self, field=Field(self.field.problem, points))

    def absorb(self, block: Points) -> Self:
        """Each point joins the net, or the ball of its nearest."""
        if self.separation is None:
            return self._joined_by(block.take(np.arange(len(block))))
        arrivals, floor = Field(self.field.problem, block), self._least_gap_admitted()
        owners, gaps = self.field.nearest(arrivals.space, np.minimum(self.radii, floor))
        rows = np.flatnonzero(gaps > floor)
        rows = rows[self._admits(block, rows, gaps[rows])]
        # Farthest first, since those that are far from the net may still be near each other.
        traversal = Traversal.of(arrivals.take(rows), len(rows), gaps[rows], low_dimensional=True)
        picks, their_gaps = traversal.pick_freely(len(rows), floor)
        if not len(rows := rows[picks][self._admits(block, rows[picks], their_gaps)]):
            return self._widened(owners, gaps)
        heirs, to_heirs = self.field.problem.distance.nearest(arrivals.space[rows], arrivals.space)
        owners = np.where(to_heirs < gaps, len(self.points) + heirs, owners)
        return self._joined_by(block.take(rows))._widened(owners, np.minimum(gaps, to_heirs))

    def is_crowded(self, plan: Plan, clustering: Clustering) -> bool:
        return len(self.points) > self._limit(plan, clustering)

    def within_room(self, plan: Plan, clustering: Clustering) -> tuple[Self, Clustering]:
        """Make its points the delegates, which frees their room. While that is not enough, thin it by a third."""
        net, clustering = self, clustering.preferring(plan, self.points)
        while net.is_crowded(plan, clustering):
            net = net._thinned(net._limit(plan, clustering) * 2 // 3)
            clustering = clustering.preferring(plan, net.points)
        return net, clustering

    def without(self, rows: Ints) -> Self | None:
        """Without these rows, each of which in turn hands its ball to the nearest point left. None if none is."""
        if len(rows) == len(self.points):
            return None
        radii, gone = self.radii.copy(), np.zeros(len(self.points), bool)
        for row in rows.tolist():
            gone[row] = True
            gaps = np.where(gone, np.inf, self.field.between(np.array([row]))[0])
            heir = gaps.argmin()
            radii[heir] = max(radii[heir], gaps[heir] + radii[row])
        left = np.flatnonzero(~gone)
        return replace(self, field=self.field.take(left), radii=radii[left], gate=self.gate[left])

    def _limit(self, plan: Plan, clustering: Clustering) -> int:
        (in_net,) = shared_ids([clustering.delegates], self.points.ids)
        return plan.net_limit(0 if plan.epsilon else int(np.count_nonzero(~in_net)))

    def _thinned(self, size: int) -> Self:
        traversal = Traversal.of(self.field, size, low_dimensional=True)
        kept, gate = spread(self.field, size, traversal), np.full(len(self.points), NOT_IN_GATE)
        gate[kept.last_layer] = kept.last_layer_gaps
        heirs, gaps = traversal.nearest_picks(kept.rows)
        net = type(self)(self.field.take(kept.rows), np.zeros(len(kept.rows)), gate[kept.rows], kept.separation)
        return net._widened(heirs, gaps + self.radii)

    @property
    def _has_quotas(self) -> bool:
        return not isinstance(self.field.problem.matroid, Uniform)

    def _least_gap_admitted(self) -> float:
        """Whatever the category. A last layer that is short of k may take any point that is no copy."""
        gate, separation = self.gate[self.gate != NOT_IN_GATE], self.separation or 0.0
        if not self._has_quotas:
            return separation
        return min(separation, float(gate.min())) if len(gate) == self.field.problem.k else 0.0

    def _admits(self, points: Points, rows: Ints, gaps: Floats) -> Mask:
        """Which of these rows, with these gaps, the last thinning would have kept: freely, or in its last layer."""
        problem, admitted = self.field.problem, gaps > (self.separation or 0.0)
        if self._has_quotas and not admitted.all():
            gate, seen_as = np.flatnonzero(self.gate != NOT_IN_GATE), problem.matroid.essentials
            gate = gate[descending(self.gate[gate])]
            holders, newcomers = seen_as(self.points).take(gate), seen_as(points).take(rows)
            admitted |= problem.would_enter(holders, self.gate[gate], newcomers, gaps)
        return admitted

    def _joined_by(self, points: Points) -> Self:
        return replace(
            self.with_points(Points.concat([self.points, points])),
            radii=np.append(self.radii, np.zeros(len(points))),
            gate=np.append(self.gate, np.full(len(points), NOT_IN_GATE)),
        )

    def _widened(self, owners: Ints, reaches: Floats) -> Self:
        radii = self.radii.copy()
        np.maximum.at(radii, owners, reaches)
        return replace(self, radii=radii)
