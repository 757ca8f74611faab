"""`select`, for points that are at hand, and `embed`, for texts."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core import parallel
from farflung.core.data.arrays import unpacked
from farflung.core.distances import Metric
from farflung.core.engine.answer import Answer
from farflung.core.engine.request import OPTIONS, RequestResolver
from farflung.core.engine.selection import Resources
from farflung.core.errors import BadPointError, InputError, check_keywords
from farflung.core.matroids import Matroid
from farflung.core.parallel import Progress, Workers
from farflung.library.table import READING_OPTIONS, Table, for_quotas, reading_apart
from farflung.library.warnings import errors_with_keywords, warn
from farflung.memory import memory_limit
from farflung.progress import progress_bars

ProgressOption = Progress | bool | None

_NAMED = ("metric", "ids", "categories", "scores", "weights", "matroid", "method", "threads", "progress")


def select(
    vectors: Any,
    k: float | None,
    metric: Metric | None = None,
    *,
    ids: Any = None,
    categories: Any = None,
    scores: Any = None,
    weights: Any = None,
    matroid: Matroid | str | None = None,
    quotas: Mapping[str, Matroid | str] | None = None,
    objective: str | None = None,
    method: str = "auto",
    threads: int | None = None,
    progress: ProgressOption = None,
    **options: Any,
) -> Answer:
    """The k most different, or most representative, points. It takes the options of `StreamCoreset` and `solve` too.

    Args:
        vectors: one row for each point: an array, a list, a sparse matrix or `Bits`; or a frame of pandas, Polars,
            Arrow or Hugging Face. A frame of numbers alone is used whole, and any other is read as a file is.
        k: how many to pick; or a share of the rows, such as 0.1; or None, for as many as keep `min_distance`.
        metric: the distance, as for `StreamCoreset`.
        ids: whole numbers or text, or a column's name; by default a frame's column `id`, or else the positions.
        categories: a name or a list of names for each point, or a column's name.
        scores: a number for each point, or a column's name, for `relevance`.
        weights: a number from 0 up for each point, or a column's name: how much it counts under medoids and energy.
        matroid: the quotas, or "proportional" for each category's share of k; by default there are none.
        quotas: in place of `matroid`, for several columns: by name, a `Partition`, `Quotas` or "proportional". The
            names are a frame's columns, or the keys of `categories`, which is then a mapping.
        objective: for different points min, the default, or sum, star, tree, cycle or bipartition; for points that
            stand for the rest medoids, center or energy.
        method: "stream" (one pass into a summary), "sequential" (the paper's SeqCoreset), "full" (search them all),
            "greedy" (the plain greedy algorithm, in its order, for any k), or "auto", which chooses and improves.
        threads: for large selections; by default one for each core. The answer does not depend on it.
        progress: True for a bar on standard error, or a function that is told the picks made and the picks wanted.
        query: a vector, or with `text` a text. Each point's score is its similarity to that, and `relevance` is 0.5
            unless given.
        columns: of a frame: the column that holds the vectors, or one for each number.
        text: instead of `columns`: embed this column's text, or that of several, with `model`.
        ranges: for gower: by column, its range as a tuple, its levels as a list from the lowest up, or "category".
            By default the rows tell. `column_weights` gives by column how much it counts.
        standardize: rescale each coordinate to mean 0 and deviation 1. The other flags for reading a table are
            options too: `smiles`, `where`, `skip_bad_rows`, `bits`, `dtype`, `dim`, `category_separator`, `decimal`,
            `embeddings`.

    >>> ff.select([[0], [1], [5], [9]], k=3).ids
    [0, 2, 3]
    """
    check_keywords(options, [*_NAMED, *OPTIONS, *READING_OPTIONS])
    reading, options = reading_apart(options)
    request = RequestResolver.of(k, metric, matroid, options | {"objective": objective, "quotas": quotas})
    categories = for_quotas(categories, request.quota_columns, vectors)
    with errors_with_keywords(), running(threads, progress, "Picking") as workers:
        table = Table(
            vectors, metric, {"ids": ids, "categories": categories, "scores": scores, "weights": weights}, reading
        )
        request = table.fitted(request)
        for doubt in request.doubts(has_scores=scores is not None, has_weights=weights is not None):
            warn(doubt)
        resources = Resources(time.monotonic, workers, memory=memory_limit)
        answer = request.select(table.source, table.source.read_for, method, resources)
    table.give_account()
    answer = replace(answer, message=(table.file and table.file.census.nothing_matches) or answer.message)
    if answer.message:
        warn(answer.message)
    return table.answer_of(answer)


def embed(texts: Iterable[str], model: str | None = None) -> NDArray[np.float32]:
    """A vector of length 1 for each text, as `text=` and `--text` make them. It needs the `text` extra.

    Args:
        texts: a list or a column of them.
        model: an ONNX model on Hugging Face, or its folder; by default that of `--text`.

    >>> ff.embed(["A cat sat on the mat.", "Shares fell sharply."]).shape
    (2, 384)
    """
    from farflung.files.columns.text import encoder_for
    from farflung.files.options import DEFAULT_MODEL, ReadingOptions

    if isinstance(texts, str) or hasattr(texts, "columns") or not isinstance(texts, Iterable):
        raise InputError('texts must be a list or one column of texts, such as ["A cat sat on the mat."].')
    listed = texts.to_pylist() if hasattr(texts, "to_pylist") else list(texts)
    for row, text in enumerate(listed):
        if not isinstance(text, str) or not text.strip():
            raise BadPointError(row, f"{text!r} is no text, so there is nothing to embed.")
    with errors_with_keywords():
        encoder = encoder_for(ReadingOptions(model=str(model or DEFAULT_MODEL)), listed)
        vectors = encoder.embed(listed)
        for row in np.flatnonzero(~vectors.any(axis=1)).tolist():
            raise BadPointError(row, f"the text is {listed[row][:60]!r}, {encoder.refusal}")
    return vectors


def with_plain_vectors(answer: Answer) -> Answer:
    return replace(answer, vectors=unpacked(answer.vectors))


@contextmanager
def running(threads: int | None, progress: ProgressOption, label: str) -> Iterator[Workers]:
    with ExitStack() as stack:
        report = stack.enter_context(progress_bars())(label) if progress is True else progress or None
        yield stack.enter_context(parallel.workers(threads, report))
