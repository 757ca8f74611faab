"""A cap on each category, where every point has one category."""

from dataclasses import dataclass

from farflung.core.categories import Categories
from farflung.core.matroids.base import category_faults
from farflung.core.matroids.capped import Capped
from farflung.core.matroids.tracker import COUNTING, Tracker
from farflung.core.points import Points


@dataclass(frozen=True)
class Partition(Capped):
    """Each category holds at most its cap. One that is not in `caps` gets `cap`, or no limit without it."""

    name = "partition"

    def tracker(self, points: Points, k: int) -> Tracker:
        return Tracker.empty(COUNTING, points.categories, self.caps_of(points.categories), k)

    def faults(self, categories: Categories) -> dict[int, str]:
        return category_faults(self.name, categories)
