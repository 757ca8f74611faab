"""`assign`: which pick each point is nearest to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids.base import Uniform
from farflung.core.problem import Problem, as_points
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.library.selection import ProgressOption, running
from farflung.library.table import READING_OPTIONS, Table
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
    check_keywords(reading, [name for name in READING_OPTIONS if name not in ("where", "skip_bad_rows")])
    with errors_with_keywords():
        table = Table(vectors, metric, {}, reading)
        problem = Problem(1, distance_for(table.metric), Uniform())
        rows, picks = table.points(problem).vectors, table.vectors.many("picks", picks)
    try:
        if problem.distance.streams:
            targets = as_points(problem, picks, None, None).vectors
        else:
            targets = rows[_positions(picks, rows.shape[0])]
    except InputError as error:
        raise InputError(f"picks: {error}") from error
    if not targets.shape[0]:
        raise InputError("There are no picks to assign the rows to. Give at least one vector.")
    if not rows.shape[0]:
        return Cover.of(NO_ROWS, np.empty(0), targets.shape[0])
    if rows.shape[1] != targets.shape[1]:
        raise InputError(f"The rows have {rows.shape[1]} numbers, but the picks have {targets.shape[1]}.")
    if table.file and table.file.scaling:
        targets = table.file.scaling.applied(targets)
    with running(threads, progress, "Assigning") as workers:
        return Cover.of(
            *nearest(Space(problem.distance, targets), Space(problem.distance, rows), workers), targets.shape[0]
        )


def _positions(picks: Any, count: int) -> Ints:
    """A vector of a precomputed matrix ends with its own position."""
    given = np.asarray(picks)
    positions = given[:, -1] if given.ndim == 2 and given.shape[1] == count + 1 else given
    if positions.ndim != 1 or positions.dtype.kind not in "iuf" or not np.isin(positions, np.arange(count)).all():
        raise InputError(f"under precomputed, give row numbers from 0 to {count - 1:,}.")
    return positions.astype(np.int64)
