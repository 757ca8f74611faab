"""The methods of `select`, for points that can be read from start to end, and more than once."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.outliers import SAMPLE_SIZE, Outliers
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import stored_numbers
from farflung.core.data.categories import Categories
from farflung.core.data.points import Id, Points, id_column, in_every_spelling, in_small_batches, shared_ids
from farflung.core.distances.supplied import Function
from farflung.core.errors import InputError, one_of
from farflung.core.large.selection import Greedy
from farflung.core.matroids import Oracle
from farflung.core.matroids.caps import count_categories
from farflung.core.objectives import OBJECTIVES
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.candidates import Candidates
from farflung.core.search.exact import MAX_POINTS
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.local import LARGE_K
from farflung.core.search.query import Query
from farflung.core.search.solve import check_memory, search_bytes, solve
from farflung.core.search.steering import named_ids
from farflung.core.search.strategy import Clock
from farflung.core.search.view import CoresetView

MAX_ROWS_HELD, MAX_NUMBERS_HELD = 2**18, 2**24  # `auto` searches so much directly, in about a second
_ROWS_HELD_PER_MEMBER = 1000  # or this, since for a large k summarizing costs far more than searching
_READ_AGAIN_PER_MEMBER = 32  # a second reading keeps at least so many for each member, however long the vectors
_WORTH_A_THIRD_READING = 1.02  # if the second raised the value by this factor, the members have moved
_MAX_K_SEARCHED = 2000  # beyond this, the matrices of a search take hundreds of megabytes
_SAMPLED_PER_MEMBER = 16  # enough to tell the dimension at the scale of an answer
_MANY_AVOIDED = 10_000  # only farthest-first can do without measuring every point against each of so many

Read = Callable[[], Iterable[Points]]


def _stream(settings: CoresetSettings, batches: Iterable[Points]) -> CoresetView:
    return reduce(Summary.extended, batches, Summary(settings)).view


def _sequential(settings: CoresetSettings, batches: Iterable[Points]) -> CoresetView:
    return Summary.sequential(settings, Points.concat(batches)).view


def _full(settings: CoresetSettings, batches: Iterable[Points]) -> CoresetView:
    points = Points.concat(batches)
    return CoresetView(settings.problem.eligible(points), len(points))


def _auto(settings: CoresetSettings, batches: Iterable[Points]) -> CoresetView:
    """All the points, unless they turn out to be too many. Then a summary."""
    problem, rest, held, rows, numbers = settings.problem, iter(batches), deque[Points](), 0, 0
    max_rows = max(MAX_ROWS_HELD, _ROWS_HELD_PER_MEMBER * problem.k)

    def released() -> Iterator[Points]:
        while held:
            yield held.popleft()

    for batch in rest:
        held.append(batch)
        rows, numbers = rows + len(batch), numbers + stored_numbers(batch.vectors)
        slow_or_large = _calls_python(problem) or rows > max_rows or numbers > MAX_NUMBERS_HELD
        if slow_or_large and rows > settings.max_held and problem.distance.streams:
            return _stream(settings, chain(released(), rest))
    return _full(settings, released())


_SUMMARIES = {"auto": _auto, "stream": _stream, "sequential": _sequential, "full": _full}
METHODS = (*_SUMMARIES, "greedy")


@dataclass(frozen=True)
class Resources:
    """What a selection may use beside its input."""

    clock: Clock
    workers: Workers
    hold: Callable[[Iterable[Points]], Points] = Points.concat
    """Joins all the batches into one, which need not lie in memory."""
    memory: Callable[[], float] = lambda: math.inf
    """In bytes. Finding out takes longer than a small search."""


def select(settings: CoresetSettings, method: str, read: Read, query: Query, resources: Resources) -> Answer:
    """Answer for the checked points that `read` yields lazily. It is called again for a better answer or bound.

    A query without k asks for as many points as keep its `min_distance`.
    """
    thins, problem = query.k is None, settings.problem
    check_method(one_of("method", method, METHODS), query)

    def compact() -> Iterator[Points]:
        return map(problem.compact, read())

    if settings.outliers and method not in ("stream", "sequential"):  # those two make a summary, which screens
        ids, seen = _outliers_among(problem, settings.outliers, compact, query)

        def usual() -> Iterator[Points]:
            return (points.where(~shared_ids([points], ids)[0]) for points in compact())

        answer = select(replace(settings, outliers=None), method, usual, query, resources)
        return replace(answer, seen=seen, outliers=ids.tolist())
    if thins or method == "greedy" or (method == "auto" and _is_large(problem, query)):
        points = resources.hold(compact())
        if method == "auto" and not thins and _suits_nets(problem, query, points):
            return _search(settings, method, lambda: in_small_batches([points]), query, resources)
        greedy = Greedy(query, resources.workers, resources.clock, improves=method == "auto", thins=thins)
        return greedy.select(problem, points)
    if problem.k > LARGE_K and search_bytes(problem.k) > (memory := resources.memory()):
        check_memory(min(problem.k, sum(map(len, read()))), memory)  # counting takes a reading, so only now
    return _search(settings, method, compact, query, resources)


def _outliers_among(problem: Problem, share: float, read: Read, query: Query) -> tuple[NDArray[Any], int]:
    """The ids whose last points are outliers, and the number of rows. One reading samples them, and one tests them."""
    outliers, seen = Outliers.none(problem, share), 0
    for points in in_small_batches(read()):
        outliers, seen = outliers.without(points.ids).sampling(problem.eligible(points)), seen + len(points)
        outliers = outliers.thinned() if len(outliers.sample) > 2 * SAMPLE_SIZE else outliers
    outliers, found, usual = outliers.fitted(), dict[str, Id](), Counter[str]()
    for points in map(Points.latest, in_small_batches(read())):
        isolated = outliers.screen.isolated(points.vectors)
        for key in found.keys() & points.keys():
            del found[key]
        found.update((str(one), one) for one in points.ids[isolated].tolist())
        outliers = replace(outliers, latest=outliers.latest.where(~shared_ids([outliers.latest], points.ids)[0]))
        outliers = outliers.noting(points.where(isolated))
        usual.update(count_categories([problem.matroid.relevant_columns(points).where(~isolated)]))
    spared = outliers.latest.ids[outliers.spared(usual, outliers.latest)]
    for key in map(str, chain(spared.tolist(), named_ids(query)[0].tolist())):
        found.pop(key, None)
    return id_column(list(found.values())), seen


def check_method(method: str, query: Query) -> None:
    if query.k is None and not (query.min_distance and method in ("auto", "greedy")):
        raise InputError("Give k. Without it, auto and greedy take as many points as keep min_distance: give that.")
    if method == "greedy" and (query.exact or query.search_s or query.gamma):
        raise InputError("The method greedy does not search, so it takes no exact, search_s or gamma. Choose auto.")


def _is_large(problem: Problem, query: Query) -> bool:
    """Whether a search from the greedy set would take far longer than that set, and gain little more."""
    objective = OBJECTIVES[query.objective]
    has_quick_search = objective is objective.surrogate and not (query.exact or query.gamma or _calls_python(problem))
    avoids_many = query.avoided_count > _MANY_AVOIDED and objective.surrogate.is_local
    return avoids_many or problem.k > (LARGE_K if has_quick_search else _MAX_K_SEARCHED)


def _suits_nets(problem: Problem, query: Query, points: Points) -> bool:
    """For `min` in low dimension, a search over nets gains up to a tenth more, for as long as its matrices fit."""
    if problem.k > _MAX_K_SEARCHED or query.objective != "min" or query.avoided_count > _MANY_AVOIDED or not points:
        return False
    sample = points.take(np.arange(0, len(points), 1 + len(points) // (_SAMPLED_PER_MEMBER * problem.k)))
    return is_low_dimensional(Candidates(problem, sample))


def _search(settings: CoresetSettings, method: str, read: Read, query: Query, resources: Resources) -> Answer:
    clock = resources.clock
    named: list[Points] = []

    def summarized() -> Iterator[Points]:
        for points in read():
            rest, aside = set_aside(query, points)
            named.append(aside)
            yield rest

    def answer_from(view: CoresetView) -> Answer:
        thorough = method in ("auto", "full")
        return solve(
            settings.problem,
            view,
            query,
            clock,
            lambda keep: keep(read()),
            thorough=thorough,
            workers=resources.workers,
        )

    view = _SUMMARIES[method](settings, summarized())
    if len(aside := Points.concat(named)):
        view = CoresetView.union([view, _full(settings, [aside])])
    if method != "auto":
        return answer_from(view)

    if len(view.dropped) and OBJECTIVES[query.objective].surrogate.is_local and not _calls_python(settings.problem):
        view = _read_again(settings.problem, view, replace(query, exact=False, search_s=0), read, clock)
    answer = answer_from(view)
    if not query.exact or answer.best_on_summary or answer.kept <= MAX_POINTS:
        return answer
    # Too many points for a proof. It may still be had for those that a summary keeps.
    (wanted,) = shared_ids([view.points], np.concatenate([id_column(answer.ids), aside.ids], dtype=object))
    proven = answer_from(_with(_stream(settings, read()), view.points.where(wanted), answer))
    if not proven.best_on_summary or len(proven.ids) < len(answer.ids):
        return answer
    return replace(proven, upper_bound=answer.upper_bound) if len(proven.ids) == len(answer.ids) else proven


def set_aside(query: Query, points: Points) -> tuple[Points, Points]:
    """Split the points into those for the summary and those that the query includes or excludes by id.

    The latter stay out of the summary, so that they are neither dropped nor displace others.
    """
    if not (query.include or query.exclude):
        return points, Points.empty()
    ids = id_column(in_every_spelling(np.concatenate(named_ids(query), dtype=object)).tolist())
    (named,) = shared_ids([points], ids)
    return points.where(~named), points.where(named)


def _read_again(problem: Problem, summarized: CoresetView, query: Query, read: Read, clock: Clock) -> CoresetView:
    """Add the dropped points that might improve a draft answer. If they change it much, do so once more."""
    draft = solve(problem, summarized, query, clock)
    view = _with(summarized, _most_promising(draft, problem, summarized.points, read()), draft)
    better = solve(problem, view, query, clock)
    if better.value <= _WORTH_A_THIRD_READING * draft.value:
        return _with(view, Points.empty(), better)
    return _with(view, _most_promising(better, problem, summarized.points, read()), better)


def _with(view: CoresetView, more: Points, draft: Answer) -> CoresetView:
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
    max_held = min(MAX_ROWS_HELD, MAX_NUMBERS_HELD * len(kept) // max(1, stored_numbers(kept.vectors)))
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


def _calls_python(problem: Problem) -> bool:
    return isinstance(problem.matroid, Oracle) or isinstance(problem.distance, Function)
