"""The paper's diversity functions: the weight of the lightest structure of some kind on a set.

Four members define one. The other hooks let it replace a step of the shared search by a better one of its own.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from farflung.core.compiled import kernel, pointer_to
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.task import Search, Task
from farflung.core.search.view import CoresetView
from farflung.core.search.witnesses import Lightest, search_with_witnesses
from farflung.core.space import Space


class Outcome(NamedTuple):
    members: Ints
    is_proven: bool = False
    """No set of the candidates is better."""
    is_settled: bool = False
    """More local search is unlikely to find a better set."""


class Diversity(ABC):
    """It must define `name`, `surrogate`, `terms` and `lightest`."""

    name: ClassVar[str]
    exact_up_to: ClassVar[float] = math.inf
    """Beyond this many points the value is that of a light structure, perhaps not the lightest."""
    is_bottleneck: ClassVar[bool] = False
    """The closest pair alone decides the value."""
    is_smooth: ClassVar[bool] = False
    """Every pair counts, so swaps always tell a direction. Nets then gain nothing, and random restarts do."""

    @property
    @abstractmethod
    def surrogate(self) -> "Surrogate":
        """A cheaper objective that favours similar sets. Its answer and its contenders start the search."""

    @abstractmethod
    def terms(self, k: int) -> int:
        """The number of edges in a structure on k points: the paper's f(k)."""

    @staticmethod
    @abstractmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        """Fill `edges` with a light structure on two or more points, and return its weight. Compiled by numba.

        If `careful`, it is the lightest, up to `exact_up_to` points.
        """

    def work(self, k: int) -> tuple[int, int]:
        """Roughly how many steps `lightest` takes, without care and with it."""
        return 100 + k * k, 100 + k * k

    @cached_property
    def compiled(self) -> Lightest:
        """`lightest`, for kernels to call."""
        return pointer_to(self.lightest, "float64(float64[:, ::1], int64[:, ::1], boolean)")

    def value(self, distances: Floats) -> float:
        k = len(distances)
        return _weigh(self.compiled, distances, np.empty((self.terms(k), 2), np.int64)) if k > 1 else 0.0

    def prefers(self, ours: Floats, theirs: Floats) -> bool:
        """Whether the set with the first matrix of distances is better than that with the second."""
        return self.value(ours) > self.value(theirs)

    def local_search(self, distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
        """A feasible set as large as `start` and at least as good, after about this many steps of local search."""
        k = len(start)
        return search_with_witnesses(distances, chosen, start, self.compiled, self.terms(k), self.work(k), steps, seed)

    def wants_matrix(self, candidates: Candidates) -> bool:
        """Whether `search_briefly` will need all distances."""
        return False

    def search_briefly(self, candidates: Candidates, members: Ints, steps: int, *, thorough: bool) -> Outcome | None:
        """An attempt to settle an easy case in a part of these steps. None if it makes none."""
        return None

    def rearranged(self, net: Candidates, members: Ints) -> Ints:
        """In low dimension, a start at least as good that swaps would not reach."""
        return members

    def search_exactly(self, candidates: Candidates, members: Ints, steps: int) -> Outcome | None:
        """None to leave it to branch and bound."""
        return None

    def polished(self, candidates: Candidates, members: Ints, gamma: float) -> Ints:
        """The last step of a search that has proven nothing."""
        return members

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        """The value of thousands of points, if possible without their matrix; and whether it is exact, or too high."""
        return self.value(members.matrix), len(members) <= self.exact_up_to

    def near_copies(self, members: Space, value: float, workers: Workers) -> int:
        """How many members all but coincide with another. 0 if the objective keeps its points apart anyway."""
        return 0

    def bound_by_parts(self, view: CoresetView, candidates: Candidates, members: Ints, *, thorough: bool) -> float:
        """In low dimension, an upper bound for sets as large as `members`, from a split of all the points."""
        return math.inf


class Surrogate(Diversity):
    """An objective with a cheap estimate of what a point would gain a set. A summary keeps contenders for each."""

    is_local: ClassVar[bool] = False
    """A point's gain depends only on the members near it, so each member needs candidates of its own."""
    reoptimize_steps: ClassVar[int]
    """The search steps for each member when a summary reoptimizes its contenders."""

    @property
    def surrogate(self) -> "Surrogate":
        return self

    @abstractmethod
    def greedy_sets(self, candidates: Candidates, apart: float) -> list[Ints]:
        """Where a search starts. No two members are less than `apart` from each other."""

    @abstractmethod
    def pick_greedily(self, task: Task) -> Search:
        """Its greedy algorithm, for any k and any number of points."""

    @abstractmethod
    def centroid_weight(self, k: int) -> float:
        """The weight of a point's distance from the stream's centroid in its score as a contender."""

    @abstractmethod
    def estimated_gain(self, to_members: Floats) -> Floats:
        """How much each point would gain a set, from its column of distances to the members. Only the order matters.

        It never falls when a distance grows, so upper bounds on the distances give an upper bound on it.
        """


@kernel
def _weigh(lightest: Lightest, distances: Floats, edges: Ints) -> float:
    return lightest(distances, edges, True)
