"""Priority sampling (Duffield, Lund and Thorup, 2007): a sample of a fixed size, from which sums are unbiased.

A point's priority is a random number from 0 to 1, divided by its weight. The sample is the points whose priority is
below a cutoff. Each then stands for its own weight or 1 / cutoff, whichever is more.
"""

import numpy as np

from farflung.core.data.arrays import Floats, Ints


def uniforms(numbers: Ints) -> Floats:
    """For each whole number, one that looks random, from 0 to 1 (SplitMix64)."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((mixed >> np.uint64(11)).astype(np.int64) * 2.0**-53)


def priorities_of(randoms: Floats, weights: Floats) -> Floats:
    """Infinite where the weight is 0."""
    return np.asarray(np.divide(randoms, weights, out=np.full(len(weights), np.inf), where=weights > 0))


def cutoff_for(priorities: Floats, size: int) -> float:
    """The highest cutoff that leaves at most `size` points below it."""
    return float(np.partition(priorities, size)[size]) if len(priorities) > size else np.inf


def drawn(weights: Floats, size: int, seed: int) -> tuple[Ints, Floats]:
    """At most `size` rows, drawn by weight; and for each, how many rows like it it stands for."""
    priorities = priorities_of(uniforms((seed << 40) + np.arange(len(weights))), weights)
    rows = np.flatnonzero(priorities < (cutoff := cutoff_for(priorities, size)))
    return rows, np.maximum(1, 1 / (cutoff * weights[rows]))
