"""For picks that are already made: `assign` finds each point's nearest, and `evaluate` scores them."""

from collections import Counter
from collections.abc import Iterator
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Vectors
from farflung.core.data.bits import Bits
from farflung.core.data.coercion import as_ids
from farflung.core.data.columns import is_table
from farflung.core.data.points import Points, as_keys, rows_with
from farflung.core.distances import Metric, distance_for
from farflung.core.engine import evaluation
from farflung.core.engine.answer import Answer
from farflung.core.engine.evaluation import Evaluation
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids.base import Uniform
from farflung.core.problem import Problem
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.library.selection import ProgressOption, running
from farflung.library.table import OF_EVERY_ROW, READING_OPTIONS, Table
from farflung.library.warnings import errors_with_keywords


@dataclass(frozen=True, eq=False)
class Cover:
    """What `assign` returns: how the rows fall to the picks.

    >>> ff.assign([[0], [1], [9]], picks=[[0], [10]]).distances.tolist()
    [0.0, 1.0, 1.0]
    """

    nearest: Ints
    """For each row, the position of its nearest pick. In a tie, the first one is taken."""
    distances: Floats
    """For each row, the distance to that pick."""
    counts: Ints
    """For each pick, how many rows have it as their nearest."""
    radius: float
    """The largest of the distances: every row is within it of some pick."""

    @classmethod
    def of(cls, nearest: Ints, distances: Floats, picks: int) -> "Cover":
        return cls(nearest, distances, np.bincount(nearest, minlength=picks), float(distances.max(initial=0)))


def assign(
    vectors: Any,
    picks: Any,
    metric: Metric | None = None,
    *,
    threads: int | None = None,
    progress: ProgressOption = None,
    **reading: Any,
) -> Cover:
    """Each row's nearest pick and its distance to it, each pick's count, and the covering radius.

    Args:
        vectors: the rows to assign, which may be new ones. A frame is read as by `select`, with the same options.
        picks: vectors, such as `answer.vectors`; or a frame, such as `answer.rows()`, whose columns are matched by
            name. Under `precomputed`, they may also be row numbers of the matrix.
        metric: the distance, which should be the one that the picks were made with.
        threads: how many to use; by default one for each core.
        progress: True for a bar on standard error, or a function that receives the work done and the work in all.

    >>> cover = ff.assign([[0], [1], [9]], [[0], [10]])
    >>> cover.nearest.tolist(), cover.counts.tolist(), cover.radius
    ([0, 0, 1], [2, 1], 1.0)
    """
    check_keywords(reading, OF_EVERY_ROW)
    with errors_with_keywords():
        table = Table(vectors, metric, {}, reading)
        problem = Problem(1, distance_for(table.metric), Uniform())
        rows = table.points(problem).vectors
        targets = _vectors_of(picks, table, problem, rows)
    if not rows.shape[0]:
        return Cover.of(NO_ROWS, np.empty(0), targets.shape[0])
    with running(threads, progress, "Assigning") as workers:
        return Cover.of(
            *nearest(Space(problem.distance, targets), Space(problem.distance, rows), workers), targets.shape[0]
        )


def evaluate(
    vectors: Any,
    picks: Any,
    metric: Metric | None = None,
    *,
    ids: Any = None,
    weights: Any = None,
    objective: str = "medoids",
    threads: int | None = None,
    progress: ProgressOption = None,
    **reading: Any,
) -> Evaluation:
    """The value of these picks under every objective, beside random sets; and how it changes with k.

    Args:
        vectors: all the rows, as for `select`, with the same options.
        picks: a list of ids, which by default are positions; or vectors or a frame, as for `assign`; or an `Answer`.
        metric: the distance, as for `select`.
        ids: as for `select`.
        weights: as for `select`. Random sets are drawn by them.
        objective: the one to give for smaller k too.
        threads: as for `assign`.
        progress: as for `assign`.

    >>> ff.evaluate([[0], [1], [2], [9], [10]], picks=[1, 3]).by_k
    {1: 3.8, 2: 0.6}
    """
    check_keywords(reading, READING_OPTIONS)
    with errors_with_keywords():
        table = Table(vectors, metric, {"ids": ids, "weights": weights}, reading)
        problem = Problem(1, distance_for(table.metric), Uniform())
        points, picks = table.points(problem).latest(), picks.vectors if isinstance(picks, Answer) else picks
        if _are_ids(picks := list(picks) if isinstance(picks, Iterator | AbstractSet) else picks):
            targets = points.vectors[_rows_of(points, as_ids(picks))]
        else:
            targets = _vectors_of(picks, table, problem, points.vectors)
    with running(threads, progress, "Scoring") as workers:
        return evaluation.evaluate(problem.distance, points, points.laid_out_alike(targets), objective, workers)


def _are_ids(picks: Any) -> bool:
    if is_table(picks) or getattr(picks, "ndim", 1) > 1 or isinstance(picks, Bits):
        return False
    first: Any = next(iter(picks), None)
    return bool(np.isscalar(first.as_py() if hasattr(first, "as_py") else first))


def _rows_of(points: Points, ids: NDArray[Any]) -> Ints:
    if len(rows := rows_with(points, ids)) < len(ids):
        keys, known = as_keys(ids), set(points.keys())
        if unknown := [key for key in keys if key not in known]:
            raise InputError(f"picks names {unknown[0]!r}, but no row has that id. Give the rows' ids, or vectors.")
        raise InputError(f"picks names {Counter(keys).most_common(1)[0][0]!r} twice. Name each row once.")
    return rows


def _vectors_of(picks: Any, table: Table, problem: Problem, rows: Vectors) -> Vectors:
    targets = (
        table.beside("picks", picks, problem, rows)
        if problem.distance.streams
        else rows[_positions(picks, rows.shape[0])]
    )
    if not targets.shape[0]:
        raise InputError("There are no picks to assign the rows to. Give at least one vector.")
    return targets


def _positions(picks: Any, count: int) -> Ints:
    """A vector of a precomputed matrix ends with its own position."""
    given = np.asarray(picks)
    positions = given[:, -1] if given.ndim == 2 and given.shape[1] == count + 1 else given
    if positions.ndim != 1 or positions.dtype.kind not in "iuf" or not np.isin(positions, np.arange(count)).all():
        raise InputError(f"picks: under precomputed, give row numbers from 0 to {count - 1:,}.")
    return positions.astype(np.int64)
