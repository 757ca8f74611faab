"""`deduplicate`"""

from dataclasses import replace
from typing import Any

from farflung.core.distances import Metric, distance_for
from farflung.core.engine import duplicates
from farflung.core.engine.duplicates import Duplicates, Threshold
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids.base import Uniform
from farflung.core.problem import Problem
from farflung.library.selection import ProgressOption, running
from farflung.library.table import OF_EVERY_ROW, Table
from farflung.library.warnings import errors_with_keywords, warn


def deduplicate(
    vectors: Any,
    similarity: float | None = None,
    *,
    min_distance: float | None = None,
    metric: Metric | None = None,
    against: Any = None,
    scores: Any = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    **reading: Any,
) -> Duplicates:
    """Drop each row that repeats an earlier one that was kept. No pair is missed.

    Args:
        vectors: the rows, as for `select`, with the same options for a frame, such as `text`.
        similarity: rows this similar or more are duplicates: by cosine, or for bits by Tanimoto.
        min_distance: instead, for any metric: rows closer than this are duplicates.
        metric: the distance, as for `select`; with `similarity`, by default cosine, or jaccard for bits.
        against: other vectors, or a frame. Then the rows that repeat one of those are dropped, and no others.
        scores: a number for each row, or a column's name. The best of each kind is kept, and not the first.
        threads: how many to use; by default one for each core. The result does not depend on it.
        progress: True for a bar on standard error, or a function that receives the work done and the work in all.

    >>> found = ff.deduplicate([[1, 0], [0, 1], [10, 1]], similarity=0.9)
    >>> found.kept.tolist(), found.duplicate_of.tolist()
    ([0, 1], [-1, -1, 0])
    """
    check_keywords(reading, OF_EVERY_ROW)
    threshold = Threshold.of(similarity, min_distance)
    if against is not None and scores is not None:
        raise InputError("With against, the rows are not compared with each other, so scores has no meaning.")
    with errors_with_keywords():
        table = Table(vectors, metric, {"scores": scores}, reading, replaces=False)
        is_spread = table.file is None or table.file.layout.is_spread
        guessed = table.names if is_spread and reading.get("columns") is None else ()
        problem = Problem(1, distance_for(metric or threshold.metric_for(str(table.metric), guessed)), Uniform())
        threshold.check(problem.distance)
        if against is not None and not problem.distance.streams:
            raise InputError("A precomputed matrix has no distances to the rows of against.")
        points = problem.compact(table.points(problem))
        if len(points):
            problem.check(points)  # the table knew only of the usual metric
        others = None if against is None else table.beside("against", against, problem, points.vectors)
    for doubt in duplicates.doubts(problem.distance, threshold, points.vectors, is_metric_named=metric is not None):
        warn(doubt)
    points = replace(points, scores=None) if scores is None else points  # a column that is merely named score
    with running(threads, progress, "Comparing") as workers:
        found = duplicates.deduplicate(problem.distance, points, threshold, workers, others)
    return replace(found, _rows=None if table.frame is None else table.frame.take)
