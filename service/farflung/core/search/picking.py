"""Farthest-first under a query's conditions, for any number of points and picks; and ranking an answer by it."""

from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors, descending
from farflung.core.distances import Distance
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, empty
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.core.space.picks import joined
from farflung.core.space.traversal import Uncopied, traverse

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
        distance, vectors, first = candidates.distance, candidates.vectors, conditions.included
        if not len(first) and conditions.avoided is None and len(conditions.bonuses):
            order = descending(conditions.bonuses)  # all gaps are infinite, so the scores alone decide
            first = first_that_fits(chosen, order[conditions.is_allowed[order]])
        empty(chosen)
        self.rows = greedy(chosen, first)
        if included_gaps is None:
            included_gaps = gaps_in_order(distance, vectors[first], conditions.avoided, workers)
        self.gaps = included_gaps

        gaps = np.where(conditions.is_allowed, np.inf, -np.inf)
        gaps[first] = -np.inf
        targets = [Space(distance, one) for one in (vectors[first], conditions.avoided) if one is not None]
        uncopied = Uncopied(workers, list(filter(len, targets)), conditions.bonuses, conditions.weight)
        self.traversal = traverse(candidates, self._k, gaps, uncopied=uncopied)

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

    def gaps_to(targets: Vectors, rows: slice) -> Floats:
        return nearest(Space(distance, targets), Space(distance, vectors[rows]), workers)[1]

    gaps = np.full(count, np.inf) if avoided is None or not count else gaps_to(avoided, slice(None))
    for start in range(0, count, _BAND):
        band = slice(start, start + _BAND)
        prepared = distance.prepare(vectors[band])
        within = np.where(np.tri(prepared.shape[0], k=-1, dtype=bool), distance.between(prepared, prepared), np.inf)
        gaps[band] = np.minimum(gaps[band], within.min(axis=1))
        if start:
            gaps[band] = np.minimum(gaps[band], gaps_to(vectors[:start], band))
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


def in_own_order(space: Space, workers: Workers) -> tuple[Ints, Floats]:
    """All rows in the order of farthest-first from the first, and each one's gap to those before it."""
    return traverse(space, len(space), uncopied=Uncopied(workers.unreported())).pick_freely(len(space))
