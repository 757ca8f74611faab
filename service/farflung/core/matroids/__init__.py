"""Quotas, as matroids, by the name that users give as `--matroid`."""

from farflung.core.matroids.base import Matroid, Uniform
from farflung.core.matroids.caps import Partition, Transversal
from farflung.core.matroids.intersection import Intersection
from farflung.core.matroids.laminar import Laminar
from farflung.core.matroids.oracle import Oracle
from farflung.core.matroids.quotas import Quotas

__all__ = ["MATROIDS", "Laminar", "Matroid", "Oracle", "Partition", "Quotas", "Transversal", "Uniform"]

MATROIDS: dict[str, type[Matroid]] = {
    matroid.name: matroid for matroid in (Uniform, Partition, Transversal, Laminar, Quotas, Intersection)
}
