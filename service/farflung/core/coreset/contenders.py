"""The best answer so far, and the points that came closest to entering it.

Delegates are arbitrary members of their clusters, which in high dimension is little better than a random sample.
Contenders are chosen for the objective. They carry no guarantee, and take none away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Mask, Vectors, descending
from farflung.core.coreset.plan import Plan
from farflung.core.matroids.greedy import fit_beside
from farflung.core.objectives import Guide
from farflung.core.points import Points
from farflung.core.search.field import Field
from farflung.core.search.local import best_of, farthest_first, improve

LEADER, GATE, INSIDE = range(3)
"""Leaders are the incumbent answer. The gate is the pool's last layer, which a newcomer must get past."""

_STEPS_PER_MEMBER = 100_000


@dataclass(frozen=True, eq=False)
class Pool:
    points: Points = field(default_factory=Points.empty)
    roles: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    """Each point's promise, measured against the leaders."""

    @property
    def leaders(self) -> Points:
        return self.points.where(self.roles == LEADER)

    def without(self, withdrawn: Mask) -> Self:
        """Without these points. Once a leader goes, the scores are void and the next block calls a new race."""
        if not withdrawn.any():
            return self
        scores = np.full(len(self.scores), -1.0) if (self.roles[withdrawn] == LEADER).any() else self.scores
        return type(self)(self.points.where(~withdrawn), self.roles[~withdrawn], scores[~withdrawn])

    def absorb(self, plan: Plan, guide: Guide, block: Points, space: Vectors, delegates: Points) -> "Pool":
        """Let in the points that get past the gate. Race only when they crowd the pool: ever more rarely."""
        if not len(self.points) or self.scores[0] < 0:
            return race(plan, guide, [delegates, self.points, block], [self])
        rows, scores = self._entrants(plan, guide, block, space)
        if not len(rows):
            return self
        points = Points.concat([self.points, block.take(rows)])
        if len(points) > plan.pool_limit:
            return race(plan, guide, [delegates, points], [self])
        return Pool(points, np.append(self.roles, np.full(len(rows), INSIDE)), np.append(self.scores, scores))

    def _entrants(self, plan: Plan, guide: Guide, block: Points, space: Vectors) -> tuple[Ints, Floats]:
        """The rows that a greedy choice of the last layer would take, each on its own, and their scores."""
        k, distance = plan.problem.k, plan.problem.distance
        leaders = distance.prepare(self.points.vectors[self.roles == LEADER])
        gate = np.flatnonzero(self.roles == GATE)
        bar = self.scores[gate].min() if len(gate) == k else -np.inf
        rows = np.flatnonzero(guide.promise(distance.ceilings(leaders, space)) > bar)
        if not len(rows):
            return rows, np.empty(0)
        scores = guide.promise(distance.between(leaders, space[rows]))
        with plan.problem.matroid.tracking(Points.concat([self.points.take(gate), block.take(rows)]), k) as chosen:
            passed = fit_beside(chosen, descending(np.append(self.scores[gate], scores)), len(gate))[len(gate) :]
        return rows[passed], scores[passed]


def race(plan: Plan, guide: Guide, entrants: Sequence[Points], pools: Sequence[Pool]) -> Pool:
    """Search the entrants, starting from the best leaders of `pools`; keep the winners and those nearest to them."""
    field = Field(plan.problem, Points.concat(entrants).latest())
    if not len(field):
        return Pool()
    starts = (farthest_first(field, field.rows_of(pool.leaders.keys())) for pool in pools)
    leaders = best_of(field, guide, starts)
    steps = _STEPS_PER_MEMBER * min(len(leaders), len(field) // 64 + 1)
    leaders = improve(field, guide, leaders, steps, [1, 2])
    scores = field.promise(guide, leaders)
    others, layers = field.layers(scores, leaders, plan.contenders)
    rows = np.concatenate([leaders, others])
    roles = np.concatenate([np.full(len(leaders), LEADER), np.where(layers == plan.contenders - 1, GATE, INSIDE)])
    return Pool(field.points.take(rows), roles, scores[rows])
