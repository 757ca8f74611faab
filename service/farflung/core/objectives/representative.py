"""What the objectives share whose picks stand for all the points: `medoids`, `center` and `energy`."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Ints, descending
from farflung.core.data.points import Points
from farflung.core.data.sampling import priorities_of, uniforms
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, restricted
from farflung.core.objectives.dispersion import Dispersion
from farflung.core.objectives.min import MIN
from farflung.core.parallel import Workers
from farflung.core.search.objective import Objective, Score
from farflung.core.search.picking import gaps_in_order
from farflung.core.search.task import Search, Task
from farflung.core.space.nearest import nearest
from farflung.core.space.pairs import pairs_within


class Representative(Objective):
    is_minimized = represents = True

    def score(self, search: Search) -> Score:
        task, k = search.task, min(search.task.candidates.problem.k, len(search.task.candidates))
        task.workers.report(k, k)
        if not (len(search.members) and task.population.total):
            return Score(0.0, is_exact=True)
        return self.value(task, search.members)

    @abstractmethod
    def value(self, task: Task, members: Ints) -> Score:
        """Of at least one member, for points that have some weight."""

    def bound(self, search: Search, score: Score, largest: int) -> float | None:
        bound = score.value if search.is_proven else search.bounds.get(self.name)
        return None if bound is None else min(bound, score.value)

    def why_unproven(self, search: Search) -> str:
        if self.name in search.bounds and search.task.view.is_whole:
            return "exact search ran out of steps. Fewer points would help."
        return "the points are too many to search them all at once."


class Standing(Search):
    """A search for picks that stand for the task's population. Its members begin with the included rows."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, task.conditions.included)
        self.population, self.workers = task.population, task.workers.unreported()
        self.problem, self.included = task.candidates.problem, task.conditions.included
        self._done = 0.0

    @cached_property
    def sites(self) -> Ints:
        """The rows that may be picked, the included ones first."""
        is_free = self.task.conditions.is_allowed & self.problem.matroid.eligible(self.labels, self.problem.k)
        is_free[self.included] = False
        return np.concatenate([self.included, np.flatnonzero(is_free)])

    @cached_property
    def labels(self) -> Points:
        """As much of the candidates as the quotas look at."""
        return self.problem.matroid.relevant_columns(self.task.candidates.points)

    @contextmanager
    def rules(self, rows: Ints, fixed: Ints, size: int) -> Iterator[IndependentSet]:
        """An empty set of up to `size` of these rows, under the quotas and `min_distance`. The `fixed` places stay."""
        space, conflicts = self.population.space, None
        if gap := self.task.conditions.min_distance:
            free = np.delete(np.arange(len(rows)), fixed)
            close = pairs_within(space(rows), space(rows[free]), np.full(len(free), gap), self.workers)
            conflicts = close.targets, free[close.rows]
        with self.problem.matroid.independent_set(self.labels.take(rows), self.problem.k) as chosen:
            yield restricted(chosen, fixed, size, conflicts)

    def scattered(self, members: Ints) -> Ints:
        """Filled up with rows drawn by their weight and gap, as in k-means++, but half as many again at a time."""
        candidates, k, least = self.task.candidates, self.problem.k, self.task.conditions.min_distance
        gaps, is_free, added = np.full(len(candidates), np.inf), np.zeros(len(candidates), bool), members
        is_free[self.sites] = True
        with candidates.independent_set() as chosen:
            while len(members) < k and len(candidates):
                if len(added):
                    gaps = np.minimum(gaps, nearest(self.population.space(added), candidates, self.workers)[1])
                    is_free[added] = False
                free = np.flatnonzero(is_free & (gaps >= least))
                chances = self.population.weights[free] * (gaps[free] if len(members) else 1)
                order = free[descending(-priorities_of(uniforms((len(members) << 40) + free), chances))]
                added = greedy(chosen, np.concatenate([members, order]))[len(members) :][: 1 + len(members) // 2]
                if not len(added):
                    break
                if least:
                    added = added[
                        gaps_in_order(candidates.distance, candidates.vectors[added], None, self.workers) >= least
                    ]
                members = np.concatenate([members, added])
        return members

    def largest(self, members: Ints) -> Ints:
        """These members or the task's start; or if `min_distance` has left those short, a set from `min`'s search."""
        members = max(members, led_by(self.included, self.task.start), key=len)
        task, is_short = self.task, 0 < len(members) < self.problem.k <= thresholds.MAX_K_SEARCHED
        if not (task.conditions.min_distance and task.effort.searches and is_short):
            return members
        is_site = np.isin(np.arange(len(task.candidates)), self.sites)
        spread = Dispersion(MIN).seed(replace(task, conditions=replace(task.conditions, is_allowed=is_site)))
        return led_by(self.included, spread.members) if len(spread.members) > len(members) else members

    def stage(self, share: float) -> Workers:
        """For a step that takes about this share of the work that is left. Progress is told as a number of picks."""
        start, k, report = self._done, min(self.problem.k, len(self.task.candidates)), self.task.workers.report
        self._done = stop = start + share * (1 - start)
        report(int(k * start), k)
        return self.workers.reporting(lambda done, total: report(int(k * (start + (stop - start) * done / total)), k))

    def rounds(self, planned: int) -> Iterator[int]:
        """The numbers of so many rounds, and then of more, for `search_s`."""
        task, number = self.task, 0
        for number in range(planned):
            self.stage(1 / (1 + planned - number))
            yield number
        deadline = task.clock() + task.search_s
        while task.search_s and task.clock() < deadline:
            yield (number := number + 1)


def led_by(first: Ints, rows: Ints) -> Ints:
    """`first`, and then the other rows, each once."""
    return np.concatenate([first, np.setdiff1d(rows, first)])
