"""Caps at every level of a hierarchy, such as continent/country."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from farflung.core.data.arrays import Ints, Mask
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.core.matroids.base import Matroid, category_faults, checked_caps
from farflung.core.matroids.independent_set import COUNTING, UNLIMITED, IndependentSet, limit_of


@dataclass(frozen=True)
class Laminar(Matroid):
    """A point's category is a path such as `europe/france`, and counts against each level of it.

    A level's cap is that of its own path, else of `europe/*`, else of `*/*`; without any, it has no limit.

    Args:
        caps: caps by path.

    >>> paths = ["europe/france", "asia/japan", "europe/spain"]
    >>> ff.select([[0], [1], [9]], k=2, categories=paths, matroid=ff.Laminar({"europe": 1})).ids
    [1, 2]
    """

    caps: Mapping[str, int]

    name = "laminar"

    def __post_init__(self) -> None:
        object.__setattr__(self, "caps", checked_caps("caps", self.caps))
        if not self.caps:
            raise InputError("A laminar matroid needs caps by path, such as {'europe': 5, 'europe/france': 2}.")
        for path in self.caps:
            if "" in path.split("/") or "*" in path.rstrip("*/").split("/"):
                raise InputError(f"The path {path!r} can match nothing. Write it as europe/france, europe/* or */*.")

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        paths = points.categories
        levels = Categories.from_lists(list(map(levels_of, paths.names)))
        groups = levels.take(paths.codes)
        return IndependentSet.empty(COUNTING, groups, [self._cap_of(level) for level in groups.names], k)

    def usage(self, answer: Points) -> list[tuple[str, int, int | None, int]]:
        used = Counter(level for (path,) in answer.categories.lists() for level in levels_of(path))
        return [(level, used[level], limit_of(self._cap_of(level)), 0) for level in sorted(used)]

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories)

    def paper_extras(self, points: Points, order: Ints, clusters: Ints, k: int) -> Mask:
        return np.ones(len(order), bool)  # to the paper, this is a general matroid

    def _cap_of(self, level: str) -> int:
        steps = level.split("/")
        patterns = ("/".join(steps[:named] + ["*"] * (len(steps) - named)) for named in range(len(steps), -1, -1))
        return next((self.caps[pattern] for pattern in patterns if pattern in self.caps), UNLIMITED)


def levels_of(path: str) -> list[str]:
    return list(accumulate(path.split("/"), "{}/{}".format))
