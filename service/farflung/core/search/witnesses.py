"""Iterated local search for any objective that is the weight of a lightest structure.

Scoring a swap means solving for the lightest structure again. But any structure found on the way is a witness: with
one member exchanged it is still a structure, so its weight is an upper bound on the value of that swap. A few
witnesses rule out nearly all swaps unscored.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset
from farflung.core.search.moves import BETTER, gather, perturb, random_below

Lightest: TypeAlias = Callable[[Floats, Ints, bool], float]
_STALE_TURNS_PER_MEMBER = 100  # without a new record, before the search restarts from a perturbed best
_TIGHTEN, _LOOSEN = 0.8, 1.02  # the tolerance after a loss and after any turn: about one turn in twelve takes a loss


@kernel
def search_with_witnesses(
    distances: Floats,
    chosen: IndependentSet,
    start: Ints,
    lightest: Lightest,
    terms: int,
    work: tuple[int, int],
    steps: int,
    seed: int,
) -> Ints:
    k, count = len(start), len(distances)
    random, members, best = np.full(1, seed), start.copy(), start.copy()
    among, upper_bounds, scratch = np.empty((k, k)), np.empty(count), np.empty(count)
    witness, trial = np.empty((terms, 2), np.int64), np.empty((terms, 2), np.int64)
    reset(chosen, members)
    gather(distances, members, among)
    value = record = lightest(among, witness, True)
    slot, idle, stale, tolerance = 0, 0, 0, 0.0

    while steps > oracle_steps(chosen):
        slot, idle, stale = (slot + 1) % k, idle + 1, stale + 1
        holder, floor = members[slot], value * (BETTER - tolerance * random_below(random, 1024) / 1024)
        drop(chosen, holder)
        for point in range(count):
            upper_bounds[point] = np.inf
        for member in members:
            upper_bounds[member] = -np.inf
        steps -= _tighten_bounds(upper_bounds, distances, members, slot, witness, scratch)
        while steps > 0:
            point = _most_promising(chosen, upper_bounds, floor)
            if point < 0:
                break
            members[slot] = point
            gather(distances, members, among)
            reached = lightest(among, trial, False)
            reached = min(reached, upper_bounds[point])
            steps -= work[0] + k * k
            if reached > record * BETTER:  # a quick score may be too high, so confirm each record
                reached = lightest(among, trial, True)
                steps -= work[1]
            if reached > floor:
                tolerance *= _TIGHTEN if reached < value else 1.0
                holder, value, idle = point, reached, 0
                witness, trial = trial, witness
                break
            upper_bounds[point] = -np.inf
            steps -= _tighten_bounds(upper_bounds, distances, members, slot, trial, scratch)
        members[slot] = holder
        add(chosen, holder)

        if stale > _STALE_TURNS_PER_MEMBER * k:
            members, stale = best.copy(), 0
            perturb(chosen, members, count, 2 + random_below(random, 1 + k // 3), random)
            gather(distances, members, among)
            value = lightest(among, witness, True)
            steps -= work[1]
        if value > record * BETTER:
            record, best, stale = value, members.copy(), 0
        # From the first local optimum on, small losses are tolerated, as in threshold accepting.
        tolerance = min(1.0, tolerance * _LOOSEN if tolerance or idle < k else 1e-3 / k)
    return best


@leaf_kernel
def _tighten_bounds(
    upper_bounds: Floats, distances: Floats, members: Ints, slot: int, edges: Ints, sums: Floats
) -> int:
    """Lower each point's bound to this structure's weight with that point in `slot`. Returns the steps taken."""
    elsewhere, passes = 0.0, 4
    for point in range(len(sums)):
        sums[point] = 0.0
    for edge in range(len(edges)):
        one, other = edges[edge, 0], edges[edge, 1]
        if one != slot and other != slot:
            elsewhere += distances[members[one], members[other]]
        else:
            neighbour, passes = members[one + other - slot], passes + 1
            for point in range(len(sums)):
                sums[point] += distances[neighbour, point]
    for point in range(len(sums)):
        upper_bounds[point] = min(upper_bounds[point], elsewhere + sums[point])
    return 50 + len(edges) + passes * len(sums) // 4


@leaf_kernel
def _most_promising(chosen: IndependentSet, upper_bounds: Floats, floor: float) -> int:
    best = -1
    for point in range(len(upper_bounds)):
        if upper_bounds[point] > floor:
            if fits(chosen, point):
                best, floor = point, upper_bounds[point]
            else:
                upper_bounds[point] = -np.inf
    return best
