"""From a finished search to its answer: the value, a bound, and what fell short."""

import math
from collections.abc import Iterator

import numpy as np

from farflung.core.data.arrays import Floats, Ints
from farflung.core.data.points import Points
from farflung.core.engine.answer import Answer
from farflung.core.engine.plan import Plan
from farflung.core.engine.query import Query
from farflung.core.matroids.greedy import greedy
from farflung.core.objectives import OBJECTIVES
from farflung.core.search.objective import Objective
from farflung.core.search.picking import gaps_in_order, ranked
from farflung.core.search.task import Search, Task

_WORN_OUT = (
    "The summary is worn: so many of its best points were deleted or replaced that those it dropped may give a much "
    "better answer. Healing brings them back: call heal in the library; the service replays its topic."
)


def certify(search: Search, query: Query, plan: Plan) -> Answer:
    task, objective, size = search.task, OBJECTIVES[query.objective], len(search.members)
    view, matroid = task.view, task.candidates.problem.matroid
    order, gaps = _in_order(search, query, plan)
    chosen, score = task.candidates.points.take(order), objective.score(search)
    is_estimate = objective.represents and not (view.is_whole and score.is_exact)
    is_covered = not is_estimate if objective.represents else view.covered
    k = _with_minimums(task, chosen) if plan.thins else task.candidates.problem.k
    possible = min(k, _most_without_conditions(task)) if size < k and query.steers else size
    bound = objective.bound(search, score, possible if task.knows_largest_size else k) if is_covered else None
    is_worn_out, remarks = view.worn_out or (query.relevance > 0 and view.scores_worn_out), []
    if search.conflict:
        kept = " of those that the summary keeps" * bool(len(view.dropped))
        remarks.append(f"No {k} points{kept} meet these quotas together: {search.conflict}. Loosen one of them.")
    elif size < k:
        remarks.append(_why_partial(task, chosen, k, possible))
    elif is_worn_out:
        remarks.append(_WORN_OUT)
    if query.exact and (is_estimate or not search.is_proven):
        remarks.append(f"This is the best set found, but not proven: {objective.why_unproven(search)}")
    return Answer(
        ids=chosen.ids.tolist(),
        value=score.value,
        upper_bound=None if objective.is_minimized else bound,
        lower_bound=bound if objective.is_minimized else None,
        status="partial" if size < k or is_worn_out or search.conflict else "ok",
        objective=query.objective,
        k=k,
        message=" ".join([*remarks, *_doubts(task, query)]) or None,
        value_exact=score.is_exact and not is_estimate,
        best_on_summary=search.is_proven and not is_estimate and _proves_value(task, query, size),
        seen=view.seen,
        kept=_kept(task),
        categories=chosen.categories.lists(),
        assigned=matroid.assign(chosen),
        scores=[None if math.isnan(one) else one for one in chosen.score_column(np.nan).tolist()],
        payloads=chosen.payload_column().tolist(),
        vectors=chosen.vectors,
        near_copies=score.near_copies,
        gaps=None if gaps is None else gaps.tolist(),
        outliers=view.outliers.ids.tolist(),
        counts=counts_of(task, order) if objective.represents else None,
        plan=plan.explained(has_bound=bound is not None),
    )


def _in_order(search: Search, query: Query, plan: Plan) -> tuple[Ints, Floats | None]:
    """The members in the order that the answer lists them, and their gaps if that order has any."""
    task = search.task
    members = search.members if plan.keeps_order else np.sort(search.members)
    if query.ranked and not (plan.keeps_order and search.is_ranked):
        return in_ranking(OBJECTIVES[query.objective], task, members)
    return members, search.gaps if plan.keeps_order else None


def in_ranking(objective: Objective, task: Task, members: Ints) -> tuple[Ints, Floats]:
    """The members in an order whose every beginning is a good set, and each one's gap to those before it."""
    candidates = task.candidates
    if not len(members) or (order := objective.ranking(task, members)) is None:
        return ranked(candidates, members, task.conditions, task.workers)
    return order, gaps_in_order(candidates.distance, candidates.vectors[order], None, task.workers)


def counts_of(task: Task, members: Ints) -> list[float]:
    """Whole numbers, unless the points have weights with fractions."""
    counts, weights = task.population.counts(members), task.view.points.weight_column()
    are_whole = (weights == np.floor(weights)).all() or (not task.view.is_whole and counts.sum() > 100 * len(counts))
    return list(map(round, counts.tolist())) if are_whole else counts.tolist()


def _with_minimums(task: Task, chosen: Points) -> int:
    """A thinning's k: the points that it found, and those that the quotas' minimums still ask for."""
    usage = task.candidates.problem.matroid.usage(chosen)
    return max(1, len(chosen) + sum(max(0, least - used) for _, used, _, least in usage))


def _most_without_conditions(task: Task) -> int:
    with task.candidates.independent_set() as chosen:
        return len(greedy(chosen, np.flatnonzero(task.candidates.is_latest)))


def _kept(task: Task) -> int:
    count = len(task.view.points)
    return int(np.count_nonzero(task.candidates.is_latest[:count])) if task.view.is_raw else count


def _proves_value(task: Task, query: Query, size: int) -> bool:
    """Whether a search that has tried everything shows that no allowed set has a better value.

    A set that cannot grow shows that there is no larger one only under a matroid, which `min_distance` is not.
    """
    problem = task.candidates.problem
    return query.optimizes_value and (size == problem.k or (problem.matroid.is_certain and not query.min_distance))


def _why_partial(task: Task, chosen: Points, k: int, without_conditions: int) -> str:
    candidates, view, found = task.candidates, task.view, len(chosen)
    if found < without_conditions:
        return f"Only {found} of {k} points were found that meet the request's conditions. Loosen them to get more."
    if not view.seen:
        return "No points have been seen yet."
    if not view.intact:
        return (
            f"Only {found} of {k} points can be chosen from those still kept, after deletions, updates or expiry. "
            "A summary rebuilt from the live points may find more."
        )
    reason = candidates.problem.matroid.shortfall(chosen, k)
    if reason is None and (found < len(candidates) or len(view.dropped)):
        reason = "no other live point has a place in the quotas"
    elif reason is None:
        reason = "the others are left out as outliers" if len(view.outliers) else "there are no more points"
    return f"Only {found} of {k} points can be chosen: {reason}."


def _doubts(task: Task, query: Query) -> Iterator[str]:
    """Remarks on the fields that cannot do what the user probably meant."""
    candidates = task.candidates
    if query.relevance and len(candidates) and not candidates.points.score_column().any():
        yield "No point has a score, so relevance has nothing to go by."
    if query.gamma and not OBJECTIVES[query.objective].takes_gamma:
        yield f"gamma applies only to the objective sum, and this answer is for {query.objective}."
    if doubt := candidates.distance.doubt_about(query.min_distance):
        yield doubt
