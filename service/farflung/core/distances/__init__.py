"""Distances, by the name that users give as `metric`."""

from collections.abc import Callable
from typing import Any

from farflung.core.distances.base import Distance
from farflung.core.distances.binary import Hamming, Jaccard
from farflung.core.distances.gower import Gower, GowerWithoutGaps
from farflung.core.distances.minkowski import Euclidean, Manhattan
from farflung.core.distances.spherical import Cosine, Haversine
from farflung.core.distances.supplied import Function, Precomputed
from farflung.core.errors import one_of

__all__ = ["DISTANCES", "Distance", "Metric", "distance_for"]

Metric = str | Callable[[Any, Any], float]

DISTANCES: dict[str, Distance] = {
    distance.name: distance
    for distance in (Euclidean(), Manhattan(), Cosine(), Haversine(), Jaccard(), Hamming(), Gower(), Precomputed())
}


def distance_for(metric: Metric) -> Distance:
    if isinstance(metric, str) and metric == GowerWithoutGaps.name:  # only a table's reader names it
        return GowerWithoutGaps()
    return Function(metric) if callable(metric) else DISTANCES[one_of("metric", metric, DISTANCES)]
