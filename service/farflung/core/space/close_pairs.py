"""The pairs of rows that lie close together, as the edges of a sparse graph."""

from typing import NamedTuple

import numpy as np

from farflung.core.data.arrays import Floats, Ints, ascending, dense, rows_of
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.pairs import pairs_within

_EDGES_PER_ROW = 64  # the shortest so many are kept, which bounds the memory
_TILE = 1024  # targets at once


class Edges(NamedTuple):
    """From the shortest up. A row that is joined to itself is too close to an avoided vector."""

    ends: Ints
    lengths: Floats


def close_pairs(space: Space, clearances: Floats, limit: float, workers: Workers) -> Edges:
    """The pairs closer than `limit`, or the closest of them if they are too many."""
    distance, vectors, count, most = space.distance, space.vectors, len(space), _EDGES_PER_ROW * len(space)
    blocked = np.flatnonzero(clearances < limit)
    parts, size = [Edges(np.column_stack([blocked, blocked]), clearances[blocked])], 0
    if space.has_few_coordinates:
        from scipy.spatial import KDTree

        tree = KDTree(prepared := dense(space.prepared))
        radius, sample = float(distance.to_straight(np.array([limit]))[0]), prepared[:: 1 + count // _TILE]
        while tree.query_ball_point(sample, radius, distance.norm, return_length=True).mean() > 2 * _EDGES_PER_ROW:
            if (radius := radius * 0.9) <= 1e-9 * limit:  # copies, for which the limit itself may be 0
                return Edges(np.empty((0, 2), np.int64), np.empty(0))
        ends = tree.query_pairs(radius, distance.norm, output_type="ndarray").astype(np.int64)
        lengths = np.linalg.norm([axis[ends[:, 0]] - axis[ends[:, 1]] for axis in prepared.T], distance.norm, axis=0)
        parts.append(Edges(ends, distance.from_straight(lengths)))
        return _shortest(parts, len(ends) + len(blocked), min(limit, distance.from_straight(np.array([radius]))[0]))

    for first in range(0, count, _TILE):
        tile, later = (Space(distance, rows_of(vectors, slice(first, stop))) for stop in (first + _TILE, count))
        targets, rows, lengths = pairs_within(tile, later, np.full(len(later), limit), workers)
        once = np.flatnonzero(targets < rows)
        parts.append(Edges(first + np.column_stack([targets[once], rows[once]]).astype(np.int64), lengths[once]))
        if (size := size + len(once)) > 2 * most:
            parts, size = [_shortest(parts, most, limit)], most
            limit = parts[0].lengths[-1]
    return _shortest(parts, 2 * most, limit)


def _shortest(parts: list[Edges], most: int, limit: float) -> Edges:
    ends, lengths = map(np.concatenate, zip(*parts, strict=True))
    grades = lengths * ((2**31 - 1) / (lengths.max(initial=0) or 1))
    order = ascending(grades.astype(np.int64))[: min(most, np.count_nonzero(lengths <= limit))]
    return Edges(ends.take(order, axis=0), lengths[order])
