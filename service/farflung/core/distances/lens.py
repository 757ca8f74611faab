"""A quick, rough look at many points from a few landmarks, which never sees a point as nearer than it is."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Floats, Ints, Vectors
from farflung.core.compiled import kernel, lesser

if TYPE_CHECKING:
    from farflung.core.distances.base import Distance

Rough: TypeAlias = NDArray[Any]

_CELLS_IN_CACHE = 2**17
_ATTEMPTS = 2


@dataclass(frozen=True)
class Lens:
    """This one is exact. A distance that knows a quicker way has its own."""

    distance: "Distance"
    landmarks: Vectors

    def look(self, vectors: Vectors) -> tuple[Rough, Rough]:
        """Readings, one row for each landmark, that rise with the distance; and by point, how much too high at most.

        The vectors are as they came, not prepared.
        """
        return self.distance.between(self.landmarks, self.distance.prepare(vectors)), np.zeros(vectors.shape[0])

    def ceilings(self, readings: Rough) -> Rough:
        """Distances that are never too small. It may overwrite the readings."""
        return readings


def tiles(stop: int, landmarks: int, start: int = 0) -> Iterator[slice]:
    """Runs of rows whose readings stay in the processor's cache.

    A landmark's readings fill an odd number of cache lines. At a power of two, all landmarks' contend for the same few.
    """
    step = 16 * (max(4, _CELLS_IN_CACHE // max(1, landmarks) // 16) | 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def choose_exactly(ceilings: Floats, measure: Callable[[Ints], Floats], choose: Callable[[Floats], Ints]) -> Ints:
    """The rows that `choose`, which prefers high scores, takes under the exact ones. Few but those are measured.

    Once every row chosen has been measured, the others have lost even with their ceilings.
    """
    scores, rough = ceilings.copy(), np.ones(len(ceilings), bool)
    for attempt in itertools.count():
        rows = choose(scores)
        if not len(doubtful := rows[rough[rows]]):
            break
        if attempt >= _ATTEMPTS:  # many scores are as good as equal
            doubtful = np.flatnonzero(rough & (scores >= scores[doubtful].min() * (1 - 1e-3)))
        scores[doubtful], rough[doubtful] = measure(doubtful), False
    return rows


def summing_slack(terms: int) -> float:
    """The factor that keeps a weighted sum of so many ceilings a ceiling, although it is added up in float32."""
    return 1 + (terms + 4) * 2.0**-23


@kernel
def clearly_nearest(readings: Rough, slack: Rough) -> tuple[Ints, Rough]:
    """For each point its nearest landmark, or -1 if the slack leaves that in doubt; and the least reading."""
    count = readings.shape[1]
    least, runner_up = np.empty_like(slack), np.empty_like(slack)
    likely, nearest = np.zeros(count, np.int32), np.empty(count, np.int64)
    for j in range(count):
        least[j] = runner_up[j] = np.inf
    for i in range(readings.shape[0]):
        for j in range(count):
            reading, lowest = readings[i, j], least[j]
            runner_up[j] = lesser(runner_up[j], max(reading, lowest))
            likely[j] = np.int32(i) if reading < lowest else likely[j]
            least[j] = min(reading, lowest)
    for j in range(count):
        nearest[j] = likely[j] if runner_up[j] > least[j] + slack[j] else -1
    return nearest, least
