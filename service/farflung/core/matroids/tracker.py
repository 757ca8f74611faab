"""An independent set that kernels grow and shrink through three verbs: `fits`, `add` and `drop`.

Every matroid states its rule in one of three forms, and delegate sets, contenders, searches and bounds all go through
these verbs:

- COUNTING: a point counts against every one of its groups, and each group has a cap.
- MATCHING: a point takes a seat in any one of its groups, and others may move over for it.
- ASKING: a Python function decides.

A request may restrict it further, with pins, a smaller size, and rivals that shut each other out.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Ints, Mask
from farflung.core.categories import Categories
from farflung.core.compiled import call_address, inlined_kernel, kernel, leaf_kernel
from farflung.core.matroids.seating import NOBODY, free_seat, seat, unseat

COUNTING, MATCHING, ASKING = range(3)
UNLIMITED = 2**40


def limit_of(cap: int) -> int | None:
    return None if cap == UNLIMITED else cap


def _record(*fields: str) -> np.dtype[Any]:
    return np.dtype([(field, np.int64) for field in fields], align=True)


# `spare`: the places left that no floor reserves. `oracle`: the address of a C function of the number of members.
_STATE = _record("form", "size", "spare", "epoch", "oracle", "questions", "pins", "most")
# A point's groups are `links[start:stop]`. It sits in `seat`, where `next_sitter` chains it to the others.
# `member` is not about this point: it is the list of members. Its rivals are `links[first_rival:last_rival]`.
_POINT = _record("start", "stop", "seat", "next_sitter", "member", "standing", "first_rival", "last_rival")
_PINNED = -(2**40)
"""A point's `standing` is the number of members that are its rivals, plus this if it is pinned."""
# `floor`: the places reserved for the group. The last three serve the search for an augmenting path.
_GROUP = _record("cap", "floor", "load", "first_sitter", "visited", "mover", "queued")


class Tracker(NamedTuple):
    """Few arrays, of records, because a kernel copies every array's descriptor at each call."""

    state: Any
    points: NDArray[Any]
    groups: NDArray[Any]
    links: Ints

    @classmethod
    def empty(cls, form: int, groups: Categories, caps: Any, spare: int, floors: Any = 0) -> "Tracker":
        state = np.array([(form, 0, spare, 1, 0, 0, 0, UNLIMITED)], _STATE)
        points, table = np.zeros(len(groups.starts), _POINT), np.zeros(len(groups.names), _GROUP)
        points["start"], points["stop"][:-1], points["seat"] = groups.starts, groups.starts[1:], NOBODY
        table["cap"], table["floor"], table["first_sitter"] = caps, floors, NOBODY
        return cls(state, points, table, groups.codes)


def restricted(chosen: Tracker, pins: Ints, most: int, rivals: Mask | None) -> Tracker:
    """An empty tracker that holds at most `most`, and never two that the matrix `rivals` marks.

    The pins, which are independent, hold their places whether they are members or not. So a pin always fits and
    dropping it makes room for nobody: every largest set has them all, and no search need know of them.
    """
    if rivals is not None:
        rows, columns = np.nonzero(rivals & ~np.eye(len(rivals), dtype=bool))
        ends = len(chosen.links) + np.searchsorted(rows, np.arange(len(rivals) + 1))
        chosen.points["first_rival"], chosen.points["last_rival"][:-1] = ends, ends[1:]
        chosen = chosen._replace(links=np.concatenate([chosen.links, columns]))
    _pin(chosen, pins, most)
    return chosen


@kernel
def _pin(chosen: Tracker, pins: Ints, most: int) -> None:
    for pin in pins:
        add(chosen, pin)
        chosen.points[pin].standing += _PINNED
    chosen.state[0].pins, chosen.state[0].most = len(pins), most


@inlined_kernel
def work_asked(chosen: Tracker) -> int:
    """The work, in a search's steps, that calls to the oracle have cost so far."""
    return int(chosen.state[0].questions) * 200


@inlined_kernel
def fits(chosen: Tracker, point: int) -> bool:
    """Would the set stay independent with this point, which is not a member?"""
    state = chosen.state[0]
    if chosen.points[point].standing:
        return bool(chosen.points[point].standing < 0)
    if state.size >= state.most:
        return False
    if state.spare == 0 and not _has_reserved_place(chosen, point):
        return False
    if state.form == MATCHING:
        return free_seat(chosen, point) != NOBODY
    if state.form == ASKING:
        chosen.points[state.size].member = point
        state.questions += 1
        return bool(call_address(state.oracle, state.size + 1))
    for link in range(chosen.points[point].start, chosen.points[point].stop):
        group = chosen.groups[chosen.links[link]]
        if group.load >= group.cap:
            return False
    return True


@leaf_kernel
def add(chosen: Tracker, point: int) -> None:
    """Add a point that fits."""
    if chosen.points[point].standing < 0:
        return
    _shut_out_rivals(chosen, point, 1)
    state = chosen.state[0]
    state.spare -= not _has_reserved_place(chosen, point)
    chosen.points[state.size].member = point
    state.size += 1
    if state.form == MATCHING:
        seat(chosen, point)
    else:
        for link in range(chosen.points[point].start, chosen.points[point].stop):
            chosen.groups[chosen.links[link]].load += 1


@leaf_kernel
def drop(chosen: Tracker, member: int) -> None:
    if chosen.points[member].standing < 0:
        return
    _shut_out_rivals(chosen, member, -1)
    state = chosen.state[0]
    state.size = place = state.size - 1
    if state.form == MATCHING:
        unseat(chosen, member)
        state.epoch += 1  # a free seat reopens the dead ends
    else:
        for link in range(chosen.points[member].start, chosen.points[member].stop):
            chosen.groups[chosen.links[link]].load -= 1
    state.spare += not _has_reserved_place(chosen, member)
    while chosen.points[place].member != member:
        place -= 1
    chosen.points[place].member = chosen.points[state.size].member


@kernel
def empty(chosen: Tracker) -> None:
    """`clear`, for Python to call."""
    clear(chosen)


@leaf_kernel
def clear(chosen: Tracker) -> None:
    while chosen.state[0].size > chosen.state[0].pins:
        drop(chosen, chosen.points[chosen.state[0].size - 1].member)


@leaf_kernel
def reset(chosen: Tracker, members: Ints) -> None:
    """Make the set equal to `members`, which are independent."""
    clear(chosen)
    for member in members:
        add(chosen, member)


@inlined_kernel
def _shut_out_rivals(chosen: Tracker, member: int, sign: int) -> None:
    for link in range(chosen.points[member].first_rival, chosen.points[member].last_rival):
        chosen.points[chosen.links[link]].standing += sign


@inlined_kernel
def _has_reserved_place(chosen: Tracker, point: int) -> bool:
    if chosen.points[point].start == chosen.points[point].stop:
        return False
    group = chosen.groups[chosen.links[chosen.points[point].start]]
    return bool(group.load < group.floor)
