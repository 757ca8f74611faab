"""For each row of one space, its nearest in another, exactly."""

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints, Vectors, slices
from farflung.core.parallel import Workers
from farflung.core.space import ball_tree
from farflung.core.space.base import Space
from farflung.core.space.lazy.queue import Queue
from farflung.core.space.lazy.scan import CompiledScan, PlainScan, Scan
from farflung.core.space.matrix import ROUNDING, Matrix

_MIN_VISITS, _ROWS_PER_VISIT = 32, 100  # visiting a node of a tree costs as much as a matrix product with 100 rows
_ROWS_PER_REPORT = 4096  # for each thread


def nearest(
    targets: Space,
    space: Space,
    workers: Workers | None = None,
    *,
    low_dimensional: bool = False,
    near_enough: Floats | None = None,
    within: float = np.inf,
) -> tuple[Ints, Floats]:
    """For each row of `space`, the first of its nearest targets and the unadjusted distance to it.

    In low dimension it may give instead any target from which the row is within that target's `near_enough`.
    A row with no target nearer than `within` may get any target, and any distance from `within` up.
    """
    if low_dimensional:
        return _by_tree(targets, space.prepared, near_enough)
    if len(space) * len(targets) <= thresholds.FEW_PAIRS:
        return space.distance.nearest(targets.prepared, space.prepared_rows(slice(None)))
    by_kernel = _by_tree_in_runs if space.has_few_coordinates and targets.has_lines else _by_scan
    return by_kernel(targets, space, within, workers or Workers())


def _by_tree(
    targets: Space, prepared: Vectors, near_enough: Floats | None = None, within: float = np.inf
) -> tuple[Ints, Floats]:
    """If the tree over the targets turns out to prune little, the remaining rows go without it."""
    distance, tree = targets.distance, targets.plain.tree
    if tree is None or not isinstance(prepared, np.ndarray):
        return distance.nearest(targets.prepared, prepared)
    enough = np.zeros(len(targets)) if near_enough is None else distance.to_straight(near_enough)
    reach = ROUNDING * distance.to_straight(np.array([within]))[0]
    owners, lengths = ball_tree.nearest(tree, prepared, enough, reach, _MIN_VISITS + len(targets) // _ROWS_PER_VISIT)
    if len(owners) == len(prepared):
        return owners, distance.from_straight(lengths)
    others, gaps = distance.nearest(targets.prepared, prepared[len(owners) :])
    return np.append(owners, others), np.append(distance.from_straight(lengths), gaps)


def _by_tree_in_runs(targets: Space, space: Space, within: float, workers: Workers) -> tuple[Ints, Floats]:
    owners, gaps = np.empty(len(space), np.int64), np.empty(len(space))
    targets.plain.tree  # noqa: B018 - built once, before the threads need it

    def look_up(run: slice) -> int:
        owners[run], gaps[run] = _by_tree(targets, space.prepared_rows(run), None, within)
        return int(run.stop)

    for done in workers.map(look_up, slices(len(space), 512)):
        workers.report(done, len(space))
    return owners, gaps


def _by_scan(targets: Space, space: Space, within: float, workers: Workers) -> tuple[Ints, Floats]:
    count, step, gaps = len(space), _ROWS_PER_REPORT * workers.count, np.full(len(space), within)
    scan = scan_for(targets, space, Matrix.of(space.distance, space.vectors))
    for start in range(0, count, step):
        scan.refresh(np.arange(start, min(start + step, count)), Queue(gaps, np.empty(0)), workers)
        workers.report(min(start + step, count), count)
    return scan.owners, gaps


def scan_for(targets: Space, space: Space, matrix: Matrix | None) -> Scan:
    """A scan of the rows of `space` against fixed targets. It is compiled if the `matrix` of `space` is given."""
    if matrix and (of_targets := Matrix.of(space.distance, targets.vectors)):
        return CompiledScan(matrix, of_targets)
    prepared = targets.prepared

    def measure(some: Ints, rows: Ints) -> tuple[Ints, Floats]:
        return space.distance.nearest(prepared[some], space.prepared_rows(rows))

    return PlainScan(len(space), measure, np.arange(len(targets)))
