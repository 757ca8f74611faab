"""Among sets of equal `min`, the better has the larger second-least distance, and so on.

Without this, one pair that cannot be parted, such as two copies, would leave the rest of the set to chance.
"""

import numpy as np

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset


def is_greater(ours: Floats, theirs: Floats) -> bool:
    """Whether the first of two equally large sets is the better, given their matrices of distances."""
    ours, theirs = np.sort(ours, axis=None), np.sort(theirs, axis=None)
    first = (ours != theirs).argmax() if ours.size else None
    return first is not None and bool(ours[first] > theirs[first])


@kernel
def polish(distances: Floats, chosen: IndependentSet, start: Ints, steps: int) -> Ints:
    """Swap while that makes the set better. A swap changes only one member's distances, so only those are compared."""
    k, count, members = len(start), len(distances), start.copy()
    # Each point's two least distances to the members, and the slot of the least. Members are no candidates.
    first, second, nearest = np.empty(count), np.empty(count), np.empty(count, np.int64)
    is_member = np.zeros(count, np.bool_)
    for member in members:
        is_member[member] = True
    for point in range(count):
        first[point], second[point], nearest[point] = _two_nearest(distances, members, point)
    reset(chosen, members)
    slot, idle, steps = 0, 0, steps + oracle_steps(chosen)

    while idle < k and steps > oracle_steps(chosen):
        slot, idle, steps = (slot + 1) % k, idle + 1, steps - count
        holder = best = members[slot]
        widest = second[holder] if nearest[holder] == slot else first[holder]
        drop(chosen, holder)
        for point in range(count):
            gap = second[point] if nearest[point] == slot else first[point]
            if gap < widest or is_member[point]:
                continue
            if gap == widest:
                steps -= 4 * k
                if distances[point, best] == 0 or not _is_farther(distances, members, slot, point, best):
                    continue
            if fits(chosen, point):
                best, widest = point, gap
        add(chosen, best)
        if best != holder:
            members[slot], is_member[holder], is_member[best], idle = best, False, True, 0
            for point in range(count):
                if min(distances[holder, point], distances[best, point]) <= second[point]:
                    first[point], second[point], nearest[point] = _two_nearest(distances, members, point)
                    steps -= k
    return members


@leaf_kernel
def _two_nearest(distances: Floats, members: Ints, point: int) -> tuple[float, float, int]:
    first, second, nearest = np.inf, np.inf, 0
    for slot, member in enumerate(members):
        distance = distances[point, member]
        if distance < first:
            first, second, nearest = distance, first, slot
        elif distance < second:
            second = distance
    return first, second, nearest


@leaf_kernel
def _is_farther(distances: Floats, members: Ints, slot: int, point: int, rival: int) -> bool:
    """Whether the point's sorted distances to the members outside `slot` come after the rival's."""
    level = -1.0
    while level < np.inf:
        below, level, surplus = level, np.inf, 0
        for other, member in enumerate(members):
            for sign in (1, -1):
                distance = distances[point if sign > 0 else rival, member]
                if other != slot and below < distance <= level:
                    surplus, level = (surplus + sign if distance == level else sign), distance
        if surplus:
            return surplus < 0
    return False


@kernel
def best_set(distances: Floats, chosen: IndependentSet, start: Ints, steps: int) -> Ints:
    """The best of all sets as large as `start`, if the steps suffice. Depth first.

    A further member can only move a set's sorted distances down, so a partial set that is no better is given up.
    """
    k, count = len(start), len(distances)
    pairs, best, members = k * (k - 1) // 2, start.copy(), start.copy()
    lengths, record = np.full((k + 1, pairs), np.inf), np.empty(pairs)
    for depth in range(k):
        _merge(distances, members, depth, lengths)
    for pair in range(pairs):
        record[pair] = lengths[k, pair]
    depth, members[0] = 0, -1

    while depth >= 0 and steps > oracle_steps(chosen):
        members[depth] = point = members[depth] + 1
        if point > count - k + depth:
            depth -= 1
            if depth >= 0:
                drop(chosen, members[depth])
            continue
        gap, steps = np.inf, steps - 4 - depth
        for earlier in range(depth):
            gap = min(gap, distances[members[earlier], point])
        if gap < record[0] or not fits(chosen, point):
            continue
        _merge(distances, members, depth, lengths)
        pair, steps = 0, steps - pairs * (1 + depth // 4)
        while pair < pairs - 1 and lengths[depth + 1, pair] == record[pair]:
            pair += 1
        if lengths[depth + 1, pair] <= record[pair]:
            continue
        if depth + 1 < k:
            add(chosen, point)
            depth += 1
            members[depth] = point
        else:
            best = members.copy()
            for pair in range(pairs):
                record[pair] = lengths[k, pair]
    return best


@leaf_kernel
def _merge(distances: Floats, members: Ints, depth: int, lengths: Floats) -> None:
    """Make `lengths[depth + 1]` the sorted distances among the members up to `depth`, from the row before."""
    filled = depth * (depth - 1) // 2
    for pair in range(filled):
        lengths[depth + 1, pair] = lengths[depth, pair]
    for earlier in range(depth):
        distance, place = distances[members[earlier], members[depth]], filled + earlier
        while place and lengths[depth + 1, place - 1] > distance:
            lengths[depth + 1, place] = lengths[depth + 1, place - 1]
            place -= 1
        lengths[depth + 1, place] = distance
