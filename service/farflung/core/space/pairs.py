"""Pairs of a target and a row, for more of both than a matrix could hold."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats, Ints, Vectors, dense, rows_of
from farflung.core.parallel import Workers
from farflung.core.space.base import Space

_ROWS, _TARGETS = 256, 256  # of a tile, whose long vectors then stay in the processor's cache
_NUMBERS_PER_TILE = 2**17  # short vectors get more targets, or the calls would take longer than the measuring


class Pairs(NamedTuple):
    targets: NDArray[np.int32]
    rows: NDArray[np.int32]
    lengths: Floats


def pairs_within(targets: Space, space: Space, limits: Floats, workers: Workers) -> Pairs:
    """Every target and row of `space` that are less than the row's limit apart."""
    prepared, distance = targets.prepared, space.distance

    def measure(rows: Ints) -> Pairs:
        own, near, parts = space.prepared_rows(rows), np.arange(len(targets)), [_NO_PAIRS]
        if space.has_few_coordinates:  # the rows lie together, and the triangle inequality rules most targets out
            reach = (distance.between(own[:1], own)[0] + limits[rows]).max()
            near = np.flatnonzero(distance.between(own[:1], prepared)[0] <= reach * (1 + 1e-9))
        for run, lengths in _tiles(space, own, prepared if len(near) == len(targets) else prepared[near]):
            at = np.flatnonzero(lengths < limits[rows, None])
            row, target = np.divmod(at, lengths.shape[1])
            parts.append(Pairs(near[run][target].astype(np.int32), rows[row].astype(np.int32), lengths.ravel()[at]))
        return _joined(parts)

    found, runs = [_NO_PAIRS], _neighbourly_runs(space)
    for done, pairs in enumerate(workers.map(measure, runs), 1):
        found.append(pairs)
        workers.report(done, len(runs))
    return _joined(found)


def weighted_sums(targets: Space, weights: Floats, space: Space, workers: Workers) -> Floats:
    """For each row of `space`, the weighted sum of its distances to the targets."""

    def total(tiles: Iterator[tuple[slice, Floats]]) -> Floats:
        return np.asarray(sum(np.einsum("ij,j->i", lengths, weights[run]) for run, lengths in tiles))

    return _by_row(total, targets, space, workers) if len(targets) else np.zeros(len(space))


def nth_nearest(targets: Space, nth: int, space: Space, workers: Workers) -> Floats:
    """For each row of `space`, its distance to the nth nearest target. Infinite if there are fewer."""

    def least(tiles: Iterator[tuple[slice, Floats]]) -> Floats:
        return np.partition(np.hstack([lengths for _, lengths in tiles]), nth - 1)[:, nth - 1].copy()

    return _by_row(least, targets, space, workers) if len(targets) >= nth else np.full(len(space), np.inf)


def _by_row(
    fold: Callable[[Iterator[tuple[slice, Floats]]], Floats], targets: Space, space: Space, workers: Workers
) -> Floats:
    prepared, runs = targets.prepared, [slice(start, start + _ROWS) for start in range(0, len(space), _ROWS)]
    folded = workers.map(lambda run: fold(_tiles(space, space.prepared_rows(run), prepared)), runs)
    return np.concatenate([np.empty(0), *folded])


def _tiles(space: Space, rows: Vectors, targets: Vectors) -> Iterator[tuple[slice, Floats]]:
    """Runs of the prepared targets, each with a row of distances for each of the prepared rows."""
    step = max(_TARGETS, min(_NUMBERS_PER_TILE // targets.shape[1], 4 * _TARGETS))
    for run in (slice(start, start + step) for start in range(0, targets.shape[0], step)):
        yield run, space.distance.between(rows, rows_of(targets, run))


def _neighbourly_runs(space: Space) -> list[Ints]:
    """All the rows, a tile's worth at a time. With few coordinates, those of a run lie close together."""
    order = np.arange(len(space))
    if space.has_few_coordinates and len(space) > _ROWS:
        from scipy.spatial import KDTree

        order = KDTree(dense(space.prepared), _ROWS // 4).indices.astype(np.int64)
    return [order[start : start + _ROWS] for start in range(0, len(order), _ROWS)]


def _joined(parts: list[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


_NO_PAIRS = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
