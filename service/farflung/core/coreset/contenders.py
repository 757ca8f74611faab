"""The best answer so far, and the points that came closest to entering it.

Delegates are arbitrary members of their clusters, which in high dimension is little better than a random sample.
Contenders are chosen for the objective. They carry no guarantee, and take none away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Mask, Vectors, descending
from farflung.core.coreset.plan import Plan
from farflung.core.objectives import Guide
from farflung.core.points import Points
from farflung.core.search.field import Field
from farflung.core.search.greedy import farthest_first
from farflung.core.search.local import best_of, improve

LEADER, GATE, INSIDE = range(3)
"""Leaders are the incumbent answer. The gate is the pool's last layer, which a newcomer must get past."""

_TURNOVER = 1.5
"""A pool is raced once so many times its size have come in."""
_MANY = 400
"""More leaders than this get no more search: their value hardly depends on it, while intake waits."""


@dataclass(frozen=True, eq=False)
class Pool:
    points: Points = field(default_factory=Points.empty)
    roles: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    """Each point's promise, measured against the leaders."""
    entered: int = 0
    """How many have come in since the last race."""
    middle: Vectors | None = None
    """One row: the mean of the stream, as of the last race, where the distance has a use for one."""

    @cached_property
    def is_void(self) -> bool:
        return not len(self.points) or self.scores[0] < 0

    @property
    def landmarks(self) -> Vectors:
        """What scores are measured against: the leaders, then the middle. No rows while the scores are void."""
        if self.is_void:
            return np.empty((0, 0))
        leaders = self.points.vectors[self.roles == LEADER]
        return leaders if self.middle is None else np.concatenate([leaders, self.middle])

    def score(self, guide: Guide, to_landmarks: Floats) -> Floats:
        """In high dimension, promise beside one set is much like luck. Lying far out serves beside any set."""
        if self.middle is None:
            return guide.promise(to_landmarks)
        scores = guide.promise(to_landmarks[:-1])
        scores += guide.outlying(len(to_landmarks) - 1) * to_landmarks[-1]
        return scores

    @property
    def leaders(self) -> Points:
        return self.points.where(self.roles == LEADER)

    def without(self, withdrawn: Mask) -> Self:
        """Without these points. Once a leader goes, the scores are void and the next block calls a new race."""
        if not withdrawn.any():
            return self
        scores = np.full(len(self.scores), -1.0) if (self.roles[withdrawn] == LEADER).any() else self.scores
        return replace(
            self, points=self.points.where(~withdrawn), roles=self.roles[~withdrawn], scores=scores[~withdrawn]
        )

    def bar(self, plan: Plan) -> float:
        """The promise that a newcomer must beat, whatever its category."""
        return float(self.scores[self._gate[-1]]) if len(self._gate) == plan.problem.k else -np.inf

    def room(self, plan: Plan) -> int:
        """How many can come in before anything else changes."""
        return -1 if self.is_void else plan.pool_limit - len(self.points)

    def absorb(self, plan: Plan, guide: Guide, points: Points, rows: Ints, delegates: Points) -> "Pool":
        """Let in those of these rows that get past the gate. No other row does.

        A crowded pool is trimmed, and now and then raced: in a steady stream, both ever more rarely.
        """
        if self.is_void:
            return race(plan, guide, delegates, [self.points, points], [self])
        if not len(rows):
            return self
        distance = plan.problem.distance
        scores = self.score(guide, distance.between(*map(distance.prepare, (self.landmarks, points.vectors[rows]))))
        passed = self.passing(plan, points, rows, scores)
        grown = Pool(
            Points.concat([self.points, points.take(rows[passed])]),
            np.append(self.roles, np.full(passed.sum(), INSIDE)),
            np.append(self.scores, scores[passed]),
            self.entered + int(passed.sum()),
            self.middle,
        )
        if len(grown.points) <= plan.pool_limit:
            return grown
        if grown.entered >= _TURNOVER * plan.contenders * plan.problem.k:
            return race(plan, guide, delegates, [grown.points], [self])
        leaders = np.flatnonzero(grown.roles == LEADER)
        return _layered(plan, Field(plan.problem, grown.points), grown.scores, leaders, grown)

    def passing(self, plan: Plan, points: Points, rows: Ints, scores: Floats) -> Mask:
        """Which of these rows a greedy choice of the last layer would take, each on its own."""
        gate, seen_as = self._gate, plan.problem.matroid.essentials
        holders, newcomers = seen_as(self.points).take(gate), seen_as(points).take(rows)
        return plan.problem.would_enter(holders, self.scores[gate], newcomers, scores)

    @cached_property
    def _gate(self) -> Ints:
        """Its rows, the best first."""
        rows = np.flatnonzero(self.roles == GATE)
        return rows[descending(self.scores[rows])]


def race(plan: Plan, guide: Guide, delegates: Points, entrants: Sequence[Points], pools: Sequence[Pool]) -> Pool:
    """Search them all, starting from the best leaders of `pools`; keep the winners and those nearest to them."""
    field = Field(plan.problem, Points.concat([delegates, *entrants]).latest())
    if not len(field):
        return Pool()
    begins = [rows for rows in field.rows_of([pool.leaders for pool in pools]) if len(rows)]
    if guide.is_local or not begins:  # once the stream has moved on, no few swaps mend an even spread
        begins.append(field.end)
    leaders = best_of(field, guide, (farthest_first(field, rows) for rows in begins))
    steps = guide.race_steps * min(len(leaders), _MANY, len(field) // 64 + 1)
    leaders = improve(field, guide, leaders, steps, [1, 2] if len(leaders) <= _MANY else [1])
    distance, scores = plan.problem.distance, field.promise(guide, leaders)
    middle = distance.middle(distance.prepare(delegates.vectors))  # they are the nearest thing to a fair sample
    if middle is not None:
        scores += guide.outlying(len(leaders)) * distance.between(distance.prepare(middle), field.space)[0]
    return _layered(plan, field, scores, leaders, Pool(middle=middle))


def _layered(plan: Plan, field: Field, scores: Floats, leaders: Ints, pool: Pool) -> Pool:
    others, layers = field.layers(scores, leaders, plan.contenders)
    rows = np.concatenate([leaders, others])
    roles = np.concatenate([np.full(len(leaders), LEADER), np.where(layers == plan.contenders - 1, GATE, INSIDE)])
    return replace(pool, points=field.points.take(rows), roles=roles, scores=scores[rows])
