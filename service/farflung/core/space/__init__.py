"""Vectors with their metric. Code above this package asks for an operation, and never which kernel will do it.

Each operation has one dispatcher, which takes the first kernel that applies. Kernels differ in speed, not in result.

    Space.between, among --+-- a look-up, once the matrix is made
                           +-- Distance.between

    nearest ---------------+-- ball_tree           few coordinates, or low dimension
                           +-- Distance.nearest    few pairs
                           +-- lazy.scan           the rest

    traverse --------------+-- ball_tree           low dimension, within a search
    (farthest first)       +-- buckets             few coordinates, many picks
                           +-- the plain loop      few numbers
                           +-- lazy.scan           the rest

    pairs_within ----------+-- screen              long dense vectors, few pairs wanted
                           +-- tiles that the triangle inequality leaves, in few coordinates
                           +-- all tiles of Distance.between

    close_pairs -----------+-- SciPy's k-d tree    few coordinates
                           +-- pairs_within

    repeats ---------------+-- screen              long dense vectors
                           +-- nearest and pairs_within

    lazy.scan -------------+-- an inverted index   bits, few of them set
                           +-- screen              long dense vectors
                           +-- pair by pair        other dense vectors and bits
                           +-- Distance.nearest    sparse vectors, and metrics that are no norm
"""

from farflung.core.space.base import Space

__all__ = ["Space"]
