"""The Jaccard distance between sets of non-zero coordinates; for fingerprints, Tanimoto's."""

import numpy as np
from scipy.sparse import csr_array

from farflung.core.data.arrays import Floats, Vectors
from farflung.core.distances.base import Distance
from farflung.core.distances.differences import summed_differences


class Jaccard(Distance):
    name = "jaccard"
    largest = 1.0
    negative_type = True

    def prepare(self, vectors: Vectors) -> Vectors:
        sets = csr_array(vectors)
        return csr_array((np.ones(sets.nnz), sets.indices, sets.indptr), shape=sets.shape)

    def between(self, few: Vectors, many: Vectors) -> Floats:
        unshared = summed_differences(few, many, squared=False)
        union = (np.diff(few.indptr)[:, None] + np.diff(many.indptr) + unshared) / 2
        unshared /= np.maximum(union, 1)  # two empty sets are equal
        return unshared
