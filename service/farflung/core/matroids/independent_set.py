"""An independent set of a matroid, which kernels grow and shrink through three verbs: `fits`, `add` and `drop`.

Every matroid states its rule in one of three forms:

- COUNTING: a point counts against every one of its groups, and each group has a cap. Points beyond a group's minimum
  also count against its pool, which is a group of the places that no minimum reserves.
- MATCHING: a point is matched to any one of its groups. Others may be rematched to make room (an augmenting path).
- ORACLE: a Python function decides.

A query may restrict the set further: with points that must be included, a smaller size, and pairs in conflict.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import call_address, in_place_kernel, inlined_kernel, leaf_kernel, part_of_kernel
from farflung.core.data.arrays import Ints, ascending
from farflung.core.data.categories import Categories

COUNTING, MATCHING, ORACLE = range(3)
UNLIMITED = 2**40
_NONE = NO_POOL = -1
_INCLUDED = -(2**40)
_STEPS_PER_ORACLE_CALL = 200  # a call into Python takes about as long as so many steps of a search


def limit_of(cap: int) -> int | None:
    return None if cap == UNLIMITED else cap


def _record(fields: str) -> np.dtype[Any]:
    return np.dtype([(field, np.int64) for field in fields.split()], align=True)


# spare: the free places. overlaps: the groups form no matroid.
# oracle: the address of a C function of the number of members.
# epoch: rises whenever a member leaves a matching, which makes the groups' `visited` marks stale.
_STATE = _record("form size spare epoch oracle oracle_calls included max_size overlaps")
# A point's groups are links[start:stop], and the points in conflict with it are links[conflicts_start:conflicts_stop].
# blockers: how many members are in conflict with it, plus _INCLUDED if it must be included.
# group, next_matched: the group that it is matched to, and the next point in that group's linked list.
# member: not about this point. The first `size` entries of this column are the set's members.
# slot: for a member, its place in that column.
_POINT = _record("start stop group next_matched member slot blockers conflicts_start conflicts_stop")
# visited, reached_by, queue: for the search for an augmenting path. The column `queue` is that search's queue.
_GROUP = _record("cap minimum pool load first_matched visited reached_by queue")


class IndependentSet(NamedTuple):
    """Packed into few arrays of records, because a kernel copies every array's descriptor at each call."""

    state: Any
    points: NDArray[Any]
    groups: NDArray[Any]
    links: Ints

    @classmethod
    def empty(cls, form: int, groups: Categories, caps: Any, spare: int) -> "IndependentSet":
        state = np.array([(form, 0, spare, 1, 0, 0, 0, UNLIMITED, False)], _STATE)
        points, table = np.zeros(len(groups.starts), _POINT), np.zeros(len(groups.names), _GROUP)
        points["start"], points["stop"][:-1], points["group"] = groups.starts, groups.starts[1:], _NONE
        table["cap"], table["pool"], table["first_matched"] = caps, NO_POOL, _NONE
        return cls(state, points, table, groups.codes)


def restricted(
    chosen: IndependentSet, included: Ints, max_size: int, conflicts: tuple[NDArray[Any], ...] | None
) -> IndependentSet:
    """Restrict an empty set to `max_size` members, of which no two are among the pairs `conflicts`, listed both ways.

    The `included` points, which are independent, hold their places for good: they always fit, and dropping one makes
    no room. So every largest set has them all, and no search needs to know of them.
    """
    if conflicts is not None:
        rows, columns = (ends[conflicts[0] != conflicts[1]] for ends in conflicts)
        ends = len(chosen.links) + np.append(0, np.bincount(rows, minlength=len(chosen.points) - 1).cumsum())
        chosen.points["conflicts_start"], chosen.points["conflicts_stop"][:-1] = ends, ends[1:]
        chosen = chosen._replace(links=np.concatenate([chosen.links, columns[ascending(rows)]]))
    _include(chosen, included, max_size)
    return chosen


@in_place_kernel
def _include(chosen: IndependentSet, included: Ints, max_size: int) -> None:
    for point in included:
        add(chosen, point)
        chosen.points[point].blockers += _INCLUDED
    chosen.state[0].included, chosen.state[0].max_size = len(included), max_size


@inlined_kernel
def oracle_steps(chosen: IndependentSet) -> int:
    """What the calls to the oracle have cost so far, in the steps by which a search counts its budget."""
    return int(chosen.state[0].oracle_calls) * _STEPS_PER_ORACLE_CALL


@inlined_kernel
def is_ruled_out(chosen: IndependentSet, point: int) -> bool:
    """Whether it is cheap to tell that the point does not fit. An oracle is not asked."""
    return bool(chosen.state[0].form != ORACLE and not fits(chosen, point))


@inlined_kernel
def fits(chosen: IndependentSet, point: int) -> bool:
    """Would the set stay independent with this point, which is not a member?"""
    state = chosen.state[0]
    if chosen.points[point].blockers:
        return bool(chosen.points[point].blockers < 0)
    if state.size >= state.max_size or state.spare == 0:
        return False
    if state.form == MATCHING:
        return _find_augmenting_path(chosen, point) != _NONE
    if state.form == ORACLE:
        chosen.points[state.size].member = point
        state.oracle_calls += 1
        return bool(call_address(state.oracle, state.size + 1))
    for link in range(chosen.points[point].start, chosen.points[point].stop):
        group = chosen.groups[chosen.links[link]]
        if group.load >= group.cap:
            return False
        if _draws_on_pool(group) and chosen.groups[group.pool].load >= chosen.groups[group.pool].cap:
            return False
    return True


@leaf_kernel
def add(chosen: IndependentSet, point: int) -> None:
    """Add a point that fits."""
    if chosen.points[point].blockers < 0:
        return
    _count_as_blocker(chosen, point, 1)
    state = chosen.state[0]
    state.spare -= 1
    chosen.points[state.size].member, chosen.points[point].slot = point, state.size
    state.size += 1
    if state.form == MATCHING:
        _match(chosen, point)
    else:
        for link in range(chosen.points[point].start, chosen.points[point].stop):
            group = chosen.groups[chosen.links[link]]
            if _draws_on_pool(group):
                chosen.groups[group.pool].load += 1
            group.load += 1


@leaf_kernel
def drop(chosen: IndependentSet, member: int) -> None:
    if chosen.points[member].blockers < 0:
        return
    _count_as_blocker(chosen, member, -1)
    state = chosen.state[0]
    state.size -= 1
    if state.form == MATCHING:
        _unmatch(chosen, member)
        state.epoch += 1
    else:
        for link in range(chosen.points[member].start, chosen.points[member].stop):
            group = chosen.groups[chosen.links[link]]
            group.load -= 1
            if _draws_on_pool(group):
                chosen.groups[group.pool].load -= 1
    state.spare += 1
    slot, last = chosen.points[member].slot, chosen.points[state.size].member
    chosen.points[slot].member, chosen.points[last].slot = last, slot


@in_place_kernel
def empty(chosen: IndependentSet) -> None:
    """`clear`, compiled for Python to call."""
    clear(chosen)


@leaf_kernel
def clear(chosen: IndependentSet) -> None:
    while chosen.state[0].size > chosen.state[0].included:
        drop(chosen, chosen.points[chosen.state[0].size - 1].member)


@part_of_kernel
def reset(chosen: IndependentSet, members: Ints) -> None:
    """Make the set equal to `members`, which are independent."""
    clear(chosen)
    for member in members:
        add(chosen, member)


@inlined_kernel
def _count_as_blocker(chosen: IndependentSet, member: int, sign: int) -> None:
    for link in range(chosen.points[member].conflicts_start, chosen.points[member].conflicts_stop):
        chosen.points[chosen.links[link]].blockers += sign


@inlined_kernel
def _draws_on_pool(group: Any) -> bool:
    """Whether its next point would."""
    return bool(group.pool != NO_POOL and group.load >= group.minimum)


@part_of_kernel
def _match(chosen: IndependentSet, point: int) -> None:
    """Match a point that fits: back along its augmenting path, each point moves into the place just vacated."""
    target = _find_augmenting_path(chosen, point)
    while target != _NONE:
        group = chosen.groups[target]
        moving, vacated = chosen.points[group.reached_by], _unmatch(chosen, group.reached_by)
        moving.group, moving.next_matched = target, group.first_matched
        group.first_matched, target = group.reached_by, vacated
        group.load += 1


@leaf_kernel
def _find_augmenting_path(chosen: IndependentSet, point: int) -> int:
    """Search breadth first for a group with room. Returns it, or _NONE; `reached_by` leads from it back to the point.

    Groups that a failed search visited stay marked until a member leaves, so a run of refusals costs little.
    """
    groups = chosen.groups
    head, tail = 0, _enqueue_groups(chosen, point, 0)
    while head < tail:
        group = int(groups[head].queue)
        head += 1
        if groups[group].load < groups[group].cap:
            for place in range(tail):
                groups[groups[place].queue].visited = 0
            return group
        matched = groups[group].first_matched
        while matched != _NONE:
            tail = _enqueue_groups(chosen, matched, tail)
            matched = chosen.points[matched].next_matched
    return _NONE


@inlined_kernel
def _enqueue_groups(chosen: IndependentSet, point: int, tail: int) -> int:
    for link in range(chosen.points[point].start, chosen.points[point].stop):
        group, epoch = chosen.groups[chosen.links[link]], chosen.state[0].epoch
        if group.visited != epoch:
            group.visited, group.reached_by, chosen.groups[tail].queue = epoch, point, chosen.links[link]
            tail += 1
    return tail


@inlined_kernel
def _unmatch(chosen: IndependentSet, point: int) -> int:
    """Take the point out of its group's list. Returns that group, or _NONE."""
    points, group = chosen.points, int(chosen.points[point].group)
    if group != _NONE:
        previous = chosen.groups[group].first_matched
        if previous == point:
            chosen.groups[group].first_matched = points[point].next_matched
        else:
            while points[previous].next_matched != point:
                previous = points[previous].next_matched
            points[previous].next_matched = points[point].next_matched
        points[point].group = _NONE
        chosen.groups[group].load -= 1
    return group


def unrestricted(count: int, k: int) -> IndependentSet:
    """An empty set that takes any k of so many points."""
    return IndependentSet.empty(COUNTING, Categories.none(count), [], k)
