"""`bipartition`: the lightest cut into two halves."""

import math

import numpy as np

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.objectives.sum import SUM
from farflung.core.parallel import Workers
from farflung.core.search.diversity import Diversity
from farflung.core.search.moves import random_below, weight
from farflung.core.space import Space

_EXACT_UP_TO = 18  # 48,620 cuts to try
_QUICK_STARTS = 2  # descents for a score that need not be exact


@kernel
def _careful_starts(k: int) -> int:
    """The descents for a careful score: fewer beyond k = 100, as each costs more."""
    return max(_QUICK_STARTS, min(100, 10**8 // k**3))


class Bipartition(Diversity):
    name = "bipartition"
    surrogate = SUM
    exact_up_to = _EXACT_UP_TO

    def terms(self, k: int) -> int:
        return k * k // 4

    def work(self, k: int) -> tuple[int, int]:
        descent = 200 + k * k * (2 + k // 16)
        careful = math.comb(k, k // 2) * k * 2 if k <= _EXACT_UP_TO else _careful_starts(k) * descent
        return _QUICK_STARTS * descent, careful

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        """That of the mean cut."""
        return SUM.large_value(members, workers)[0] * (self.terms(len(members)) / SUM.terms(len(members))), False

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        k = len(distances)
        if careful and k <= _EXACT_UP_TO:
            order = _lightest_cut(distances)
        else:
            order = _light_cut(distances, _careful_starts(k) if careful else _QUICK_STARTS)
        edge = 0
        for i in range(k // 2):
            for j in range(k // 2, k):
                edges[edge, 0], edges[edge, 1] = order[i], order[j]
                edge += 1
        return weight(distances, edges)


@kernel
def _lightest_cut(distances: Floats) -> Ints:
    """Try every half. Returns the points in an order whose first k // 2 are the best one."""
    k, half = len(distances), len(distances) // 2
    picked, best = np.full(half, -1), np.arange(half)
    # Moving point p over, once `depth` others have gone, adds costs[depth, p] to cuts[depth].
    costs, cuts = np.zeros((half, k)), np.zeros(half)
    for i in range(k):
        for j in range(k):
            costs[0, i] += distances[i, j]
    depth, least = 0, np.inf
    while depth >= 0:
        picked[depth] = point = picked[depth] + 1
        if point > k - half + depth:
            depth -= 1
        elif depth + 1 < half:
            cuts[depth + 1] = cuts[depth] + costs[depth, point]
            for later in range(point + 1, k):
                costs[depth + 1, later] = costs[depth, later] - 2 * distances[point, later]
            depth += 1
            picked[depth] = point
        elif cuts[depth] + costs[depth, point] < least:
            least, best = cuts[depth] + costs[depth, point], picked.copy()
    order = np.arange(k)
    for place, point in enumerate(best):
        order[place], order[point] = order[point], order[place]
    return order


@kernel
def _light_cut(distances: Floats, starts: int) -> Ints:
    """The best of several descents from shuffled halves."""
    k, random = len(distances), np.ones(1, np.int64)
    order, best, imbalances, least = np.arange(k), np.arange(k), np.empty(k), np.inf
    for _ in range(starts):
        cut = _descend(distances, order, imbalances)
        if cut < least:
            least, best = cut, order.copy()
        for place in range(1, k):
            other = random_below(random, place + 1)
            order[place], order[other] = order[other], order[place]
    return best


@leaf_kernel
def _descend(distances: Floats, order: Ints, imbalances: Floats) -> float:
    """Exchange the best pair across the cut while that lightens it.

    A point's imbalance is its summed distance to the second half, less that to the first.
    """
    k, half, cut = len(order), len(order) // 2, 0.0
    for point in range(k):
        imbalances[point] = 0.0
        for place in range(k):
            imbalances[point] += distances[point, order[place]] * (1 if place >= half else -1)
    for i in range(half):
        for j in range(half, k):
            cut += distances[order[i], order[j]]
    negligible = 1e-12 * cut
    while True:
        left, right, saving = -1, -1, negligible
        for i in range(half):
            for j in range(half, k):
                saved = imbalances[order[i]] - imbalances[order[j]] - 2 * distances[order[i], order[j]]
                if saved > saving:
                    left, right, saving = i, j, saved
        if left < 0 or cut <= 0:
            return cut
        for point in range(k):
            imbalances[point] += 2 * (distances[order[left], point] - distances[order[right], point])
        order[left], order[right] = order[right], order[left]
        cut -= saving
