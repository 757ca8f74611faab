"""From all the points to the few that are searched."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.outliers import Outliers
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.points import Id, Points, id_column, in_every_spelling, in_small_batches, shared_ids
from farflung.core.engine.plan import Reduction
from farflung.core.engine.query import Query
from farflung.core.engine.steering import named_ids
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem
from farflung.core.search.view import CoresetView

Read = Callable[[], Iterable[Points]]
"""Yields the checked points lazily, from start to end, each time that it is called."""


def summary_of(settings: CoresetSettings, reduction: Reduction, batches: Iterable[Points]) -> Summary:
    if reduction is Reduction.SEQUENTIAL:
        return Summary.sequential(settings, Points.concat(batches))
    return reduce(Summary.extended, batches, Summary.blank(settings))


def view_of(settings: CoresetSettings, reduction: Reduction, batches: Iterable[Points]) -> CoresetView:
    if reduction is not Reduction.NONE:
        return summary_of(settings, reduction, batches).view
    points = Points.concat(batches)
    return CoresetView.of_all(settings.problem, points, len(points))


def set_aside(query: Query, points: Points) -> tuple[Points, Points]:
    """Split the points into those for the summary and those that the query includes or excludes by id.

    The latter stay out of the summary, so that they are neither dropped nor displace others.
    """
    if not (query.include or query.exclude):
        return points, Points.empty()
    ids = id_column(in_every_spelling(np.concatenate(named_ids(query), dtype=object)).tolist())
    (named,) = shared_ids([points], ids)
    return points.where(~named), points.where(named)


def outliers_among(problem: Problem, share: float, read: Read, query: Query) -> tuple[NDArray[Any], int]:
    """The ids whose last points are outliers, and the number of rows. One reading samples them, and one tests them."""
    outliers, seen = Outliers.none(problem, share), 0
    for points in in_small_batches(read()):
        outliers, seen = outliers.surveying(points), seen + len(points)
    outliers, found, usual = outliers.fitted(), dict[str, Id](), Counter[str]()
    for points in map(Points.latest, in_small_batches(read())):
        isolated = outliers.screen.isolated(points.vectors)
        for key in found.keys() & points.keys():
            del found[key]
        found.update((str(one), one) for one in points.ids[isolated].tolist())
        outliers = replace(outliers, latest=outliers.latest.where(~shared_ids([outliers.latest], points.ids)[0]))
        outliers = outliers.noting(points.where(isolated))
        usual.update(count_categories([problem.matroid.relevant_columns(points).where(~isolated)]))
    spared = outliers.latest.ids[outliers.spared(usual, outliers.latest)]
    for key in map(str, chain(spared.tolist(), named_ids(query)[0].tolist())):
        found.pop(key, None)
    return id_column(list(found.values())), seen
