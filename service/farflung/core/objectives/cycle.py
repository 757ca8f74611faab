"""`cycle`: the length of the shortest round trip."""

import numpy as np

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.objectives.min import MIN
from farflung.core.objectives.min.pigeonhole import Cover
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity
from farflung.core.search.moves import BETTER, random_below, weight
from farflung.core.search.view import CoresetView
from farflung.core.space import Space
from farflung.core.space.walks import walk

_EXACT_UP_TO = 16  # Held-Karp's table then has half a million entries


@kernel
def _kicks(k: int) -> int:
    """The perturbations for a careful score: fewer beyond k = 100, as each costs more."""
    return min(60, 600_000 // (k * k))


class Cycle(Diversity):
    name = "cycle"
    surrogate = MIN
    exact_up_to = _EXACT_UP_TO

    def terms(self, k: int) -> int:
        return k

    def work(self, k: int) -> tuple[int, int]:
        quick = 200 + 15 * k * k
        return quick, (k * k << k) // 4 if k <= _EXACT_UP_TO else (1 + _kicks(k) // 2) * quick

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        return walk(members, is_tour=True), False

    def bound_by_parts(self, view: CoresetView, candidates: Candidates, members: Ints, *, thorough: bool) -> float:
        return Cover.of(candidates, view, 2 * len(members)).cycle_bound(len(members), self.value)

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        k = len(distances)
        tour = _held_karp(distances) if careful and k <= _EXACT_UP_TO else _short_tour(distances, _kicks(k) * careful)
        for edge in range(k):
            edges[edge, 0], edges[edge, 1] = tour[edge], tour[(edge + 1) % k]
        return weight(distances, edges)


@kernel
def _held_karp(distances: Floats) -> Ints:
    """shortest[set, end]: the shortest path from the last point through `set` that stops at `end`."""
    home = len(distances) - 1
    shortest = np.full((1 << home, home), np.inf)
    for visited in range(1, 1 << home):
        for end in range(home):
            if visited >> end & 1:
                before = visited ^ (1 << end)
                least = np.inf if before else distances[home, end]
                for previous in range(home):
                    least = min(least, shortest[before, previous] + distances[end, previous])
                shortest[visited, end] = least

    tour, visited = np.full(home + 1, home), (1 << home) - 1
    for place in range(home):
        after, least = tour[place], np.inf
        for end in range(home):
            if shortest[visited, end] + distances[after, end] < least:
                tour[place + 1], least = end, shortest[visited, end] + distances[after, end]
        visited ^= 1 << tour[place + 1]
    return tour


@kernel
def _short_tour(distances: Floats, kicks: int) -> Ints:
    """Nearest neighbour, then local moves; each kick exchanges two stretches and descends again."""
    k, random = len(distances), np.ones(1, np.int64)
    tour = np.arange(k)
    for place in range(1, k):
        for later in range(place + 1, k):
            if distances[tour[place - 1], tour[later]] < distances[tour[place - 1], tour[place]]:
                tour[place], tour[later] = tour[later], tour[place]
    length = _descend(distances, tour)
    for _ in range(kicks):
        trial, first = tour.copy(), 1 + random_below(random, k - 3)
        middle = first + 1 + random_below(random, k - 2 - first)
        _rotate(trial, first, middle, middle + 1 + random_below(random, k - middle))
        reached = _descend(distances, trial)
        if reached < length:
            tour, length = trial, reached
    return tour


@leaf_kernel
def _descend(distances: Floats, tour: Ints) -> float:
    """Reverse stretches (2-opt) and move single points while that shortens the tour. Returns its length."""
    k, improved = len(tour), True
    while improved:
        improved = False
        for i in range(k - 2):
            for j in range(i + 2, k):
                a, b, c, d = tour[i], tour[i + 1], tour[j], tour[j + 1 if j + 1 < k else 0]
                after_b, before_c = tour[i + 2], tour[j - 1]
                cut = distances[a, b] + distances[c, d]
                without_b, without_c = cut + distances[b, after_b], cut + distances[before_c, c]
                if (distances[a, c] + distances[b, d]) * BETTER < cut:
                    _reverse(tour, i + 1, j + 1)
                elif (distances[a, after_b] + distances[b, c] + distances[b, d]) * BETTER < without_b:
                    _rotate(tour, i + 1, i + 2, j + 1)
                elif (distances[before_c, d] + distances[a, c] + distances[b, c]) * BETTER < without_c:
                    _rotate(tour, i + 1, j, j + 1)
                else:
                    continue
                improved = True
    length = 0.0
    for place in range(k):
        length += distances[tour[place - 1], tour[place]]
    return length


@leaf_kernel
def _reverse(tour: Ints, start: int, stop: int) -> None:
    for step in range((stop - start) // 2):
        tour[start + step], tour[stop - 1 - step] = tour[stop - 1 - step], tour[start + step]


@leaf_kernel
def _rotate(tour: Ints, start: int, middle: int, stop: int) -> None:
    """Exchange the stretches before and after `middle`."""
    _reverse(tour, start, middle)
    _reverse(tour, middle, stop)
    _reverse(tour, start, stop)
