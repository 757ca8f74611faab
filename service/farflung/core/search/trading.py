"""A search that may break quotas on the way, for quotas on several columns that leave few single swaps.

Each quota that is exceeded has a weight, which rises while it is, and slowly decays. So the search keeps crossing the
border of the feasible sets, and a chain of swaps can trade places among several cells.
"""

import numpy as np

from farflung.core.compiled import in_place_kernel, inlined_kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import NO_POOL, IndependentSet, add, drop, reset
from farflung.core.search.moves import BETTER, random_below

_RISE, _DECAY, _LEAST = 0.3, 0.9995, 0.5  # of a weight, in units, at each move
_SUM_UNIT = 0.02  # under `sum`, as a share of the mean distance in the set. Otherwise the unit is one conflict
_NOISE = 25  # in units, on the choice of the member that leaves
_WORSENING_ODDS = 10  # under `min`, so rare a move may lose. Taking every best swap left tight cases 2% short
_RANDOM_MOVE_ODDS = 50


def traded(distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int, *, by_least: bool) -> Ints:
    """The best feasible set found, by its least distance or else by their sum."""
    count, best = len(distances), start.copy()
    pair_weights = np.zeros((count * by_least, count))
    scratch = np.empty(count), np.zeros(count, np.int64), np.ones(len(chosen.groups)), pair_weights
    _trade(np.ascontiguousarray(distances), chosen, start.copy(), best, steps, np.array([seed]), *scratch)
    return best


@in_place_kernel
def _trade(
    distances: Floats,
    chosen: IndependentSet,
    members: Ints,
    best: Ints,
    steps: int,
    random: Ints,
    costs: Floats,
    free_from: Ints,
    weights: Floats,
    pair_weights: Floats,
) -> None:
    """A point's cost is minus its summed distance to the members; or with `pair_weights`, that of its conflicts.

    A conflict is a pair no farther apart than the record. `free_from` is negative for a member.
    """
    k, by_least, record, move = len(members), len(pair_weights) > 0, -np.inf, 0
    reset(chosen, members)
    for member in members:
        free_from[member] = -1
    value = _value(distances, members, by_least)
    unit, is_feasible = 1.0 if by_least else _SUM_UNIT * abs(value) / (k * (k - 1) // 2), True
    while steps > 0:
        if is_feasible and (value > record * BETTER or not move):
            record = value
            for slot in range(k):
                best[slot] = members[slot]
            if by_least or not move:
                for point in range(len(costs)):
                    costs[point] = 0.0
                for member in members:
                    _count_in(distances, pair_weights, record, member, 1.0, costs)
                steps -= k * len(costs)
        move += 1
        slot = _leaving(chosen, members, move, costs, free_from, weights, unit, by_least, random)
        if slot < 0:
            steps -= 10 * k
            continue
        leaving = members[slot]
        may_lose = not by_least or not random_below(random, _WORSENING_ODDS)
        least = np.inf if may_lose else costs[leaving] + _excess(chosen, weights, leaving, 0) + 1e-9
        drop(chosen, leaving)
        _count_in(distances, pair_weights, record, leaving, -1.0, costs)
        entering, offset = leaving, random_below(random, len(costs))
        for turn in range(len(costs)):
            point = turn + offset - len(costs) * (turn + offset >= len(costs))
            if costs[point] < least and 0 <= free_from[point] <= move and not chosen.points[point].blockers:
                cost = costs[point] + unit * _excess(chosen, weights, point, 1)
                if cost < least:
                    entering, least = point, cost
        add(chosen, entering)
        value += costs[leaving] - costs[entering]
        _count_in(distances, pair_weights, record, entering, 1.0, costs)
        if entering != leaving:
            free_from[leaving] = move + 2 + random_below(random, 2 if by_least else 10)
            members[slot], free_from[entering] = entering, -(move + 1 + random_below(random, 2 if by_least else 5))
        is_feasible = _reweigh(chosen, weights)
        if by_least:
            is_clear = _weigh_conflicts(distances, pair_weights, record, members, costs)
            value = _value(distances, members, True) if is_clear and is_feasible else record
        steps -= 100 + 4 * len(costs) + 2 * len(weights) + 10 * k


@leaf_kernel
def _leaving(
    chosen: IndependentSet,
    members: Ints,
    move: int,
    costs: Floats,
    free_from: Ints,
    weights: Floats,
    unit: float,
    by_least: bool,
    random: Ints,
) -> int:
    """The slot of a costly member, chosen with some noise; now and then of any. -1 if none may leave."""
    best, highest, is_any = -1, -np.inf, not random_below(random, _RANDOM_MOVE_ODDS)
    for slot, member in enumerate(members):
        if -free_from[member] <= move and chosen.points[member].blockers >= 0:
            cost, noise = costs[member] + unit * _excess(chosen, weights, member, 0), random_below(random, 1024) / 1024
            rank = noise if is_any else (cost > 0) + noise if by_least else cost + _NOISE * unit * noise
            if rank > highest:
                best, highest = slot, rank
    return best


@inlined_kernel
def _excess(chosen: IndependentSet, weights: Floats, point: int, more: int) -> float:
    """The weight of the quotas that the point exceeds: as a member, or with `more` = 1, if it joined."""
    total = 0.0
    for link in range(chosen.points[point].start, chosen.points[point].stop):
        group = chosen.groups[chosen.links[link]]
        if group.load + more > group.cap:
            total += weights[chosen.links[link]]
        if group.pool != NO_POOL and group.load + more > group.minimum:
            pool = chosen.groups[group.pool]
            total += weights[group.pool] * (pool.load + more > pool.cap)
    return total


@leaf_kernel
def _reweigh(chosen: IndependentSet, weights: Floats) -> bool:
    """Returns whether the set is feasible."""
    is_feasible = True
    for place in range(len(weights)):
        is_exceeded = chosen.groups[place].load > chosen.groups[place].cap
        weights[place] = max(_LEAST, _DECAY * (weights[place] + _RISE * is_exceeded))
        is_feasible &= not is_exceeded
    return is_feasible


@leaf_kernel
def _count_in(distances: Floats, pair_weights: Floats, record: float, member: int, sign: float, costs: Floats) -> None:
    if len(pair_weights):
        own = costs[member]
        for point in range(len(costs)):
            costs[point] += sign * (distances[member, point] <= record) * (1 + pair_weights[member, point])
        costs[member] = own
    else:
        for point in range(len(costs)):
            costs[point] -= sign * distances[member, point]


@leaf_kernel
def _weigh_conflicts(distances: Floats, pair_weights: Floats, record: float, members: Ints, costs: Floats) -> bool:
    """Make each conflict among the members heavier. Returns whether there is none."""
    is_clear = True
    for one in members:
        for other in members[: len(members) * (costs[one] > 0)]:
            if one != other and distances[one, other] <= record:
                pair_weights[one, other] += 1
                costs[other] += 1
                is_clear = False
    return is_clear


@leaf_kernel
def _value(distances: Floats, members: Ints, by_least: bool) -> float:
    least, total = np.inf, 0.0
    for i in range(len(members)):
        for j in range(i):
            least, total = min(least, distances[members[i], members[j]]), total + distances[members[i], members[j]]
    return least if by_least else total
