"""Numbers that no feasible set of all the points seen can beat.

Each objective is the weight of a lightest structure, so it is at most that of an average one: its number of terms
times the set's mean distance. Most bounds here therefore cap the sum of all distances.
"""

from collections.abc import Sequence

import numpy as np

from farflung.core.arrays import Floats, Ints
from farflung.core.ball import Ball
from farflung.core.objectives import Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.search.effort import Effort
from farflung.core.search.evidence import Balls, Evidence
from farflung.core.search.field import Field
from farflung.core.search.pigeonhole import pigeonhole_bound
from farflung.core.search.tangent import Reread, tangent_bound

_ROUNDING = 1 + 1e-9
_MOST_FOR_TANGENTS = 400
"""In a larger set the closest pairs are so far below the mean that a finer bound on the sum gains little for them."""


def upper_bound(
    evidence: Evidence,
    field: Field,
    objective: Objective,
    members: Ints,
    optimum: float | None,
    everything: Reread | None,
    effort: Effort,
) -> float | None:
    """The least bound that applies to sets as large as `members`.

    `optimum` is the field's best value, if proven. `everything` is the whole stream again, if it can be had.
    """
    distance, k = field.problem.distance, len(members)
    if not distance.negative_type or not evidence.covered:
        return None
    if k < field.problem.k and not evidence.intact:  # a larger set may be feasible among the dropped points
        return None
    if k < 2:
        return 0.0
    terms, pairs = objective.terms(k), SUM.terms(k)
    # The paper's Lemma 2: a dropped point's stand-in is within twice the radius, and an edge has two ends.
    by_stand_ins = (
        optimum + 4 * terms * evidence.radii.max(initial=0) if optimum is not None and evidence.intact else np.inf
    )
    if by_stand_ins == optimum:
        return float(by_stand_ins) * _ROUNDING

    total = pairs * min(distance.largest, *(_by_reach(cover, field, objective, members) for cover in evidence.covers))
    if distance.spherical:  # the angle is the chance that a random hyperplane parts a pair, and none parts more
        total = min(total, k * k // 4 * distance.largest)
    if evidence.ball:
        total = min(total, evidence.ball.widened_for(field.space).most_sum(k))
    elif not len(evidence.dropped) and distance.has_ball(field.space):
        total = min(total, Ball.around(field.space).most_sum(k))
    if effort.low_dimensional and objective.guide.is_local:
        by_parts = pigeonhole_bound(evidence, field, objective.name, members, thorough=effort.thorough)
        total = min(total, by_parts * pairs / terms)
    if not objective.guide.is_local or k <= _MOST_FOR_TANGENTS:
        total = tangent_bound(evidence, field, members, total, everything)
    return float(min(by_stand_ins, terms * total / pairs)) * _ROUNDING


def _by_reach(cover: Sequence[Balls], field: Field, objective: Objective, members: Ints) -> float:
    """A bound on each term, from balls around the members: the diameter of them all, or for `min` that of one."""
    among = field.among(members)
    if objective is MIN:  # with one ball fewer than points, two points share a ball
        most_crowded = (among + np.diag(np.full(len(members), np.inf))).min(axis=1).argmin()
        return 2 * float(_reaches(cover, field, np.delete(members, most_crowded)).max())
    reaches = _reaches(cover, field, members)
    return float((among + reaches + reaches[:, None]).max())


def _reaches(cover: Sequence[Balls], field: Field, members: Ints) -> Floats:
    """The radii of balls around the members that together cover every point seen."""
    distance, reaches = field.problem.distance, np.zeros(len(members))
    np.maximum.at(reaches, *distance.nearest(field.space[members], field.space))
    for balls in cover:
        owners, gaps = distance.nearest(field.space[members], distance.prepare(balls.centers))
        np.maximum.at(reaches, owners, gaps + balls.radii)
    return reaches
