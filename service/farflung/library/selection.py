"""`select`, for points that are at hand, and the keyword arguments that it shares with the coresets."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from farflung.core import parallel
from farflung.core.coreset import methods
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import unpacked
from farflung.core.data.bits import Bits, is_rdkit
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import BadPointError
from farflung.core.matroids import Matroid, Uniform
from farflung.core.parallel import Progress, Workers
from farflung.core.problem import Problem, as_points, size_for
from farflung.core.search.answer import Answer
from farflung.core.search.query import Query
from farflung.memory import memory_limit
from farflung.progress import progress_bars

ProgressOption = Progress | bool | None


class SummaryOptions(TypedDict, total=False):
    """See `StreamCoreset`."""

    clusters: int | None
    epsilon: float | None
    block_size: int
    growth: float
    delegate_rule: str
    contenders: int
    outliers: float | None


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
    ranked: bool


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
    k: float | None,
    metric: Metric = "euclidean",
    *,
    ids: Any = None,
    categories: Any = None,
    scores: Any = None,
    matroid: Matroid | None = None,
    objective: str | None = None,
    method: str = "auto",
    threads: int | None = None,
    progress: ProgressOption = None,
    **options: Unpack[SelectOptions],
) -> Answer:
    """The k most different of these points. It also takes the settings of `StreamCoreset` and those of its `solve`.

    Args:
        vectors: one row for each point: an array, a list, a table, a sparse matrix or `Bits`.
        k: how many to pick; or a share of the rows, such as 0.1; or None, for as many as keep `min_distance`.
        metric: the distance, as for `StreamCoreset`.
        ids: whole numbers or text; by default, the positions.
        categories: a name or a list of names for each point.
        scores: a number for each point, for `relevance`.
        matroid: the quotas; by default there are none.
        objective: "sum" by default, or "min" if k is None.
        method: "stream" (one pass into a summary), "sequential" (the paper's SeqCoreset), "full" (search them all),
            "greedy" (the plain greedy algorithm, in its order, for any k), or "auto", which chooses and improves.
        threads: for large selections; by default one for each core. The answer does not depend on it.
        progress: True for a bar on standard error, or a function that is told the picks made and the picks wanted.

    >>> ff.select([[0], [1], [5], [9]], k=3, objective="min").ids
    [0, 2, 3]
    """
    of_summary, of_query = split(options)
    points = as_points(Problem(1, distance_for(metric), Uniform()), vectors, ids, categories, scores=scores)
    size = size_for(k, len(points))
    settings = settings_for(size or max(1, len(points)), metric, matroid, of_summary)
    if faults := settings.problem.matroid.faults(points.categories):
        raise BadPointError(*min(faults.items()))
    query = Query(size, ("sum" if size else "min") if objective is None else objective, **of_query)
    with running(threads, progress, "Picking") as workers:
        resources = methods.Resources(time.monotonic, workers, memory=memory_limit)
        answer = methods.select(settings, method, lambda: [points], query, resources)
    return answer if isinstance(vectors, Bits) or is_rdkit(vectors) else with_plain_vectors(answer)


def with_plain_vectors(answer: Answer) -> Answer:
    return replace(answer, vectors=unpacked(answer.vectors))


@contextmanager
def running(threads: int | None, progress: ProgressOption, label: str) -> Iterator[Workers]:
    with ExitStack() as stack:
        report = stack.enter_context(progress_bars())(label) if progress is True else progress or None
        yield stack.enter_context(parallel.workers(threads, report))
