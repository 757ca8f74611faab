"""A full set under quotas on several columns, where greedy picks may run into a dead end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.data.categories import Categories
from farflung.core.matroids import Partition
from farflung.core.matroids.apportionment import Apportionment
from farflung.core.matroids.intersection import Intersection
from farflung.core.search.candidates import Candidates
from farflung.core.search.task import Search, Task


def seeded_fully(task: Task, seed: Callable[[Task], Search]) -> Search:
    """The search that `seed` makes. If that falls short, an integer program gives each cell its places first."""
    search, candidates, conditions = seed(task), task.candidates, task.conditions
    quotas, categories, k = candidates.problem.matroid, candidates.points.categories, candidates.problem.k
    if not isinstance(quotas, Intersection) or not len(candidates) or _is_full(search, quotas):
        return search
    places = Apportionment(quotas, categories, conditions.is_allowed, conditions.included, k)
    if (counts := places.near(search.members)) is None:
        search.conflict = places.conflict()
        return search
    within = seed(_in_cells(task, places.cells, counts))
    if len(within.members) < len(search.members):  # as `min_distance` may have it
        return search
    if not task.effort.searches:
        return _WithinCells(task, within)
    return seed(replace(task, start=within.members))


def _is_full(search: Search, quotas: Intersection) -> bool:
    """Where the minimums ask for more than k, a set of k may miss some."""
    candidates = search.task.candidates
    usage = quotas.usage(candidates.points.take(search.members))
    return len(search.members) == candidates.problem.k and all(used >= least for _, used, _, least in usage)


def _in_cells(task: Task, cells: Ints, counts: Ints) -> Task:
    """The task under a partition matroid: so many picks from each cell."""
    used, candidates = np.flatnonzero(counts), task.candidates
    names = (*map(str, used), "")
    codes = np.where(counts > 0, np.cumsum(counts > 0) - 1, len(used))[cells]
    problem = replace(candidates.problem, matroid=Partition(0, dict(zip(names, counts[used].tolist(), strict=False))))
    points = replace(candidates.points, categories=Categories.of_single(names, codes))
    conditions = replace(
        task.conditions, is_allowed=task.conditions.is_allowed & (counts[cells] > 0), has_exclusions=True
    )
    view = replace(task.view, incumbents=())
    return replace(task, candidates=Candidates(problem, points), conditions=conditions, is_steered=True, view=view)


class _WithinCells(Search):
    """A large set keeps its cells' counts. What its own search has proven holds for those counts alone."""

    def __init__(self, task: Task, within: Search) -> None:
        super().__init__(task, within.members, within.gaps)
        self._within = within

    def improve(self) -> None:
        self._within.improve()
        self.members = self._within.members
