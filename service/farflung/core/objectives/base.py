"""What every objective offers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from farflung.core.compiled import kernel, pointer_to
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.witnesses import Lightest, search_with_witnesses


class Objective(ABC):
    """The weight of the lightest structure of some kind on a set: its lightest star, tree, cut, edge..."""

    name: ClassVar[str]
    exact_up_to: ClassVar[float] = math.inf
    """Beyond this many points the value is that of a light structure, perhaps not the lightest."""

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


class Surrogate(Objective):
    """An objective with a cheap estimate of what a point would gain a set. A summary keeps contenders for each."""

    is_local: ClassVar[bool] = False
    """A point's gain depends only on the members near it, so each member needs candidates of its own."""
    reoptimize_steps: ClassVar[int]
    """The search steps for each member when a summary reoptimizes its contenders."""

    @property
    def surrogate(self) -> "Surrogate":
        return self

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
