"""Local search for `min`.

Few swaps change the closest pair, so the search minimizes conflicts instead, as in the breakout method (Morris, 1993).
A conflict is a pair no farther apart than the record, so a set without any is a new record. Conflicts that persist gain
weight.
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import kernel, leaf_kernel, lesser
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset
from farflung.core.search.moves import random_below, swap

_Weights = NDArray[np.int32]
_RANDOM_MOVE_ODDS = 50  # a member without conflicts moves now and then: it may hold the quota that another needs
_NEVER = 2**63 - 1  # the rank of a point that may not enter


def closest_pair(distances: Floats) -> float:
    return float(distances[np.tri(len(distances), k=-1, dtype=bool)].min()) if len(distances) > 1 else 0.0


@kernel
def mean_of_next_nearest(rows: Floats) -> Floats:
    """For each column, the mean of its second to fourth least entries, as far as it has them."""
    least, room = np.full((4, rows.shape[1]), np.inf, rows.dtype), np.zeros(rows.shape[1])
    first, second, third, fourth = least[0], least[1], least[2], least[3]
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            new = rows[i, j]
            fourth[j] = lesser(fourth[j], max(third[j], new))
            third[j] = lesser(third[j], max(second[j], new))
            second[j] = lesser(second[j], max(first[j], new))
            first[j] = lesser(first[j], new)
    ranks = range(min(1, len(rows) - 1), min(4, len(rows)))
    for rank in ranks:
        for j in range(len(room)):
            room[j] += least[rank, j] / len(ranks)
    return room


@kernel
def resolve_conflicts(distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
    """A point's penalty is the total weight of its conflicts with the members.

    `moved` holds the number of the move in which each point last entered or left the set, negated for the members.
    """
    k, count = len(start), len(distances)
    random, members, best = np.full(1, seed), start.copy(), start.copy()
    # A weight is 0 where there is no conflict. A point's row is updated to the record only while it is a member.
    weights, weighed_at = np.zeros((count, count), np.int32), np.full(count, -1.0)
    penalties, moved, in_conflict = np.zeros(count, np.int32), np.zeros(count, np.int64), np.empty(k, np.int64)
    ranks = np.empty(count, np.int64)
    reset(chosen, members)
    record, move, conflicts = -1.0, 10, 0

    while True:
        if conflicts == 0:
            best, record = members.copy(), _closest_members(distances, members)
            for point in range(count):
                penalties[point] = 0
            for member in members:
                _count_in(distances, weights, weighed_at, record, member, penalties)
                moved[member] = -abs(moved[member]) - 1
            steps -= k * count // 2
        else:
            move += 1
            any_member = random_below(random, _RANDOM_MOVE_ODDS) == 0
            slot = random_below(random, k) if any_member else in_conflict[random_below(random, conflicts)]
            leaving = members[slot]
            for point in range(count):
                penalties[point] -= weights[leaving, point]
            point = _least_penalized(chosen, penalties, moved, move, leaving, ranks)
            if point >= 0:
                swap(chosen, members, slot, point)
                moved[leaving], moved[point] = move, -move
            _count_in(distances, weights, weighed_at, record, members[slot], penalties)
            steps -= 100 + count + conflicts * conflicts
        conflicts = _weigh_conflicts(members, weights, penalties, in_conflict)
        if conflicts and steps <= oracle_steps(chosen):
            return best


@leaf_kernel
def _closest_members(distances: Floats, members: Ints) -> float:
    least = np.inf
    for i in range(len(members)):
        for j in range(i):
            least = min(least, distances[members[i], members[j]])
    return least


@leaf_kernel
def _count_in(
    distances: Floats, weights: _Weights, weighed_at: Floats, record: float, member: int, penalties: _Weights
) -> None:
    """Add a new member's conflicts to every point's penalty."""
    if weighed_at[member] != record:
        for point in range(len(penalties)):
            weights[member, point] = max(weights[member, point], np.int32(distances[member, point] <= record))
        weights[member, member], weighed_at[member] = 0, record
    for point in range(len(penalties)):
        penalties[point] += weights[member, point]


@leaf_kernel
def _least_penalized(
    chosen: IndependentSet, penalties: _Weights, moved: Ints, move: int, leaving: int, ranks: Ints
) -> int:
    """The point of the least penalty that fits in place of `leaving`; among equals, the longest unmoved."""
    best, least = -1, _NEVER
    for point in range(len(ranks)):  # in SIMD lanes, which leaves the next loop one branch that is seldom taken
        is_free = (moved[point] >= 0) & (moved[point] < move - 1)
        ranks[point] = np.int64(penalties[point]) << 32 | moved[point] if is_free else _NEVER
    drop(chosen, leaving)
    for point in range(len(ranks)):
        if ranks[point] < least and fits(chosen, point):
            best, least = point, ranks[point]
    add(chosen, leaving)
    return best


@leaf_kernel
def _weigh_conflicts(members: Ints, weights: _Weights, penalties: _Weights, in_conflict: Ints) -> int:
    """List the slots in conflict, make each of their conflicts heavier, and return their number."""
    count = 0
    for slot, member in enumerate(members):
        in_conflict[count] = slot
        count += penalties[member] > 0
    for i in range(count):
        for j in range(count):
            one, other = members[in_conflict[i]], members[in_conflict[j]]
            if weights[one, other]:
                weights[one, other] += 1
                penalties[other] += 1
    return count
