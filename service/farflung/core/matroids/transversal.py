"""A cap on each category, where a point may have several and counts against just one."""

from dataclasses import dataclass

import numpy as np

from farflung.core.arrays import Ints, Mask
from farflung.core.categories import Categories
from farflung.core.compiled import kernel
from farflung.core.matroids.base import category_faults
from farflung.core.matroids.capped import Capped
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.tracker import MATCHING, Tracker
from farflung.core.points import Points


@dataclass(frozen=True)
class Transversal(Capped):
    """Each point can take a place in one of its own categories, which have `caps` places, or else `cap`."""

    cap: int | None = 1

    name = "transversal"

    def tracker(self, points: Points, k: int) -> Tracker:
        return Tracker.empty(MATCHING, points.categories, self.caps_of(points.categories), k)

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories, several=True)

    def paper_extras(self, points: Points, order: Ints, clusters: Ints, k: int) -> Mask:
        categories = points.categories
        return _short_of_delegates(categories.starts, categories.codes, len(categories.names), order, clusters, k)

    def assign(self, answer: Points) -> list[str]:
        chosen = self.tracker(answer, len(answer))
        greedy(chosen, np.arange(len(answer)))
        return [answer.categories.names[seat] for seat in chosen.points["seat"][:-1]]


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
