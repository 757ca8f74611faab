"""Each of many vectors' nearest target, exactly, by whichever means is quickest for their kind."""

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors, is_sparse, slices
from farflung.core.distances import Distance
from farflung.core.parallel import Workers
from farflung.core.search import ball_tree
from farflung.core.search.ball_tree import BallTree
from farflung.core.search.lazy.pairs import Matrix
from farflung.core.search.lazy.queue import Queue
from farflung.core.search.lazy.scan import CompiledScan, PlainScan, Scan

TREE_COORDINATES = 8  # up to so many, a tree is quicker than a scan
FEW_PAIRS = 2**16  # not worth loading, or compiling, another kernel for
_MIN_VISITS, _ROWS_PER_VISIT = 32, 100  # visiting a node of a tree costs as much as a matrix product with 100 rows
_ROWS_PER_REPORT = 4096  # for each thread


def tree_for(distance: Distance, space: Vectors) -> BallTree | None:
    """None unless the distances rise with straight lines between dense vectors."""
    return BallTree.over(space, euclidean=distance.norm == 2) if distance.norm and not is_sparse(space) else None


def suits_tree(distance: Distance, vectors: Vectors) -> bool:
    return bool(distance.norm) and not is_sparse(vectors) and vectors.shape[1] <= TREE_COORDINATES


def nearest_by_tree(
    distance: Distance, targets: Vectors, tree: BallTree | None, space: Vectors, near_enough: Floats | None = None
) -> tuple[Ints, Floats]:
    """For prepared vectors. If the tree over the targets turns out to prune little, the rest go without it."""
    if tree is None or is_sparse(space):
        return distance.nearest(targets, space)
    enough = np.zeros(len(targets)) if near_enough is None else distance.to_straight(near_enough)
    owners, lengths = ball_tree.nearest(tree, space, enough, _MIN_VISITS + len(targets) // _ROWS_PER_VISIT)
    if len(owners) == len(space):
        return owners, distance.from_straight(lengths)
    others, gaps = distance.nearest(targets, space[len(owners) :])
    return np.append(owners, others), np.append(distance.from_straight(lengths), gaps)


def scan_for(distance: Distance, targets: Vectors, vectors: Vectors, matrix: Matrix | None) -> Scan:
    """A scan of unprepared vectors against fixed targets. `matrix` is that of the vectors."""
    if matrix and (of_targets := Matrix.of(distance, targets)):
        return CompiledScan(matrix, of_targets)
    space = distance.prepare(targets)

    def measure(some: Ints, rows: Ints) -> tuple[Ints, Floats]:
        return distance.nearest(space[some], distance.prepare(vectors[rows]))

    return PlainScan(vectors.shape[0], measure, np.arange(targets.shape[0]))


def nearest(distance: Distance, targets: Vectors, vectors: Vectors, workers: Workers) -> tuple[Ints, Floats]:
    """For each of these unprepared vectors, the first of its nearest targets and the distance to it."""
    count = vectors.shape[0]
    if count * targets.shape[0] <= FEW_PAIRS:
        return distance.nearest(distance.prepare(targets), distance.prepare(vectors))
    step, gaps = _ROWS_PER_REPORT * workers.count, np.full(count, np.inf)
    if suits_tree(distance, vectors) and not is_sparse(targets):
        space, owners = distance.prepare(targets), np.empty(count, np.int64)
        tree = tree_for(distance, space)

        def look_up(run: slice) -> int:
            owners[run], gaps[run] = nearest_by_tree(distance, space, tree, distance.prepare(vectors[run]))
            return int(run.stop)

        for done in workers.map(look_up, slices(count, 512)):
            workers.report(done, count)
        return owners, gaps
    scan = scan_for(distance, targets, vectors, Matrix.of(distance, vectors))
    for start in range(0, count, step):
        scan.refresh(np.arange(start, min(start + step, count)), Queue(gaps, np.empty(0)), workers)
        workers.report(min(start + step, count), count)
    return scan.owners, gaps
