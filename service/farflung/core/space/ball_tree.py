"""A ball tree over dense vectors. Unlike a k-d tree, it also prunes where a curve or surface lies in many dimensions.

It measures straight lines, by the Euclidean or the Manhattan norm. Its shape changes only how soon a result is found.
"""

from typing import NamedTuple

import numpy as np

from farflung.core.compiled import inlined_kernel, kernel, leaf_kernel, summing_kernel, summing_leaf_kernel
from farflung.core.data.arrays import Floats, Ints, Mask
from farflung.core.matroids.independent_set import IndependentSet, add, fits, is_ruled_out

_LEAF_SIZE = 16  # scanning so many costs about as much as descending a level
_MAX_DEPTH = 64  # a stack for any tree that fits in memory
_TRIAL_QUERIES = 32  # a search may overspend by the allowance of so many queries before it gives up
_VISITS_PER_CALL = 2**22  # over the coordinates: a tenth of a second or so, after which Ctrl-C is heard
_ROUNDING = 1e-9
"""Radii are widened by this share, so that rounding in the triangle inequality never hides a point."""


class BallTree(NamedTuple):
    """Node 1 is the root, and node i has the children 2i and 2i + 1. The second half of the nodes are the leaves."""

    vectors: Floats
    """In the order of the leaves."""
    rows: Ints
    """Where each of them was in the input."""
    spans: Ints
    """Each node's first place among the vectors, and the place after its last."""
    centers: Floats
    radii: Floats
    euclidean: bool

    @classmethod
    def over(cls, vectors: Floats, *, euclidean: bool) -> "BallTree":
        count, dim = vectors.shape
        nodes = 2 << (max(0, count - 1) // _LEAF_SIZE).bit_length()
        spans = np.zeros((nodes, 2), np.int64)
        tree = cls(vectors.copy(), np.arange(count), spans, np.zeros((nodes, dim)), np.zeros(nodes), euclidean)
        _split_nodes(tree, np.empty(count), np.empty(dim))
        return tree


@summing_leaf_kernel
def _length(ones: Floats, one: int, others: Floats, other: int, euclidean: bool) -> float:
    total = 0.0
    if euclidean:
        for c in range(ones.shape[1]):
            total += (ones[one, c] - others[other, c]) ** 2
        return float(np.sqrt(total))
    for c in range(ones.shape[1]):
        total += abs(ones[one, c] - others[other, c])
    return total


@inlined_kernel
def _length_to_ball(tree: BallTree, node: int, vectors: Floats, row: int) -> float:
    return float(_length(vectors, row, tree.centers, node, tree.euclidean) * (1 - _ROUNDING) - tree.radii[node])


@summing_kernel
def _split_nodes(tree: BallTree, keys: Floats, direction: Floats) -> None:
    """Each node is halved across the line from its mean to its farthest point."""
    vectors, spans, centers = tree.vectors, tree.spans, tree.centers
    spans[1, 1] = len(vectors)
    for node in range(1, len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        for place in range(start, stop):
            for c in range(len(direction)):
                centers[node, c] += vectors[place, c] / (stop - start)
        farthest, radius = start, 0.0
        for place in range(start, stop):
            length = _length(vectors, place, centers, node, tree.euclidean)
            if length > radius:
                farthest, radius = place, length
        tree.radii[node] = radius * (1 + _ROUNDING)
        if 2 * node >= len(spans):
            continue
        for c in range(len(direction)):
            direction[c] = vectors[farthest, c] - centers[node, c]
        for place in range(start, stop):
            key = 0.0
            for c in range(len(direction)):
                key += (vectors[place, c] - centers[node, c]) * direction[c]
            keys[place] = key
        middle = (start + stop) // 2
        _partition(tree, keys, start, stop - 1, middle)
        spans[2 * node, 0], spans[2 * node, 1] = start, middle
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@leaf_kernel
def _partition(tree: BallTree, keys: Floats, first: int, last: int, middle: int) -> None:
    """Hoare's selection: afterwards no key before `middle` is greater than one from there on."""
    vectors, rows = tree.vectors, tree.rows
    while first < last:
        pivot, low, high = keys[middle], first, last
        while low <= high:
            while keys[low] < pivot:
                low += 1
            while keys[high] > pivot:
                high -= 1
            if low <= high:
                keys[low], keys[high], rows[low], rows[high] = keys[high], keys[low], rows[high], rows[low]
                for c in range(vectors.shape[1]):
                    vectors[low, c], vectors[high, c] = vectors[high, c], vectors[low, c]
                low, high = low + 1, high - 1
        first, last = (low if high < middle else first), (high if middle < low else last)


@kernel
def nearest(tree: BallTree, queries: Floats, near_enough: Floats, reach: float, max_visits: int) -> tuple[Ints, Floats]:
    """For each query, the first of its nearest rows and the length to it; or -1 and `reach`, if that is less.

    A search ends early at any row that is within its own entry of `near_enough`. If the searches visit more than
    `max_visits` nodes on average, the later queries are left out.
    """
    owners, lengths = np.empty(len(queries), np.int64), np.empty(len(queries))
    stack, bounds = np.empty(_MAX_DEPTH, np.int64), np.empty(_MAX_DEPTH)
    done = _search(tree, queries, near_enough, reach, max_visits, owners, lengths, stack, bounds)
    return owners[:done], lengths[:done]


@leaf_kernel
def _search(
    tree: BallTree,
    queries: Floats,
    near_enough: Floats,
    reach: float,
    max_visits: int,
    owners: Ints,
    lengths: Floats,
    stack: Ints,
    bounds: Floats,
) -> int:
    visits = 0
    for query in range(len(queries)):
        if visits > max_visits * (query + _TRIAL_QUERIES):
            return query
        owner, least, depth = -1, reach, 1
        stack[0], bounds[0] = 1, 0.0
        while depth:
            depth -= 1
            node = stack[depth]
            if bounds[depth] > least:
                continue
            visits += 1
            if 2 * node < len(tree.radii):
                left = _length_to_ball(tree, 2 * node, queries, query)
                right = _length_to_ball(tree, 2 * node + 1, queries, query)
                right_first = right + tree.radii[2 * node + 1] < left + tree.radii[2 * node]
                stack[depth + 1 - right_first], bounds[depth + 1 - right_first] = 2 * node, left
                stack[depth + right_first], bounds[depth + right_first] = 2 * node + 1, right
                depth += 2
                continue
            for place in range(tree.spans[node, 0], tree.spans[node, 1]):
                length, row = _length(queries, query, tree.vectors, place, tree.euclidean), tree.rows[place]
                if length <= near_enough[row]:
                    owner, least, depth = row, length, 0
                    break
                if length < least or (length == least and row < owner):
                    owner, least = row, length
        owners[query], lengths[query] = owner, least
    return len(queries)


class Picking(NamedTuple):
    """The state of a farthest-first traversal. The first three are by place, in the order of the leaves."""

    gaps: Floats
    """The length to the nearest pick, and -inf for a pick."""
    owners: Ints
    refused: Mask
    widest: Floats
    """By node, the largest gap."""
    best: Ints
    """By node, the place to pick next, or -1."""


def begin_picking(tree: BallTree, gaps: Floats, owners: Ints) -> Picking:
    nodes = len(tree.radii)
    state = Picking(gaps, owners, np.zeros(len(gaps), bool), np.empty(nodes), np.empty(nodes, np.int64))
    _summarize_all(tree, state, np.arange(1, nodes))
    return state


@kernel
def _summarize_all(tree: BallTree, state: Picking, nodes: Ints) -> None:
    _summarize(tree, state, nodes)


@kernel
def pick_farthest(
    tree: BallTree, state: Picking, chosen: IndependentSet, count: int, floor: float
) -> tuple[Ints, Floats, bool]:
    """Up to `count` more rows, each the farthest from all so far that fits, while that is beyond `floor`.

    Returns the rows, the gaps that they had, and whether none is left. It may return early, after a bounded time.
    """
    gaps, rows, lengths = state.gaps, np.empty(count, np.int64), np.empty(count)
    visited, picked, visits = np.empty(len(tree.radii), np.int64), 0, _VISITS_PER_CALL // tree.vectors.shape[1]
    while picked < count and visits > 0:
        pick = state.best[1]
        if pick < 0 or gaps[pick] <= floor:
            return rows[:picked], lengths[:picked], True
        taken = fits(chosen, tree.rows[pick])
        if taken:
            add(chosen, tree.rows[pick])
            rows[picked], lengths[picked] = tree.rows[pick], gaps[pick]
            state.owners[pick], gaps[pick], picked = tree.rows[pick], -np.inf, picked + 1
        tail = _visit(tree, state, pick, taken, visited)
        if not taken:  # neighbours tend to share a category, and would each cost a walk from the root
            state.refused[pick], leaf = True, visited[tail - 1]
            for place in range(tree.spans[leaf, 0], tree.spans[leaf, 1]):
                if gaps[place] > -np.inf and not state.refused[place]:
                    state.refused[place] = is_ruled_out(chosen, tree.rows[place])
        _summarize(tree, state, visited[:tail])
        visits -= tail
    return rows[:picked], lengths[:picked], False


@leaf_kernel
def _visit(tree: BallTree, state: Picking, pick: int, taken: bool, visited: Ints) -> int:
    """Lower the gaps near a pick that was taken. List the nodes that hold it or them, and return their number."""
    gaps, widest = state.gaps, state.widest
    visited[0], head, tail = 1, 0, 1
    while head < tail:
        node, head = visited[head], head + 1
        if 2 * node < len(widest):
            for child in range(2 * node, 2 * node + 2):
                holds_it = tree.spans[child, 0] <= pick < tree.spans[child, 1]
                if holds_it or (taken and max(0.0, _length_to_ball(tree, child, tree.vectors, pick)) < widest[child]):
                    visited[tail], tail = child, tail + 1
        elif taken:
            for place in range(tree.spans[node, 0], tree.spans[node, 1]):
                length = _length(tree.vectors, pick, tree.vectors, place, tree.euclidean)
                if length < gaps[place]:
                    state.owners[place], gaps[place] = tree.rows[pick], length
    return tail


@leaf_kernel
def _summarize(tree: BallTree, state: Picking, nodes: Ints) -> None:
    """For these nodes, from the last: the widest gap, and the place to pick next. Among equals it is the first row."""
    gaps, widest, best = state.gaps, state.widest, state.best
    for turn in range(len(nodes) - 1, -1, -1):
        node = nodes[turn]
        is_leaf = 2 * node >= len(widest)
        first, stop = (tree.spans[node, 0], tree.spans[node, 1]) if is_leaf else (2 * node, 2 * node + 2)
        top, next_pick, its_gap = -np.inf, -1, -np.inf
        for entry in range(first, stop):
            top, place = max(top, gaps[entry] if is_leaf else widest[entry]), entry if is_leaf else best[entry]
            if place < 0 or gaps[place] < its_gap or state.refused[place]:
                continue
            if gaps[place] > its_gap or (next_pick >= 0 and tree.rows[place] < tree.rows[next_pick]):
                next_pick, its_gap = place, gaps[place]
        widest[node], best[node] = top, next_pick
