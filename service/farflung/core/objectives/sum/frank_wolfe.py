"""An upper bound on the sum of distances, from a tangent to its concave relaxation that Frank-Wolfe finds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import uint64

from farflung.core.compiled import in_place_kernel, part_of_kernel
from farflung.core.data.arrays import Floats, Ints, Vectors, column_sums, descending, rows_of, slices
from farflung.core.data.points import Points, in_small_batches
from farflung.core.distances.approximate import CHOOSING_OVERHEAD, ApproximateDistance, Estimates, choose_exactly
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, add, clear, fits
from farflung.core.objectives.sum import SUM
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.local import is_small, narrowed, shortlist
from farflung.core.search.view import Balls, CoresetView, Reread

_FRANK_WOLFE_STEPS, _CLOSE_ENOUGH = 100, 1e-4  # any weights give a valid bound, so stopping early only loosens it
_FRANK_WOLFE_ROUNDS = 3  # each on a new shortlist; by then it holds the points of the highest gradient


@dataclass(frozen=True)
class _Tangent:
    """Under a distance of negative type, the sum x'Dx / 2 is concave in weights x that add up to k.

    So with gradient(p) = (Dx)[p], no set of k has a sum above its total gradient less x'Dx / 2, whatever x is.
    `support` holds the vectors where x is not 0, `weights` is x there, and `offset` is x'Dx / 2.
    """

    problem: Problem
    k: int
    support: Vectors
    weights: Floats
    offset: float

    def gradients(self, prepared: Vectors) -> Floats:
        between = self.problem.distance.between
        runs = slices(prepared.shape[0], len(self.weights))
        return _gradients(self.weights, (between(self.support, rows_of(prepared, run)) for run in runs))

    def dropped_gradients(self, cover: Sequence[Balls]) -> Floats:
        """Upper bounds on the k highest gradients among the dropped points, which may be of any category."""
        prepare, upper_bounds = self.problem.distance.prepare, [np.empty(0)]
        for balls in cover:
            gradients = self.gradients(prepare(balls.centers)) + self.k * balls.radii
            heaviest = descending(gradients)[: self.k]
            upper_bounds.append(np.repeat(gradients[heaviest], np.minimum(balls.counts[heaviest], self.k))[: self.k])
        return np.concatenate(upper_bounds)

    def heaviest(self, points: Points, gradients: Floats) -> Ints:
        with self.problem.matroid.independent_set(points, self.problem.k) as chosen:
            return greedy(chosen, descending(gradients))[: self.k]

    def shortlist(self, candidates: Candidates, gradients: Floats) -> Ints:
        """The heaviest independent set, and then the next heaviest points."""
        return shortlist(candidates, gradients, self.heaviest(candidates.points, gradients))

    def bound(self, *gradients: Floats) -> float:
        return float(np.sort(np.concatenate(gradients))[-self.k :].sum()) - self.offset

    def filter(self, batches: Iterable[Points]) -> Points:
        """The heaviest independent set. Only the points whose upper bounds leave them a chance are measured."""
        best, best_gradients, approximation = (
            Points.empty(),
            np.empty(0),
            self.problem.distance.approximation(self.support),
        )
        relevant = self.problem.matroid.relevant_columns
        for batch in in_small_batches(batches):
            upper_bounds = self._gradient_bounds(approximation, batch.vectors)
            rows = np.flatnonzero(upper_bounds > (best_gradients[-1] if len(best) == self.k else -np.inf))
            rows = rows[
                self.problem.greedy_would_take(
                    relevant(best), best_gradients, relevant(batch).take(rows), upper_bounds[rows]
                )
            ]
            if not len(rows):
                continue
            batch = batch.take(rows)
            gradients = np.concatenate([best_gradients, self.gradients(self.problem.distance.prepare(batch.vectors))])
            points = Points.concat([best, batch])
            rows = self.heaviest(points, gradients)
            best, best_gradients = points.take(rows), gradients[rows]
        return best

    def _gradient_bounds(self, approximation: ApproximateDistance, vectors: Vectors) -> Floats:
        return approximation.combined_bounds(_weighing(self.weights), vectors)

    def bound_over(self, everything: Reread) -> float:
        best = everything(self.filter)
        if len(best) < self.k:  # the input has changed since the first pass
            return np.inf
        return self.bound(self.gradients(self.problem.distance.prepare(best.vectors)))


def tangent_bound(
    view: CoresetView, candidates: Candidates, members: Ints, known: float, everything: Reread | None
) -> float:
    """The least of `known` and the tangents' bounds on the sum."""
    k = len(members)
    widest = 0 if view.nets else np.sort(view.radii.repeat(np.minimum(view.dropped, k)))[-k:].sum()
    if everything is None and k * widest >= known:
        return known  # as is usual in high dimension, the radii alone add more than there is to gain
    if SUM.value(candidates.among(members)) >= known:
        return known  # it is a bound on some other objective, and below any on the sum
    whole, kept = candidates, narrowed(candidates, SUM, members)
    candidates, members = whole.subset(kept), np.searchsorted(kept, members)
    small = is_small(candidates)
    rows = (
        np.arange(len(candidates))
        if small
        else shortlist(candidates, candidates.estimated_gain(SUM.estimated_gain, members), members)
    )
    weights = np.bincount(members, minlength=len(candidates))[rows].astype(np.float64)
    for rounds_left in reversed(range(1 if small else _FRANK_WOLFE_ROUNDS)):
        near = candidates if small else candidates.shortlisted(rows)
        weights, gradients = _frank_wolfe(near, weights, k)
        used = np.flatnonzero(weights)
        tangent = _Tangent(whole.problem, k, near.prepared[used], weights[used], float((weights * gradients).sum()) / 2)
        dropped = min(map(tangent.dropped_gradients, view.covers), key=lambda gradients: gradients.max(initial=0))
        heaviest = gradients[tangent.heaviest(near.points, gradients)]
        if tangent.bound(heaviest, dropped if everything is None else np.empty(0)) >= known:
            return known  # more points can only raise it
        if not rounds_left:
            break
        listed = _by_gradients(partial(tangent.shortlist, candidates), candidates, rows, weights, gradients)
        if np.isin(listed[:k], rows).all():
            break
        if candidates is whole:
            known = min(known, tangent.bound(tangent.gradients(whole.prepared[listed[:k]]), dropped))
        rows = np.concatenate([rows[used], np.setdiff1d(listed, rows[used])])
        weights = np.concatenate([weights[used], np.zeros(len(rows) - len(used))])
    is_heaviest_of_all = candidates is whole and (small or rounds_left > 0)  # the loop ends early only if it is
    if not is_heaviest_of_all:
        best = _by_gradients(partial(tangent.heaviest, whole.points), whole, kept[rows], weights, gradients)
        heaviest = tangent.gradients(whole.prepared[best])
    known = min(known, tangent.bound(heaviest, dropped))
    return min(known, tangent.bound_over(everything)) if everything is not None and len(dropped) else known


def _by_gradients(
    choose: Callable[[Floats], Ints], candidates: Candidates, rows: Ints, weights: Floats, gradients: Floats
) -> Ints:
    """What `choose` takes by every candidate's gradient, given the weights and gradients of these rows."""
    support, weights = rows[weights > 0], weights[weights > 0]

    def measure(others: Ints) -> Floats:
        runs = slices(len(others), len(support))
        return _gradients(weights, (candidates.between(support, others[run]) for run in runs))

    if not candidates.has_quick_bounds(len(support) / CHOOSING_OVERHEAD):
        return choose(measure(np.arange(len(candidates))))
    bounds = candidates.upper_bounds(_weighing(weights), support)
    bounds[rows] = gradients
    return choose_exactly(bounds, measure, choose, exact=rows)


def _gradients(weights: Floats, to_support: Iterable[Floats]) -> Floats:
    """From the distances to the support, a run of points at a time."""
    return np.concatenate([column_sums(weights[:, None] * distances) for distances in to_support])


def _weighing(weights: Floats) -> Callable[[Estimates], Estimates]:
    """The function from bounds on the distances to the support to bounds on the gradients."""
    return np.maximum(weights, 1e-30).astype(np.float32).__matmul__  # never 0, since a bound may be infinite


def _frank_wolfe(candidates: Candidates, weights: Floats, k: int) -> tuple[Floats, Floats]:
    """Maximize the relaxation from `weights`. Returns the weights of the tightest tangent, and their gradients."""
    gradients = np.einsum("i,ij->j", weights, candidates.matrix)
    state, best = np.stack([weights, gradients, gradients]), np.stack([weights, gradients])
    with candidates.independent_set() as chosen:
        _ascend(candidates.matrix, chosen, k, descending(gradients), state, best)
    return best[0], best[1]


@in_place_kernel
def _ascend(distances: Floats, chosen: IndependentSet, k: int, order: Ints, state: Floats, best: Floats) -> None:
    """Each step moves the weights towards a vertex: the independent set of the highest gradients."""
    weights, gradients, vertex_gradients, tightest = state[0], state[1], state[2], np.inf
    for turn in range(_FRANK_WOLFE_STEPS):
        clear(chosen)
        own = across = within = 0.0
        for point in range(len(order)):
            own += weights[point] * gradients[point]
        for point in range(len(order)):
            vertex_gradients[point] = 0.0
        size = _take_heaviest(chosen, k, gradients, order, turn > 0)
        if size < k:
            break
        for member in order[:k]:
            across += gradients[member]
            for point in range(len(order)):
                vertex_gradients[point] += distances[member, point]
        if across - own / 2 < tightest:
            tightest = across - own / 2
            for point in range(len(order)):
                best[0, point], best[1, point] = weights[point], gradients[point]
        if across - own <= _CLOSE_ENOUGH * own:
            break
        for member in order[:k]:
            within += vertex_gradients[member]
        step = (across - own) / max(2 * across - own - within, across - own)
        for point in range(len(order)):
            weights[point] *= 1 - step
            gradients[point] = (1 - step) * gradients[point] + step * vertex_gradients[point]
        for member in order[:k]:
            weights[member] += step


@part_of_kernel
def _take_heaviest(chosen: IndependentSet, k: int, gradients: Floats, order: Ints, is_known: bool) -> int:
    """Move the heaviest independent set to the front of `order`, and count it.

    Its lightest member is no lighter than that of any other such set. So if one `is_known`, and at the front, only
    what outweighs its lightest is looked at.
    """
    lightest, ahead = np.inf if is_known else -np.inf, 0
    for place in range(k):
        lightest = min(lightest, gradients[order[place]])
    for place in range(len(order)):  # without a branch, which no processor could predict
        point = order[place]
        order[place], order[uint64(ahead)] = order[uint64(ahead)], point
        ahead += gradients[uint64(point)] >= lightest
    size = done = 0
    while size < k and done < ahead:
        stop = _sort_heaviest(gradients, order[done:ahead], 2 * (k - size) + done) + done
        for place in range(done, stop):
            if size < k and fits(chosen, order[place]):
                add(chosen, order[place])
                order[size], order[place], size = order[place], order[size], size + 1
        done = stop
    return size


@part_of_kernel
def _sort_heaviest(gradients: Floats, order: Ints, wanted: int) -> int:
    """Move the `wanted` heaviest points, or all, to the front of `order`, the heaviest first. Returns their number."""
    count = 0
    for place in range(len(order)):
        point = order[place]
        if count < wanted or gradients[point] > gradients[order[count - 1]]:
            count = min(count + 1, wanted)
            order[place], hole = order[count - 1], count - 1
            while hole and gradients[uint64(order[uint64(hole - 1)])] < gradients[point]:
                order[uint64(hole)], hole = order[uint64(hole - 1)], hole - 1
            order[hole] = point
    return count
