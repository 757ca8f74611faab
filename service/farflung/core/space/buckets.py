"""Farthest-first in a few coordinates, on the buckets of a k-d tree, as in QuickFPS (Han and others, 2023).

Each node knows its box and its largest gap. A pick can lower gaps only in the boxes that it is nearer to than that.
Boxes prune better than the balls of `ball_tree`, but only while the coordinates are few. Thousands of picks in
three coordinates are over four times as quick as on those balls.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from farflung.core.compiled import inlined_kernel, kernel, leaf_kernel, lesser
from farflung.core.data.arrays import Floats, Ints, dense
from farflung.core.matroids.independent_set import IndependentSet, add, fits, is_ruled_out
from farflung.core.space.base import Space
from farflung.core.space.picks import Traversal

_BUCKET = 128  # the most points in a leaf. They are measured in SIMD lanes, so many cost little more than a few
_SAMPLE = 15  # points from which a node's split is chosen
_LEAVES_PER_CALL = 2**18  # some hundredths of a second, after which Ctrl-C is heard


class _Tree(NamedTuple):
    """Node 0 is the root. A point's place is its column in `coordinates`. Within a leaf, rows rise."""

    coordinates: Floats
    rows: Ints
    links: Ints
    """By node: its first place, the place after its last, and its first child or 0. The second child is the next."""
    boxes: Floats
    """By node and coordinate: the least and the greatest."""
    euclidean: bool


class _State(NamedTuple):
    """Lengths are kept squared under the Euclidean norm."""

    gaps: Floats
    """By place. It is -inf for a pick, and for a point that does not fit."""
    set_aside: Floats
    """The gap that a point had when it was found not to fit, and else -inf."""
    widest: Floats
    best: Ints
    """By node: the largest gap, and the place of the first row that has it."""


class BucketTraversal(Traversal):
    """A point that does not fit is not measured again. Under later quotas it comes back with the gap that it had."""

    def __init__(self, space: Space, gaps: Floats) -> None:
        super().__init__(space)
        self._distance, count = space.distance, len(space)
        coordinates, rows = np.array(dense(space.prepared).T, order="C"), np.arange(count)
        self._tree = tree = _Tree(coordinates, rows, *_split(coordinates, rows), self._distance.norm == 2)
        lengths = gaps[rows] if np.isinf(gaps).all() else self._distance.to_straight(gaps[rows])
        nodes = len(tree.links)
        lengths = lengths * np.abs(lengths) if tree.euclidean else lengths
        self._state = _State(lengths, np.full(count, -np.inf), np.empty(nodes), np.empty(nodes, np.int64))

    @property
    def radius(self) -> float:
        return float(self._distances(np.array([max(0, self._state.gaps.max(), self._state.set_aside.max())]))[0])

    def rounds(self, chosen: IndependentSet, count: int, floor: float) -> Iterator[tuple[Ints, Floats]]:
        least, is_done = self._distance.to_straight(np.array([floor], np.float64))[0], False
        _restore(self._tree, self._state)
        while count > 0 and not is_done:
            rows, lengths, is_done = _pick(self._tree, self._state, chosen, count, least)
            count -= len(rows)
            yield rows, self._distances(lengths)

    def _distances(self, lengths: Floats) -> Floats:
        return self._distance.from_straight(np.sqrt(lengths) if self._tree.euclidean else lengths)


@kernel
def _split(coordinates: Floats, rows: Ints) -> tuple[Ints, Floats]:
    """Reorder the points into a tree, and return its links and boxes."""
    dim, count = coordinates.shape
    links, nodes = np.zeros((3 + count // 8, 3), np.int64), 1
    targets, spare, spare_rows, sample = np.empty(count, np.int64), np.empty(count), rows.copy(), np.empty(_SAMPLE)
    links[0, 1], node = count, 0
    while node < nodes:
        start, stop = links[node, 0], links[node, 1]
        if stop - start > _BUCKET:
            keys, pivot = _choose_split(coordinates, start, stop, sample)
            middle = _destinations(coordinates[keys, start:stop], pivot, targets)
            for c in range(dim):
                _move(coordinates[c, start:stop], targets, spare)
            _move(rows[start:stop], targets, spare_rows)
            links[node, 2], links[nodes, 0], links[nodes, 1] = nodes, start, start + middle
            links[nodes + 1, 0], links[nodes + 1, 1], nodes = start + middle, stop, nodes + 2
        node += 1

    boxes = np.empty((nodes, dim, 2))
    for node in range(nodes - 1, -1, -1):
        child = links[node, 2]
        for c in range(dim):
            if child:
                low, high = (
                    min(boxes[child, c, 0], boxes[child + 1, c, 0]),
                    max(boxes[child, c, 1], boxes[child + 1, c, 1]),
                )
            else:
                low, high = np.inf, -np.inf
                for value in coordinates[c, links[node, 0] : links[node, 1]]:
                    low, high = min(low, value), max(high, value)
            boxes[node, c, 0], boxes[node, c, 1] = low, high
    return links[:nodes], boxes


@leaf_kernel
def _choose_split(coordinates: Floats, start: int, stop: int, sample: Floats) -> tuple[int, float]:
    """The coordinate in which a sample of the points is widest, and its median there."""
    step, widest, width = (stop - start) // _SAMPLE, 0, -1.0
    for c in range(len(coordinates)):
        low, high = np.inf, -np.inf
        for turn in range(_SAMPLE):
            low, high = min(low, coordinates[c, start + turn * step]), max(high, coordinates[c, start + turn * step])
        if high - low > width:
            widest, width = c, high - low
    for turn in range(_SAMPLE):  # by insertion
        value, place = coordinates[widest, start + turn * step], turn
        while place and sample[place - 1] > value:
            sample[place], place = sample[place - 1], place - 1
        sample[place] = value
    return widest, sample[_SAMPLE // 2]


@leaf_kernel
def _destinations(keys: Floats, pivot: float, targets: Ints) -> int:
    """Where each point goes in a stable partition. Returns the lower part's size, which is never extreme."""
    count, below, equal = len(keys), 0, 0
    for place in range(count):
        below, equal = below + (keys[place] < pivot), equal + (keys[place] == pivot)
    middle = min(max(count // 2, below), below + equal)  # points at the pivot even out the parts
    if min(middle, count - middle) < max(count // 64, _BUCKET // 8):  # the sample misled, so any split is better
        for place in range(count):
            targets[place] = place
        return count // 2
    lower, upper, equals_left = 0, middle, middle - below
    for place in range(count):
        takes_equal = (keys[place] == pivot) & (equals_left > 0)
        is_lower = (keys[place] < pivot) | takes_equal
        targets[place] = lower if is_lower else upper
        lower, upper, equals_left = lower + is_lower, upper + (not is_lower), equals_left - takes_equal
    return middle


@leaf_kernel
def _move(values: Any, targets: Ints, spare: Any) -> None:
    for place in range(len(values)):
        spare[np.uint64(targets[place])] = values[place]
    for place in range(len(values)):
        values[place] = spare[place]


@kernel
def _restore(tree: _Tree, state: _State) -> None:
    for place in range(len(state.gaps)):
        state.gaps[place], state.set_aside[place] = max(state.gaps[place], state.set_aside[place]), -np.inf
    for node in range(len(tree.links) - 1, -1, -1):
        _summarize(tree, state, node)


@kernel
def _pick(tree: _Tree, state: _State, chosen: IndependentSet, count: int, floor: float) -> tuple[Ints, Floats, bool]:
    """Up to `count` rows, their gaps, and whether none is left. It may return early, after a bounded time."""
    rows, lengths, picked, leaves = np.empty(count, np.int64), np.empty(count), 0, 0
    visited, point, sums = np.empty(len(tree.links), np.int64), np.empty(len(tree.coordinates)), np.empty(_BUCKET)
    while picked < count and leaves < _LEAVES_PER_CALL:
        pick, gap = state.best[0], state.widest[0]
        if gap < 0 or (np.sqrt(gap) if tree.euclidean else gap) <= floor:
            return rows[:picked], lengths[:picked], True
        is_taken, state.gaps[pick] = fits(chosen, tree.rows[pick]), -np.inf
        if is_taken:
            add(chosen, tree.rows[pick])
            rows[picked], lengths[picked], picked = tree.rows[pick], gap, picked + 1
        else:
            state.set_aside[pick] = gap
        for c in range(len(point)):
            point[c] = tree.coordinates[c, pick]

        visited[0], head, tail = 0, 0, 1
        while head < tail:
            node, head = visited[head], head + 1
            start, stop, child = tree.links[node, 0], tree.links[node, 1], tree.links[node, 2]
            if child:
                for one in range(child, child + 2):
                    holds_it = tree.links[one, 0] <= pick < tree.links[one, 1]
                    if holds_it or (is_taken and _length_to_box(tree, one, point) < state.widest[one]):
                        visited[tail], tail = one, tail + 1
            elif is_taken:
                _lower(tree, start, stop, point, sums, state.gaps[start:stop])
                leaves += 1
            else:  # neighbours tend to share a category, and would each cost a walk from the root
                for place in range(start, stop):
                    if state.gaps[place] >= 0 and is_ruled_out(chosen, tree.rows[place]):
                        state.set_aside[place], state.gaps[place] = state.gaps[place], -np.inf
                leaves += 4
        for turn in range(tail - 1, -1, -1):
            node = visited[turn]
            if state.gaps[state.best[node]] != state.widest[node]:  # gaps only fall, so otherwise it is still the best
                _summarize(tree, state, node)
    return rows[:picked], lengths[:picked], False


@inlined_kernel
def _length_to_box(tree: _Tree, node: int, point: Floats) -> float:
    total = 0.0
    for c in range(len(point)):
        outside = max(0.0, max(tree.boxes[node, c, 0] - point[c], point[c] - tree.boxes[node, c, 1]))
        total += outside * outside if tree.euclidean else outside
    return total


@inlined_kernel
def _lower(tree: _Tree, start: int, stop: int, point: Floats, sums: Floats, gaps: Floats) -> None:
    for j in range(len(gaps)):
        sums[j] = 0.0
    for c in range(len(point)):
        column, own = tree.coordinates[c, start:stop], point[c]
        if tree.euclidean:
            for j in range(len(gaps)):
                sums[j] += (column[j] - own) ** 2
        else:
            for j in range(len(gaps)):
                sums[j] += abs(column[j] - own)
    for j in range(len(gaps)):
        gaps[j] = lesser(gaps[j], sums[j])


@inlined_kernel
def _summarize(tree: _Tree, state: _State, node: int) -> None:
    start, child = tree.links[node, 0], tree.links[node, 2]
    if child:
        ours, theirs = state.widest[child], state.widest[child + 1]
        is_second = theirs > ours or (
            theirs == ours and tree.rows[state.best[child + 1]] < tree.rows[state.best[child]]
        )
        state.widest[node], state.best[node] = max(ours, theirs), state.best[child + is_second]
        return
    # As integers, numbers of one sign keep their order, and a maximum of integers runs in SIMD lanes.
    gaps, top, place = state.gaps[start : tree.links[node, 1]], np.int64(-(2**63)), 0
    for j in range(len(gaps)):
        top = max(top, np.float64(gaps[j]).view(np.int64))
    while np.float64(gaps[place]).view(np.int64) != top:
        place += 1
    state.widest[node], state.best[node] = gaps[place], start + place
