"""A query's conditions as rows and numbers, and the candidates as they look under those conditions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core.data.arrays import (
    Floats,
    Ints,
    Mask,
    Vectors,
    descending,
    slices,
)
from farflung.core.distances.approximate import Estimates
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, restricted
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates, Gain
from farflung.core.space import Space
from farflung.core.space.ball_tree import BallTree
from farflung.core.space.nearest import nearest


@dataclass(eq=False)
class SteeredCandidates(Candidates):
    """The candidates as one query sees them, so that every search works on them unchanged.

    `avoid` and `relevance` adjust the distances; `include` and `min_distance` restrict the independent sets.
    """

    source: Candidates
    """The same points, with their own distances."""
    is_included: Mask
    clearances: Floats
    """Each point's distance to the nearest avoided vector, which caps all its other distances."""
    bonuses: Floats
    """Each point's weighted score. A pair's distance gains the mean of its two."""
    weight: float
    """The factor on each distance, before the bonuses are added."""
    size: int
    """The most members."""
    gap: float = 0.0
    """Two points closer than this, by their unadjusted distance, cannot both be members."""
    included_apart: float | None = None
    """If set, it replaces the distance between any two included points."""

    def __post_init__(self) -> None:
        super().__init__(self.source.problem, self.source.points)
        self.prepared = self.source.prepared

    def take(self, rows: Ints) -> Self:
        columns = {name: getattr(self, name)[rows] for name in ("is_included", "clearances", "bonuses")}
        return replace(self, source=self.source.take(rows), **columns)

    def unadjusted(self) -> Self:
        return replace(self, clearances=np.full(len(self), np.inf), bonuses=np.zeros(len(self)), weight=1.0)

    def for_bottleneck(self) -> Self:
        """For `min`: hide the distances among included points. As the closest pair, they would decide every value."""
        included = self.included
        return (
            replace(self, included_apart=2 * float(self.between(included).max(initial=0)))
            if len(included) > 1
            else self
        )

    @cached_property
    def best_singly(self) -> Ints:
        """The feasible set of the points that are best on their own."""
        clear = np.where(self.clearances < np.inf, self.clearances, 0)
        with self.independent_set() as chosen:
            return greedy(chosen, descending(self.weight * clear + self.bonuses))

    @contextmanager
    def independent_set(self) -> Iterator[IndependentSet]:
        conflicts = np.nonzero(self.plain.matrix < self.gap) if self.gap else None
        with super().independent_set() as chosen:
            yield restricted(chosen, self.included, self.size, conflicts)

    @cached_property
    def matrix(self) -> Floats:
        rows = np.arange(len(self))
        return self._adjusted(self.plain.matrix, rows, rows)

    def _measure_between(self, members: Ints, rows: Ints | slice | None) -> Floats:
        others = np.arange(len(self))[slice(None) if rows is None else rows]
        return self._adjusted(self.plain.between(members, rows), members, others)

    def _measure_among(self, members: Ints) -> Floats:
        return self._adjusted(self.plain.among(members), members, members)

    def bounds_between(self, members: Ints, run: slice) -> Estimates:
        bounds = self.plain.bounds_between(members, run).astype(np.float64)
        return self._adjusted(bounds, members, np.arange(*run.indices(len(self))))

    def has_quick_bounds(self, members: float) -> bool:
        return self.weight > 0 and super().has_quick_bounds(members)  # 0 times an infinite bound is NaN

    def gaps_to(self, members: Ints, rows: Ints | None = None) -> Floats:
        if not self.is_adjusted:
            return super().gaps_to(members, rows)
        others = np.arange(len(self)) if rows is None else rows
        return np.concatenate(
            [self.between(members, others[run]).min(axis=0) for run in slices(len(others), len(members))]
        )

    @cached_property
    def included(self) -> Ints:
        return np.flatnonzero(self.is_included)

    @cached_property
    def first_members(self) -> Ints:
        return self.best_singly[:1] if self.is_adjusted and not self.is_included.any() else self.included

    @cached_property
    def is_adjusted(self) -> bool:
        return bool(self.gap or self.weight != 1 or self.bonuses.any() or (self.clearances < np.inf).any())

    @cached_property
    def tree(self) -> BallTree | None:
        return None if self.is_adjusted else self.plain.tree

    def gain_upper_bounds(self, gain: Gain, members: Ints) -> Floats:
        return self.estimated_gain(gain, members) if self.gap else super().gain_upper_bounds(gain, members)

    def _estimated_gain(self, gain: Gain, members: Ints, rows: Ints | slice) -> Floats:
        estimated_gain = super()._estimated_gain(gain, members, rows)
        if self.gap:
            estimated_gain[(self.plain.between(members, rows) < self.gap).sum(axis=0) > 1] = (
                0  # they conflict with two members
            )
        return estimated_gain

    @property
    def plain(self) -> Candidates:
        return self.source

    def _adjusted(self, distances: Floats, rows: Ints, columns: Ints) -> Floats:
        if (self.clearances < np.inf).any():
            distances = np.minimum(distances, np.minimum.outer(self.clearances[rows], self.clearances[columns]))
        adjusted: Floats = np.add.outer(self.bonuses[rows] / 2, self.bonuses[columns] / 2)
        adjusted += self.weight * distances
        if self.included_apart is not None:
            adjusted[np.ix_(self.is_included[rows], self.is_included[columns])] = self.included_apart
        adjusted[np.equal.outer(rows, columns)] = 0
        return adjusted


@dataclass(frozen=True, eq=False)
class Conditions:
    """A query's conditions, for the rows of some candidates."""

    included: Ints
    """In the order in which they were named."""
    is_allowed: Mask
    avoided: Vectors | None = None
    min_distance: float = 0.0
    weight: float = 1.0
    """The factor on each distance, before the bonuses are added."""
    bonuses: Floats = field(default_factory=lambda: np.empty(0))
    """Each row's weighted score. Empty without `relevance`."""
    has_exclusions: bool = False
    """Whether any row is disallowed by name, and not only because a later row has its id."""

    def clearances(self, candidates: Candidates, workers: Workers) -> Floats:
        """Each row's distance to the nearest avoided vector. An included row need not keep any."""
        if self.avoided is None or not len(candidates):
            return np.full(len(candidates), np.inf)
        clearances = nearest(Space(candidates.distance, self.avoided), candidates, workers)[1]
        clearances[self.included] = np.inf
        return clearances

    def apply(self, candidates: Candidates, workers: Workers) -> tuple[SteeredCandidates, Ints]:
        """The candidates that they allow, and their rows."""
        problem, clearances = candidates.problem, self.clearances(candidates, workers)
        rows = np.flatnonzero(self.is_allowed & (clearances >= self.min_distance))
        allowed, bonuses = candidates.subset(rows), self.bonuses[rows] if len(self.bonuses) else np.zeros(len(rows))
        is_included = np.zeros(len(candidates), bool)
        is_included[self.included] = True
        columns = is_included[rows], clearances[rows], bonuses - bonuses.min(initial=0)  # no length is < 0
        return SteeredCandidates(allowed, *columns, self.weight, problem.k), rows
