"""`sum`: all pairwise distances, each pair once. Searched by iterated tabu search."""

import numpy as np

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset
from farflung.core.objectives.base import Surrogate
from farflung.core.objectives.moves import BETTER, perturb, random_below, swap, weight

_MAX_TENURE_IN, _MAX_TENURE_OUT = 8, 20  # for how many moves a point that entered, or left, may stay tabu
_STALE_MOVES_PER_MEMBER = 20  # without a new record, before the search restarts from a perturbed best


class Sum(Surrogate):
    name = "sum"
    reoptimize_steps = 100_000

    def terms(self, k: int) -> int:
        return k * (k - 1) // 2

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        edge = 0
        for i in range(len(distances)):
            for j in range(i):
                edges[edge, 0], edges[edge, 1] = i, j
                edge += 1
        return weight(distances, edges)

    def estimated_gain(self, to_members: Floats) -> Floats:
        return _column_sums(to_members)

    def centroid_weight(self, k: int) -> float:
        return 0.15 * k

    def local_search(self, distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
        return _tabu_search(distances, chosen, start, steps, seed)


SUM = Sum()


@kernel
def _column_sums(rows: Floats) -> Floats:
    sums = np.zeros(rows.shape[1], rows.dtype)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            sums[j] += rows[i, j]
    return sums


@kernel
def _tabu_search(distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
    """Always make the best swap, even a losing one, but leave recently moved points where they are."""
    k, count = len(start), len(distances)
    random, members, best = np.full(1, seed), start.copy(), start.copy()
    contributions, free_from, candidates = np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64)
    reset(chosen, members)
    value = record = _begin(distances, members, contributions, free_from)
    move = stale = 0

    while steps > oracle_steps(chosen):
        move, stale = move + 1, stale + 1
        slot, point, gain, scanned = _best_swap(distances, chosen, members, contributions, free_from, move, candidates)
        steps -= scanned
        if point >= 0:
            leaving = members[slot]
            swap(chosen, members, slot, point)
            for other in range(count):
                contributions[other] += distances[point, other] - distances[leaving, other]
            value += gain
            free_from[point] = move + 1 + random_below(random, 1 + min(k // 3, _MAX_TENURE_IN))
            free_from[leaving] = move + 2 + random_below(random, 1 + min((count - k) // 3, _MAX_TENURE_OUT))
        if stale > _STALE_MOVES_PER_MEMBER * k:
            members, stale = best.copy(), 0
            perturb(chosen, members, count, 1 + k // 4 + random_below(random, k), random)
            value = _begin(distances, members, contributions, free_from)
        if value > record * BETTER:
            record, best, stale = value, members.copy(), 0
    return best


@leaf_kernel
def _begin(distances: Floats, members: Ints, contributions: Floats, free_from: Ints) -> float:
    """Set each point's contribution, its summed distance to the members, and clear the tabus. Returns the value."""
    for point in range(len(contributions)):
        contributions[point], free_from[point] = 0.0, 0
    for member in members:
        for point in range(len(contributions)):
            contributions[point] += distances[member, point]
    value = 0.0
    for member in members:
        value += contributions[member] / 2
    return value


@leaf_kernel
def _best_swap(
    distances: Floats,
    chosen: IndependentSet,
    members: Ints,
    contributions: Floats,
    free_from: Ints,
    move: int,
    candidates: Ints,
) -> tuple[int, int, float, int]:
    """The best swap that is not tabu: its slot, point and gain, and the steps taken.

    Swapping member m for p gains contribution(p) - contribution(m) - d(p, m). The weakest member is tried first, and
    only the points that could beat its best gain are tried for the others.
    """
    weakest = 0
    for slot, member in enumerate(members):
        if contributions[member] < contributions[members[weakest]]:
            weakest = slot
    for member in members:  # members are no candidates: flip their sign for the length of the scan below
        free_from[member] = -1 - free_from[member]
    count = 0
    for point in range(len(contributions)):
        candidates[count] = point
        count += 0 <= free_from[point] <= move
    for member in members:
        free_from[member] = -1 - free_from[member]

    best_slot, best_point, best_gain, steps = -1, -1, -np.inf, 100 + 2 * len(contributions)
    strongest, narrowed = np.inf, False
    for turn in range(len(members)):
        slot = (weakest + turn) % len(members)
        member = members[slot]
        if free_from[member] > move or strongest - contributions[member] <= best_gain:
            continue
        drop(chosen, member)
        needed = best_gain + contributions[member]
        for place in range(count):
            point = candidates[place]
            if contributions[point] - distances[member, point] > needed:
                steps += 5
                if fits(chosen, point):
                    needed = contributions[point] - distances[member, point]
                    best_slot, best_point, best_gain = slot, point, needed - contributions[member]
        add(chosen, member)
        steps += 30 + count
        if best_point >= 0 and not narrowed:
            kept, strongest, narrowed = 0, -np.inf, True
            for place in range(count):
                candidates[kept] = point = candidates[place]
                kept += contributions[point] - contributions[members[weakest]] > best_gain
                strongest = max(strongest, contributions[point])
            count = kept
    return best_slot, best_point, best_gain, steps
