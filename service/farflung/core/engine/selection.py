"""`select`, for points that can be read more than once: survey them, make a plan, and carry it out."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from farflung.core import thresholds
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import stored_numbers
from farflung.core.data.points import Points, id_column, in_small_batches, shared_ids
from farflung.core.engine import plan as planning
from farflung.core.engine.answer import Answer
from farflung.core.engine.plan import Plan, Reduction, Survey
from farflung.core.engine.query import Query
from farflung.core.engine.recover import recovered, with_draft
from farflung.core.engine.reduce import Read, outliers_among, set_aside, view_of
from farflung.core.engine.solve import solve
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.task import Clock
from farflung.core.search.view import CoresetView

_SAMPLED_PER_MEMBER = 16  # enough to tell the dimension at the scale of an answer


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
    """A query without k asks for as many points as keep its `min_distance`."""
    planning.check_method(method, query)
    problem, make_plan = settings.problem, partial(planning.plan_for, settings, method, query)

    def compact() -> Iterator[Points]:
        return map(problem.compact, read())

    if not (settings.outliers and make_plan(Survey()).screens_first):
        return _Selection(settings, query, resources, make_plan).answer(method, compact)
    ids, seen = outliers_among(problem, settings.outliers, compact, query)

    def usual() -> Iterator[Points]:
        return (points.where(~shared_ids([points], ids)[0]) for points in compact())

    answer = _Selection(replace(settings, outliers=None), query, resources, make_plan).answer(method, usual)
    return replace(answer, seen=seen, outliers=ids.tolist())


@dataclass(frozen=True)
class _Selection:
    settings: CoresetSettings
    query: Query
    resources: Resources
    make_plan: Callable[[Survey], Plan]

    def answer(self, method: str, read: Read) -> Answer:
        problem, survey = self.settings.problem, Survey()
        if (plan := self.make_plan(survey)).holds_all:
            points = self.resources.hold(read())
            return self._solve(CoresetView(points, len(points), is_raw=True), plan, read)
        if not plan.effort.searches:
            # Greedy picks need all the points at hand. Those may then prove low-dimensional, and be searched after all.
            points = self.resources.hold(read())
            dimension_matters = self.make_plan(Survey(is_low_dimensional=True)).effort.searches
            survey = Survey(is_low_dimensional=dimension_matters and _is_low_dimensional(problem, points))
            if not (plan := self.make_plan(survey)).effort.searches:
                return self._solve(CoresetView(points, len(points), is_raw=True), plan, read)
            read = partial(in_small_batches, [points])
        planning.check_memory(problem.k, lambda: sum(map(len, read())), self.resources.memory)
        return self._search(read, survey, size_matters=method == "auto")

    def _search(self, read: Read, survey: Survey, *, size_matters: bool) -> Answer:
        settings, query = self.settings, self.query
        named: list[Points] = []  # those that the query includes or excludes by id; complete once the view is made

        def others() -> Iterator[Points]:
            for points in read():
                rest, aside = set_aside(query, points)
                named.append(aside)
                yield rest

        survey, batches = _counted(settings, survey, others()) if size_matters else (survey, others())
        plan = self.make_plan(survey)
        view = view_of(settings, plan.reduction, batches)
        if len(aside := Points.concat(named)):
            view = CoresetView.union([view, view_of(settings, Reduction.NONE, [aside])])
        if plan.recovers and len(view.dropped):
            drafting = replace(query, exact=False, search_s=0)
            view = recovered(settings.problem, view, drafting, read, self.resources.clock)
        answer = self._solve(view, plan, read)
        if plan.retries_proof and not answer.best_on_summary and answer.kept > thresholds.MAX_POINTS_FOR_PROOF:
            (are_needed,) = shared_ids([view.points], np.concatenate([id_column(answer.ids), aside.ids], dtype=object))
            return self._proven_on_summary(answer, view.points.where(are_needed), plan, read)
        return answer

    def _proven_on_summary(self, first: Answer, needed: Points, plan: Plan, read: Read) -> Answer:
        """The proven best of a summary's points and the `needed` ones, if there is a proof; else the first answer."""
        second = self._solve(with_draft(view_of(self.settings, Reduction.STREAM, read()), needed, first), plan, read)
        if not second.best_on_summary or len(second.ids) < len(first.ids):
            return first
        if len(second.ids) > len(first.ids):
            return second
        return replace(second, upper_bound=first.upper_bound, lower_bound=first.lower_bound)  # from more points

    def _solve(self, view: CoresetView, plan: Plan, read: Read) -> Answer:
        clock, workers = self.resources.clock, self.resources.workers
        return solve(
            self.settings.problem,
            view,
            self.query,
            clock,
            plan,
            reread=lambda filtering: filtering(read()),
            workers=workers,
        )


def _counted(settings: CoresetSettings, survey: Survey, rest: Iterator[Points]) -> tuple[Survey, Iterator[Points]]:
    """Count the batches until they prove too large. Every batch comes back; the counted are freed as they are read."""
    held = deque[Points]()
    for batch in rest:
        held.append(batch)
        survey = survey._replace(rows=survey.rows + len(batch), numbers=survey.numbers + stored_numbers(batch.vectors))
        if planning.is_too_large(settings, survey):
            break
    return survey, chain((held.popleft() for _ in range(len(held))), rest)


def _is_low_dimensional(problem: Problem, points: Points) -> bool:
    sample = points.take(np.arange(0, len(points), 1 + len(points) // (_SAMPLED_PER_MEMBER * problem.k)))
    return len(points) > 0 and is_low_dimensional(Candidates(problem, sample))
