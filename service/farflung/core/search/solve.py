"""From a view of a coreset and a query to an answer: search, bound, and say what fell short."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats
from farflung.core.data.points import Points, shared_ids
from farflung.core.errors import InputError
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.bounds import upper_bound
from farflung.core.search.candidates import Candidates
from farflung.core.search.exact import MAX_POINTS
from farflung.core.search.frank_wolfe import Reread
from farflung.core.search.greedy import farthest_first, is_low_dimensional
from farflung.core.search.picking import ranked
from farflung.core.search.query import Query
from farflung.core.search.steering import Conditions, Steering
from farflung.core.search.strategy import Clock, Strategy, measure_if_few
from farflung.core.search.view import CoresetView

NEAR_COPY = 0.05  # points this close, as a share of the mean distance in the answer, look the same to a reader
_BYTES_PER_PAIR = 64  # of members
_WORN_OUT = (
    "The summary is worn: so many of its best points were deleted or replaced that those it dropped may give a much "
    "better answer. Healing brings them back: call heal in the library; the service replays its topic."
)


def solve(
    problem: Problem,
    view: CoresetView,
    query: Query,
    clock: Clock,
    everything: Reread | None = None,
    *,
    thorough: bool = False,
    workers: Workers | None = None,
) -> Answer:
    """The same view and query give the same answer; `clock` matters only to `search_s`.

    `everything` reads the whole stream again, and is called only if that may tighten the bound. A `thorough` search
    takes up to a second or so more, which suits an answer that is asked for once.
    """
    if query.min_distance:
        query = query.allowing_for(problem.distance.rounding(view.points.vectors))
    problem, objective = query.narrow(problem), OBJECTIVES[query.objective]
    steering = Steering.of(problem, query, view.points if len(view.points) else view.centers)
    (is_included,) = shared_ids([view.outliers], steering.included)
    candidates = Candidates(problem, Points.concat([view.outliers.where(is_included), view.points, steering.given]))
    may_use_nets = objective.surrogate.is_local or query.min_distance > 0 or (thorough and objective is not SUM)
    measure_if_few(candidates, objective)
    strategy = Strategy(query, clock, thorough, may_use_nets and is_low_dimensional(candidates))
    workers = workers or Workers()
    conditions = (
        steering.conditions(candidates) if query.steers else Conditions(NO_ROWS, np.ones(len(candidates), bool))
    )
    if query.steers:
        steered, rows = conditions.apply(candidates, workers)
        found, proven = strategy.search_steered(steered, view.incumbents)
        # The included points always fit. Under rules that are no matroid, a search may have filled its size without.
        members = np.union1d(rows[found], conditions.included)
        proven &= len(members) == len(found)
    else:
        members, proven = strategy.search_plainly(candidates, view.incumbents)
        members = np.sort(members)

    chosen, among = candidates.points.take(members), candidates.among(members)
    value = objective.value(among)
    value_exact = len(members) <= objective.exact_up_to
    optimum = value if proven and value_exact and not query.steers else None
    unsteered = (
        farthest_first(candidates) if query.steers and len(members) < min(problem.k, len(candidates)) else members
    )
    # Where a request's conditions made the answer smaller, the bound must hold for sets of both sizes.
    bounds = [
        upper_bound(view, candidates, objective, one, optimum, None if steering.given else everything, strategy)
        for one in {len(unsteered): unsteered, len(members): members}.values()
    ]
    bound = None if None in bounds else max(one or 0.0 for one in bounds)
    remarks = [why_partial(candidates, chosen, view, len(unsteered))] if len(members) < problem.k else []
    is_worn_out = view.worn_out or (query.relevance > 0 and view.scores_worn_out)
    if is_worn_out and len(members) == problem.k:
        remarks.append(_WORN_OUT)
    if query.exact and not proven:
        remarks.append(_why_unproven(candidates, objective, len(members)))
    order, gaps = ranked(candidates, members, conditions, workers) if query.ranked else (members, None)
    answer = Answer.of(
        candidates.points.take(order),
        problem,
        query,
        gaps,
        [*remarks, *remarks_on(query, candidates)],
        value=value,
        upper_bound=bound if bound is None or value_exact else max(bound, value),
        value_exact=value_exact,
        best_on_summary=proven and _proves_value(problem, query, len(members)),
        seen=view.seen,
        kept=len(view.points),
        outliers=view.outliers.ids.tolist(),
        near_copies=_near_copies(among) if objective is SUM and not query.min_distance else 0,
    )
    return replace(answer, status="partial") if is_worn_out else answer


def _proves_value(problem: Problem, query: Query, size: int) -> bool:
    """Whether a search that has tried everything shows that no allowed set has a higher value.

    With scores or avoided vectors it has maximized something else. And only under a matroid, which `min_distance` is
    not, does a set that cannot grow show that there is no larger one.
    """
    if query.relevance or query.avoided_count:
        return False
    return size == problem.k or (problem.matroid.is_certain and not query.min_distance)


def for_filter(answer: Answer) -> Answer:
    """An answer over the groups that a filter chose, which says so if they are none."""
    return answer if answer.seen or answer.ids else replace(answer, message="No point matches the filter.")


def search_bytes(k: int) -> int:
    """About the most memory that a search for k points takes: several matrices over a shortlist of twice as many."""
    return _BYTES_PER_PAIR * k * k


def check_memory(k: int, available: float) -> None:
    if search_bytes(k) > available:
        raise InputError(
            f"A search for {k:,} points needs about {search_bytes(k) / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB are there. Ask for fewer, or use select with the method greedy or auto."
        )


def remarks_on(query: Query, candidates: Candidates) -> Iterator[str]:
    """Of the fields that cannot do what the user probably meant."""
    if query.relevance and len(candidates) and not candidates.points.score_column().any():
        yield "No point has a score, so relevance has nothing to go by."
    if query.gamma and OBJECTIVES[query.objective] is not SUM:
        yield f"gamma applies only to the objective sum, and this answer is for {query.objective}."
    if candidates.problem.distance.name == "cosine" and 0.5 < (gap := query.min_distance) <= 1:
        yield (
            f"Under cosine, min_distance is an angle over pi, and {gap:g} allows a similarity of at most "
            f"{np.cos(np.pi * gap):.2f}. For a similarity of at most {gap:g}, give {np.arccos(gap) / np.pi:.3f}."
        )


def _near_copies(among: Floats) -> int:
    if len(among) < 2:
        return 0
    mean = among.sum() / (among.size - len(among))
    return int(np.count_nonzero((among <= NEAR_COPY * mean).sum(axis=1) > 1))  # each is that near to itself


def why_partial(candidates: Candidates, chosen: Points, view: CoresetView, unsteered: int) -> str:
    k, found = candidates.problem.k, len(chosen)
    if found < unsteered:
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


def _why_unproven(candidates: Candidates, objective: Objective, k: int) -> str:
    if k > objective.exact_up_to:
        cause = f"{objective.name} is scored exactly only up to k = {objective.exact_up_to}"
    elif objective is MIN and len(candidates) > MAX_POINTS:
        cause = f"exact search could not finish on {len(candidates):,} points"
    elif len(candidates) > MAX_POINTS:
        cause = f"exact search takes at most {MAX_POINTS:,} points, not {len(candidates):,}"
    else:
        cause = "exact search ran out of steps"
    return f"This is the best set found, but not proven: {cause}. A smaller k or fewer clusters would help."
