"""An independent set that kernels grow and shrink through three verbs: `fits`, `add` and `drop`.

Every matroid states its rule in one of three forms, and delegate sets, contenders, searches and bounds all go through
these verbs:

- COUNTING: a point counts against every one of its groups, and each group has a cap.
- MATCHING: a point takes a seat in any one of its groups, and others may move over for it.
- ASKING: a Python function decides.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from farflung.core.arrays import Ints
from farflung.core.categories import Categories
from farflung.core.compiled import leaf_kernel

COUNTING, MATCHING, ASKING = range(3)
UNLIMITED = 2**40

_SIZE, _SPARE, _EPOCH, _QUESTIONS = range(4)
_NOBODY = -1


class Tracker(NamedTuple):
    form: int
    starts: Ints
    groups: Ints
    """Point p's groups are `groups[starts[p]:starts[p + 1]]`."""
    caps: Ints
    floors: Ints
    """Places reserved for each group. Only members beyond these use up the spare places."""
    oracle: int
    """The address of a C function that says whether the first n entries of `members` are independent."""
    members: Ints
    totals: Ints
    loads: Ints
    seats: Ints
    """The group in which each member sits; the two arrays below chain each group's sitters."""
    first_sitter: Ints
    next_sitter: Ints
    visited: Ints
    movers: Ints
    queue: Ints

    @classmethod
    def empty(cls, form: int, groups: Categories, caps: Any, spare: int, floors: Any = None) -> "Tracker":
        points, count = len(groups.starts) - 1, len(groups.names)
        seated_points, seated_groups = (points, count) if form == MATCHING else (0, 0)
        return cls(
            form=form,
            starts=groups.starts,
            groups=groups.codes,
            caps=np.array(caps, np.int64),
            floors=np.zeros(count, np.int64) if floors is None else np.array(floors, np.int64),
            oracle=0,
            members=np.empty(points + 1, np.int64),
            totals=np.array([0, spare, 1, 0]),
            loads=np.zeros(count, np.int64),
            seats=np.full(seated_points, _NOBODY),
            first_sitter=np.full(seated_groups, _NOBODY),
            next_sitter=np.empty(seated_points, np.int64),
            visited=np.zeros(seated_groups, np.int64),
            movers=np.empty(seated_groups, np.int64),
            queue=np.empty(seated_groups, np.int64),
        )


@leaf_kernel
def size(chosen: Tracker) -> int:
    return int(chosen.totals[_SIZE])


@leaf_kernel
def work_asked(chosen: Tracker) -> int:
    """The work, in a search's steps, that calls to the oracle have cost so far."""
    return int(chosen.totals[_QUESTIONS]) * 1000


@leaf_kernel
def fits(chosen: Tracker, point: int) -> bool:
    """Would the set stay independent with this point, which is not a member?"""
    if chosen.totals[_SPARE] == 0 and not _has_reserved_place(chosen, point):
        return False
    if chosen.form == MATCHING:
        return _free_seat(chosen, point) != _NOBODY
    if chosen.form == ASKING:
        chosen.members[size(chosen)] = point
        chosen.totals[_QUESTIONS] += 1
        return bool(_call(chosen.oracle, size(chosen) + 1))
    for entry in range(chosen.starts[point], chosen.starts[point + 1]):
        if chosen.loads[chosen.groups[entry]] >= chosen.caps[chosen.groups[entry]]:
            return False
    return True


@leaf_kernel
def add(chosen: Tracker, point: int) -> None:
    """Add a point that fits."""
    chosen.totals[_SPARE] -= not _has_reserved_place(chosen, point)
    chosen.members[size(chosen)] = point
    chosen.totals[_SIZE] += 1
    if chosen.form == MATCHING:
        group = _free_seat(chosen, point)
        while group != _NOBODY:  # back along the augmenting path, each mover leaves its seat to the one before
            mover = chosen.movers[group]
            vacated = _unseat(chosen, mover)
            chosen.seats[mover], chosen.next_sitter[mover] = group, chosen.first_sitter[group]
            chosen.first_sitter[group] = mover
            chosen.loads[group] += 1
            group = vacated
    else:
        _count(chosen, point, 1)


@leaf_kernel
def drop(chosen: Tracker, member: int) -> None:
    last = place = size(chosen) - 1
    while chosen.members[place] != member:
        place -= 1
    chosen.members[place] = chosen.members[last]
    chosen.totals[_SIZE] = last
    if chosen.form == MATCHING:
        _unseat(chosen, member)
        chosen.totals[_EPOCH] += 1  # a free seat reopens the dead ends
    else:
        _count(chosen, member, -1)
    chosen.totals[_SPARE] += not _has_reserved_place(chosen, member)


@leaf_kernel
def clear(chosen: Tracker) -> None:
    while size(chosen):
        drop(chosen, chosen.members[size(chosen) - 1])


@leaf_kernel
def reset(chosen: Tracker, members: Ints) -> None:
    """Make the set equal to `members`, which are independent."""
    clear(chosen)
    for member in members:
        add(chosen, member)


@leaf_kernel
def _has_reserved_place(chosen: Tracker, point: int) -> bool:
    if chosen.starts[point] == chosen.starts[point + 1]:
        return False
    group = chosen.groups[chosen.starts[point]]
    return bool(chosen.loads[group] < chosen.floors[group])


@leaf_kernel
def _count(chosen: Tracker, point: int, change: int) -> None:
    for entry in range(chosen.starts[point], chosen.starts[point + 1]):
        chosen.loads[chosen.groups[entry]] += change


@leaf_kernel
def _free_seat(chosen: Tracker, point: int) -> int:
    """Search breadth first for an augmenting path; return the group at its end, with the path in `movers`.

    Groups that a failed search visited stay dead ends until a member leaves, so a run of refusals costs little.
    """
    head, tail = 0, _enqueue_groups(chosen, point, 0)
    while head < tail:
        group = int(chosen.queue[head])
        head += 1
        if chosen.loads[group] < chosen.caps[group]:
            for place in range(tail):
                chosen.visited[chosen.queue[place]] = 0
            return group
        sitter = chosen.first_sitter[group]
        while sitter != _NOBODY:
            tail = _enqueue_groups(chosen, sitter, tail)
            sitter = chosen.next_sitter[sitter]
    return _NOBODY


@leaf_kernel
def _enqueue_groups(chosen: Tracker, mover: int, tail: int) -> int:
    for entry in range(chosen.starts[mover], chosen.starts[mover + 1]):
        group = chosen.groups[entry]
        if chosen.visited[group] != chosen.totals[_EPOCH]:
            chosen.visited[group], chosen.movers[group], chosen.queue[tail] = chosen.totals[_EPOCH], mover, group
            tail += 1
    return tail


@leaf_kernel
def _unseat(chosen: Tracker, point: int) -> int:
    group = int(chosen.seats[point])
    if group != _NOBODY:
        sitter = chosen.first_sitter[group]
        if sitter == point:
            chosen.first_sitter[group] = chosen.next_sitter[point]
        else:
            while chosen.next_sitter[sitter] != point:
                sitter = chosen.next_sitter[sitter]
            chosen.next_sitter[sitter] = chosen.next_sitter[point]
        chosen.seats[point] = _NOBODY
        chosen.loads[group] -= 1
    return group


def _typed_call(context: Any, address: Any, argument: Any) -> Any:
    """Call `int64 f(int64)` by its address. Numba would take a ctypes function too, but could not cache the caller."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        return builder.call(builder.inttoptr(arguments[0], ir.FunctionType(word, [word]).as_pointer()), arguments[1:])

    return types.int64(types.int64, types.int64), generate


_call = intrinsic(_typed_call)
