"""Minimums as well as maximums by category."""

from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids.base import Matroid, category_faults, checked_caps
from farflung.core.matroids.independent_set import COUNTING, UNLIMITED, IndependentSet, limit_of


@dataclass(frozen=True)
class Quotas(Matroid):
    """A set is feasible if the minimums can still be met within k, and the maximums hold.

    Args:
        at_least: minimums by category.
        at_most: one maximum for every category, or a mapping in which "*" stands for those not named.

    >>> ff.select([[0], [1], [9]], k=2, categories=["a", "b", "a"], matroid=ff.Quotas(at_least={"b": 1})).ids
    [1, 2]
    """

    at_least: Mapping[Any, int] | None = None
    at_most: Mapping[Any, int] | int | None = None

    name = "quotas"

    def __post_init__(self) -> None:
        at_most = self.at_most
        if at_most is not None and not isinstance(at_most, Mapping):
            at_most = {"*": whole_number("at_most", at_most, 0)}
        object.__setattr__(self, "at_most", checked_caps("at_most", at_most))
        object.__setattr__(self, "at_least", checked_caps("at_least", self.at_least))
        for name, least in self._minimums.items():
            if least > (most := self._cap_of(name)):
                raise InputError(f"The quotas ask for at least {least} of {name} but at most {most}. Change either.")

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        names, groups = points.categories.names, points.categories
        caps = [*map(self._cap_of, names), k - self._reserved]
        chosen = IndependentSet.empty(COUNTING, Categories((*names, ""), groups.codes, groups.starts), caps, k)
        chosen.groups["minimum"][:-1] = [self._minimums.get(name, 0) for name in names]
        chosen.groups["pool"][:-1] = len(names)
        return chosen

    def delegate_set(self, points: Points, k: int) -> AbstractContextManager[IndependentSet]:
        """Each k gives another matroid, so a cluster keeps its minimums and k more points within the maximums.

        A dropped point that an answer needs for a minimum then has a stand-in of its own category, and any other has
        one that respects the maximums.
        """
        return self.independent_set(points, self.delegate_limit(k))

    def delegate_limit(self, k: int) -> int:
        return k + self._reserved

    def check(self, k: int) -> None:
        if self._reserved > k:
            raise InputError(f"The minimums add up to {self._reserved}, but k is {k}. Raise k, or lower them.")

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories)

    def usage(self, answer: Points) -> list[tuple[str, int, int | None, int]]:
        used = Counter(name for (name,) in answer.categories.lists())
        names = sorted({*used, *self._minimums})
        return [(name, used[name], limit_of(self._cap_of(name)), self._minimums.get(name, 0)) for name in names]

    def shortfall(self, answer: Points, k: int) -> str | None:
        unmet = [f"{least} of {name}, saw {used}" for name, used, _, least in self.usage(answer) if used < least]
        return "it needs " + "; needs ".join(unmet) if unmet else None

    @property
    def _minimums(self) -> Mapping[str, int]:
        return self.at_least or {}

    @property
    def _reserved(self) -> int:
        return sum(self._minimums.values())

    def _cap_of(self, name: str) -> int:
        assert isinstance(self.at_most, Mapping)
        return self.at_most.get(name, self.at_most.get("*", UNLIMITED))
