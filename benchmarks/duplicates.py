"""Near-duplicates and nearest picks on one thread, beside NumPy; and what the 8-bit screen gains, or costs."""

from functools import partial
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import farflung as ff
from benchmarks.data import load
from benchmarks.large import best
from benchmarks.report import table
from benchmarks.targets import at_least, at_most
from farflung.core.space.screen.tile import INSTRUCTIONS

BLOCK = 1024


def embeddings():
    vectors = np.concatenate([load(name).vectors for name in ("glosses", "emotions")])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def kept_by_blocks(vectors, similarity):
    kept = np.ones(len(vectors), bool)
    for start in range(0, len(vectors), BLOCK):
        is_close = vectors[start : start + BLOCK] @ vectors[: start + BLOCK].T >= similarity
        for row, other in zip(*np.divmod(np.flatnonzero(is_close), is_close.shape[1]), strict=True):
            kept[start + row] &= not (other < start + row and kept[other])
    return np.flatnonzero(kept)


def nearest_by_blocks(vectors, picks):
    return np.concatenate([(vectors[at : at + BLOCK] @ picks.T).argmax(axis=1) for at in range(0, len(vectors), BLOCK)])


def kept(vectors, similarity):
    return ff.deduplicate(vectors, similarity, threads=1).kept


def nearest(vectors, picks):
    return ff.assign(vectors, picks, "cosine", threads=1).nearest


def cases():
    """A name, both functions, their arguments, and the least gain over NumPy that AVX-512 should give."""
    real, random = embeddings(), np.random.default_rng(0)
    for similarity, target in ((0.99, 8), (0.9, 8), (0.8, 8)):
        yield f"Duplicates at {similarity}", kept_by_blocks, kept, (real, similarity), target
    yield "`assign` to 5,000 picks", nearest_by_blocks, nearest, (real, random.permutation(real)[:5000]), 2
    ties = real[random.integers(2, size=len(real))] + 0.07 * real
    ties /= np.linalg.norm(ties, axis=1, keepdims=True)
    yield "The same, in two tight clumps", nearest_by_blocks, nearest, (ties, ties[:5000]), None


def run():
    print(f"Instructions: {INSTRUCTIONS.feature if INSTRUCTIONS else 'none for 8 bits'}")
    row = table("Work", "NumPy's seconds", "farflung's", "Times as fast", "Seconds without 8 bits")
    for name, rival, own, arguments, target in cases():
        with threadpool_limits(1):
            expected, theirs = best(1 if rival is kept_by_blocks else 3, rival, *arguments)
        found, ours = best(3, work := partial(own, *arguments))
        with patch("farflung.core.space.screen.sieve.INSTRUCTIONS", None):
            plain, without = best(1 if rival is kept_by_blocks else 3, work)
        assert (found == plain).all()
        assert np.isin(found, expected).mean() > 0.999  # float32 decides a few near ties otherwise
        row(name, f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}", f"{without:.2f}")
        if target:
            at_least(name, "NumPy", theirs / ours, target)
        at_most(name, "Its time without 8 bits", ours / without, 1.1)
