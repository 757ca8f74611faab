"""Upper bounds: values that no feasible set of all the points seen can beat.

Each objective is the weight of a lightest structure, so it is at most that of an average one: its number of terms
times the set's mean distance. Most bounds here are therefore bounds on the sum of all distances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints
from farflung.core.distances import Distance
from farflung.core.objectives.sum import SUM
from farflung.core.objectives.sum.frank_wolfe import tangent_bound
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity
from farflung.core.search.greedy import farthest_first
from farflung.core.search.objective import Score
from farflung.core.search.task import Effort, Search, Task
from farflung.core.search.view import Balls
from farflung.core.space.ball import Ball
from farflung.core.space.nearest import nearest

_ROUNDING = 1 + 1e-9  # so that rounding never puts a bound below the optimum


def upper_bound(search: Search, objective: Diversity, score: Score, largest: int) -> float | None:
    """For sets as large as the members, and for those of size `largest` if conditions kept the answer smaller."""
    task, members = search.task, search.members
    if not task.candidates.distance.negative_type:
        return None
    if largest < 2:
        return 0.0
    # What a cluster has dropped, a pool may have kept.
    if not task.effort.searches and (not len(task.view.dropped) or len(task.view.points) == task.view.seen):
        return _from_greedy(search, objective, largest) * _ROUNDING if len(members) else None
    if len(members) < largest and not task.knows_largest_size:
        return None  # no set of that size is known, around which to bound the others
    optimum = score.value if search.is_proven and score.is_exact and not task.is_steered else None
    sets = [members, farthest_first(task.candidates)] if len(members) < largest else [members]
    if not task.candidates.problem.matroid.is_certain and len(task.view.dropped):
        optimum = None  # its stand-ins prove nothing
    return _ROUNDING * min(
        max(_around(relaxed, objective, one, optimum) for one in sets if len(one) > 1) for relaxed in _relaxed(task)
    )


def _relaxed(task: Task) -> Iterator[Task]:
    """The task under each of the matroids that allow what its quotas do."""
    candidates, problem = task.candidates, task.candidates.problem
    for matroid, points in problem.matroid.relaxations(candidates.points, problem.k):
        if matroid is problem.matroid:
            yield task
            continue
        relaxed = Candidates(replace(problem, matroid=matroid), points)
        relaxed.prepared = candidates.prepared
        yield replace(task, candidates=relaxed, reread=task.reread if points is candidates.points else None)


def _greatest_sum(distance: Distance, k: int) -> float:
    """What the metric alone allows k points.

    An angle is the chance that a random hyperplane parts a pair, and none parts more than k^2 / 4 (Plotkin's bound).
    """
    return (k * k // 4 if distance.spherical else SUM.terms(k)) * distance.largest


def _from_greedy(search: Search, objective: Diversity, k: int) -> float:
    """From what picking has shown, or else from one pass over the points."""
    candidates, size = search.task.candidates, len(search.members)
    if objective.is_bottleneck and objective.name in search.bounds and search.bounds[objective.name] < np.inf:
        mean = _greatest_sum(candidates.distance, size) / SUM.terms(size) if size > 1 else candidates.distance.largest
        return min(search.bounds[objective.name], mean)
    first = candidates.take(search.members[:1])
    diameter = 2 * float(nearest(first, candidates, search.task.workers.unreported())[1].max())
    if size < k:
        return objective.terms(k) * min(diameter, candidates.distance.largest)
    total = min(SUM.terms(k) * diameter, _greatest_sum(candidates.distance, k), search.bounds.get(SUM.name, np.inf))
    return objective.terms(k) * total / SUM.terms(k)


def _around(task: Task, objective: Diversity, members: Ints, optimum: float | None) -> float:
    """The least bound that these members lead to. `optimum` is the candidates' best value, if that is proven."""
    view, candidates, distance, k = task.view, task.candidates, task.candidates.distance, len(members)
    terms, pairs = objective.terms(k), SUM.terms(k)
    # The paper's Lemma 2: a dropped point's stand-in is within twice the radius, and an edge has two ends.
    by_stand_ins = optimum + 4 * terms * view.radii.max(initial=0) if optimum is not None and view.intact else np.inf
    if by_stand_ins == optimum:
        return float(by_stand_ins)

    total = _greatest_sum(distance, k)
    if view.ball:
        total = min(total, view.ball.widened_for(candidates.prepared).sum_bound(k))
    elif not len(view.dropped) and distance.has_ball(candidates.prepared):
        total = min(total, Ball.around(candidates.prepared).sum_bound(k))
    among = candidates.among(members)
    if pairs * (2 * objective.value(among) if objective.is_bottleneck else among.max()) < total:  # else none gives less
        total = min(total, *(pairs * _by_reach(cover, candidates, objective, members) for cover in view.covers))
    if objective.surrogate.is_local and task.is_low_dimensional:
        by_parts = objective.bound_by_parts(view, candidates, members, thorough=task.effort is Effort.THOROUGH)
        total = min(total, by_parts * pairs / terms)
    # In a large set the closest pairs are so far below the mean that a finer bound on the sum gains little for them.
    if not objective.surrogate.is_local or k <= thresholds.LARGE_K:
        total = tangent_bound(view, candidates, members, total, task.reread)
    return float(min(by_stand_ins, terms * total / pairs))


def _by_reach(cover: Sequence[Balls], candidates: Candidates, objective: Diversity, members: Ints) -> float:
    """A bound on each term, from balls around the members: the diameter of them all, or for `min` that of one."""
    among = candidates.among(members)
    if objective.is_bottleneck:  # with one ball fewer than points, two points share a ball
        most_crowded = (among + np.diag(np.full(len(members), np.inf))).min(axis=1).argmin()
        return 2 * float(_reaches(cover, candidates, np.delete(members, most_crowded)).max())
    reaches = _reaches(cover, candidates, members)
    return float((among + reaches + reaches[:, None]).max())


def _reaches(cover: Sequence[Balls], candidates: Candidates, members: Ints) -> Floats:
    """The radii of balls around the members that together cover every point seen."""
    distance, reaches = candidates.distance, np.zeros(len(members))
    np.maximum.at(reaches, *candidates.nearest_members(members))
    for balls in cover:
        owners, gaps = distance.nearest(candidates.prepared[members], distance.prepare(balls.centers))
        np.maximum.at(reaches, owners, gaps + balls.radii)
    return reaches
