"""`tree`: the weight of a minimum spanning tree."""

from farflung.core.data.arrays import Floats, Ints
from farflung.core.objectives.min import MIN
from farflung.core.objectives.min.pigeonhole import tree_bound
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity
from farflung.core.search.moves import weight
from farflung.core.search.view import CoresetView
from farflung.core.space import Space
from farflung.core.space.walks import walk


class Tree(Diversity):
    name = "tree"
    surrogate = MIN

    def terms(self, k: int) -> int:
        return k - 1

    def work(self, k: int) -> tuple[int, int]:
        return 100 + 2 * k * k, 100 + 2 * k * k

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        return walk(members, is_tour=False), True

    def bound_by_parts(self, view: CoresetView, candidates: Candidates, members: Ints, *, thorough: bool) -> float:
        return tree_bound(view, candidates, len(members))

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        """Prim's algorithm, in place: each edge not yet fixed joins an outside point to its nearest inside one."""
        for edge in range(len(edges)):
            edges[edge, 0], edges[edge, 1] = edge + 1, 0
        newest = 0
        for fixed in range(len(edges)):
            shortest, least = fixed, distances[edges[fixed, 0], edges[fixed, 1]]
            for edge in range(fixed, len(edges)):
                outside = edges[edge, 0]
                length = distances[outside, edges[edge, 1]]
                if distances[newest, outside] < length:
                    edges[edge, 1], length = newest, distances[newest, outside]
                if length < least:
                    shortest, least = edge, length
            for end in range(2):
                edges[fixed, end], edges[shortest, end] = edges[shortest, end], edges[fixed, end]
            newest = edges[fixed, 0]
        return weight(distances, edges)
