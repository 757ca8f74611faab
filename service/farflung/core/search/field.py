"""Candidates for an answer, ready to be measured. Sets of them are arrays of row numbers."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Self

import numpy as np

from farflung.core import ball_tree
from farflung.core.arrays import (
    NO_ROWS,
    Floats,
    Ints,
    Mask,
    Vectors,
    descending,
    fingerprints,
    is_sparse,
    run_sums,
    slices,
)
from farflung.core.ball_tree import BallTree
from farflung.core.distances.lens import summing_slack, tiles
from farflung.core.matroids.greedy import greedy_layers
from farflung.core.matroids.tracker import Tracker
from farflung.core.objectives import Guide
from farflung.core.points import Points, shared_ids
from farflung.core.problem import Problem

_BAND = 64
_LEAST_PATIENCE, _ROWS_A_VISIT = 32, 100
"""A visit to a node of a tree costs as much as a matrix product spends on about so many rows."""


class Field:
    def __init__(self, problem: Problem, points: Points, space: Vectors | None = None) -> None:
        self.problem = problem
        self.points = points
        self.space = problem.distance.prepare(points.vectors) if space is None else space

    @property
    def plain(self) -> "Field":
        """The same points, without any conditions of a request."""
        return self

    @property
    def pins(self) -> Ints:
        """The rows that every set must have."""
        return NO_ROWS

    @property
    def first_members(self) -> Ints:
        """Where a greedy algorithm begins. Without any, it takes the first row that fits."""
        return NO_ROWS

    @property
    def is_bent(self) -> bool:
        """Whether a request has changed what a distance counts for."""
        return False

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Ints) -> Self:
        return type(self)(self.problem, self.points.take(rows), self.space[rows])

    def subset(self, rows: Ints) -> Self:
        """The same for rows in ascending order, with no copy if they are all."""
        return self if len(rows) == len(self) else self.take(rows)

    def rows_of(self, sets: Sequence[Points]) -> list[Ints]:
        """For each of these sets, the rows of those of its ids that are here."""
        (named,) = shared_ids([self.points], np.concatenate([Points.empty().ids, *(points.ids for points in sets)]))
        row_of = dict(zip(map(str, self.points.ids[named].tolist()), np.flatnonzero(named).tolist(), strict=True))
        return [np.array([row_of[key] for key in keys if key in row_of], np.int64) for keys in map(Points.keys, sets)]

    def tracking(self) -> AbstractContextManager[Tracker]:
        return self.problem.matroid.tracking(self.points, self.problem.k)

    def between(self, members: Ints, rows: Ints | slice | None = None) -> Floats:
        return self.problem.distance.between(self.space[members], self.space if rows is None else self.space[rows])

    def among(self, members: Ints) -> Floats:
        """The symmetric matrix of their distances. Little more than half of it is measured."""
        space, count = self.space[members], len(members)
        matrix = np.empty((count, count))
        for start in range(0, count, _BAND):
            band = slice(start, start + _BAND)
            matrix[band, start:] = self.problem.distance.between(space[band], space[start:])
            matrix[band.stop :, band] = matrix[band, band.stop :].T
            corner = np.triu(matrix[band, band], 1)
            matrix[band, band] = corner + corner.T
        return matrix

    def gaps_to(self, members: Ints, rows: Ints | None = None) -> Floats:
        """Each point's distance to the nearest of them."""
        return self.problem.distance.nearest(self.space[members], self.space if rows is None else self.space[rows])[1]

    def nearest(self, space: Vectors, near_enough: Floats | None = None) -> tuple[Ints, Floats]:
        """For each of these vectors, its nearest row and the plain distance to it. For a low-dimensional field.

        It may give instead any row from which the vector is within that row's `near_enough`.
        """
        distance, tree = self.problem.distance, self.plain.tree
        if tree is None or is_sparse(space):
            return distance.nearest(self.space, space)
        enough = np.zeros(len(self)) if near_enough is None else distance.to_straight(near_enough)
        owners, lengths = ball_tree.nearest(tree, space, enough, _LEAST_PATIENCE + len(self) // _ROWS_A_VISIT)
        if len(owners) == len(space):
            return owners, distance.from_straight(lengths)
        others, gaps = distance.nearest(self.space, space[len(owners) :])
        return np.append(owners, others), np.append(distance.from_straight(lengths), gaps)

    @property
    def end(self) -> Ints:
        """One row at the rim: the farthest from the first."""
        return np.asarray(self.plain.between(np.zeros(1, np.int64))[0].argmax(keepdims=True))

    @cached_property
    def from_end(self) -> Floats:
        return self.plain.between(self.end).ravel()

    @cached_property
    def tree(self) -> BallTree | None:
        """None unless the distances rise with straight lines between dense vectors."""
        norm = self.problem.distance.norm
        return BallTree.over(self.space, euclidean=norm == 2) if norm and not is_sparse(self.space) else None

    @cached_property
    def matrix(self) -> Floats:
        """All distances. Only for a small field."""
        return self.among(np.arange(len(self)))

    def promise(self, guide: Guide, members: Ints, rows: Ints | None = None) -> Floats:
        """Of these rows, or of all."""
        runs = slices(len(self if rows is None else rows), len(members))
        return np.concatenate([self._promise(guide, members, run if rows is None else rows[run]) for run in runs])

    def _promise(self, guide: Guide, members: Ints, rows: Ints | slice) -> Floats:
        return guide.promise(self.between(members, rows))

    def promise_ceilings(self, guide: Guide, members: Ints) -> Floats:
        """The same, quickly, and perhaps a little high."""
        lens, vectors = self.problem.distance.lens(self.space[members]), self.points.vectors
        rough = (lens.ceilings(lens.look(vectors[run])[0]) for run in tiles(len(self), len(members)))
        return np.concatenate([guide.promise(rows) for rows in rough], dtype=np.float64) * summing_slack(len(members))

    def layers(self, scores: Floats, members: Ints, depth: int) -> tuple[Ints, Ints]:
        """The best-scored points beside `members`, under `depth` times the quotas, and the layer of each.

        Each layer is the best feasible set of what the layers before it left. Copies come last, as they add little.
        """
        outside = np.ones(len(self), bool)
        outside[members] = False
        order = descending(scores)
        order = np.concatenate([order[(outside & kind)[order]] for kind in (~self._copies, self._copies)])
        with self.problem.matroid.tracking(self.points, self.problem.k) as chosen:
            layers = greedy_layers(chosen, order, depth, self.problem.k)
        return order[layers < depth], layers[layers < depth]

    @cached_property
    def _copies(self) -> Mask:
        """The points whose vector and categories an earlier one has too, told by a random projection of both."""
        prints, categories = fingerprints(self.space), self.points.categories
        labels = run_sums(np.sin(np.arange(1.0, len(categories.names) + 1))[categories.codes], categories.starts)
        order = np.lexsort((labels, prints))
        copies = np.zeros(len(self), bool)
        copies[order[1:]] = (np.diff(prints[order]) == 0) & (np.diff(labels[order]) == 0)
        return copies
