"""Improving a large set for `min`, or a thinning, as an independent set in the graph of close pairs.

Farthest-first leaves holes that are just too small for another point. The traversal is continued into a pool of a few
times as many rows, whose close pairs are the edges of a sparse graph. A member may then move to any neighbour that no
other member is joined to, until such moves open a hole. For `min` the edges are added from the shortest up, and each
one that joins two members costs one of them, which must be replaced before the next.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from farflung.core.compiled import inlined_kernel, kernel, leaf_kernel
from farflung.core.data.arrays import Ints, Mask, ascending
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, add, clear, drop, fits
from farflung.core.search.candidates import Candidates
from farflung.core.search.moves import random_below
from farflung.core.space.close_pairs import Edges

_STEPS_PER_CALL = 2**23  # some hundredths of a second, after which Ctrl-C is heard
_UPHILL_ODDS = 20  # a member moves to a row with more neighbours than it has only once in so many tries
_SWEEPS = 7  # bisections of the number of edges


class _Search(NamedTuple):
    ends: Ints
    starts: Ints
    """A row's neighbours by the edges added so far are neighbours[starts[row]:][:degrees[row]]."""
    degrees: Ints
    neighbours: Ints
    conflicts: Ints
    """By row, how many of its neighbours are members."""
    is_member: Mask
    is_fixed: Mask
    changed_in: Ints
    was_member: Mask
    """The best set is is_member, except for the rows that changed in this version: for those it is was_member."""
    state: Any


_STATE = np.dtype([(name, np.int64) for name in ("edges", "size", "best_size", "version")], align=True)


def spread(pool: Candidates, members: Ints, fixed: Ints, edges: Edges, budgets: Iterator[int], *, grow: bool) -> Ints:
    """A set that keeps more edges apart than `members` do; or with `grow`, a larger one that keeps them all apart.

    The `fixed` members stay. It searches for each number of steps in `budgets`.
    """
    count, is_fixed = len(pool), np.isin(np.arange(len(pool)), fixed)
    ends = edges.ends.compress(~(is_fixed[edges.ends[:, 0]] & is_fixed[edges.ends[:, 1]]), axis=0)
    starts = np.concatenate([[0], np.cumsum(np.bincount(ends.ravel(), minlength=count))])
    numbers, marks = np.zeros((3, count), np.int64), np.zeros((2, count), bool)
    state, random = np.array([(0, 0, 0, 1)], _STATE), np.ones(1, np.int64)
    search = _Search(
        ends,
        starts,
        numbers[0],
        np.empty(starts[-1], np.int64),
        numbers[1],
        marks[0],
        is_fixed,
        numbers[2],
        marks[1],
        state,
    )
    with pool.independent_set() as chosen:
        members = _swept(pool, chosen, members, fixed, ends, grow=grow)
        _begin(search, chosen, greedy(chosen, members), len(ends) if grow else 0)
        for steps in budgets:
            for start in range(0, steps, _STEPS_PER_CALL):
                _search(search, chosen, count if grow else len(members), min(_STEPS_PER_CALL, steps - start), random)
    return np.flatnonzero(np.where(search.changed_in == state[0]["version"], search.was_member, search.is_member))


def _swept(pool: Candidates, chosen: IndependentSet, members: Ints, fixed: Ints, ends: Ints, *, grow: bool) -> Ints:
    """A better start, if there is one: from one end of the data, take each row that no member is joined to.

    That leaves no holes on a line, and few on a plane.
    """
    order = np.argsort(pool.from_extreme, kind="stable")
    order = np.concatenate([fixed, order[~np.isin(order, fixed)]])
    both_ways = ascending(ends.ravel())
    starts = np.append(0, np.cumsum(np.bincount(ends.ravel(), minlength=len(pool))))
    graph = starts, ends.ravel()[both_ways ^ 1], both_ways // 2
    if grow:
        return max(members, _sweep(chosen, order, *graph, len(ends)), key=len)
    is_member = np.isin(np.arange(len(pool)), members)
    low, high = int(np.append(is_member[ends[:, 0]] & is_member[ends[:, 1]], True).argmax()), len(ends)
    for _ in range(_SWEEPS):
        if len(found := _sweep(chosen, order, *graph, middle := (low + high + 1) // 2)) >= len(members):
            members, low = found[: len(members)], middle
        else:
            high = middle
    return members


@kernel
def _sweep(chosen: IndependentSet, order: Ints, starts: Ints, neighbours: Ints, ranks: Ints, edges: int) -> Ints:
    """Only the first so many edges count. Each row's are listed by their `ranks`."""
    clear(chosen)
    taken, is_shut_out, size = np.empty(len(order), np.int64), np.zeros(len(order), np.bool_), 0
    for row in order:
        stop = starts[row]
        while not is_shut_out[row] and stop < starts[row + 1] and ranks[stop] < edges:
            is_shut_out[row], stop = neighbours[stop] == row, stop + 1
        if not is_shut_out[row] and fits(chosen, row):
            add(chosen, row)
            taken[size], size = row, size + 1
            for link in range(starts[row], stop):
                is_shut_out[neighbours[link]] = True
    return taken[:size]


@kernel
def _begin(search: _Search, chosen: IndependentSet, members: Ints, edges: int) -> None:
    for row in members:
        search.is_member[row] = True
    search.state[0].size = len(members)
    for _ in range(edges):
        _add_edge(search, chosen)
    search.state[0].best_size, search.state[0].version = search.state[0].size, search.state[0].version + 1


@kernel
def _search(search: _Search, chosen: IndependentSet, k: int, steps: int, random: Ints) -> None:
    state, neighbours = search.state[0], search.neighbours
    while steps > 0:
        if state.size >= state.best_size:
            state.best_size, state.version = state.size, state.version + 1
        steps -= 8
        if state.size >= k:
            if state.edges == len(search.ends):
                return
            _add_edge(search, chosen)
            continue
        row = random_below(random, len(search.degrees))
        if search.is_member[row] or search.conflicts[row] > 1:
            continue
        if not search.conflicts[row] and fits(chosen, row):
            _set_member(search, chosen, row, True)
            continue
        if search.conflicts[row]:
            link = search.starts[row]
            while not search.is_member[neighbours[link]]:
                link += 1
            leaving = neighbours[link]
        else:  # only the quotas keep it out
            leaving = chosen.points[random_below(random, max(1, state.size))].member
        is_uphill = search.degrees[row] > search.degrees[leaving] and random_below(random, _UPHILL_ODDS)
        steps -= 8 + search.degrees[row] // 2
        if is_uphill or search.is_fixed[leaving] or not search.is_member[leaving]:
            continue
        drop(chosen, leaving)
        has_place = fits(chosen, row)
        add(chosen, leaving)
        if has_place:
            _set_member(search, chosen, leaving, False)
            _set_member(search, chosen, row, True)
            for link in range(search.starts[leaving], search.starts[leaving] + search.degrees[leaving]):
                freed = neighbours[link]
                if state.size < k and not (search.conflicts[freed] or search.is_member[freed]) and fits(chosen, freed):
                    _set_member(search, chosen, freed, True)
            steps -= 32 + 3 * search.degrees[leaving]
    if state.size >= state.best_size:
        state.best_size, state.version = state.size, state.version + 1


@leaf_kernel
def _add_edge(search: _Search, chosen: IndependentSet) -> None:
    one, other = search.ends[search.state[0].edges, 0], search.ends[search.state[0].edges, 1]
    search.state[0].edges += 1
    if search.is_member[one] and search.is_member[other]:
        is_busier = search.degrees[one] > search.degrees[other]
        leaving = one if search.is_fixed[other] or (is_busier and not search.is_fixed[one]) else other
        _set_member(search, chosen, leaving, False)
    if one == other:
        search.conflicts[one] += 2  # for good, so that it never enters
        return
    for row, neighbour in ((one, other), (other, one)):
        search.neighbours[search.starts[row] + search.degrees[row]] = neighbour
        search.degrees[row] += 1
        search.conflicts[row] += search.is_member[neighbour]


@inlined_kernel
def _set_member(search: _Search, chosen: IndependentSet, row: int, is_member: bool) -> None:
    if search.changed_in[row] != search.state[0].version:
        search.changed_in[row], search.was_member[row] = search.state[0].version, search.is_member[row]
    if is_member:
        add(chosen, row)
    else:
        drop(chosen, row)
    sign, search.is_member[row] = 1 if is_member else -1, is_member
    search.state[0].size += sign
    for link in range(search.starts[row], search.starts[row] + search.degrees[row]):
        search.conflicts[search.neighbours[link]] += sign
