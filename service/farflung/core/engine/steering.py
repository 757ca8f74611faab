"""Steering: a query's `include`, `exclude`, `avoid`, `min_distance` and `relevance`, checked against the points."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.arrays import (
    NO_ROWS,
    Vectors,
    is_scipy,
    stack,
)
from farflung.core.data.bits import Bits, from_base64
from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS, as_ids, as_vectors
from farflung.core.data.points import Points, in_every_spelling, objects, rows_with, shared_ids
from farflung.core.data.spelling import spellings
from farflung.core.engine.query import Query
from farflung.core.errors import BadPointError, InputError
from farflung.core.matroids.greedy import greedy
from farflung.core.problem import Problem, as_points
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions


@dataclass(frozen=True)
class Steering:
    query: Query
    included: NDArray[Any]
    excluded: NDArray[Any]
    given: Points
    """The included points that the query gives with their vectors, and not only by id."""
    avoided: Vectors | None

    @classmethod
    def of(cls, problem: Problem, query: Query, like: Points) -> "Steering":
        """Vectors must have the shape of those of `like`, unless it has no dimension yet."""
        included, excluded = named_ids(query)
        if both := set(map(str, included)) & set(map(str, excluded)):
            raise InputError(f"The id {min(both)!r} is both included and excluded. Name it in just one of them.")
        if len(included) > problem.k:
            raise InputError(f"include names {len(included)} points, but k is {problem.k}. Include fewer, or raise k.")
        whole = [entry for entry in query.include if isinstance(entry, Mapping)]
        points = [_whole_point(problem, entry, like) for entry in whole]
        avoided = _avoided(problem, query.avoid, like) if query.avoided_count else []
        if len({vector.shape[1] for vector in (*(point.vectors for point in points), *avoided)}) > 1:
            raise InputError("The vectors of include and avoid differ in length. Give each as many numbers.")
        return cls(query, included, excluded, Points.concat(points).latest(), _stacked(problem, avoided))

    def conditions(self, candidates: Candidates) -> Conditions:
        """Of rows that share an id only the last is allowed, so `candidates` should end with the `given` points."""
        points, distance, relevance = candidates.points, candidates.distance, self.query.relevance
        included = NO_ROWS
        if len(self.included):
            included = rows_with(points, self.included)
            included = (
                included if len(included) == len(self.included) else rows_with(points, in_every_spelling(self.included))
            )
            self._check_included(candidates.take(included))
        is_allowed = candidates.is_latest.copy()
        if len(self.excluded):
            is_allowed &= ~shared_ids([points], self.excluded)[0]
        unit = distance.largest if relevance and distance.largest < np.inf else 1.0
        bonuses = relevance * points.score_column() if relevance else np.empty(0)
        weight, gap = (1 - relevance) / unit, self.query.min_distance
        return Conditions(included, is_allowed, self.avoided, gap, weight, bonuses, len(self.excluded) > 0)

    def _check_included(self, included: Candidates) -> None:
        held = included.points.keys()
        if len(held) < len(self.included):
            missing = next(given for given in self.included if not set(spellings(str(given))) & set(held))
            raise InputError(
                f"include names {missing!r}, which is not held: it never came, was filtered out, dropped or "
                "deleted, or can be in no answer. Give the whole point instead, with its id, vector and categories."
            )
        with included.independent_set() as chosen:
            refused = np.setdiff1d(np.arange(len(held)), greedy(chosen, np.arange(len(held))))
        if len(refused):
            raise InputError(
                f"The quotas leave no place for {held[refused[0]]!r} among the included points. Include fewer."
            )
        if (gap := self.query.min_distance) and len(too_close := np.argwhere(np.triu(included.matrix < gap, 1))):
            one, other = too_close[0]
            raise InputError(
                f"The included {held[one]!r} and {held[other]!r} are {included.matrix[one, other]:g} apart, which is "
                "less than min_distance. Lower it, or include just one of them."
            )


def scored_against(problem: Problem, target: Any, points: Points) -> Points:
    """With each point's similarity to a vector as its score."""
    if not len(points):
        return points
    distance, vector = problem.distance, _one_vector(problem, "query", target, points)
    gaps = distance.nearest(distance.prepare(vector), distance.prepare(distance.compact(points.vectors)))[1]
    return replace(points, scores=distance.similarities(gaps))


def named_ids(query: Query) -> tuple[NDArray[Any], NDArray[Any]]:
    """The ids that are included, each once, and those that are excluded."""
    if not (query.include or query.exclude):
        return NO_ROWS, NO_ROWS
    entries = (entry.get("id") if isinstance(entry, Mapping) else entry for entry in query.include)
    included = {str(given): given for given in _ids("include", entries).tolist()}
    return objects(included.values()), in_every_spelling(_ids("exclude", query.exclude))


def _ids(name: str, given: Any) -> NDArray[Any]:
    try:
        return as_ids(given)
    except BadPointError as error:
        raise InputError(f"{name}[{error.row}]: {error.reason}") from error


def _whole_point(problem: Problem, entry: Mapping[str, Any], like: Points) -> Points:
    place = f"The included point {entry['id']!r}"
    vector = _one_vector(problem, place, entry.get("vector"), like)
    categories = entry.get("category") if entry.get("categories") is None else entry["categories"]
    by_column = {name: [one] for name, one in categories.items()} if isinstance(categories, Mapping) else None
    try:
        point = as_points(problem, vector, [entry["id"]], by_column or [categories], scores=[entry.get("score")])
    except BadPointError as error:
        raise InputError(f"{place}: {error.reason}") from error
    return Points(point.vectors, point.ids, point.categories, objects([entry.get("payload")]), point.scores)


def _avoided(problem: Problem, given: Any, like: Points) -> list[Vectors]:
    """As one matrix, which takes no time for each row. What is irregular or faulty is read a row at a time."""
    if is_scipy(given):
        given = scipy.sparse.csr_array(given if given.ndim == 2 else given.reshape(1, -1))
    distance = problem.distance
    with suppress(ValueError, TypeError):
        matrix = distance.compact(as_vectors(given, pack=distance.takes_bits))
        has_the_shape = matrix.shape[0] and like.dim in (0, matrix.shape[1]) and distance.dim in (None, matrix.shape[1])
        if has_the_shape and distance.streams and not distance.faults(matrix):
            return [like.laid_out_alike(matrix)]
    if is_scipy(given):
        given = (given[[row]] for row in range(given.shape[0]))
    return [_one_vector(problem, f"avoid[{at}]", row, like) for at, row in enumerate(given)]


def _stacked(problem: Problem, parts: list[Vectors]) -> Vectors | None:
    return None if not parts else parts[0] if len(parts) == 1 else problem.distance.compact(stack(parts))


def _one_vector(problem: Problem, place: str, given: Any, like: Points) -> Vectors:
    """A matrix of one row, from numbers, a sparse row, or a message's mapping of indices and values, or of bits."""
    if not problem.distance.streams:
        raise InputError(f"{place}: a precomputed matrix has no distances to a new vector. Name points by id.")
    try:
        if isinstance(given, Mapping) and "bits" in given:
            given = Bits([from_base64(given["bits"], like.dim)], like.dim or None)
        elif isinstance(given, Mapping):
            indices = np.array(list(map(operator.index, given["indices"])), np.int64)
            shape = 1, like.dim or MAX_SPARSE_DIMENSIONS
            given = scipy.sparse.csr_array((given["values"], (np.zeros_like(indices), indices)), shape=shape)
        if not (isinstance(given, Bits) and len(given) == 1):
            given = given.reshape(1, -1) if is_scipy(given) else [given]
        vector = problem.distance.compact(as_vectors(given))
        problem.distance.check_dim(vector.shape[1])
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise InputError(f"{place} is not a vector of the points' kind, such as [0.1, 0.7]: {error}") from error
    if like.dim not in (0, vector.shape[1]):
        raise InputError(f"{place} has {vector.shape[1]} numbers, but the points have {like.dim}.")
    if faults := problem.distance.faults(vector):
        raise InputError(f"{place}: {faults[0]}")
    return like.laid_out_alike(vector)
