"""Reading the input again for the points that a summary dropped, now that a draft answer shows which might matter."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import stored_numbers
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points, id_column, in_small_batches, shared_ids
from farflung.core.engine.answer import Answer
from farflung.core.engine.query import Query
from farflung.core.engine.reduce import Read
from farflung.core.engine.solve import solve
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.task import Clock
from farflung.core.search.view import CoresetView

_READ_AGAIN_PER_MEMBER = 32  # a second reading keeps at least so many for each member, however long the vectors
_WORTH_A_THIRD_READING = 1.02  # if the second raised the value by this factor, the members have moved


def recovered(problem: Problem, summarized: CoresetView, query: Query, read: Read, clock: Clock) -> CoresetView:
    """Add the dropped points that might improve a draft answer. If they change it much, do so once more."""
    draft = solve(problem, summarized, query, clock)
    view = with_draft(summarized, _most_promising(draft, problem, summarized.points, read()), draft)
    better = solve(problem, view, query, clock)
    if better.value <= _WORTH_A_THIRD_READING * draft.value:
        return with_draft(view, Points.empty(), better)
    return with_draft(view, _most_promising(better, problem, summarized.points, read()), better)


def with_draft(view: CoresetView, more: Points, draft: Answer) -> CoresetView:
    """The view with some of its dropped points back, and with a draft answer to start from."""
    start = Points(draft.vectors, id_column(draft.ids), Categories.none(len(draft.ids)))
    points = Points.concat([more, view.points]).latest()
    return replace(view, points=points, incumbents=(*view.incumbents, start))


def _most_promising(draft: Answer, problem: Problem, kept: Points, batches: Iterable[Points]) -> Points:
    """The points that are most likely to improve on a draft answer, which was found among those kept.

    In high dimension they are the farthest from it. In low dimension they are a random sample that is densest next
    to its members, where each will find its best place, and thins out from there.
    """
    found, ranks, worst = Points.empty(), np.empty(0), np.inf
    if not draft.ids:
        return found
    members, random = problem.distance.prepare(draft.vectors), np.random.default_rng(0)
    low_dimensional = is_low_dimensional(Candidates(problem, kept))
    max_held = min(
        thresholds.MAX_ROWS_HELD, thresholds.MAX_NUMBERS_HELD * len(kept) // max(1, stored_numbers(kept.vectors))
    )
    size = max(max_held // 4, _READ_AGAIN_PER_MEMBER * problem.k)
    for batch in in_small_batches(batches):
        gaps = problem.distance.nearest(members, problem.distance.prepare(batch.vectors))[1]
        new_ranks = gaps * random.random(len(batch)) if low_dimensional else -gaps
        (replaced,), is_last = shared_ids([found], batch.ids), batch.is_latest()
        entering = is_last & (new_ranks < worst)
        found = Points.concat([found.where(~replaced), batch.where(entering)])
        ranks = np.concatenate([ranks[~replaced], new_ranks[entering]])
        if len(found) > 2 * size:
            best = np.sort(np.argsort(ranks, kind="stable")[:size])
            found, ranks, worst = found.take(best), ranks[best], ranks[best].max()
    return problem.eligible(found.take(np.sort(np.argsort(ranks, kind="stable")[:size])))
