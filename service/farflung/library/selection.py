"""`select`, for points that are at hand."""

import time
from typing import Any, Unpack

from farflung.core.coercion import as_points
from farflung.core.coreset import methods
from farflung.core.distances import Metric
from farflung.core.matroids import Matroid
from farflung.core.search.answer import Answer
from farflung.core.search.request import Search
from farflung.library.options import SelectOptions, plan_for, split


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
    of_summary, of_search = split(options)
    plan, search = plan_for(k, metric, matroid, of_summary), Search(k, objective, **of_search)
    points = as_points(plan.problem, vectors, ids, categories, scores=scores)
    return methods.select(plan, method, lambda: [points], search, time.monotonic)
