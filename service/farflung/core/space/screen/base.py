"""What every screen offers: lower bounds on chords, by which most pairs need not be measured."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats, Ints
from farflung.core.space.matrix import Matrix


class Codes(NamedTuple):
    """Some vectors, in the form in which one screen compares them."""

    numbers: NDArray[Any]
    notes: NDArray[Any]
    """By vector, what the screen needs beside its numbers."""


class Suspects(NamedTuple):
    """The pairs that a screen has not ruled out. Those of its i-th row are the entries from starts[i] to the next."""

    starts: Ints
    targets: NDArray[np.int32]
    squares: Floats
    """Lower bounds on the squared chords."""

    @classmethod
    def with_room(cls, rows: int, targets: int) -> "Suspects":
        """For every pair. Pages that are never written take no memory."""
        return cls(np.zeros(rows + 1, np.int64), np.empty(rows * targets, np.int32), np.empty(rows * targets))


class Screen(ABC):
    cost: float
    """Of one pair, in the time that a matrix product in float32 takes for one coordinate."""

    @abstractmethod
    def encode(self, matrix: Matrix, rows: Ints) -> Codes: ...

    @abstractmethod
    def suspects(self, rows: Codes, places: Ints, limits: Floats, targets: Codes) -> Suspects:
        """For the rows at these places: at least the targets whose squared chord is within the row's limit."""
