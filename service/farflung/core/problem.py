"""What is asked for: how many points, how far apart by which distance, under which quotas."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from farflung.core.data.arrays import Floats, Mask, ascending
from farflung.core.data.categories import Categories
from farflung.core.data.coercion import as_categories, as_ids, as_numbers, as_vectors, one_each
from farflung.core.data.points import Points
from farflung.core.distances import Distance
from farflung.core.errors import BadPointError, InputError, whole_number
from farflung.core.matroids import Matroid, Oracle
from farflung.core.matroids.greedy import fit_beside
from farflung.core.matroids.intersection import labelled

_LARGEST = 1e100  # sums of scores, or of weights, stay finite


ANY_K = 2**31 - 1
"""Stands in for k where `min_distance` decides how many points are picked."""


@dataclass(frozen=True)
class Problem:
    k: int
    distance: Distance
    matroid: Matroid

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole_number("k", self.k, 1))
        if not isinstance(self.matroid, Matroid):
            raise InputError(f"matroid must be one such as farflung.Partition(cap=2); got {self.matroid!r}.")
        self.matroid.check(self.k)

    @property
    def calls_python(self) -> bool:
        """Whether the metric or the quotas are a user's function, which is slow."""
        return self.distance.calls_python or isinstance(self.matroid, Oracle)

    def faults(self, points: Points) -> dict[int, str]:
        """By row, the reason for each point that cannot be used."""
        faults: dict[int, str] = {}
        if points.scores is not None:
            rows = np.flatnonzero(np.abs(points.scores) > _LARGEST).tolist()
            faults |= dict.fromkeys(rows, "the score is infinite or above 1e100. Give a finite number, or none.")
        return (
            faults
            | weight_faults(points)
            | self.matroid.faults(points.categories)
            | self.distance.faults(points.vectors)
        )

    def check(self, points: Points) -> None:
        if faults := self.faults(points):
            raise BadPointError(*min(faults.items()))

    def compact(self, points: Points) -> Points:
        """With bits packed, if the distance measures them so."""
        return replace(points, vectors=self.distance.compact(points.vectors))

    def eligible(self, points: Points) -> Points:
        """The points that can be in an answer: the last of each id, if it is feasible on its own."""
        points = points.latest()
        return points.where(self.matroid.eligible(points, self.k))

    def greedy_would_take(self, members: Points, member_scores: Floats, newcomers: Points, scores: Floats) -> Mask:
        """For each newcomer alone: whether it fits beside the `members` that outscore it. Members come best first."""
        ahead, count = np.searchsorted(-member_scores, -scores, side="right"), len(members)
        places = np.concatenate([np.arange(1, 2 * count, 2), 2 * ahead])  # odd for members, even for the gaps between
        with self.matroid.independent_set(Points.concat([members, newcomers]), self.k) as chosen:
            return fit_beside(chosen, ascending(places), count)[count:]


def weight_faults(points: Points) -> dict[int, str]:
    if (weights := points.weights) is None:
        return {}
    rows = np.flatnonzero((weights < 0) | (weights > _LARGEST)).tolist()
    return dict.fromkeys(rows, "the weight is negative, or above 1e100. Give a number from 0 up.")


def size_for(k: float | None, count: Callable[[], int]) -> int | None:
    """A k that may be a share of the rows, as a number of points. A share gives the nearest number, and at least 1."""
    if not isinstance(k, float | np.floating):
        return None if k is None else whole_number("k", k, 1)
    if not 0 < k <= 1:
        raise InputError(f"k must be a whole number, or a share above 0 and up to 1, such as 0.1; got {k!r}.")
    return max(1, math.floor(k * count() + 0.5))


def as_points(
    problem: Problem,
    vectors: Any,
    ids: Any,
    categories: Any,
    first_position: int = 0,
    *,
    scores: Any = None,
    times: Any = None,
    weights: Any = None,
) -> Points:
    """Points from a user's arrays, checked against the problem. They may share memory with the arguments."""
    distance = problem.distance
    matrix = distance.adopt(distance.compact(as_vectors(vectors, pack=distance.takes_bits)))
    count = matrix.shape[0]
    if count:
        distance.check_dim(matrix.shape[1])
    points = Points(
        matrix,
        first_position + np.arange(count) if ids is None else as_ids(one_each("ids", ids, count)),
        _categories(categories, count),
        scores=None if scores is None else as_numbers("scores", one_each("scores", scores, count)),
        times=None if times is None else as_numbers("times", one_each("times", times, count)),
        weights=None if weights is None else as_numbers("weights", one_each("weights", weights, count)),
    )
    if points.weights is not None and np.isnan(points.weights).any():
        raise BadPointError(int(np.isnan(points.weights).argmax()), "the weight is missing. Give a number from 0 up.")
    if count:
        problem.check(points)
    return points


def _categories(given: Any, count: int) -> Categories:
    """A mapping holds several columns, by name."""
    if isinstance(given, Mapping):
        return labelled(
            {str(name): as_categories(one_each(f"categories[{name!r}]", one, count)) for name, one in given.items()}
        )
    return Categories.none(count) if given is None else as_categories(one_each("categories", given, count))
