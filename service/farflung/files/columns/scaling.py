"""Coordinates of unlike units, brought to one scale."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from farflung.core.data.arrays import Dense, Floats, Vectors, dense, is_sparse
from farflung.core.engine.query import Query
from farflung.core.errors import InputError


@dataclass(frozen=True)
class Scaling:
    mean: Floats
    deviation: Floats
    """1 for a coordinate that never varies."""

    @classmethod
    def measure(cls, batches: Iterable[Vectors]) -> Self | None:
        """Sums are taken around the first point, so that large values with small differences keep their digits."""
        count, first, sums, squares = 0, None, 0.0, 0.0
        for vectors in batches:
            if is_sparse(vectors):
                raise InputError("--standardize would make sparse vectors dense. Leave it out, or scale them first.")
            first = dense(vectors[:1])[0].astype(np.float64) if first is None else first
            offsets = dense(vectors) - first
            count, sums, squares = count + len(vectors), sums + offsets.sum(0), squares + np.square(offsets).sum(0)
        if first is None:
            return None
        deviation = np.sqrt(np.maximum(squares / count - np.square(sums / count), 0))
        return cls(first + sums / count, np.where(deviation > 0, deviation, 1))

    def applied(self, vectors: Vectors) -> Dense:
        return np.asarray((dense(vectors) - self.mean) / self.deviation)

    def undone(self, vectors: Vectors) -> Dense:
        return np.asarray(dense(vectors) * self.deviation + self.mean)

    def applied_to_query(self, query: Query) -> Query:
        """A user gives vectors in the file's own units."""
        include = [
            {**entry, "vector": self.applied_to_one(entry["vector"])} if isinstance(entry, dict) else entry
            for entry in query.include
        ]
        return replace(query, include=include, avoid=list(map(self.applied_to_one, query.avoid)))

    def applied_to_one(self, vector: Any) -> list[float]:
        if isinstance(vector, dict) or len(vector) != len(self.mean):
            raise InputError(
                f"With --standardize, write each vector of --avoid, --include and --query as {len(self.mean)} numbers."
            )
        return list(self.applied(np.array(vector, float)).tolist())
