"""Farthest-first under a query's conditions, for any number of points and picks; and ranking an answer by it."""

from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors, descending
from farflung.core.distances import Distance
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, empty
from farflung.core.parallel import Workers
from farflung.core.search.buckets import BucketTraversal
from farflung.core.search.candidates import Candidates
from farflung.core.search.lazy.pairs import Matrix
from farflung.core.search.lazy.queue import Queue
from farflung.core.search.nearest import FEW_PAIRS, nearest, scan_for, suits_tree
from farflung.core.search.steering import Conditions
from farflung.core.search.traversal import LazyTraversal, Traversal, joined

_MIN_PICKS_FOR_TREE = 200  # a compiled scan makes so many in the time that it takes to build a tree
_BAND = 512  # included points measured against each other at once


class FarthestFirst:
    """The included rows come first. Each pick after them has the highest weight * gap + bonus of the rows that fit."""

    def __init__(
        self,
        candidates: Candidates,
        conditions: Conditions,
        chosen: IndependentSet,
        workers: Workers,
        included_gaps: Floats | None = None,
    ) -> None:
        """The gaps of the included rows are measured, unless they are given."""
        self._chosen, self._workers, self._k = chosen, workers, candidates.problem.k
        self._floor = np.nextafter(conditions.min_distance, -np.inf) if conditions.min_distance else -np.inf
        distance, vectors, first = candidates.problem.distance, candidates.points.vectors, conditions.included
        if not len(first) and conditions.avoided is None and len(conditions.bonuses):
            order = descending(conditions.bonuses)  # all gaps are infinite, so the scores alone decide
            first = first_that_fits(chosen, order[conditions.is_allowed[order]])
        empty(chosen)
        self.rows = greedy(chosen, first)
        if included_gaps is None:
            included_gaps = gaps_in_order(distance, vectors[first], conditions.avoided, workers)
        self.gaps = included_gaps

        gaps, quiet = np.where(conditions.is_allowed, np.inf, -np.inf), workers.unreported()
        gaps[first] = -np.inf
        fixed = [one for one in (vectors[first], conditions.avoided) if one is not None and one.shape[0]]
        if (
            suits_tree(distance, vectors)
            and min(self._k, len(gaps)) >= _MIN_PICKS_FOR_TREE
            and not len(conditions.bonuses)
        ):
            for targets in fixed:
                np.minimum(gaps, nearest(distance, targets, vectors, quiet)[1], out=gaps)
            self.traversal: Traversal = BucketTraversal(candidates, gaps)
        else:
            pairs = len(candidates) * (self._k + sum(targets.shape[0] for targets in fixed))
            matrix = Matrix.of(distance, vectors) if pairs > FEW_PAIRS else None
            scans = [scan_for(distance, targets, vectors, matrix) for targets in fixed]
            queue = Queue(gaps, conditions.bonuses, conditions.weight)
            self.traversal = LazyTraversal(candidates, matrix, queue, scans, workers)

    def extend_to(self, size: int) -> None:
        rounds, done = [(self.rows, self.gaps)], len(self.rows)
        for rows, gaps in self.traversal.rounds(self._chosen, size - done, self._floor):
            rounds.append((rows, gaps))
            self._workers.report(done := done + len(rows), self._k)
        self.rows, self.gaps = joined(rounds)


def first_that_fits(chosen: IndependentSet, order: Ints) -> Ints:
    """One row or none. The set is left in no particular state."""
    for start in range(0, len(order), 64):  # an oracle is asked about each row of a run
        if len(fitting := greedy(chosen, order[start : start + 64])):
            return fitting[:1]
    return order[:0]


def gaps_in_order(distance: Distance, vectors: Vectors, avoided: Vectors | None, workers: Workers) -> Floats:
    """Each vector's distance to the nearest before it, or to the nearest avoided one."""
    count, workers = vectors.shape[0], workers.unreported()
    gaps = np.full(count, np.inf) if avoided is None or not count else nearest(distance, avoided, vectors, workers)[1]
    for start in range(0, count, _BAND):
        band = slice(start, start + _BAND)
        space = distance.prepare(vectors[band])
        within = np.where(np.tri(space.shape[0], k=-1, dtype=bool), distance.between(space, space), np.inf)
        gaps[band] = np.minimum(gaps[band], within.min(axis=1))
        if start:
            gaps[band] = np.minimum(gaps[band], nearest(distance, vectors[:start], vectors[band], workers)[1])
    return gaps


def ranked(candidates: Candidates, members: Ints, conditions: Conditions, workers: Workers) -> tuple[Ints, Floats]:
    """The members in the order of farthest-first, so that every beginning of it is diverse; and their gaps."""
    if not len(members):
        return members, np.empty(0)
    answer = Candidates(replace(candidates.problem, k=len(members), matroid=Uniform()), candidates.points.take(members))
    by_row = np.argsort(members)
    first = by_row[np.searchsorted(members, conditions.included, sorter=by_row)]
    bonuses = conditions.bonuses[members] if len(conditions.bonuses) else conditions.bonuses
    if not len(first) and conditions.avoided is None and not len(bonuses):
        first = answer.extreme  # so that the first two lie far apart
    own = Conditions(first, np.ones(len(members), bool), conditions.avoided, 0.0, conditions.weight, bonuses)
    with answer.independent_set() as chosen:
        picking = FarthestFirst(answer, own, chosen, workers.unreported())
        picking.extend_to(len(members))
    return members[picking.rows], picking.gaps
