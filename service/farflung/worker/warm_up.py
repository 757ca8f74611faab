"""Compiling the kernels ahead, so that the first points and the first request do not wait for it."""

import numpy as np

from farflung.core.categories import Categories
from farflung.core.coreset.plan import Plan
from farflung.core.coreset.summary import Summary
from farflung.core.distances import Distance
from farflung.core.matroids import Uniform
from farflung.core.objectives import GUIDES
from farflung.core.points import Points
from farflung.core.problem import Problem
from farflung.core.search.request import Search
from farflung.core.search.solve import solve


def warm_up(distance: Distance) -> None:
    """Run a toy stream. Kernels depend on neither the matroid nor the dimension."""
    problem, count = Problem(6, distance, Uniform()), 400
    vectors = np.random.default_rng(0).integers(1, 90, (count, distance.dim or 8)).astype(np.float64)
    summary = Summary(Plan(problem, block_size=128)).extended(Points(vectors, np.arange(count), Categories.none(count)))
    for guide in GUIDES:
        for k in (2, problem.k):  # the first is settled by exact search, the second is not
            solve(problem, summary.evidence, Search(k, guide.name), clock=lambda: 0)
