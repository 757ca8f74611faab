"""A field as one request sees it. Every search works on it unchanged.

`avoid` and `relevance` bend its distances; `include` and `min_distance` narrow what its tracker lets in.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Mask, Vectors, descending, slices
from farflung.core.ball_tree import BallTree
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.tracker import Tracker, restricted
from farflung.core.objectives import Guide
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.core.search.field import Field


@dataclass(eq=False)
class SteeredField(Field):
    problem: Problem
    points: Points
    space: Vectors
    pinned: Mask
    clearances: Floats
    """No pair counts as farther apart than either of its points is from the nearest avoided vector."""
    bonuses: Floats
    """A pair gains the mean of its two."""
    weight: float
    """What is left of a distance beside the bonuses."""
    size: int
    """The most members."""
    gap: float = 0.0
    """Points closer than this, by their plain distance, shut each other out."""
    pins_apart: float | None = None
    """Stands in for the distance between two pins."""

    @classmethod
    def over(cls, field: Field, pinned: Mask, clearances: Floats, relevance: float) -> Self:
        problem, scores = field.problem, field.points.score_column()
        unit = problem.distance.largest if relevance and problem.distance.largest < np.inf else 1.0
        bonuses = relevance * (scores - scores.min(initial=0))  # shifted, as searches need lengths of 0 or more
        return cls(problem, field.points, field.space, pinned, clearances, bonuses, (1 - relevance) / unit, problem.k)

    def take(self, rows: Ints) -> Self:
        columns = {name: getattr(self, name)[rows] for name in ("space", "pinned", "clearances", "bonuses")}
        return replace(self, points=self.points.take(rows), **columns)

    def unbent(self) -> Self:
        return replace(self, clearances=np.full(len(self), np.inf), bonuses=np.zeros(len(self)), weight=1.0)

    def for_bottleneck(self) -> Self:
        """No search can part two pins. If theirs were the closest pair, `min` would not care where the rest lie."""
        pins = self.pins
        return replace(self, pins_apart=2 * float(self.between(pins).max(initial=0))) if len(pins) > 1 else self

    def by_merit(self) -> Ints:
        """The feasible set of the points that are best on their own."""
        clear = np.where(self.clearances < np.inf, self.clearances, 0)
        with self.tracking() as chosen:
            return greedy(chosen, descending(self.weight * clear + self.bonuses))

    @contextmanager
    def tracking(self) -> Iterator[Tracker]:
        rivals = self.plain.matrix < self.gap if self.gap else None
        with super().tracking() as chosen:
            yield restricted(chosen, self.pins, self.size, rivals)

    def between(self, members: Ints, rows: Ints | slice | None = None) -> Floats:
        others = np.arange(len(self))[slice(None) if rows is None else rows]
        return self._bent(super().between(members, rows), members, others)

    def among(self, members: Ints) -> Floats:
        return self._bent(super().among(members), members, members)

    def gaps_to(self, members: Ints, rows: Ints | None = None) -> Floats:
        if not self.is_bent:
            return super().gaps_to(members, rows)
        others = np.arange(len(self)) if rows is None else rows
        return np.concatenate(
            [self.between(members, others[run]).min(axis=0) for run in slices(len(others), len(members))]
        )

    @property
    def pins(self) -> Ints:
        return np.flatnonzero(self.pinned)

    @property
    def first_members(self) -> Ints:
        return self.by_merit()[:1] if self.is_bent and not self.pinned.any() else self.pins

    @cached_property
    def is_bent(self) -> bool:
        return bool(self.gap or self.weight != 1 or self.bonuses.any() or (self.clearances < np.inf).any())

    @cached_property
    def tree(self) -> BallTree | None:
        return None if self.is_bent else self.plain.tree

    def promise_ceilings(self, guide: Guide, members: Ints) -> Floats:
        return (
            self.promise(guide, members) if self.is_bent or len(self.pins) else super().promise_ceilings(guide, members)
        )

    def _promise(self, guide: Guide, members: Ints, rows: Ints | slice) -> Floats:
        promise = super()._promise(guide, members, rows)
        if self.gap:
            promise[(self.plain.between(members, rows) < self.gap).sum(axis=0) > 1] = 0  # no one swap admits them
        return promise

    @cached_property
    def plain(self) -> Field:
        return Field(self.problem, self.points, self.space)

    def _bent(self, distances: Floats, rows: Ints, columns: Ints) -> Floats:
        capped = np.minimum(distances, np.minimum.outer(self.clearances[rows], self.clearances[columns]))
        bent: Floats = self.weight * capped + np.add.outer(self.bonuses[rows], self.bonuses[columns]) / 2
        if self.pins_apart is not None:
            bent[np.ix_(self.pinned[rows], self.pinned[columns])] = self.pins_apart
        bent[np.equal.outer(rows, columns)] = 0
        return bent
