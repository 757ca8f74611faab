"""A metric, as someone outside the project would add one."""

from scipy.spatial.distance import cdist

from farflung.core.distances import Distance


class Chebyshev(Distance):
    name = "chebyshev"

    def between(self, few, many):
        return cdist(few, many, "chebyshev")
