"""Compiling the kernels ahead, so that the first points and the first request do not wait for it."""

from dataclasses import replace

import numpy as np

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.distances import Distance
from farflung.core.matroids import Partition, Uniform
from farflung.core.objectives import OBJECTIVES
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import pick_net
from farflung.core.search.local import polish_sum
from farflung.core.search.query import Query
from farflung.core.search.solve import solve


def warm_up(distance: Distance, *, sparse: bool) -> None:
    """Run a toy stream. Kernels depend on neither the matroid nor the dimension."""
    problem, count = Problem(4, distance, Uniform()), 48
    vectors = np.random.default_rng(0).integers(1, 90, (count, distance.dim or 8))
    points = Points(vectors, np.arange(count), Categories.none(count))
    for dtype in (np.float32, np.float64):
        typed = replace(points, vectors=vectors.astype(dtype)).with_layout(sparse=sparse)
        distance.faults(typed.vectors)
        summary = Summary(CoresetSettings(problem, clusters=4, block_size=16, contenders=1)).extended(typed)
        solve(problem, summary.view, Query(include=summary.view.points.ids[:1], relevance=0.5), clock=float)
    polish_sum(Candidates(problem, typed), np.arange(problem.k), gamma=0)
    for objective in OBJECTIVES:
        solve(problem, summary.view, Query(objective=objective), clock=float)
    candidates = Candidates(replace(problem, matroid=Partition(cap=1)), typed)
    pick_net(candidates, count)
    candidates.nearest(candidates.space)
