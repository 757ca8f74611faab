"""What every objective offers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from farflung.core.arrays import Floats, Ints
from farflung.core.compiled import kernel, pointer_to
from farflung.core.matroids.tracker import Tracker
from farflung.core.objectives.witnesses import Lightest, climb_by_witnesses


class Objective(ABC):
    """The weight of the lightest structure of some kind on a set: its lightest star, tree, cut, edge..."""

    name: ClassVar[str]
    exact_up_to: ClassVar[float] = math.inf
    """Beyond this many points the value is that of a light structure, perhaps not the lightest."""

    @property
    @abstractmethod
    def guide(self) -> "Guide":
        """The objective that likes similar sets, and whose answer and contenders start the search."""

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

    def climb(self, distances: Floats, chosen: Tracker, start: Ints, steps: int, seed: int) -> Ints:
        """A feasible set as large as `start` and at least as good, after about this many steps of local search."""
        k = len(start)
        return climb_by_witnesses(distances, chosen, start, self.compiled, self.terms(k), self.work(k), steps, seed)


class Guide(Objective):
    """An objective that can tell which points are worth a closer look. A summary keeps contenders for each."""

    is_local: ClassVar[bool] = False
    """Only near members matter to a point, so each member needs candidates of its own."""
    race_steps: ClassVar[int]
    """The steps for each member in a round of a race among the contenders."""

    @property
    def guide(self) -> "Guide":
        return self

    @abstractmethod
    def outlying(self, k: int) -> float:
        """What a contender's distance from the stream's middle counts for, beside its promise."""

    @abstractmethod
    def promise(self, to_members: Floats) -> Floats:
        """How near each point is to entering a set, from its column of distances to the members.

        It never falls when a distance grows, so ceilings on the distances give a ceiling on it.
        """


@kernel
def _weigh(lightest: Lightest, distances: Floats, edges: Ints) -> float:
    return lightest(distances, edges, True)
