"""Pairs of a target and a row, for more of both than a matrix could hold."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints, Vectors, dense, rows_of
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.matrix import Matrix
from farflung.core.space.screen import Batch, Sieve

_ROWS, _TARGETS = 256, 256  # of a tile, whose long vectors then stay in the processor's cache
_NUMBERS_PER_TILE = 2**17  # short vectors get more targets, or the calls would take longer than the measuring
_ROWS_SCREENED, _TARGETS_SCREENED = 1024, 512  # at once
_PROBED = 32  # rows and targets, which tell about what share of the pairs is within the limits


class Pairs(NamedTuple):
    targets: NDArray[np.int32]
    rows: NDArray[np.int32]
    lengths: Floats

    @classmethod
    def of(cls, targets: Ints, rows: Ints, lengths: Floats) -> "Pairs":
        return cls(targets.astype(np.int32), rows.astype(np.int32), lengths)

    @classmethod
    def concat(cls, parts: list["Pairs"]) -> "Pairs":
        return cls(*map(np.concatenate, zip(_NO_PAIRS, *parts, strict=True)))


def pairs_within(targets: Space, space: Space, limits: Floats, workers: Workers) -> Pairs:
    """Every target and row of `space` that are less than the row's limit apart."""
    found, (measure, runs) = [], _method(targets, space, limits)
    for done, pairs in enumerate(workers.map(measure, runs), 1):
        found.append(pairs)
        workers.report(done, len(runs))
    return Pairs.concat(found)


def _method(targets: Space, space: Space, limits: Floats) -> tuple[Callable[[Ints], Pairs], list[Ints]]:
    """What finds the pairs of some rows, and the runs of rows that suit it."""
    is_many = len(space) * len(targets) > thresholds.FEW_PAIRS
    if is_many and (matrix := space.screenable) and (theirs := targets.screenable):
        rows, some = (np.arange(0, len(one), 1 + len(one) // _PROBED) for one in (space, targets))
        lengths = space.distance.between(space.prepared_rows(rows), targets.prepared_rows(some))
        if (lengths < limits[rows, None]).mean() < thresholds.MAX_SHARE_SCREENED:
            tiles = [Batch(theirs, run) for run in _runs(len(targets), _TARGETS_SCREENED)]
            return partial(_screened, Sieve(matrix), tiles, matrix, limits), _runs(len(space), _ROWS_SCREENED)
    return partial(_measured, targets.prepared, space, limits), _neighbourly_runs(space)


def _screened(sieve: Sieve, tiles: list[Batch], matrix: Matrix, limits: Floats, rows: Ints) -> Pairs:
    batch, parts = Batch(matrix, rows), []
    for tile in tiles:
        target, row, lengths = sieve.pairs(batch, limits[rows], tile)
        parts.append(Pairs.of(tile.rows[target], rows[row], lengths))
    return Pairs.concat(parts)


def _measured(targets: Vectors, space: Space, limits: Floats, rows: Ints) -> Pairs:
    own, near, parts, distance = space.prepared_rows(rows), np.arange(targets.shape[0]), [], space.distance
    if space.has_few_coordinates:  # the rows lie together, and the triangle inequality rules most targets out
        reach = (distance.between(own[:1], own)[0] + limits[rows]).max()
        near = np.flatnonzero(distance.between(own[:1], targets)[0] <= reach * (1 + 1e-9))
    for run, lengths in _tiles(space, own, targets if len(near) == targets.shape[0] else targets[near]):
        at = np.flatnonzero(lengths < limits[rows, None])
        row, target = np.divmod(at, lengths.shape[1])
        parts.append(Pairs.of(near[run][target], rows[row], lengths.ravel()[at]))
    return Pairs.concat(parts)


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
    return [order[run] for run in _runs(len(order), _ROWS)]


def _runs(count: int, length: int) -> list[Ints]:
    return [np.arange(start, min(start + length, count)) for start in range(0, count, length)]


_NO_PAIRS = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
