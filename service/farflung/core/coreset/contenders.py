"""Contenders: the best answer so far (the incumbent), and the points that came closest to entering it.

Delegates are arbitrary members of their clusters, which in high dimension is little better than a random sample.
Contenders are chosen for the objective. They carry no guarantee, and take none away.

Beside the incumbent, a pool holds layers: each is the best-scored feasible set of what the layers before it left. A
new point enters if the last layer would have taken it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core import thresholds
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import (
    Dense,
    Floats,
    Ints,
    Mask,
    Vectors,
    descending,
)
from farflung.core.data.points import Points, rows_with
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Surrogate
from farflung.core.search.greedy import farthest_first
from farflung.core.search.local import best_of, improve

INCUMBENT, LAST_LAYER, OTHER = range(3)  # a point's role in its pool; these numbers are stored
_STALE = -1.0  # in place of every score, once the incumbent that they were measured against has lost a point
_TURNOVER = 1.5  # a pool is reoptimized once so many times its size have entered, which keeps the cost per point even
_POINTS_PER_MEMBER_BUDGETED = 64  # a search gets steps for one member per so many candidates, up to k


@dataclass(frozen=True, eq=False)
class Pool:
    points: Points = field(default_factory=Points.empty)
    roles: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    """Each point's `score`, measured against the incumbent."""
    entered: int = 0
    """How many points have entered since the pool was last reoptimized."""
    centroid: Dense | None = None
    """One row: the mean of the stream when the pool was last reoptimized, if the distance has one."""

    @cached_property
    def is_stale(self) -> bool:
        return not len(self.points) or self.scores[0] == _STALE

    @cached_property
    def landmarks(self) -> Vectors:
        """What scores are measured against: the incumbent, then the centroid. No rows while the scores are stale."""
        if self.is_stale:
            return np.empty((0, 0))
        incumbent = self.points.vectors[self.roles == INCUMBENT]
        return incumbent if self.centroid is None else np.concatenate([incumbent, self.centroid])

    def score(self, surrogate: Surrogate, to_landmarks: Floats) -> Floats:
        """The estimated gain for the incumbent, plus a bonus for lying far out, which serves later incumbents too."""
        if self.centroid is None:
            return surrogate.estimated_gain(to_landmarks)
        scores = surrogate.estimated_gain(to_landmarks[:-1])
        scores += surrogate.centroid_weight(len(to_landmarks) - 1) * to_landmarks[-1]
        return scores

    @cached_property
    def incumbent(self) -> Points:
        return self.points.where(self.roles == INCUMBENT)

    def without(self, deleted: Mask) -> Self:
        """Without these points. If one is in the incumbent, the next `absorb` reoptimizes the pool."""
        if not deleted.any():
            return self
        scores = np.full(len(self.scores), _STALE) if (self.roles[deleted] == INCUMBENT).any() else self.scores
        return replace(self, points=self.points.where(~deleted), roles=self.roles[~deleted], scores=scores[~deleted])

    def threshold(self, settings: CoresetSettings) -> float:
        """The score that a new point must beat, whatever its category."""
        return float(self.scores[self._last_layer[-1]]) if len(self._last_layer) == settings.problem.k else -np.inf

    def room(self, settings: CoresetSettings) -> int:
        """How many points can enter before the pool is trimmed or reoptimized. -1 if it must be even if none does."""
        return -1 if self.is_stale else settings.pool_limit - len(self.points)

    def absorb(
        self, settings: CoresetSettings, surrogate: Surrogate, points: Points, rows: Ints, delegates: Points
    ) -> "Pool":
        """Add those of these rows that the last layer would take. The caller has ruled out all other rows.

        A pool that is too large is trimmed, and now and then reoptimized: in a steady stream, both ever more rarely.
        """
        if self.is_stale:
            return reoptimize(settings, surrogate, delegates, [self.points, points], [self])
        if not len(rows):
            return self
        distance = settings.problem.distance
        scores = self.score(surrogate, distance.between(*map(distance.prepare, (self.landmarks, points.vectors[rows]))))
        passed = self.passing(settings, points, rows, scores)
        grown = Pool(
            Points.concat([self.points, points.take(rows[passed])]),
            np.append(self.roles, np.full(passed.sum(), OTHER)),
            np.append(self.scores, scores[passed]),
            self.entered + int(passed.sum()),
            self.centroid,
        )
        if len(grown.points) <= settings.pool_limit:
            return grown
        if grown.entered >= _TURNOVER * settings.contenders * settings.problem.k:
            return reoptimize(settings, surrogate, delegates, [grown.points], [self])
        incumbent = np.flatnonzero(grown.roles == INCUMBENT)
        return _layered(settings, Candidates(settings.problem, grown.points), grown.scores, incumbent, grown)

    def passing(self, settings: CoresetSettings, points: Points, rows: Ints, scores: Floats) -> Mask:
        """Which of these rows a greedy choice of the last layer would take, each on its own."""
        last_layer, relevant = self._last_layer, settings.problem.matroid.relevant_columns
        members, newcomers = relevant(self.points).take(last_layer), relevant(points).take(rows)
        return settings.problem.greedy_would_take(members, self.scores[last_layer], newcomers, scores)

    @cached_property
    def _last_layer(self) -> Ints:
        """The rows of the last layer, the best first."""
        rows = np.flatnonzero(self.roles == LAST_LAYER)
        return rows[descending(self.scores[rows])]


def reoptimize(
    settings: CoresetSettings,
    surrogate: Surrogate,
    delegates: Points,
    entrants: Sequence[Points],
    pools: Sequence[Pool],
) -> Pool:
    """A new pool: search all these points, starting from the incumbents of `pools`, and layer the rest."""
    candidates = Candidates(settings.problem, Points.concat([delegates, *entrants]).latest())
    if not len(candidates):
        return Pool()
    begins = [rows for pool in pools if len(rows := rows_with(candidates.points, pool.incumbent.ids))]
    if surrogate.is_local or not begins:  # for `min`, a stream that has moved to a new region needs a fresh start
        begins.append(candidates.extreme)
    incumbent = best_of(candidates, surrogate, (farthest_first(candidates, rows) for rows in begins))
    steps = surrogate.reoptimize_steps * min(
        len(incumbent), thresholds.LARGE_K, len(candidates) // _POINTS_PER_MEMBER_BUDGETED + 1
    )
    incumbent = improve(
        candidates, surrogate, incumbent, steps, seeds=[1, 2] if len(incumbent) <= thresholds.LARGE_K else [1]
    )
    distance, scores = settings.problem.distance, candidates.estimated_gain(surrogate.estimated_gain, incumbent)
    centroid = distance.centroid_of(delegates.vectors)  # the delegates are the fairest sample of the stream
    if centroid is not None:
        scores += (
            surrogate.centroid_weight(len(incumbent))
            * distance.between(distance.prepare(centroid), candidates.prepared)[0]
        )
    return _layered(settings, candidates, scores, incumbent, Pool(centroid=centroid))


def _layered(settings: CoresetSettings, candidates: Candidates, scores: Floats, incumbent: Ints, pool: Pool) -> Pool:
    others, layers = candidates.layers(scores, incumbent, settings.contenders)
    rows = np.concatenate([incumbent, others])
    roles = np.concatenate(
        [np.full(len(incumbent), INCUMBENT), np.where(layers == settings.contenders - 1, LAST_LAYER, OTHER)]
    )
    return replace(pool, points=candidates.points.take(rows), roles=roles, scores=scores[rows])
