"""A diversity function, as someone outside the project would add one."""

import numpy as np

from farflung.core.objectives.min import MIN
from farflung.core.search.diversity import Diversity


class NearestNeighbours(Diversity):
    """Each member's distance to its nearest, added up."""

    name = "neighbours"
    surrogate = MIN

    def terms(self, k):
        return k

    @staticmethod
    def lightest(distances, edges, careful):
        total = 0.0
        for one in range(len(distances)):
            least = np.inf
            for other in range(len(distances)):
                if other != one and distances[one, other] < least:
                    least, edges[one, 0], edges[one, 1] = distances[one, other], one, other
            total += least
        return total
