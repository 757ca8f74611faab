"""The points among which a search picks, ready to be measured. A set of them is an array of row numbers."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core.data.arrays import (
    NO_ROWS,
    Floats,
    Ints,
    Mask,
    Vectors,
    descending,
    fingerprints,
    rows_of,
    run_sums,
    slices,
    stored_numbers,
)
from farflung.core.data.points import Points
from farflung.core.distances.approximate import BoundsAmong, Estimates, summing_margin, tiles
from farflung.core.matroids.greedy import greedy_layers
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives import Surrogate
from farflung.core.problem import Problem
from farflung.core.search.ball_tree import BallTree
from farflung.core.search.nearest import nearest_by_tree, tree_for

_FEW_NUMBERS = 2**20  # are measured in about 0.2 ms
_BAND = 48  # rows of a symmetric matrix measured at once; only the corners of the bands are measured twice
_SORTED_PER_LAYERED = 4  # points that are sorted at first for each that the layers take; quotas pass some over
_COPIED_PER_SORTED = 32  # numbers of a vector that are copied in the time that sorting takes for one point
_LONGEST_REMEMBERED = 2000  # the matrix of a longer shortlist takes too much memory to keep beside the next
_ABOVE_DIAGONAL = ~np.tri(_BAND, dtype=bool)


class Candidates:
    def __init__(self, problem: Problem, points: Points, space: Vectors | None = None) -> None:
        self.problem = problem
        self.points = points
        self._last_shortlist: tuple[Ints, Floats] | None = None
        """Its rows and their matrix."""
        if space is not None:
            self.space = space

    @cached_property
    def space(self) -> Vectors:
        """The prepared vectors. That is a copy in float64, which a traversal of millions does without."""
        return self.problem.distance.prepare(self.points.vectors)

    def prepared(self, rows: Ints) -> Vectors:
        """These rows of `space`, which is not made for their sake."""
        return self.space[rows] if "space" in vars(self) else self.problem.distance.prepare(self.points.vectors[rows])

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

    @property
    def is_adjusted(self) -> bool:
        """Whether a query has adjusted the distances, or forbidden pairs that are too close."""
        return False

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Ints) -> Self:
        taken = type(self)(self.problem, self.points.take(rows), self.space[rows] if "space" in vars(self) else None)
        if self.has_matrix:
            taken.matrix = self.among(rows)
        return taken

    def subset(self, rows: Ints) -> Self:
        """As `take`, for rows in ascending order, with no copy if they are all the rows."""
        return self if len(rows) == len(self) else self.take(rows)

    def shortlisted(self, rows: Ints) -> Self:
        """As `take`, where the matrix is needed. Shortlists overlap, so the last one's pairs are not measured again."""
        taken, plain = self.take(rows), self.plain
        if not plain.has_matrix and len(rows) <= _LONGEST_REMEMBERED:
            if plain._last_shortlist:
                taken.plain.matrix = taken.plain._matrix_reusing(rows, *plain._last_shortlist)
            plain._last_shortlist = rows, taken.plain.matrix
        return taken

    def independent_set(self) -> AbstractContextManager[IndependentSet]:
        return self.problem.matroid.independent_set(self.points, self.problem.k)

    @property
    def has_matrix(self) -> bool:
        """Whether `matrix` has been made, so that distances are looked up and not measured."""
        return "matrix" in vars(self)

    def are_few_for(self, members: float) -> bool:
        """Whether measuring them all against so many is quicker than ruling some out first."""
        if self.has_matrix:
            return True
        return self.problem.distance.norm is not None and members * stored_numbers(self.points.vectors) <= _FEW_NUMBERS

    def between(self, members: Ints, rows: Ints | slice | None = None) -> Floats:
        if not self.has_matrix:
            return self._measure_between(members, rows)
        return self.matrix[members] if rows is None else np.ascontiguousarray(self.matrix[members][:, rows])

    def to_all(self, member: int) -> Floats:
        """One row of `between`, which must not be written to."""
        return np.asarray(self.matrix[member] if self.has_matrix else self.between(np.array([member]))[0])

    def among(self, members: Ints) -> Floats:
        """The symmetric matrix of their distances."""
        return self.matrix[members[:, None], members] if self.has_matrix else self._measure_among(members)

    def _measure_between(self, members: Ints, rows: Ints | slice | None) -> Floats:
        if isinstance(rows, np.ndarray):
            return self.problem.distance.between(self.prepared(members), self.prepared(rows))
        return self.problem.distance.between(self.space[members], rows_of(self.space, rows or slice(None)))

    def _measure_among(self, members: Ints) -> Floats:
        return self._matrix_of(self.prepared(members))

    def _matrix_of(self, space: Vectors) -> Floats:
        """The distances among these prepared vectors. Little more than half of them are measured."""
        count = space.shape[0]
        matrix = np.empty((count, count))
        for start in range(0, count, _BAND):
            band = slice(start, start + _BAND)
            matrix[band, start:] = self.problem.distance.between(
                rows_of(space, band), rows_of(space, slice(start, None))
            )
            matrix[band.stop :, band] = matrix[band, band.stop :].T
            corner = matrix[band, band]
            corner = np.where(_ABOVE_DIAGONAL[: len(corner), : len(corner)], corner, 0)
            matrix[band, band] = corner + corner.T
        return matrix

    def _matrix_reusing(self, rows: Ints, known_rows: Ints, known: Floats) -> Floats:
        """Their matrix, if they are these `rows` of a larger set in which that of `known_rows` is `known`."""
        _, old, places = np.intersect1d(rows, known_rows, assume_unique=True, return_indices=True)
        if not len(old):
            return self.matrix
        place_of = np.full(len(self), -1)
        place_of[old] = places
        matrix, new = known.take(place_of, axis=0).take(place_of, axis=1), np.flatnonzero(place_of < 0)
        if len(new):
            measured = np.empty((len(new), len(self)))
            measured[:, old], measured[:, new] = self.between(new, old), self.among(new)
            matrix[new], matrix[:, new] = measured, measured.T
        return matrix

    def gaps_to(self, members: Ints, rows: Ints | None = None) -> Floats:
        """Each point's distance to the nearest of them."""
        return self.nearest_members(members, rows)[1]

    def nearest_members(self, members: Ints, rows: Ints | None = None) -> tuple[Ints, Floats]:
        """For each point, the first of its nearest members, and the unadjusted distance to it."""
        if self.plain.are_few_for(len(members)):
            distances = self.plain.between(members, rows)
            return distances.argmin(axis=0), distances.min(axis=0)
        return self.problem.distance.nearest(self.space[members], self.space if rows is None else self.space[rows])

    def nearest(self, space: Vectors, near_enough: Floats | None = None) -> tuple[Ints, Floats]:
        """For each of these prepared vectors, its nearest row and the unadjusted distance to it. For low dimension.

        It may give instead any row from which the vector is within that row's `near_enough`.
        """
        return nearest_by_tree(self.problem.distance, self.space, self.plain.tree, space, near_enough)

    @property
    def extreme(self) -> Ints:
        """One row at the edge of the data: the farthest from the first."""
        return np.asarray(self.plain.between(np.zeros(1, np.int64))[0].argmax(keepdims=True))

    @cached_property
    def from_extreme(self) -> Floats:
        return self.plain.between(self.extreme).ravel()

    @cached_property
    def tree(self) -> BallTree | None:
        """None unless the distances rise with straight lines between dense vectors."""
        return tree_for(self.problem.distance, self.space)

    @cached_property
    def matrix(self) -> Floats:
        """All distances. Only for a few thousand candidates."""
        return self._matrix_of(self.space)

    def estimated_gain(self, surrogate: Surrogate, members: Ints, rows: Ints | None = None) -> Floats:
        """What each of these rows, or of all, might gain the set `members`."""
        runs = slices(len(self if rows is None else rows), len(members))
        return np.concatenate(
            [self._estimated_gain(surrogate, members, run if rows is None else rows[run]) for run in runs]
        )

    def _estimated_gain(self, surrogate: Surrogate, members: Ints, rows: Ints | slice) -> Floats:
        return surrogate.estimated_gain(self.between(members, rows))

    def gain_upper_bounds(self, surrogate: Surrogate, members: Ints) -> Floats:
        """Upper bounds on `estimated_gain` for all rows, which are much quicker to compute."""
        return self.upper_bounds(surrogate.estimated_gain, members)

    def upper_bounds(self, combine: Callable[[Floats], Floats], members: Ints) -> Floats:
        """For each row, a bound on `combine` of its distances to the members. That must rise with each of them."""
        count = len(members)
        if not self.has_quick_bounds(count):
            return np.concatenate([combine(self.between(members, run)) for run in slices(len(self), count)])
        bounds = [combine(self.bounds_between(members, run)) for run in tiles(len(self), count)]
        return np.concatenate(bounds, dtype=np.float64) * summing_margin(count)

    def has_quick_bounds(self, members: float) -> bool:
        """Whether `bounds_between` can be called, and saves time against so many members."""
        return not self.plain.are_few_for(members) and self.plain._bounds_among is not None

    def bounds_between(self, members: Ints, run: slice) -> Estimates:
        """Upper bounds on `between`."""
        assert self._bounds_among is not None
        return self._bounds_among(members, run)

    def bounds_to_all(self, member: int) -> Estimates:
        return np.asarray(self.bounds_between(np.array([member]), slice(None))[0])

    @cached_property
    def _bounds_among(self) -> BoundsAmong | None:
        return self.problem.distance.bounds_among(self.points.vectors)

    def layers(self, scores: Floats, members: Ints, depth: int) -> tuple[Ints, Ints]:
        """The best-scored points beside `members`, under `depth` times the quotas, and the layer of each.

        Each layer is the best feasible set of what the layers before it left. Copies come last, as they add little.
        """
        outside, wanted = np.ones(len(self), bool), depth * self.problem.k
        outside[members] = False
        count = _SORTED_PER_LAYERED * wanted
        # If the best few fill all layers, the others need not be sorted. But the vectors of those few must be copied.
        copying_cost = max(2, stored_numbers(self.points.vectors) // (_COPIED_PER_SORTED * max(1, len(self))))
        while 0 < copying_cost * count < len(self):
            rows = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
            best = Candidates(self.problem, self.points.take(rows), self.prepared(rows))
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
        prints, categories = fingerprints(self.space), self.points.categories
        copies = np.zeros(len(self), bool)
        if np.diff(np.sort(prints)).all():
            return copies
        labels = run_sums(np.sin(np.arange(1.0, len(categories.names) + 1))[categories.codes], categories.starts)
        order = np.lexsort((labels, prints))
        copies[order[1:]] = (np.diff(prints[order]) == 0) & (np.diff(labels[order]) == 0)
        return copies
