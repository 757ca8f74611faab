"""Totals over all pairs of a space that is too large for a matrix."""

from functools import partial

import numpy as np

from farflung.core.data.arrays import Floats
from farflung.core.parallel import Workers
from farflung.core.space.base import Space

_TILE = 256  # rows and columns at once


def row_sums(space: Space, workers: Workers, weights: Floats | None = None) -> Floats:
    """Each row's summed distance to all, each times its weight."""
    factors = np.ones(len(space)) if weights is None else weights
    prepared, between, sums = space.prepared, space.distance.between, np.zeros(len(space))

    def measure(rows: slice, columns: slice) -> tuple[slice, Floats, Floats]:
        distances = between(prepared[rows], prepared[columns])
        return (
            columns,
            np.einsum("ij,j->i", distances, factors[columns]),
            np.einsum("ij,i->j", distances, factors[rows]),
        )

    tiles = [slice(start, start + _TILE) for start in range(0, len(space), _TILE)]
    for place, rows in enumerate(tiles):
        for columns, across, down in workers.map(partial(measure, rows), tiles[place:]):
            sums[rows] += across
            sums[columns] += 0 if columns == rows else down
        workers.report(len(tiles) ** 2 - (len(tiles) - place - 1) ** 2, len(tiles) ** 2)
    return sums


def walk(space: Space, *, is_tour: bool) -> float:
    """The length of Prim's spanning tree, or of the round trip that always goes on to the nearest unvisited row."""
    outside, gaps, last, total = np.arange(len(space)), np.full(len(space), np.inf), 0, 0.0
    prepared, is_open, between = space.prepared, outside > 0, space.distance.between
    for left in range(len(space) - 1, 0, -1):
        if 4 * left < 3 * len(outside):  # the visited are dropped now and then, not one by one
            outside, gaps, prepared = outside[is_open], gaps[is_open], prepared[np.flatnonzero(is_open)]
            is_open = np.ones(left, bool)
        distances = between(space.prepared[last : last + 1], prepared)[0]
        gaps = np.where(is_open, distances if is_tour else np.minimum(gaps, distances), np.inf)
        place = int(gaps.argmin())
        total, last, is_open[place] = total + gaps[place], int(outside[place]), False
    return float(total + (between(space.prepared[last : last + 1], space.prepared[:1])[0, 0] if is_tour else 0))
