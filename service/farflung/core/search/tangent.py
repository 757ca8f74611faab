"""A bound on the sum of distances, from a tangent to its concave relaxation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from farflung.core.arrays import Floats, Ints, Vectors, descending, slices
from farflung.core.distances.lens import Lens, choose_exactly, summing_slack, tiles
from farflung.core.matroids.greedy import greedy
from farflung.core.objectives.sum import SUM
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.core.search.evidence import Balls, Evidence
from farflung.core.search.field import Field
from farflung.core.search.local import is_small, narrowed, shortlist

Sieve = Callable[[Iterable[Points]], Points]
"""Keeps the few points that matter to a bound. Sieving what it kept of each part is as good as sieving the whole."""
Reread = Callable[[Sieve], Points]
"""Puts the whole stream through a sieve."""

_FRANK_WOLFE_STEPS, _FRANK_WOLFE_ROUNDS = 100, 3


@dataclass(frozen=True)
class _Tangent:
    """Under a distance of negative type, the sum is concave in weights x that add up to k.

    So with pull(p) = (Dx)[p], no k-set's sum exceeds its total pull less x'Dx / 2, whatever x is.
    """

    problem: Problem
    k: int
    support: Vectors
    weights: Floats
    offset: float

    def pulls(self, space: Vectors) -> Floats:
        between = self.problem.distance.between
        runs = slices(space.shape[0], len(self.weights))
        return np.concatenate([np.einsum("i,ij->j", self.weights, between(self.support, space[run])) for run in runs])

    def dropped_pulls(self, cover: Sequence[Balls]) -> Floats:
        """Ceilings for the k heaviest of the dropped points, which may be of any category."""
        prepare, ceilings = self.problem.distance.prepare, [np.empty(0)]
        for balls in cover:
            pulls = self.pulls(prepare(balls.centers)) + self.k * balls.radii
            heaviest = descending(pulls)[: self.k]
            ceilings.append(np.repeat(pulls[heaviest], np.minimum(balls.counts[heaviest], self.k))[: self.k])
        return np.concatenate(ceilings)

    def heaviest(self, points: Points, pulls: Floats) -> Ints:
        with self.problem.matroid.tracking(points, self.problem.k) as chosen:
            return greedy(chosen, descending(pulls))[: self.k]

    def heaviest_pulls(self, field: Field) -> Floats:
        """Those of the heaviest independent set of a large field."""
        rows = choose_exactly(
            self._pull_ceilings(self.problem.distance.lens(self.support), field.points.vectors),
            lambda rows: self.pulls(field.space[rows]),
            lambda pulls: self.heaviest(field.points, pulls),
        )
        return self.pulls(field.space[rows])

    def bound(self, *pulls: Floats) -> float:
        return float(np.sort(np.concatenate(pulls))[-self.k :].sum()) - self.offset

    def sieve(self, batches: Iterable[Points]) -> Points:
        """The heaviest independent set. Only the points that a rough look leaves a chance are measured."""
        best, best_pulls, lens = Points.empty(), np.empty(0), self.problem.distance.lens(self.support)
        seen_as = self.problem.matroid.essentials
        for batch in (whole.between(run.start, run.stop) for whole in batches for run in slices(len(whole), 256)):
            ceilings = self._pull_ceilings(lens, batch.vectors)
            rows = np.flatnonzero(ceilings > (best_pulls[-1] if len(best) == self.k else -np.inf))
            rows = rows[self.problem.would_enter(seen_as(best), best_pulls, seen_as(batch).take(rows), ceilings[rows])]
            if not len(rows):
                continue
            batch = batch.take(rows)
            pulls = np.concatenate([best_pulls, self.pulls(self.problem.distance.prepare(batch.vectors))])
            points = Points.concat([best, batch])
            rows = self.heaviest(points, pulls)
            best, best_pulls = points.take(rows), pulls[rows]
        return best

    def _pull_ceilings(self, lens: Lens, vectors: Vectors) -> Floats:
        count = len(self.weights)
        weights = np.maximum(self.weights, 1e-30).astype(np.float32)  # never 0, since a ceiling may be infinite
        sums = [weights @ lens.ceilings(lens.look(vectors[run])[0]) for run in tiles(vectors.shape[0], count)]
        return np.concatenate(sums, dtype=np.float64) * summing_slack(count)

    def bound_over(self, everything: Reread) -> float:
        best = everything(self.sieve)
        if len(best) < self.k:  # not the stream that was seen
            return np.inf
        return self.bound(self.pulls(self.problem.distance.prepare(best.vectors)))


def tangent_bound(evidence: Evidence, field: Field, members: Ints, known: float, everything: Reread | None) -> float:
    """The least of `known` and the tangents' bounds on the sum."""
    k = len(members)
    widest = 0 if evidence.nets else evidence.radii[evidence.dropped >= k].max(initial=0)
    if everything is None and k * k * widest >= known:
        return known  # as is usual in high dimension, the radii alone add more than there is to gain
    if SUM.value(field.among(members)) >= known:
        return known  # it is a bound on some other objective, and below any on the sum
    whole, kept = field, narrowed(field, SUM, members)
    field, members = whole.subset(kept), np.searchsorted(kept, members)
    small = is_small(field)
    rows = np.arange(len(field)) if small else shortlist(field, field.promise(SUM, members), members)
    weights = np.isin(rows, members).astype(np.float64)
    for _ in range(1 if small else _FRANK_WOLFE_ROUNDS):
        near = field if small else field.take(rows)
        weights, near_pulls = _frank_wolfe(near, weights, k)
        used = np.flatnonzero(weights)
        offset = float((weights * near_pulls).sum()) / 2
        tangent = _Tangent(field.problem, k, near.space[used], weights[used], offset)
        dropped = min(map(tangent.dropped_pulls, evidence.covers), key=lambda pulls: pulls.max(initial=0))
        heaviest_near = near_pulls[tangent.heaviest(near.points, near_pulls)]
        if tangent.bound(heaviest_near, dropped if everything is None else np.empty(0)) >= known:
            return known  # more points can only raise it
        pulls = near_pulls if small else tangent.pulls(field.space)
        heaviest = tangent.heaviest(field.points, pulls)
        if field is whole:
            known = min(known, tangent.bound(pulls[heaviest], dropped))
        if np.isin(heaviest, rows).all():
            break
        rows = np.concatenate([rows[used], np.setdiff1d(shortlist(field, pulls, heaviest), rows[used])])
        weights = np.concatenate([weights[used], np.zeros(len(rows) - len(used))])
    if field is not whole:
        known = min(known, tangent.bound(tangent.heaviest_pulls(whole), dropped))
    return min(known, tangent.bound_over(everything)) if everything is not None and len(dropped) else known


def _frank_wolfe(field: Field, weights: Floats, k: int) -> tuple[Floats, Floats]:
    """Climb the concave relaxation from `weights`. Returns the weights whose tangent was tightest, and their pulls."""
    pulls = np.einsum("i,ij->j", weights, field.matrix)
    best, tightest = (weights, pulls), np.inf
    with field.tracking() as chosen:
        for _ in range(_FRANK_WOLFE_STEPS):
            corner = greedy(chosen, descending(pulls))[:k]
            own, across = (weights * pulls).sum(), pulls[corner].sum()
            if len(corner) < k:  # an oracle that is failing, or is no matroid
                break
            if across - own / 2 < tightest:
                best, tightest = (weights, pulls), across - own / 2
            if across - own <= 1e-4 * own:
                break
            corner_pulls = field.matrix[corner].sum(axis=0)
            step = (across - own) / max(2 * across - own - corner_pulls[corner].sum(), across - own)
            weights, pulls = (1 - step) * weights, (1 - step) * pulls + step * corner_pulls
            weights[corner] += step
    return best
