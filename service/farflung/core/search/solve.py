"""The whole search: start, improve, prove, bound."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count

import numpy as np

from farflung.core.arrays import Ints
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.sum import SUM
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.bounds import upper_bound
from farflung.core.search.evidence import Evidence
from farflung.core.search.exact import MOST_POINTS, search_exactly
from farflung.core.search.field import Field
from farflung.core.search.local import best_of, farthest_first, improve, polish_sum
from farflung.core.search.request import Search

Clock = Callable[[], float]

_ROUNDS = 2
_MOST_STEPS = 4 * 10**8
_STEPS_PER_MEMBER = 250_000
_STEPS_PER_TIMED_ROUND = 10**8


def solve(
    problem: Problem, evidence: Evidence, search: Search, clock: Clock, everything: Iterable[Points] | None = None
) -> Answer:
    """The same evidence and search give the same answer; `clock` matters only to `search_s`.

    `everything` is the whole stream once more. It is read only if that may tighten the bound.
    """
    problem, objective = search.narrow(problem), OBJECTIVES[search.objective]
    field = Field(problem, evidence.points)
    members = _start(field, objective, evidence)
    steps = _STEPS_PER_MEMBER * min(max(len(members), 20), len(field) // 16 + 1)  # a tiny field needs few
    if objective.guide is not objective:
        guided = improve(field, objective.guide, _start(field, objective.guide, evidence), steps, [1])
        members, steps = best_of(field, objective, [members, guided]), steps * min(8, 1 + len(members) // 16)
    members = improve(field, objective, members, min(steps, _MOST_STEPS), range(1, 1 + _ROUNDS))
    members, proven = search_exactly(field, objective, members, demanded=search.exact)
    if search.search_s and not proven:
        members = improve(field, objective, members, _STEPS_PER_TIMED_ROUND, _seeds_for(search.search_s, clock))
    if objective is SUM and not proven:
        members = polish_sum(field, members, search.gamma)

    members = np.sort(members)
    chosen, value = field.points.take(members), objective.value(field.among(members))
    value_exact = len(members) <= objective.exact_up_to
    bound = upper_bound(evidence, field, objective, members, value if proven and value_exact else None, everything)
    remarks = [_why_partial(field, chosen, evidence)] if len(members) < problem.k else []
    if search.exact and not proven:
        remarks.append(_why_unproven(field, objective, len(members)))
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
        kept=len(field),
        categories=chosen.categories.lists(),
        assigned=problem.matroid.assign(chosen),
        payloads=chosen.payload_column().tolist(),
        vectors=chosen.vectors,
    )


def _start(field: Field, objective: Objective, evidence: Evidence) -> Ints:
    if not len(field):
        return np.empty(0, np.int64)
    incumbents = [field.rows_of(keys) for keys in evidence.incumbents if len(keys) <= field.problem.k]
    starts = [farthest_first(field, incumbent) for incumbent in incumbents]
    return best_of(field, objective, starts or [farthest_first(field)])


def _seeds_for(seconds: float, clock: Clock) -> Iterator[int]:
    deadline = clock() + seconds
    for seed in count(1 + _ROUNDS):
        yield seed
        if clock() >= deadline:
            return


def _why_partial(field: Field, chosen: Points, evidence: Evidence) -> str:
    k, found, seen = field.problem.k, len(chosen), evidence.seen
    if not seen:
        return "No points have been seen yet."
    if not evidence.intact:
        return (
            f"Only {found} of {k} points can be chosen from those still kept, after deletions or replacements. "
            "A summary rebuilt from the live points may find more."
        )
    reason = field.problem.matroid.shortfall(chosen, k)
    if reason is None:
        reason = (
            "there are no more points" if found == seen else "no other point has a new id and a place in the quotas"
        )
    return f"Only {found} of {k} points can be chosen: {reason}."


def _why_unproven(field: Field, objective: Objective, k: int) -> str:
    if k > objective.exact_up_to:
        cause = f"{objective.name} is scored exactly only up to k = {objective.exact_up_to}"
    elif len(field) > MOST_POINTS:
        cause = f"exact search takes at most {MOST_POINTS:,} points, not {len(field):,}"
    else:
        cause = "exact search ran out of steps"
    return f"This is the best set found, but not proven: {cause}. A smaller k or fewer clusters would help."
