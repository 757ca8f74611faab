"""Quotas, as matroids, by the name that users give as `--matroid`."""

from farflung.core.matroids.base import Matroid
from farflung.core.matroids.laminar import Laminar
from farflung.core.matroids.oracle import Oracle
from farflung.core.matroids.partition import Partition
from farflung.core.matroids.quotas import Quotas
from farflung.core.matroids.transversal import Transversal
from farflung.core.matroids.uniform import Uniform

__all__ = ["MATROIDS", "Laminar", "Matroid", "Oracle", "Partition", "Quotas", "Transversal", "Uniform"]

MATROIDS: dict[str, type[Matroid]] = {
    matroid.name: matroid for matroid in (Uniform, Partition, Transversal, Laminar, Quotas)
}
