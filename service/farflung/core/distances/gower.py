"""Gower's distance (1971) between rows of numbers and categories, some of which may be missing.

A vector is a value for each column, and then a weight for each, which is 0 for a gap. Numbers are scaled so that their
range is their weight, and categories lie farther apart than any weight. So min(|a - b|, weight) serves for both, and
the distance needs to know nothing of the columns. `messages/scales.py` makes such vectors.
"""

import numpy as np

from farflung.core.compiled import summing_kernel
from farflung.core.data.arrays import Floats, Vectors, dense
from farflung.core.distances.base import Distance
from farflung.core.errors import InputError


class Gower(Distance):
    """With gaps, it does not obey the triangle inequality."""

    name = "gower"
    largest = 1.0
    needs_table = True

    def check_dim(self, dim: int) -> None:
        if dim % 2:
            raise InputError("gower measures the rows of a table, and not vectors. Give each row with its columns.")

    def faults(self, vectors: Vectors) -> dict[int, str]:
        is_empty = ~dense(vectors)[:, vectors.shape[1] // 2 :].any(axis=1)
        reason = "every column is empty, so there is nothing to compare."
        return dict.fromkeys(np.flatnonzero(is_empty).tolist(), reason) | super().faults(vectors)

    def prepare(self, vectors: Vectors) -> Vectors:
        return super().prepare(dense(vectors))

    def between(self, few: Vectors, many: Vectors) -> Floats:
        _mean_differences(dense(few), dense(many), distances := np.empty((few.shape[0], many.shape[0])))
        return distances


class GowerWithoutGaps(Gower):
    """min(|a - b|, w) / w is the chance that a randomly shifted grid of width w cuts a from b, and cuts add up."""

    name = "gower without gaps"
    negative_type = True


@summing_kernel
def _mean_differences(few: Floats, many: Floats, out: Floats) -> None:
    """Two rows with no column in common are as far apart as can be."""
    columns = few.shape[1] // 2
    for j in range(len(many)):
        values, weights = many[j, :columns], many[j, columns:]
        for i in range(len(few)):
            own_values, own_weights, difference, total = few[i, :columns], few[i, columns:], 0.0, 0.0
            for c in range(columns):
                weight = min(own_weights[c], weights[c])
                difference += min(abs(own_values[c] - values[c]), weight)
                total += weight
            out[i, j] = difference / total if total else 1.0
