"""Quick upper bounds on the distances from a few landmarks to many points, to rule points out unmeasured."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import kernel, lesser
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Vectors, rows_of

Estimates: TypeAlias = NDArray[Any]

CHOOSING_OVERHEAD = 8
"""The fixed costs of `choose_exactly` are so many times those of one approximate pass."""

_CELLS_IN_CACHE = 2**18  # 1 MB of float32; with shorter runs, the calls cost more than the cache saves
_ATTEMPTS = 2  # rounds of measuring only the winners, before near ties are measured too
_NEAR_TIE = 1e-3  # as a share of the score


@dataclass(frozen=True)
class ApproximateDistance:
    """The fallback, which measures exactly. Distances that a matrix product can estimate have a subclass."""

    landmarks: Vectors
    measure: Callable[[Vectors], Floats]
    """From unprepared vectors to their exact distances, one row for each landmark."""

    def estimate(self, vectors: Vectors) -> tuple[Estimates, Estimates]:
        """Estimates that rise with the distance, one row for each landmark; and by point, how much too high at most."""
        return self.measure(vectors), np.zeros(vectors.shape[0])

    def upper_bounds(self, estimates: Estimates) -> Estimates:
        """Turn estimates into distances that are never too small. It may overwrite them."""
        return estimates

    def combined_bounds(self, combine: Callable[[Estimates], Estimates], vectors: Vectors) -> Floats:
        """By point, an upper bound on `combine` of its distances to the landmarks. That must rise with each of them."""
        count = self.landmarks.shape[0]
        bounds = [
            combine(self.upper_bounds(self.estimate(rows_of(vectors, run))[0]))
            for run in tiles(vectors.shape[0], count)
        ]
        return np.concatenate(bounds, dtype=np.float64) * summing_margin(count)


BoundsAmong = Callable[[Ints, slice], Estimates]
"""Upper bounds on the distances from some rows of a batch of points to a run of its rows."""


def tiles(stop: int, landmarks: int, start: int = 0) -> Iterator[slice]:
    """Runs of points whose estimates stay in the processor's cache.

    Each run fills an odd number of cache lines: at a power of two, every landmark's row would map to the same lines.
    """
    step = 16 * (max(4, _CELLS_IN_CACHE // max(1, landmarks) // 16) | 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def choose_exactly(
    upper_bounds: Floats, measure: Callable[[Ints], Floats], choose: Callable[[Floats], Ints], exact: Ints = NO_ROWS
) -> Ints:
    """The rows that `choose` would take given the exact scores, measuring as few of them as possible.

    `choose` prefers high scores. Once every row that it takes has been measured, the others have lost even with their
    upper bounds. For the rows in `exact`, the bounds are the scores.
    """
    scores, rough = upper_bounds.copy(), np.ones(len(upper_bounds), bool)
    rough[exact] = False
    for attempt in itertools.count():
        rows = choose(scores)
        if not len(doubtful := rows[rough[rows]]):
            break
        if attempt >= _ATTEMPTS:  # many scores are as good as equal
            doubtful = np.flatnonzero(rough & (scores >= scores[doubtful].min() * (1 - _NEAR_TIE)))
        scores[doubtful], rough[doubtful] = measure(doubtful), False
    return rows


def summing_margin(terms: int) -> float:
    """The factor that makes up for rounding when so many upper bounds are added up in float32."""
    return 1 + (terms + 4) * 2.0**-23


@kernel
def clearly_nearest(estimates: Estimates, error_bounds: Estimates) -> tuple[Ints, Estimates]:
    """For each point, its nearest landmark, or -1 if a second is within the error; and its least estimate."""
    count = estimates.shape[1]
    least, runner_up = np.empty_like(error_bounds), np.empty_like(error_bounds)
    likely, nearest = np.zeros(count, np.int32), np.empty(count, np.int64)
    for j in range(count):
        least[j] = runner_up[j] = np.inf
    for i in range(estimates.shape[0]):
        for j in range(count):
            estimate, lowest = estimates[i, j], least[j]
            runner_up[j] = lesser(runner_up[j], max(estimate, lowest))
            likely[j] = np.int32(i) if estimate < lowest else likely[j]
            least[j] = min(estimate, lowest)
    for j in range(count):
        nearest[j] = likely[j] if runner_up[j] > least[j] + error_bounds[j] else -1
    return nearest, least
