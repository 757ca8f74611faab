"""The one way from reduced points to an answer: seed, improve, certify."""

from dataclasses import replace

import numpy as np

from farflung.core import objectives
from farflung.core.data.arrays import NO_ROWS
from farflung.core.data.points import Points, shared_ids
from farflung.core.engine.answer import Answer
from farflung.core.engine.certify import certify
from farflung.core.engine.plan import Plan, plan_on_summary
from farflung.core.engine.query import Query
from farflung.core.engine.steering import Steering
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.task import Clock, Effort, Search, Task
from farflung.core.search.view import CoresetView, Reread


def solve(
    problem: Problem,
    view: CoresetView,
    query: Query,
    clock: Clock,
    plan: Plan | None = None,
    *,
    reread: Reread | None = None,
    workers: Workers | None = None,
) -> Answer:
    """The same view and query give the same answer; `clock` matters only to `search_s`.

    `reread` reads the whole input again, and is called only if that may tighten the bound.
    """
    plan = plan or plan_on_summary(
        query.narrow(problem), query, lambda: is_low_dimensional(Candidates(problem, view.points))
    )
    search = seeded(task_for(problem, view, query, clock, plan, reread=reread, workers=workers), query)
    if plan.effort is not Effort.NONE:
        search.improve()
    return certify(search, query, plan)


def seeded(task: Task, query: Query) -> Search:
    """The search with its greedy set."""
    return objectives.seed(task, objectives.OBJECTIVES[query.objective])


def task_for(
    problem: Problem,
    view: CoresetView,
    query: Query,
    clock: Clock,
    plan: Plan,
    *,
    reread: Reread | None = None,
    workers: Workers | None = None,
) -> Task:
    if represents := objectives.OBJECTIVES[query.objective].represents:
        view = view.representing(query.objective)
    if plan.thins:
        problem = replace(problem, k=max(1, len(view.points) + len(tuple(query.include))))
    else:
        problem = query.narrow(problem)
    if query.min_distance:
        query = query.allowing_for(problem.distance.rounding(view.points.vectors))
    steering = Steering.of(problem, query, view.points if len(view.points) else view.centers)
    (is_included,) = shared_ids([view.outliers], steering.included)
    recalled = view.outliers.where(is_included)  # a population is the first rows, and has no outliers
    points = Points.concat([*((view.points, recalled) if represents else (recalled, view.points)), steering.given])
    candidates = Candidates(problem, problem.compact(points) if view.is_raw else points)
    may_disallow = query.steers or view.is_raw
    return Task(
        view=view,
        candidates=candidates,
        conditions=steering.conditions(candidates) if may_disallow else Conditions(NO_ROWS, np.ones(len(points), bool)),
        is_steered=query.steers,
        effort=plan.effort,
        thins=plan.thins,
        exact=query.exact,
        gamma=query.gamma,
        search_s=query.search_s,
        clock=clock,
        workers=workers or Workers(),
        reread=None if steering.given else reread,  # a reading would miss the points that the query brings
    )
