"""What the engine hands to an objective, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.population import Population
from farflung.core.search.view import CoresetView, Reread

Clock = Callable[[], float]


class Effort(Enum):
    """How much work goes into improving the greedy set."""

    NONE = auto()
    POOL = auto()
    """About as long again as the greedy set took, with no matrix of the members."""
    QUICK = auto()
    """A search of some milliseconds, for an answer that someone waits for."""
    THOROUGH = auto()
    """A search of up to a second or so, for an answer that is asked for once."""

    @property
    def searches(self) -> bool:
        """Whether k is small enough for matrices of the members' distances."""
        return self in (Effort.QUICK, Effort.THOROUGH)


@dataclass(frozen=True, eq=False)
class Task:
    view: CoresetView
    candidates: Candidates
    """The view's points, and those that the query brings."""
    conditions: Conditions
    is_steered: bool
    """Whether the query has any condition."""
    effort: Effort
    thins: bool
    """As many points are wanted as keep `min_distance`, and k is only a limit."""
    exact: bool
    gamma: float
    search_s: float
    clock: Clock
    """For `search_s` alone. All other work is counted in steps, so that no answer depends on a clock."""
    workers: Workers
    reread: Reread | None
    """Reads the whole input again, where that can be."""
    start: Ints = field(default_factory=lambda: NO_ROWS)
    """A set that meets the conditions, and may be larger than any that greedy picks would reach."""

    @property
    def knows_largest_size(self) -> bool:
        """Whether a set that cannot grow shows that no larger one exists among all the points seen.

        That takes quotas that form a matroid, and a summary that still has a stand-in for each point it dropped.
        """
        return self.candidates.problem.matroid.is_certain and self.view.intact

    @cached_property
    def is_low_dimensional(self) -> bool:
        return is_low_dimensional(self.candidates)

    @cached_property
    def population(self) -> Population:
        """The view's points with their weights. A point that the query brings has none."""
        weights, count = np.zeros(len(self.candidates)), len(self.view.points)
        is_latest = self.candidates.is_latest if count == len(weights) else self.view.points.is_latest()
        weights[:count] = self.view.points.weight_column() * is_latest
        return Population(self.candidates, weights, self.workers.unreported())


class Search(ABC):
    """The best set so far for one task. It is made with a greedy set, and the engine may then ask it to improve."""

    def __init__(self, task: Task, members: Ints, gaps: Floats | None = None) -> None:
        self.task = task
        self.members = members
        """Rows of the task's candidates. Until `improve`, they are in the order of picking."""
        self.gaps = gaps
        """In that order, each member's distance to the nearest before it, if the greedy method has measured that."""
        self.is_ranked = False
        """Whether that order is farthest first."""
        self.is_proven = False
        """Whether no set of the candidates is better."""
        self.conflict: str | None = None
        """The quotas that are proven to leave no set of k among the candidates."""
        self.values: dict[str, float] = {}
        self.bounds: dict[str, float] = {}
        """By an objective's name, what picking has already shown: the members' value, and a bound for their number."""

    @abstractmethod
    def improve(self) -> None:
        """Replace the members by a set that is at least as good, within the task's effort."""
