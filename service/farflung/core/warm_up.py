"""Compiling the kernels ahead, so that the first points and the first request do not wait for it."""

from dataclasses import replace
from itertools import product

import numpy as np

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import SHORT_SPARSE_DIM
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.distances import Distance
from farflung.core.engine.duplicates import Threshold, deduplicate
from farflung.core.engine.plan import Plan, Reduction
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.matroids import Partition, Uniform
from farflung.core.matroids.greedy import list_near_best
from farflung.core.matroids.intersection import Intersection, labelled
from farflung.core.objectives import OBJECTIVES
from farflung.core.objectives.sum.polish import polish_sum
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import pick_net
from farflung.core.search.task import Effort
from farflung.core.search.view import CoresetView
from farflung.core.space.nearest import nearest


def warm_up(distance: Distance, *, sparse: bool) -> None:
    """Run a toy stream. Kernels depend on neither the matroid nor the dimension."""
    problem, count = Problem(4, distance, Uniform()), 48
    dim = distance.dim or (SHORT_SPARSE_DIM + 1 if sparse else 8)
    vectors = np.random.default_rng(0).integers(*((0, 2) if distance.takes_bits else (1, 90)), (count, dim))
    points = Points(vectors, np.arange(count), Categories.none(count))
    for dtype in (np.float32, np.float64):
        typed = replace(points, vectors=vectors.astype(dtype)).with_layout(sparse=sparse)
        distance.faults(typed.vectors)
        summary = Summary.blank(CoresetSettings(problem, clusters=4, block_size=16, contenders=1)).extended(typed)
        solve(
            problem,
            summary.view,
            Query(objective="sum", include=summary.view.points.ids[:1], relevance=0.5),
            clock=float,
        )
    polish_sum(Candidates(problem, typed), np.arange(problem.k), gamma=0)
    for objective in (name for name, one in OBJECTIVES.items() if not one.represents):
        solve(problem, summary.view, Query(objective=objective), clock=float)
    labels = labelled(dict.fromkeys("ab", Categories.from_lists([["x"]] * count)))
    solve(
        replace(problem, matroid=Intersection("ab")),
        CoresetView(replace(typed, categories=labels), count),
        Query(),
        float,
    )
    candidates = Candidates(replace(problem, matroid=Partition(cap=1)), typed)
    pick_net(candidates, count)
    nearest(candidates, candidates, low_dimensional=True)
    with candidates.independent_set() as chosen:  # only many candidates would reach this
        list_near_best(chosen, np.zeros(count), 1.0, np.zeros(count, bool), np.empty(count, np.int64))


def warm_up_representing(distance: Distance) -> None:
    """The kernels that only `medoids`, `center` and `energy` need."""
    numbers = np.random.default_rng(0).random((400, distance.dim or 64))
    for dtype in (np.float32, np.float64):
        vectors = (numbers < 0.05 if distance.takes_bits else 1 + numbers).astype(dtype)
        points = Points(vectors, np.arange(len(vectors)), Categories.none(len(vectors)))
        for objective in (name for name, one in OBJECTIVES.items() if one.represents):
            for k, count in ((4, 40), (200, 400)):
                _pick(Problem(k, distance, Uniform()), points.between(0, count), Query(k, objective), Effort.QUICK)


def warm_up_large(distance: Distance) -> None:
    """The kernels that only hundreds of picks need."""
    random = np.random.default_rng(0)
    for dim, dtype in product([distance.dim] if distance.dim else [2, 64], (np.float32, np.float64)):
        count, numbers = 600, random.random((600, dim))
        vectors = (numbers < 0.05 if distance.takes_bits else 1 + numbers).astype(dtype)
        points = Points(vectors, np.arange(count), Categories.none(count), scores=numbers[:, 0].copy())
        problem = Problem(200, distance, Uniform())
        avoided = 1 - numbers[:300].round() if distance.takes_bits else 2 + numbers
        for query in (Query(200, "sum"), Query(200, "min", avoid=avoided), Query(200, "min", relevance=0.5)):
            _pick(problem, points, query, Effort.NONE)
        deduplicate(distance, points, Threshold(0.1, is_similarity=False), Workers())
    for objective in ("sum", "min"):
        _pick(problem, points.between(0, 12), Query(4, objective), Effort.POOL)


def _pick(problem: Problem, points: Points, query: Query, effort: Effort) -> None:
    plan = Plan(Reduction.NONE, effort, "the kernels are to be compiled")
    solve(problem, CoresetView(points, len(points), is_raw=True), query, float, plan)
