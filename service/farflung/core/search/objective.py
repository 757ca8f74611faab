"""What the engine asks of an objective."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from farflung.core.data.arrays import Ints
from farflung.core.search.task import Search, Task


class Score(NamedTuple):
    value: float
    is_exact: bool
    near_copies: int = 0
    """How many members coincide with another, or nearly so, where the objective does not mind that."""


class Objective(ABC):
    """The engine calls `seed`, the search's `improve`, `score` and `bound`, in that order."""

    name: str
    is_minimized = False
    represents = False
    """The picks stand for all the points, so it needs them all, or a sample, with their weights."""
    is_local = False
    """A point's worth depends only on the members near it, so a summary may have dropped the best for a place."""
    improves_large_sets = False
    """Its search gains with `Effort.POOL` nearly what a full search would."""
    takes_gamma = False

    @abstractmethod
    def seed(self, task: Task) -> Search:
        """A search that holds a largest feasible set which meets the task's conditions."""

    @abstractmethod
    def score(self, search: Search) -> Score:
        """Of the search's members, which under thinning another objective has picked."""

    def bound(self, search: Search, score: Score, largest: int) -> float | None:
        """A value that no feasible set of all the points seen can beat, from the members' number up to `largest`."""
        return None

    def ranking(self, task: Task, members: Ints) -> Ints | None:
        """The members in an order whose every beginning is a good set. None for farthest-first."""
        return None

    def why_unproven(self, search: Search) -> str:
        """For the answer's message, if `exact` was asked for in vain."""
        return f"{self.name} has no exact search."
