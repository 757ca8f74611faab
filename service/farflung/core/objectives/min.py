"""`min`: the distance of the closest pair.

Few swaps change it, so the search plays another game: pairs no farther apart than the record are conflicts, and a set
without conflicts is a new record. A conflict that persists grows heavier until some swap resolves it.
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Floats, Ints
from farflung.core.compiled import kernel, leaf_kernel, lesser
from farflung.core.matroids.tracker import Tracker, add, drop, fits, reset, work_asked
from farflung.core.objectives import leximin
from farflung.core.objectives.base import Guide
from farflung.core.objectives.moves import random_below, swap

_Weights = NDArray[np.int32]


class Min(Guide):
    name = "min"
    is_local = True
    race_steps = 30_000

    def terms(self, k: int) -> int:
        return 1

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        least = np.inf
        for i in range(len(distances)):
            for j in range(i):
                if distances[i, j] < least:
                    least, edges[0, 0], edges[0, 1] = distances[i, j], i, j
        return least

    def prefers(self, ours: Floats, theirs: Floats) -> bool:
        value, rival = self.value(ours), self.value(theirs)
        return value > rival or (value == rival and leximin.is_greater(ours, theirs))

    def promise(self, to_members: Floats) -> Floats:
        # A newcomer would take its nearest member's place. The next three, not just one, say whether it would still
        # have room after the set has changed a little.
        return _elbow_room(to_members)

    def outlying(self, k: int) -> float:
        return 0.25

    def climb(self, distances: Floats, chosen: Tracker, start: Ints, steps: int, seed: int) -> Ints:
        return leximin.polish(distances, chosen, _resolve_conflicts(distances, chosen, start, steps, seed), steps)


MIN = Min()


@kernel
def _elbow_room(rows: Floats) -> Floats:
    """Each column's mean of its second to fourth least, of those that it has."""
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
def _resolve_conflicts(distances: Floats, chosen: Tracker, start: Ints, steps: int, seed: int) -> Ints:
    """A point's burden is the weight of its conflicts with the members.

    `moved` has the move in which each point last came or went, and is negative for the members.
    """
    k, count = len(start), len(distances)
    random, members, best = np.full(1, seed), start.copy(), start.copy()
    # A weight is 0 where there is no conflict. A row is brought up to the record only when its point is a member.
    weights, weighed_at = np.zeros((count, count), np.int32), np.full(count, -1.0)
    burdens, moved, troubled = np.zeros(count, np.int32), np.zeros(count, np.int64), np.empty(k, np.int64)
    reset(chosen, members)
    record, move, conflicts = -1.0, 10, 0

    while True:
        if conflicts == 0:
            best, record = members.copy(), _closest_pair(distances, members)
            for point in range(count):
                burdens[point] = 0
            for member in members:
                _count_in(distances, weights, weighed_at, record, member, burdens)
                moved[member] = -abs(moved[member]) - 1
            steps -= k * count // 2
        else:
            move += 1
            # Mostly a member in conflict moves. Now and then any does, for one may hold the quota that another needs.
            wander = random_below(random, 50) == 0
            slot = random_below(random, k) if wander else troubled[random_below(random, conflicts)]
            leaving = members[slot]
            for point in range(count):
                burdens[point] -= weights[leaving, point]
            point = _least_burdened(chosen, burdens, moved, move, leaving)
            if point >= 0:
                swap(chosen, members, slot, point)
                moved[leaving], moved[point] = move, -move
            _count_in(distances, weights, weighed_at, record, members[slot], burdens)
            steps -= 100 + count + conflicts * conflicts
        conflicts = _weigh_conflicts(members, weights, burdens, troubled)
        if conflicts and steps <= work_asked(chosen):
            return best


@leaf_kernel
def _closest_pair(distances: Floats, members: Ints) -> float:
    least = np.inf
    for i in range(len(members)):
        for j in range(i):
            least = min(least, distances[members[i], members[j]])
    return least


@leaf_kernel
def _count_in(
    distances: Floats, weights: _Weights, weighed_at: Floats, record: float, member: int, burdens: _Weights
) -> None:
    if weighed_at[member] != record:
        for point in range(len(burdens)):
            weights[member, point] = max(weights[member, point], np.int32(distances[member, point] <= record))
        weights[member, member], weighed_at[member] = 0, record
    for point in range(len(burdens)):
        burdens[point] += weights[member, point]


@leaf_kernel
def _least_burdened(chosen: Tracker, burdens: _Weights, moved: Ints, move: int, leaving: int) -> int:
    """The best stand-in for `leaving`; among equals, the longest idle."""
    best, least, idle_since = -1, np.int32(2**31 - 1), 0
    drop(chosen, leaving)
    for point in range(len(burdens)):
        if burdens[point] <= least:
            better = burdens[point] < least or moved[point] < idle_since
            if better and 0 <= moved[point] < move - 1 and fits(chosen, point):
                best, least, idle_since = point, burdens[point], moved[point]
    add(chosen, leaving)
    return best


@leaf_kernel
def _weigh_conflicts(members: Ints, weights: _Weights, burdens: _Weights, troubled: Ints) -> int:
    """List the slots in conflict, make each of their conflicts heavier, and return their number."""
    count = 0
    for slot, member in enumerate(members):
        troubled[count] = slot
        count += burdens[member] > 0
    for i in range(count):
        for j in range(count):
            one, other = members[troubled[i]], members[troubled[j]]
            if weights[one, other]:
                weights[one, other] += 1
                burdens[other] += 1
    return count
