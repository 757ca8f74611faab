"""`select`, for points that are at hand, and the keyword arguments that it shares with the coresets."""

import time
from collections.abc import Iterable
from typing import Any, TypedDict, Unpack

from farflung.core.coreset import methods
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.distances import Metric, distance_for
from farflung.core.matroids import Matroid, Uniform
from farflung.core.problem import Problem, as_points
from farflung.core.search.query import Answer, Query


class SummaryOptions(TypedDict, total=False):
    """See `StreamCoreset`."""

    clusters: int | None
    epsilon: float | None
    block_size: int
    growth: float
    delegate_rule: str
    contenders: int


class QueryOptions(TypedDict, total=False):
    """See `StreamCoreset.solve`."""

    gamma: float
    exact: bool
    search_s: float
    include: Iterable[Any]
    exclude: Iterable[Any]
    avoid: Any
    min_distance: float
    relevance: float


class SelectOptions(SummaryOptions, QueryOptions, total=False):
    pass


def settings_for(k: int, metric: Metric, matroid: Matroid | None, options: SummaryOptions) -> CoresetSettings:
    return CoresetSettings(Problem(k, distance_for(metric), Uniform() if matroid is None else matroid), **options)


def split(options: SelectOptions) -> tuple[Any, Any]:
    """The options of the summary, and those of the query."""
    of_summary = {name: value for name, value in options.items() if name in SummaryOptions.__annotations__}
    return of_summary, {name: value for name, value in options.items() if name not in of_summary}


def select(
    vectors: Any,
    k: int,
    metric: Metric = "euclidean",
    *,
    ids: Any = None,
    categories: Any = None,
    scores: Any = None,
    matroid: Matroid | None = None,
    objective: str = "sum",
    method: str = "auto",
    **options: Unpack[SelectOptions],
) -> Answer:
    """The k most different of these points. Arguments are those of `StreamCoreset`, its `update` and its `solve`.

    `method` is "stream" (one pass into a summary), "sequential" (the paper's SeqCoreset), "full" (search them all), or
    "auto", which is "full" for up to some hundred thousand points and beyond that improves on "stream".
    """
    of_summary, of_query = split(options)
    settings, query = settings_for(k, metric, matroid, of_summary), Query(k, objective, **of_query)
    points = as_points(settings.problem, vectors, ids, categories, scores=scores)
    return methods.select(settings, method, lambda: [points], query, time.monotonic)
