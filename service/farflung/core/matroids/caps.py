"""A cap on each category: the partition matroid for one category a point, and the transversal one for several."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from farflung.core.compiled import kernel
from farflung.core.data.arrays import Ints, Mask
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids.base import Matroid, category_faults, checked_caps
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import COUNTING, MATCHING, UNLIMITED, IndependentSet, limit_of


@dataclass(frozen=True)
class Capped(Matroid):
    cap: int | None = None
    caps: Mapping[Any, int] | None = None

    def __post_init__(self) -> None:
        if self.cap is None and self.caps is None:
            raise InputError(f"A {self.name} matroid needs cap, for every category, or caps, by category.")
        object.__setattr__(self, "cap", None if self.cap is None else whole_number("cap", self.cap, 0))
        object.__setattr__(self, "caps", checked_caps("caps", self.caps))

    def eligible(self, points: Points, k: int) -> Mask:
        has_zero_cap = 0 in (self.cap, *(self.caps or {}).values())
        return super().eligible(points, k) if has_zero_cap else np.ones(len(points), bool)

    def usage(self, answer: Points) -> list[tuple[str, int, int | None, int]]:
        used = Counter(self.assign(answer) or (name for (name,) in answer.categories.lists()))
        caps = self.caps_of(Categories.from_lists([list(used)]))
        return sorted((name, used[name], limit_of(cap), 0) for name, cap in zip(used, caps, strict=True))

    def caps_of(self, categories: Categories) -> list[int]:
        named = self.caps or {}
        otherwise = named.get("*", UNLIMITED if self.cap is None else self.cap)
        return [named.get(name, otherwise) for name in categories.names]


def count_categories(batches: Iterable[Points]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for batch in batches:
        counts.update(dict(zip(batch.categories.names, np.bincount(batch.categories.codes).tolist(), strict=False)))
    return counts


@dataclass(frozen=True)
class Partition(Capped):
    """Each point has one category, and each category has at most its cap of the picks.

    Args:
        cap: the cap of every category that is not in `caps`. Without it, those have no limit.
        caps: caps by category.

    >>> ff.select([[0], [1], [9]], k=2, categories=["a", "b", "a"], matroid=ff.Partition(cap=1)).ids
    [1, 2]
    """

    name = "partition"

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        return IndependentSet.empty(COUNTING, points.categories, self.caps_of(points.categories), k)

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories)


@dataclass(frozen=True)
class Transversal(Capped):
    """Points may have several categories, and each pick takes a place in one of its own.

    A point with a category whose cap is 0 is never picked.

    Args:
        cap: the number of places in every category that is not in `caps`. With None those have no limit, and only a
            point that has no other category takes its place in one of them.
        caps: the numbers of places by category.

    >>> ff.select([[0], [9]], k=2, categories=[["a", "b"], ["a"]], matroid=ff.Transversal()).assigned
    ['b', 'a']
    """

    cap: int | None = 1

    name = "transversal"

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        return IndependentSet.empty(MATCHING, self._places(points.categories), self.caps_of(points.categories), k)

    def _places(self, categories: Categories) -> Categories:
        """Where each point may take its place. No cap of 0, and no cap at all, is evaded through another category."""
        caps = np.array(self.caps_of(categories), np.int64)
        if ((caps > 0) & (caps < UNLIMITED)).all():
            return categories
        count, caps = len(categories.counts), caps[categories.codes]
        owners, least = np.arange(count).repeat(categories.counts), np.full(count, UNLIMITED)
        np.minimum.at(least, owners, caps)
        is_open = (least[owners] > 0) & ((caps < UNLIMITED) | (least[owners] == UNLIMITED))
        return Categories.from_counts(
            categories.names, categories.codes[is_open], np.bincount(owners[is_open], minlength=count)
        )

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories, several=True)

    def paper_extras(self, points: Points, order: Ints, clusters: Ints, k: int) -> Mask:
        categories = self._places(points.categories)
        return _short_of_delegates(categories.starts, categories.codes, len(categories.names), order, clusters, k)

    def assign(self, answer: Points) -> list[str]:
        chosen = self.empty_set(answer, len(answer))
        greedy(chosen, np.arange(len(answer)))
        return [answer.categories.names[group] for group in chosen.points["group"][:-1]]


@kernel
def _short_of_delegates(starts: Ints, codes: Ints, categories: int, order: Ints, clusters: Ints, k: int) -> Mask:
    """Keep a point if one of its categories has fewer than k delegates in its cluster."""
    kept, counts = np.zeros(len(order), np.bool_), np.zeros(categories, np.int64)
    for place, point in enumerate(order):
        if place and clusters[place] != clusters[place - 1]:
            counts[:] = 0
        own = codes[starts[point] : starts[point + 1]]
        for code in own:
            kept[place] |= counts[code] < k
        for code in own:
            counts[code] += kept[place]
    return kept
