"""Steering: a query's `include`, `exclude`, `avoid`, `min_distance` and `relevance`, checked and applied."""

import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.arrays import (
    NO_ROWS,
    Floats,
    Ints,
    Mask,
    Vectors,
    descending,
    is_scipy,
    is_sparse,
    slices,
    stack,
)
from farflung.core.data.bits import Bits, from_base64
from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS, as_ids, as_vectors
from farflung.core.data.points import Points, in_every_spelling, objects, rows_with, shared_ids
from farflung.core.data.spelling import spellings
from farflung.core.distances.approximate import Estimates
from farflung.core.errors import BadPointError, InputError
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, restricted
from farflung.core.objectives import Surrogate
from farflung.core.parallel import Workers
from farflung.core.problem import Problem, as_points
from farflung.core.search.ball_tree import BallTree
from farflung.core.search.candidates import Candidates
from farflung.core.search.nearest import nearest
from farflung.core.search.query import Query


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
        super().__init__(self.source.problem, self.source.points, self.source.space)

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
        conflicts = self.plain.matrix < self.gap if self.gap else None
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

    def gain_upper_bounds(self, surrogate: Surrogate, members: Ints) -> Floats:
        return self.estimated_gain(surrogate, members) if self.gap else super().gain_upper_bounds(surrogate, members)

    def _estimated_gain(self, surrogate: Surrogate, members: Ints, rows: Ints | slice) -> Floats:
        estimated_gain = super()._estimated_gain(surrogate, members, rows)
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

    def clearances(self, candidates: Candidates, workers: Workers) -> Floats:
        """Each row's distance to the nearest avoided vector. An included row need not keep any."""
        if self.avoided is None or not len(candidates):
            return np.full(len(candidates), np.inf)
        clearances = nearest(candidates.problem.distance, self.avoided, candidates.points.vectors, workers)[1]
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
        points, distance, relevance = candidates.points, candidates.problem.distance, self.query.relevance
        included = NO_ROWS
        if len(self.included):
            included = rows_with(points, self.included)
            included = (
                included if len(included) == len(self.included) else rows_with(points, in_every_spelling(self.included))
            )
            self._check_included(candidates.take(included))
        is_allowed = points.is_latest()
        if len(self.excluded):
            is_allowed &= ~shared_ids([points], self.excluded)[0]
        unit = distance.largest if relevance and distance.largest < np.inf else 1.0
        bonuses = relevance * points.score_column() if relevance else np.empty(0)
        return Conditions(included, is_allowed, self.avoided, self.query.min_distance, (1 - relevance) / unit, bonuses)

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
    """With each point's similarity to a vector as its score: the cosine under `cosine`, else 1 less the distance."""
    if not len(points):
        return points
    distance, vector = problem.distance, _one_vector(problem, "query", target, points)
    gaps = distance.nearest(distance.prepare(vector), distance.prepare(distance.compact(points.vectors)))[1]
    return replace(points, scores=np.cos(np.pi * gaps) if distance.name == "cosine" else 1 - gaps)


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
    try:
        point = as_points(problem, vector, [entry["id"]], [categories], scores=[entry.get("score")])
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
            return [_laid_out_as(like, matrix)]
    if is_scipy(given):
        given = (given[[row]] for row in range(given.shape[0]))
    return [_one_vector(problem, f"avoid[{at}]", row, like) for at, row in enumerate(given)]


def _stacked(problem: Problem, parts: list[Vectors]) -> Vectors | None:
    return None if not parts else parts[0] if len(parts) == 1 else problem.distance.compact(stack(parts))


def _laid_out_as(like: Points, vectors: Vectors) -> Vectors:
    return vectors.toarray() if is_sparse(vectors) and len(like) and not is_sparse(like.vectors) else vectors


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
    return _laid_out_as(like, vector)
