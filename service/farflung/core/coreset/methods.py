"""The ways to answer for points that can be read from start to end."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain

import numpy as np

from farflung.core.arrays import is_sparse, slices
from farflung.core.categories import Categories
from farflung.core.coreset.plan import Plan
from farflung.core.coreset.summary import Summary
from farflung.core.distances.supplied import Function
from farflung.core.errors import one_of
from farflung.core.matroids import Oracle
from farflung.core.objectives import OBJECTIVES
from farflung.core.points import Points, id_column, shared_ids
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.evidence import Evidence
from farflung.core.search.exact import MOST_POINTS
from farflung.core.search.field import Field
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.request import Search
from farflung.core.search.solve import Clock, solve
from farflung.core.search.steering import named_ids

MOST_ROWS_HELD, MOST_NUMBERS_HELD = 2**18, 2**24
"""`auto` searches this much directly, or as much as a summary might hold if that is more."""
_ROWS_HELD_A_MEMBER = 1000
"""For a large k, summarizing costs far more than searching."""
_READ_AGAIN_A_MEMBER = 32
"""A second reading keeps at least so many for each member, however long the vectors."""
_WORTH_A_READING = 1.02
"""If the second raised the value by this factor, the members have moved, and a third looks around their new places."""

Read = Callable[[], Iterable[Points]]


def _stream(plan: Plan, batches: Iterable[Points]) -> Evidence:
    return reduce(Summary.extended, batches, Summary(plan)).evidence


def _sequential(plan: Plan, batches: Iterable[Points]) -> Evidence:
    return Summary.sequential(plan, Points.concat(batches)).evidence


def _full(plan: Plan, batches: Iterable[Points]) -> Evidence:
    points = Points.concat(batches)
    return Evidence(plan.problem.candidates(points), len(points))


def _auto(plan: Plan, batches: Iterable[Points]) -> Evidence:
    """All the points, unless they turn out to be too many. Then a summary."""
    problem, rest, held, rows, numbers = plan.problem, iter(batches), deque[Points](), 0, 0
    most_rows = max(MOST_ROWS_HELD, _ROWS_HELD_A_MEMBER * problem.k)

    def released() -> Iterator[Points]:
        while held:
            yield held.popleft()

    for batch in rest:
        held.append(batch)
        rows, numbers = rows + len(batch), numbers + _numbers_in(batch)
        slow_or_large = _calls_python(problem) or rows > most_rows or numbers > MOST_NUMBERS_HELD
        if slow_or_large and rows > plan.most_held and problem.distance.streams:
            return _stream(plan, chain(released(), rest))
    return _full(plan, released())


METHODS = {"auto": _auto, "stream": _stream, "sequential": _sequential, "full": _full}


def select(plan: Plan, method: str, read: Read, search: Search, clock: Clock) -> Answer:
    """Answer for the checked points that `read` yields lazily. It is called again for a better answer or bound."""
    named: list[Points] = []

    def unnamed() -> Iterator[Points]:
        for points in read():
            rest, aside = set_aside(search, points)
            named.append(aside)
            yield rest

    def answer_from(evidence: Evidence) -> Answer:
        thorough = method in ("auto", "full")
        return solve(plan.problem, evidence, search, clock, lambda sieve: sieve(read()), thorough=thorough)

    evidence = METHODS[one_of("method", method, METHODS)](plan, unnamed())
    if len(aside := Points.concat(named)):
        evidence = Evidence.union([evidence, _full(plan, [aside])])
    if method != "auto":
        return answer_from(evidence)

    if len(evidence.dropped) and OBJECTIVES[search.objective].guide.is_local and not _calls_python(plan.problem):
        evidence = _read_again(plan.problem, evidence, replace(search, exact=False, search_s=0), read, clock)
    answer = answer_from(evidence)
    if not search.exact or answer.best_on_summary or answer.kept <= MOST_POINTS:
        return answer
    # Too many points for a proof. It may still be had for those that a summary keeps.
    (wanted,) = shared_ids([evidence.points], np.concatenate([id_column(answer.ids), aside.ids], dtype=object))
    proven = answer_from(_with(_stream(plan, read()), evidence.points.where(wanted), answer))
    if not proven.best_on_summary or len(proven.ids) < len(answer.ids):
        return answer
    return replace(proven, upper_bound=answer.upper_bound) if len(proven.ids) == len(answer.ids) else proven


def set_aside(search: Search, points: Points) -> tuple[Points, Points]:
    """Those for the summary, and those that the search names. It might drop an included one for an excluded one."""
    ids = id_column(np.concatenate(named_ids(search), dtype=object).tolist())
    if not len(ids):
        return points, Points.empty()
    (named,) = shared_ids([points], ids)
    return points.where(~named), points.where(named)


def _read_again(problem: Problem, summarized: Evidence, search: Search, read: Read, clock: Clock) -> Evidence:
    """With the dropped points that suit a draft answer. If they change it much, with those that suit the new one."""
    draft = solve(problem, summarized, search, clock)
    evidence = _with(summarized, _suiting(draft, problem, summarized.points, read()), draft)
    better = solve(problem, evidence, search, clock)
    if better.value <= _WORTH_A_READING * draft.value:
        return _with(evidence, Points.empty(), better)
    return _with(evidence, _suiting(better, problem, summarized.points, read()), better)


def _with(evidence: Evidence, more: Points, draft: Answer) -> Evidence:
    """With some of the points that were dropped, and an earlier answer to start from."""
    start = Points(draft.vectors, id_column(draft.ids), Categories.none(len(draft.ids)))
    points = Points.concat([more, evidence.points]).latest()
    return replace(evidence, points=points, incumbents=(*evidence.incumbents, start))


def _suiting(draft: Answer, problem: Problem, kept: Points, batches: Iterable[Points]) -> Points:
    """The points that are most likely to improve on a draft answer, which was found among those kept.

    In high dimension they are the farthest from it. In low dimension they are a random sample that is densest next
    to its members, where each will find its best place, and thins out from there.
    """
    found, ranks, worst = Points.empty(), np.empty(0), np.inf
    if not draft.ids:
        return found
    members, random = problem.distance.prepare(draft.vectors), np.random.default_rng(0)
    low_dimensional = is_low_dimensional(Field(problem, kept))
    most_held = min(MOST_ROWS_HELD, MOST_NUMBERS_HELD * len(kept) // max(1, _numbers_in(kept)))
    size = max(most_held // 4, _READ_AGAIN_A_MEMBER * problem.k)
    for batch in (whole.between(run.start, run.stop) for whole in batches for run in slices(len(whole), 256)):
        gaps = problem.distance.nearest(members, problem.distance.prepare(batch.vectors))[1]
        new_ranks = gaps * random.random(len(batch)) if low_dimensional else -gaps
        (replaced,), is_last = shared_ids([found], batch.ids), batch.is_latest()
        entering = is_last & (new_ranks < worst)
        found = Points.concat([found.where(~replaced), batch.where(entering)])
        ranks = np.concatenate([ranks[~replaced], new_ranks[entering]])
        if len(found) > 2 * size:
            best = np.sort(np.argsort(ranks, kind="stable")[:size])
            found, ranks, worst = found.take(best), ranks[best], ranks[best].max()
    return problem.candidates(found.take(np.sort(np.argsort(ranks, kind="stable")[:size])))


def _calls_python(problem: Problem) -> bool:
    return isinstance(problem.matroid, Oracle) or isinstance(problem.distance, Function)


def _numbers_in(points: Points) -> int:
    return int(points.vectors.nnz if is_sparse(points.vectors) else points.vectors.size)
