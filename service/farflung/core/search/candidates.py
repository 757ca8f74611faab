"""The points among which a search picks: a space whose rows have ids and quotas. A set is an array of row numbers."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import (
    NO_ROWS,
    Floats,
    Ints,
    Mask,
    descending,
    fingerprints,
    run_sums,
    slices,
    stored_numbers,
)
from farflung.core.data.points import Points
from farflung.core.matroids.greedy import greedy_layers
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.problem import Problem
from farflung.core.space import Space

_COPIED_PER_SORTED = 32  # numbers of a vector that are copied in the time that sorting takes for one point

Gain = Callable[[Floats], Floats]
"""From a column of distances to the members for each point, to what each would gain the set."""


class Candidates(Space):
    def __init__(self, problem: Problem, points: Points) -> None:
        super().__init__(problem.distance, points.vectors)
        self.problem, self.points = problem, points

    def _of_rows(self, rows: Ints) -> Self:
        return type(self)(self.problem, self.points.take(rows))

    @property
    def plain(self) -> "Candidates":
        """The same points, without the conditions of a query. `SteeredCandidates` has those."""
        return self

    @property
    def included(self) -> Ints:
        """The rows that every answer must include."""
        return NO_ROWS

    @property
    def first_members(self) -> Ints:
        """Where a greedy algorithm begins. Without any, it takes the first row that fits."""
        return NO_ROWS

    @cached_property
    def is_latest(self) -> Mask:
        """The rows whose id does not come again. Millions of text ids are slow to go through twice."""
        return self.points.is_latest()

    def independent_set(self) -> AbstractContextManager[IndependentSet]:
        return self.problem.matroid.independent_set(self.points, self.problem.k)

    def estimated_gain(self, gain: Gain, members: Ints, rows: Ints | None = None) -> Floats:
        """What each of these rows, or of all, might gain the set `members`."""
        runs = slices(len(self if rows is None else rows), len(members))
        return np.concatenate([self._estimated_gain(gain, members, run if rows is None else rows[run]) for run in runs])

    def _estimated_gain(self, gain: Gain, members: Ints, rows: Ints | slice) -> Floats:
        return gain(self.between(members, rows))

    def gain_upper_bounds(self, gain: Gain, members: Ints) -> Floats:
        """Upper bounds on `estimated_gain` for all rows, which are much quicker to compute."""
        return self.upper_bounds(gain, members)

    def layers(self, scores: Floats, members: Ints, depth: int) -> tuple[Ints, Ints]:
        """The best-scored points beside `members`, under `depth` times the quotas, and the layer of each.

        Each layer is the best feasible set of what the layers before it left. Copies come last, as they add little.
        """
        outside, wanted = np.ones(len(self), bool), depth * self.problem.k
        outside[members] = False
        count = thresholds.SORTED_PER_LAYERED * wanted
        # If the best few fill all layers, the others need not be sorted, which nearly halves a search among many short
        # vectors. But the vectors of those few must be copied.
        copying_cost = max(2, stored_numbers(self.vectors) // (_COPIED_PER_SORTED * max(1, len(self))))
        while 0 < copying_cost * count < len(self):
            rows = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
            best = Candidates(self.problem, self.points.take(rows))
            taken, layers = best._layers(scores[rows], outside[rows] & ~best._copies, depth)
            if len(taken) == wanted:
                return rows[taken], layers
            count *= 2 * wanted // (len(taken) + 1) + 1
        return self._layers(scores, outside, depth)

    def _layers(self, scores: Floats, is_open: Mask, depth: int) -> tuple[Ints, Ints]:
        order = descending(scores)
        order = np.concatenate([order[(is_open & kind)[order]] for kind in (~self._copies, self._copies)])
        with self.problem.matroid.independent_set(self.points, self.problem.k) as chosen:
            layers = greedy_layers(chosen, order, depth, self.problem.k)
        return order[layers < depth], layers[layers < depth]

    @cached_property
    def _copies(self) -> Mask:
        """The points whose vector and categories an earlier one has too, told by a random projection of both."""
        prints, categories = fingerprints(self.prepared), self.points.categories
        copies = np.zeros(len(self), bool)
        if np.diff(np.sort(prints)).all():
            return copies
        labels = run_sums(np.sin(np.arange(1.0, len(categories.names) + 1))[categories.codes], categories.starts)
        order = np.lexsort((labels, prints))
        copies[order[1:]] = (np.diff(prints[order]) == 0) & (np.diff(labels[order]) == 0)
        return copies
