"""Upper bounds: values that no feasible set of all the points seen can beat.

Each objective is the weight of a lightest structure, so it is at most that of an average one: its number of terms
times the set's mean distance. Most bounds here are therefore bounds on the sum of all distances.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids import Uniform
from farflung.core.objectives import Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.search.ball import Ball
from farflung.core.search.candidates import Candidates
from farflung.core.search.frank_wolfe import Reread, tangent_bound
from farflung.core.search.local import LARGE_K
from farflung.core.search.pigeonhole import pigeonhole_bound
from farflung.core.search.strategy import Strategy
from farflung.core.search.view import Balls, CoresetView

_ROUNDING = 1 + 1e-9  # so that rounding never puts a bound below the optimum


def upper_bound(
    view: CoresetView,
    candidates: Candidates,
    objective: Objective,
    members: Ints,
    optimum: float | None,
    everything: Reread | None,
    strategy: Strategy,
) -> float | None:
    """The least bound that applies to sets as large as `members`.

    `optimum` is the candidates' best value, if proven. `everything` reads the whole stream again, where that can be.
    """
    distance, k = candidates.problem.distance, len(members)
    if not distance.negative_type or not view.covered:
        return None
    is_certain = candidates.problem.matroid.is_certain
    if k < candidates.problem.k and not (view.intact and is_certain):  # a larger set may be feasible
        return None
    if not is_certain:  # greedy choices and stand-ins prove nothing, so the bound is for any k points
        candidates = Candidates(replace(candidates.problem, matroid=Uniform()), candidates.points, candidates.space)
        optimum = None if len(view.dropped) else optimum
    if k < 2:
        return 0.0
    terms, pairs = objective.terms(k), SUM.terms(k)
    # The paper's Lemma 2: a dropped point's stand-in is within twice the radius, and an edge has two ends.
    by_stand_ins = optimum + 4 * terms * view.radii.max(initial=0) if optimum is not None and view.intact else np.inf
    if by_stand_ins == optimum:
        return float(by_stand_ins) * _ROUNDING

    total = pairs * distance.largest
    if distance.spherical:  # the angle is the chance that a random hyperplane parts a pair, and none parts more
        total = min(total, k * k // 4 * distance.largest)
    if view.ball:
        total = min(total, view.ball.widened_for(candidates.space).sum_bound(k))
    elif not len(view.dropped) and distance.has_ball(candidates.space):
        total = min(total, Ball.around(candidates.space).sum_bound(k))
    among = candidates.among(members)
    if pairs * (2 * MIN.value(among) if objective is MIN else among.max()) < total:  # no reach can give less
        total = min(total, *(pairs * _by_reach(cover, candidates, objective, members) for cover in view.covers))
    if strategy.low_dimensional and objective.surrogate.is_local:
        by_parts = pigeonhole_bound(view, candidates, objective.name, members, thorough=strategy.thorough)
        total = min(total, by_parts * pairs / terms)
    # In a large set the closest pairs are so far below the mean that a finer bound on the sum gains little for them.
    if not objective.surrogate.is_local or k <= LARGE_K:
        total = tangent_bound(view, candidates, members, total, everything)
    return float(min(by_stand_ins, terms * total / pairs)) * _ROUNDING


def _by_reach(cover: Sequence[Balls], candidates: Candidates, objective: Objective, members: Ints) -> float:
    """A bound on each term, from balls around the members: the diameter of them all, or for `min` that of one."""
    among = candidates.among(members)
    if objective is MIN:  # with one ball fewer than points, two points share a ball
        most_crowded = (among + np.diag(np.full(len(members), np.inf))).min(axis=1).argmin()
        return 2 * float(_reaches(cover, candidates, np.delete(members, most_crowded)).max())
    reaches = _reaches(cover, candidates, members)
    return float((among + reaches + reaches[:, None]).max())


def _reaches(cover: Sequence[Balls], candidates: Candidates, members: Ints) -> Floats:
    """The radii of balls around the members that together cover every point seen."""
    distance, reaches = candidates.problem.distance, np.zeros(len(members))
    np.maximum.at(reaches, *candidates.nearest_members(members))
    for balls in cover:
        owners, gaps = distance.nearest(candidates.space[members], distance.prepare(balls.centers))
        np.maximum.at(reaches, owners, gaps + balls.radii)
    return reaches
