"""No quotas."""

from dataclasses import dataclass

from farflung.core.categories import Categories
from farflung.core.matroids.base import Matroid
from farflung.core.matroids.tracker import COUNTING, Tracker
from farflung.core.points import Points


@dataclass(frozen=True)
class Uniform(Matroid):
    """Any k points are feasible."""

    name = "uniform"

    def tracker(self, points: Points, k: int) -> Tracker:
        return Tracker.empty(COUNTING, Categories.none(len(points)), [], k)
