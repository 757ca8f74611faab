"""Greedy picks and swaps for any objective that can tell what each point would gain a set."""

from abc import abstractmethod

import numpy as np

from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.search.objective import Objective, Score
from farflung.core.search.task import Search, Task

_MAX_PASSES = 20  # over all the members; the last ones gain next to nothing
_MIN_GAIN = 1e-9  # as a share, so that rounding cannot make swaps go in a circle


class GainObjective(Objective):
    """The least that an objective can define. It may depend on all of `task.population`, and may be minimized."""

    represents = True

    @abstractmethod
    def value(self, task: Task, members: Ints) -> float: ...

    @abstractmethod
    def gains(self, task: Task, members: Ints) -> Floats:
        """For each candidate, how much better the set would be with it. The members may be none."""

    def seed(self, task: Task) -> Search:
        return _Swapping(task, self)

    def score(self, search: Search) -> Score:
        return Score(self.value(search.task, search.members), is_exact=True)


class _Swapping(Search):
    def __init__(self, task: Task, objective: GainObjective) -> None:
        super().__init__(task, task.conditions.included)
        self._objective = objective
        while len(self.members) < min(task.candidates.problem.k, len(task.candidates)):
            if (row := self._best_beside(self.members, objective.gains(task, self.members))) < 0:
                break
            self.members = np.append(self.members, row)

    def improve(self) -> None:
        slots = range(len(self.task.conditions.included), len(self.members))
        for _ in range(_MAX_PASSES):
            if not sum(map(self._swap, slots)):
                break

    def _swap(self, slot: int) -> bool:
        """Put the best point in this member's place, and tell whether that was another point."""
        others, member = np.delete(self.members, slot), self.members[slot]
        gains = self._objective.gains(self.task, others)
        row = self._best_beside(others, gains)
        if row < 0 or gains[row] - gains[member] <= _MIN_GAIN * abs(gains[member]):
            return False
        self.members[slot] = row
        return True

    def _best_beside(self, members: Ints, gains: Floats) -> int:
        """The row of the highest gain that the quotas and the conditions allow, or -1."""
        candidates, conditions = self.task.candidates, self.task.conditions
        refused = ~conditions.is_allowed
        refused[members] = True
        if conditions.min_distance and len(members):
            refused |= candidates.gaps_to(members) < conditions.min_distance
        with candidates.independent_set() as chosen:
            greedy(chosen, members)
            return int(add_best(chosen, np.arange(len(gains)), gains, np.full(len(gains), -np.inf), refused))
