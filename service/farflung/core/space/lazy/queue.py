"""Which rows may be picked next, by their gaps so far."""

import math
from typing import NamedTuple

import numpy as np

from farflung.core.compiled import (
    inlined_kernel,
    leaf_kernel,
)
from farflung.core.data.arrays import Floats, Ints, Mask

MIN_TILE, MAX_TILE = 16, 256  # targets at once: more make a quicker product, and fewer give up on a row sooner
_FAR = 1e300  # in place of an infinite gap, which a weight of 0 would turn into NaN


class Queue(NamedTuple):
    """Rows in order of priority, which is weight * gap + bonus; among equals, the first row comes first.

    Only the rows that are ahead matter for now: those above the floor, and not after (threshold, last_row).
    """

    gaps: Floats
    bonuses: Floats
    """Empty if there are none."""
    weight: float = 1.0
    floor: float = -math.inf
    threshold: float = -math.inf
    last_row: int = 2**62

    def priorities(self, rows: Ints) -> Floats:
        gaps = self.gaps[rows]
        return self.weight * np.clip(gaps, -_FAR, _FAR) + self.bonuses[rows] if len(self.bonuses) else gaps

    def ahead(self, rows: Ints) -> Mask:
        priorities = self.priorities(rows)
        is_ahead = (priorities > self.threshold) | ((priorities == self.threshold) & (rows <= self.last_row))
        return np.asarray(is_ahead & (self.gaps[rows] > self.floor))


@inlined_kernel
def priority(queue: Queue, row: int) -> float:
    gap = queue.gaps[row]
    return float(queue.weight * min(gap, _FAR) + queue.bonuses[row] if len(queue.bonuses) else gap)


@inlined_kernel
def is_ahead(queue: Queue, row: int) -> bool:
    own = priority(queue, row)
    in_front = own > queue.threshold or (own == queue.threshold and row <= queue.last_row)
    return bool(in_front and queue.gaps[row] > queue.floor)


@leaf_kernel
def sift_down(heap: Ints, size: int, queue: Queue) -> None:
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(queue, heap[child + 1], heap[child]):
            child += 1
        if not _precedes(queue, heap[child], heap[place]):
            return
        heap[place], heap[child], place = heap[child], heap[place], child


@inlined_kernel
def _precedes(queue: Queue, row: int, other: int) -> bool:
    own, theirs = priority(queue, row), priority(queue, other)
    return own > theirs or (own == theirs and row < other)
