"""Distances between the sets of non-zero coordinates: Jaccard's, which chemists call Tanimoto's, and Hamming's."""

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import inlined_kernel, kernel, popcount
from farflung.core.data.arrays import (
    Floats,
    Sparse,
    Vectors,
    csr,
    is_sparse,
    read_only,
    run_sums,
    unpacked,
)
from farflung.core.data.bits import Bits
from farflung.core.distances.base import Distance
from farflung.core.distances.differences import summed_differences

Words = NDArray[np.uint64]


class Binary(Distance):
    negative_type = takes_bits = True
    is_share: bool
    """Whether the bits that differ are divided by those that either vector has."""

    def prepare(self, vectors: Vectors) -> Bits | Sparse:
        if is_sparse(vectors):
            return csr((np.ones(vectors.nnz), vectors.indices, vectors.indptr), shape=vectors.shape)
        return vectors if isinstance(vectors, Bits) else Bits.of_nonzero(vectors)

    def between(self, few: Vectors, many: Vectors) -> Floats:
        if isinstance(few, Bits) and isinstance(many, Bits):
            return _between_bits(read_only(few.words), few.counts, read_only(many.words), many.counts, self.is_share)
        few, many = (csr(unpacked(sets), dtype=np.float64) for sets in (few, many))
        unshared = summed_differences(few, many, squared=False)
        if self.is_share:
            union = (np.diff(few.indptr)[:, None] + np.diff(many.indptr) + unshared) / 2
            unshared /= np.maximum(union, 1)  # two empty sets are equal
        return unshared


class Jaccard(Binary):
    name = "jaccard"
    largest = 1.0
    is_share = True

    def at_similarity(self, similarity: float) -> float:
        return 1 - similarity


class Hamming(Binary):
    """The number of bits that differ."""

    name = "hamming"
    is_share = False

    def faults(self, vectors: Vectors) -> dict[int, str]:
        if isinstance(vectors, Bits):
            return {}
        if is_sparse(vectors):
            is_wrong = run_sums(vectors.data != 1, vectors.indptr) > 0
        else:
            is_wrong = ((vectors != 0) & (vectors != 1)).any(axis=1)
        reason = "hamming takes vectors of 0 and 1. If these are packed bytes, say so with farflung.Bits or --bits."
        return dict.fromkeys(np.flatnonzero(is_wrong).tolist(), reason)


@inlined_kernel
def shared_bits(ones: Words, one: int, others: Words, other: int) -> int:
    shared = 0
    for word in range(ones.shape[1]):
        shared += popcount(ones[one, word] & others[other, word])
    return shared


@kernel
def _between_bits(few: Words, few_counts: Floats, many: Words, counts: Floats, is_share: bool) -> Floats:
    out = np.empty((len(few), len(many)))
    for first in range(0, len(many), 64):  # so many stay in the fastest cache while all of `few` pass
        for i in range(len(few)):
            for j in range(first, min(first + 64, len(many))):
                shared = shared_bits(few, i, many, j)
                union = few_counts[i] + counts[j] - shared
                out[i, j] = (union - shared) / (max(union, 1.0) if is_share else 1.0)
    return out
