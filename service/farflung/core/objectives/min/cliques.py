"""Exact search for `min`. A set beats the record if it is a clique in the graph of the pairs that lie farther apart.

In low dimension the graph's vertices are whole balls of a tree, linked if any two of their points might be that far
apart. Only the balls of a clique are split, so most points are never looked at singly. That is the decremental
clustering of Contardo (2020).
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.compiled import kernel, leaf_kernel, trailing_zeros
from farflung.core.data.arrays import Ints, Mask, dense
from farflung.core.distances.differences import summed_differences
from farflung.core.matroids.independent_set import IndependentSet, add, clear, drop, fits, oracle_steps
from farflung.core.objectives.min.conflicts import closest_pair
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import is_low_dimensional
from farflung.core.search.moves import BETTER
from farflung.core.space.ball_tree import BallTree

_Bits = NDArray[np.uint64]

_BALL = -1  # in place of a row, for a vertex that is a whole ball
_ROUNDING = 1 + 1e-9  # so that rounding never loses a link


def search_cliques(candidates: Candidates, members: Ints, steps: int) -> tuple[Ints, bool]:
    """The best set found within the steps, starting from `members`, and whether nothing can beat it."""
    max_vertices, are_many = thresholds.MAX_POINTS_FOR_PROOF, len(candidates) > thresholds.MIN_POINTS_FOR_BALL_GRAPH
    has_balls = candidates.plain is candidates and are_many and is_low_dimensional(candidates)
    tree = candidates.tree if has_balls else None
    if tree is None and len(candidates) > max_vertices:
        return members, False
    graph, k = _Graph(candidates, tree), len(members)
    with candidates.independent_set() as chosen:
        while steps > 0:
            record = closest_pair(candidates.among(members)) * BETTER
            if (links := graph.links(record, max_vertices)) is None:
                break
            open_vertices = np.ones(len(links), bool)
            steps -= links.size * (1 if tree is None else 1 + candidates.prepared.shape[1] // 3)
            clique, steps = _find_clique(_packed(links), graph.rows, chosen, k, open_vertices, steps)
            if not len(clique):
                return members, steps > 0
            if (graph.rows[clique] != _BALL).all():
                members = graph.rows[clique]
            graph.replace(open_vertices, clique)
    return members, False


class _Graph:
    """Its vertices are balls and single points. Between them they hold every point that may be in a better set."""

    def __init__(self, candidates: Candidates, tree: BallTree | None) -> None:
        self._candidates, self._tree = candidates, tree
        self.rows = np.arange(len(candidates)) if tree is None else np.full(1, _BALL)
        self._nodes = np.ones(len(self.rows), np.int64)
        """Each vertex's node in the tree, if it is a ball."""

    def links(self, record: float, max_vertices: int) -> Mask | None:
        """Which vertices may hold points that are farther apart than the record. None if there are too many.

        It first splits the balls that could hold two such points, and puts the vertices in another order.
        """
        candidates, tree = self._candidates, self._tree
        length = candidates.distance.to_straight(np.array([record]))[0] / _ROUNDING
        while tree is not None and len(self.rows) <= max_vertices:
            if not len(wide := np.flatnonzero((self.rows == _BALL) & (2 * tree.radii[self._nodes] >= length))):
                break
            self.replace(np.ones(len(self.rows), bool), wide)
        if len(self.rows) > max_vertices:
            return None
        self._sort()
        if tree is None:
            return (candidates.matrix[self.rows] > record).take(self.rows, axis=1)
        points, balls = np.flatnonzero(self.rows != _BALL), np.flatnonzero(self.rows == _BALL)
        links = np.empty((len(self.rows), len(self.rows)), bool)
        links[np.ix_(points, points)] = candidates.among(self.rows[points]) > record
        centers, radii = tree.centers[self._nodes], tree.radii[self._nodes]
        centers[points], radii[points] = dense(candidates.prepared_rows(self.rows[points])), 0
        sums = summed_differences(centers[balls], centers, squared=tree.euclidean)
        links[balls] = (np.sqrt(sums) if tree.euclidean else sums) + radii + radii[balls, None] >= length
        links[:, balls] = links[balls].T
        return links

    def _sort(self) -> None:
        """Greedy colouring needs few colours if it goes from one end of the data to the other."""
        rows, tree = self.rows, self._tree
        if tree is not None:
            rows = np.where(rows == _BALL, tree.rows[tree.spans[self._nodes, 0]], rows)
        order = np.argsort(self._candidates.from_extreme[rows], kind="stable")
        self.rows, self._nodes = self.rows[order], self._nodes[order]

    def replace(self, kept: Mask, split: Ints) -> None:
        """Keep only these vertices, with the balls among `split` replaced by their halves, or a leaf by its points."""
        split = split[self.rows[split] == _BALL]
        kept[split] = False
        nodes, rows = [self._nodes[kept]], [self.rows[kept]]
        for node in self._nodes[split].tolist():
            assert self._tree is not None
            is_leaf = 2 * node >= len(self._tree.radii)
            rows.append(self._tree.rows[slice(*self._tree.spans[node])] if is_leaf else np.full(2, _BALL))
            nodes.append(np.zeros(len(rows[-1]), np.int64) if is_leaf else 2 * node + np.arange(2))
        self._nodes, self.rows = np.concatenate(nodes), np.concatenate(rows)


def _packed(links: Mask) -> _Bits:
    padded = np.zeros((len(links), -(-len(links) // 64) * 64), bool)
    padded[:, : len(links)] = links
    return np.packbits(padded, axis=1, bitorder="little").view("<u8").astype(np.uint64, copy=False)


@kernel
def _find_clique(
    links: _Bits, rows: Ints, chosen: IndependentSet, k: int, open_vertices: Mask, steps: int
) -> tuple[Ints, int]:
    """A clique of k whose single points are independent, or none; and the steps left, without which none is no proof.

    Vertices that prove to be in no such clique are taken out of `open_vertices`.
    """
    count, words = links.shape
    clique, remaining, scratch = (
        np.empty(k, np.int64),
        np.zeros((k + 1, words), np.uint64),
        np.empty((2, words), np.uint64),
    )
    branches, left = np.empty((k, count), np.int64), np.zeros(k, np.int64)
    for vertex in range(count):
        remaining[0, vertex >> 6] |= np.uint64(1) << np.uint64(vertex & 63)
    clear(chosen)
    asked, depth = oracle_steps(chosen), 0
    left[0], work = _branches(links, rows, chosen, remaining[0], k, branches[0], scratch)

    while steps > work + oracle_steps(chosen) - asked:
        if left[depth]:
            left[depth] -= 1
            clique[depth] = vertex = branches[depth, left[depth]]
            if depth + 1 == k:
                return clique, steps - work
            if rows[vertex] != _BALL:
                add(chosen, rows[vertex])
            remaining[depth, vertex >> 6] ^= np.uint64(1) << np.uint64(vertex & 63)
            for word in range(words):
                remaining[depth + 1, word] = remaining[depth, word] & links[vertex, word]
            depth += 1
            left[depth], spent = _branches(links, rows, chosen, remaining[depth], k - depth, branches[depth], scratch)
            work += spent
        elif depth:
            depth -= 1
            if rows[clique[depth]] != _BALL:
                drop(chosen, rows[clique[depth]])
            open_vertices[clique[0]] = depth > 0
        else:
            return clique[:0], steps - work
    return clique[:0], 0


@leaf_kernel
def _branches(
    links: _Bits, rows: Ints, chosen: IndependentSet, remaining: _Bits, needed: int, out: Ints, scratch: _Bits
) -> tuple[int, int]:
    """List in `out` the candidates to branch on. Returns their number and the steps taken.

    A clique has at most one vertex of each colour. So after `needed - 1` colours have been given greedily to those
    that fit, a clique of `needed` must have one of the rest.
    """
    uncoloured, unlinked, words = scratch[0], scratch[1], len(remaining)
    for word in range(words):
        uncoloured[word] = remaining[word]
    listed, colour, first, work = 0, 0, 0, 50 + words
    while first < words:
        if not uncoloured[first]:
            first += 1
            continue
        colour += 1
        for word in range(first, words):
            unlinked[word] = uncoloured[word]
        for word in range(first, words):
            while unlinked[word]:
                bit = unlinked[word] & ~(unlinked[word] - np.uint64(1))
                vertex = 64 * word + trailing_zeros(bit)
                unlinked[word] ^= bit
                uncoloured[word] ^= bit
                work += 8 + (words - word) // 2
                if rows[vertex] != _BALL and not fits(chosen, rows[vertex]):
                    remaining[word] ^= bit
                elif colour >= needed:
                    out[listed] = vertex
                    listed += 1
                else:
                    for later in range(word, words):
                        unlinked[later] &= ~links[vertex, later]
    return listed, work
