"""What every matroid offers, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from farflung.core.data.arrays import Ints, Mask
from farflung.core.data.categories import Categories, category_name
from farflung.core.data.points import Points
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids.greedy import fit_beside
from farflung.core.matroids.independent_set import IndependentSet, unrestricted


class Matroid(ABC):
    """A rule for which sets of points are feasible. Subclasses are frozen dataclasses whose fields are JSON values."""

    name: ClassVar[str]
    has_quotas: ClassVar[bool] = True
    """False if any k points are feasible."""
    is_certain: ClassVar[bool] = True
    """False if the rule may be no matroid after all, so that no proof can rest on its being one."""

    @abstractmethod
    def empty_set(self, points: Points, k: int) -> IndependentSet:
        """An empty set that can take up to k of these points."""

    def relevant_columns(self, points: Points) -> Points:
        """The points with only the columns that the rule and the scores need, which makes taking rows quicker."""
        return Points(
            np.empty((len(points), 0)), np.empty(len(points), np.int8), points.categories, scores=points.scores
        )

    def independent_set(self, points: Points, k: int) -> AbstractContextManager[IndependentSet]:
        """`empty_set` as a context manager. Use this one: an oracle reports its failures at the end of the block."""
        return nullcontext(self.empty_set(points, k))

    def delegate_set(self, points: Points, k: int) -> AbstractContextManager[IndependentSet]:
        """The set that a cluster's delegates must fit, so that they can stand in for it in any answer of up to k."""
        return self.independent_set(points, k)

    def delegate_limit(self, k: int) -> int:
        """A cluster with this many delegates takes no more."""
        return k

    def paper_extras(self, points: Points, order: Ints, clusters: Ints, k: int) -> Mask:
        """Which entries of `order` the paper's rule also keeps, while their cluster has no k independent points."""
        return np.zeros(len(order), bool)

    def check(self, k: int) -> None:  # noqa: B027
        """Raise if no stream could give a feasible set of k."""

    def faults(self, categories: Categories) -> dict[int, str]:
        """By row, the reason for each point whose categories this matroid cannot use."""
        return {}

    def eligible(self, points: Points, k: int) -> Mask:
        """The points that are feasible on their own. The others can be in no answer."""
        with self.independent_set(points, k) as chosen:
            return fit_beside(chosen, np.arange(len(points)), 0)

    def overlaps(self, categories: Categories) -> bool:
        """Whether some point counts against several quotas, so that single swaps may not lead to the best set."""
        return False

    def relaxations(self, points: Points, k: int) -> "Iterable[tuple[Matroid, Points]]":
        """True matroids that allow every feasible set, each with the points as it sees them. Bounds rest on these."""
        return [(self if self.is_certain else Uniform(), points)]

    def assign(self, answer: Points) -> list[str] | None:
        """The category in which each point of a feasible set takes its place, where there is a choice."""
        return None

    def usage(self, answer: Points) -> list[tuple[str, int, int | None, int]]:
        """For each quota that a feasible set touches or owes: its name, the places used, its cap and its minimum."""
        return []

    def shortfall(self, answer: Points, k: int) -> str | None:
        """What this largest feasible set lacks to reach k points, if that can be named."""
        return None


@dataclass(frozen=True)
class Uniform(Matroid):
    """No quotas: any k points are feasible. This is the default.

    >>> ff.select([[0], [1], [9]], k=2, matroid=ff.Uniform()).ids
    [0, 2]
    """

    name = "uniform"
    has_quotas = False

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        return unrestricted(len(points), k)

    def eligible(self, points: Points, k: int) -> Mask:
        return np.ones(len(points), bool)


def checked_caps(name: str, caps: Any) -> dict[str, int]:
    """A sorted copy, keyed by text as categories are."""
    if caps is None:
        return {}
    if not isinstance(caps, Mapping):
        raise InputError(f"{name} must map categories to numbers, such as {{'sport': 2}}; got {caps!r}.")
    return dict(sorted((category_name(key), whole_number(f"{name}[{key!r}]", cap, 0)) for key, cap in caps.items()))


def category_faults(name: str, categories: Categories, *, several: bool = False) -> dict[int, str]:
    """Every point needs a category, and unless `several`, just one."""
    counts = categories.counts
    faults = dict.fromkeys(
        np.flatnonzero(counts == 0).tolist(), f"the point has no category, and the quotas ({name}) need one."
    )
    if several:
        return faults
    for row in np.flatnonzero(counts > 1).tolist():
        faults[row] = (
            f"the point has {counts[row]} categories, but a {name} matroid takes one. "
            "Give one. If they are tags of one kind, and a pick need count against only one, use transversal."
        )
    return faults
