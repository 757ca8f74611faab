"""`star`: the summed distance from the most central point to the others."""

import numpy as np

from farflung.core.data.arrays import Floats, Ints
from farflung.core.objectives.sum import SUM
from farflung.core.parallel import Workers
from farflung.core.search.diversity import Diversity
from farflung.core.space import Space
from farflung.core.space.walks import row_sums


class Star(Diversity):
    name = "star"
    surrogate = SUM

    def terms(self, k: int) -> int:
        return k - 1

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        return float(row_sums(members, workers).min()), True

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        hub, least = 0, np.inf
        for i in range(len(distances)):
            total = 0.0
            for j in range(len(distances)):
                total += distances[i, j]
            if total < least:
                hub, least = i, total
        for edge in range(len(edges)):
            edges[edge, 0], edges[edge, 1] = hub, edge + (edge >= hub)
        return least
