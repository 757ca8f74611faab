"""From evidence and a request to an answer: search, bound, and say what fell short."""

import numpy as np

from farflung.core.arrays import Floats
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.bounds import upper_bound
from farflung.core.search.effort import Clock, Effort
from farflung.core.search.evidence import Evidence
from farflung.core.search.exact import MOST_POINTS
from farflung.core.search.field import Field
from farflung.core.search.greedy import farthest_first, is_low_dimensional
from farflung.core.search.request import Search
from farflung.core.search.steering import Steering
from farflung.core.search.tangent import Reread

__all__ = ["Clock", "solve"]

_NEAR_COPY = 0.05
"""As a share of the mean distance in the answer."""


def solve(
    problem: Problem,
    evidence: Evidence,
    search: Search,
    clock: Clock,
    everything: Reread | None = None,
    *,
    thorough: bool = False,
) -> Answer:
    """The same evidence and search give the same answer; `clock` matters only to `search_s`.

    `everything` is the whole stream once more. It is read only if that may tighten the bound.
    """
    problem, objective = search.narrow(problem), OBJECTIVES[search.objective]
    steering = Steering.of(problem, search, evidence.points if len(evidence.points) else evidence.centers)
    field = Field(problem, Points.concat([evidence.points, steering.given]))
    may_use_nets = objective.guide.is_local or search.min_distance > 0 or (thorough and objective is not SUM)
    effort = Effort(search, clock, thorough, may_use_nets and is_low_dimensional(field))
    if search.steers:
        steered, rows = steering.apply(field)
        members, proven = effort.search_steered(steered, evidence.incumbents)
        members = np.sort(rows[members])
    else:
        members, proven = effort.search_plainly(field, evidence.incumbents)
        members = np.sort(members)

    chosen, among = field.points.take(members), field.among(members)
    value = objective.value(among)
    value_exact = len(members) <= objective.exact_up_to
    optimum = value if proven and value_exact and not search.steers else None
    unsteered = farthest_first(field) if search.steers and len(members) < min(problem.k, len(field)) else members
    # Where a request's conditions made the answer smaller, the bound must hold for sets of both sizes.
    bounds = [
        upper_bound(evidence, field, objective, one, optimum, None if steering.given else everything, effort)
        for one in {len(unsteered): unsteered, len(members): members}.values()
    ]
    bound = None if None in bounds else max(one or 0.0 for one in bounds)
    remarks = [_why_partial(field, chosen, evidence, len(unsteered))] if len(members) < problem.k else []
    if search.exact and not proven:
        remarks.append(_why_unproven(field, objective, len(members)))
    if search.relevance and len(field) and not field.points.score_column().any():
        remarks.append("No point has a score, so relevance has nothing to go by.")
    return Answer(
        ids=chosen.ids.tolist(),
        value=value,
        upper_bound=bound if bound is None or value_exact else max(bound, value),
        status="ok" if len(members) == problem.k else "partial",
        objective=objective.name,
        k=problem.k,
        message=" ".join(remarks) or None,
        value_exact=value_exact,
        best_on_summary=proven,
        seen=evidence.seen,
        kept=len(evidence.points),
        categories=chosen.categories.lists(),
        assigned=problem.matroid.assign(chosen),
        scores=[None if np.isnan(score) else score for score in chosen.score_column(np.nan).tolist()],
        payloads=chosen.payload_column().tolist(),
        vectors=chosen.vectors,
        near_copies=_near_copies(among) if objective is SUM and not search.min_distance else 0,
    )


def _near_copies(among: Floats) -> int:
    if len(among) < 2:
        return 0
    mean = among.sum() / (among.size - len(among))
    return int(np.count_nonzero((among <= _NEAR_COPY * mean).sum(axis=1) > 1))  # each is that near to itself


def _why_partial(field: Field, chosen: Points, evidence: Evidence, unsteered: int) -> str:
    k, found = field.problem.k, len(chosen)
    if found < unsteered:
        return f"Only {found} of {k} points were found that meet the request's conditions. Loosen them to get more."
    if not evidence.seen:
        return "No points have been seen yet."
    if not evidence.intact:
        return (
            f"Only {found} of {k} points can be chosen from those still kept, after deletions, updates or expiry. "
            "A summary rebuilt from the live points may find more."
        )
    reason = field.problem.matroid.shortfall(chosen, k)
    if reason is None:
        reason = (
            "there are no more points"
            if found == len(field) and not len(evidence.dropped)
            else "no other live point has a place in the quotas"
        )
    return f"Only {found} of {k} points can be chosen: {reason}."


def _why_unproven(field: Field, objective: Objective, k: int) -> str:
    if k > objective.exact_up_to:
        cause = f"{objective.name} is scored exactly only up to k = {objective.exact_up_to}"
    elif objective is MIN and len(field) > MOST_POINTS:
        cause = f"exact search could not finish on {len(field):,} points"
    elif len(field) > MOST_POINTS:
        cause = f"exact search takes at most {MOST_POINTS:,} points, not {len(field):,}"
    else:
        cause = "exact search ran out of steps"
    return f"This is the best set found, but not proven: {cause}. A smaller k or fewer clusters would help."
