"""`energy`: the energy distance between the picks and all the points (Székely and Rizzo, 2013).

Minimizing it means maximizing the sum of the distances among the picks, less k times each pick's mean distance to
the points. So the search for `sum` serves, on one block of the candidates at a time.
"""

import math
from contextlib import AbstractContextManager

import numpy as np

from farflung.core.data.arrays import Floats, Ints, descending
from farflung.core.data.sampling import uniforms
from farflung.core.matroids.greedy import add_best, greedy_layers
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.representative import Representative, Standing, led_by
from farflung.core.objectives.sum import SUM
from farflung.core.search.objective import Score
from farflung.core.search.task import Effort, Search, Task
from farflung.core.search.trading import traded
from farflung.core.space.pairs import weighted_sums
from farflung.core.space.walks import row_sums

_BLOCK, _MOVABLE = 1024, 256  # candidates in one matrix, and members that may give way to them
_SWEEPS, _QUICK_SWEEPS = 3, 1
_STEPS_PER_PAIR, _LEAST_STEPS = 20, 10**7  # for each pair in a block's matrix; for a whole sweep
_STEPS_TO_TRADE = 5 * 10**7  # of a sweep, under quotas on several columns
_LAYERS = 4  # feasible sets beside the reference, so that each category has candidates


class _Matching(Standing):
    def __init__(self, task: Task, rows: Ints | None = None) -> None:
        """With `rows`, it only puts those in the order of picking."""
        super().__init__(task)
        if not self.population.total:
            self.members = self.scattered(self.members) if rows is None else led_by(self.included, rows)
            return
        self._rows = self._shortlist() if rows is None else np.setdiff1d(rows, self.included)
        wanted = self.problem.k if rows is None else len(rows)
        for seed in range(2):  # the second pass makes up for blocks in which too few fitted
            blocks = self._blocks(seed)
            for left, block in zip(range(len(blocks), 0, -1), blocks, strict=True):
                lacking = wanted - len(self.members)
                if count := lacking if seed else (lacking + left // 2) // left:
                    self.members = np.concatenate([self.members, self._herded(self.members, block, count)])
        self.members = self.largest(self.scattered(self.members)) if rows is None else led_by(self.members, rows)

    def improve(self) -> None:
        fixed = len(self.included)
        if not (self.population.total and fixed < len(self.members) < len(self.sites)):
            self.is_proven = True
            return
        for seed in self.rounds(_QUICK_SWEEPS if self.task.effort is Effort.QUICK else _SWEEPS):
            slots = fixed + _shuffled(np.arange(len(self.members) - fixed), seed)
            blocks, groups = self._blocks(2 + seed), np.array_split(slots, math.ceil(len(slots) / _MOVABLE))
            for turn in range(max(len(blocks), len(groups))):
                block, movable = np.setdiff1d(blocks[turn % len(blocks)], self.members), groups[turn % len(groups)]
                rows, others = np.concatenate([self.members[movable], block]), np.delete(self.members, movable)
                steps = max(
                    _STEPS_PER_PAIR * len(movable) * len(rows), min(_LEAST_STEPS // len(blocks), 10**4 * len(rows))
                )
                self.members = self.members.copy()
                self.members[movable] = self._swapped(others, rows, len(movable), steps, 1 + seed)

    def _shortlist(self) -> Ints:
        """The rows that may be picked and are in the reference, and a few feasible sets of any others."""
        free = _shuffled(self.sites[len(self.included) :], 0)
        with self.problem.matroid.independent_set(self.labels, self.problem.k) as chosen:
            is_layered = greedy_layers(chosen, free, _LAYERS, self.problem.k) < _LAYERS
        return np.sort(free[is_layered | np.isin(free, self.population.reference(self.stage(0.5)).rows)])

    def _blocks(self, seed: int) -> list[Ints]:
        rows = _shuffled(np.setdiff1d(self._rows, self.members), seed)
        return np.array_split(rows, max(1, math.ceil(len(rows) / _BLOCK)))

    def _pulls(self, members: Ints, rows: Ints) -> Floats:
        """Each row's summed distance to the members."""
        space = self.population.space
        return weighted_sums(space(members), np.ones(len(members)), space(rows), self.workers)

    def _rules(self, others: Ints, rows: Ints, count: int) -> AbstractContextManager[IndependentSet]:
        return self.rules(np.concatenate([rows, others]), len(rows) + np.arange(len(others)), len(others) + count)

    def _herded(self, members: Ints, rows: Ints, count: int) -> Ints:
        """Up to `count` of the rows, each of which lowers the energy of the members and those before it the most."""
        space, pulls, means = (
            self.population.space(rows),
            self._pulls(members, rows),
            self.population.mean_distances(rows),
        )
        places, refused, picks = np.arange(len(rows)), np.zeros(len(rows), bool), list[int]()
        with self._rules(members, rows, count) as chosen:
            for size in range(len(members) + 1, len(members) + count + 1):
                if (place := add_best(chosen, places, pulls - size * means, np.full(len(rows), -np.inf), refused)) < 0:
                    break
                picks.append(place)
                pulls, refused[place] = pulls + space.to_all(place), True
        return rows[picks]

    def _swapped(self, others: Ints, rows: Ints, count: int, steps: int, seed: int) -> Ints:
        """The best `count` of the rows beside the other members, searched from the first."""
        if count == 1:
            return self._herded(others, rows, 1)
        own = self._pulls(others, rows) - len(self.members) * self.population.mean_distances(rows)
        own = (own - own.min()) / (count - 1)  # each row's own worth is shared out over its pairs
        distances = self.population.space(rows).matrix + np.add.outer(own, own)
        np.fill_diagonal(distances, 0)
        with self._rules(others, rows, count) as chosen:
            start = np.arange(count)
            if chosen.state["overlaps"][0]:
                start = traded(
                    distances,
                    chosen,
                    start,
                    max(steps, _STEPS_TO_TRADE * len(rows) // len(self._rows)),
                    seed,
                    by_least=False,
                )
            return rows[SUM.local_search(distances, chosen, start, steps, seed)]


def _shuffled(rows: Ints, seed: int) -> Ints:
    return rows[descending(uniforms(((1 + seed) << 48) + rows))]


class Energy(Representative):
    name = "energy"

    def seed(self, task: Task) -> Search:
        return _Matching(task)

    def value(self, task: Task, members: Ints) -> Score:
        population, k = task.population, len(members)
        rows, shares, means = population.reference()
        among = row_sums(population.space(members), task.workers.unreported()).sum() / k**2
        value = float(2 * population.mean_distances(members).mean() - among - (shares * means).sum())
        is_never_negative = task.candidates.distance.negative_type
        return Score(max(value, 0.0) if is_never_negative else value, len(rows) == len(population.clients))

    def bound(self, search: Search, score: Score, largest: int) -> float | None:
        """The relaxation of `sum` proves no more than 0, which a share of every point would reach."""
        return super().bound(search, score, largest) or (0.0 if search.task.candidates.distance.negative_type else None)

    def why_unproven(self, search: Search) -> str:
        return "energy has no exact search."

    def ranking(self, task: Task, members: Ints) -> Ints:
        return _Matching(task, members).members
