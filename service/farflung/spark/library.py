"""The Python interface: `select` for a DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

from pyspark.sql import DataFrame

from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import whole_number
from farflung.core.matroids import Matroid
from farflung.core.problem import ANY_K, size_for
from farflung.core.search.query import Answer, Query
from farflung.files.options import ReadingOptions
from farflung.library import StreamCoreset
from farflung.library.selection import SelectOptions, settings_for, split, with_plain_vectors
from farflung.spark.frame import PointFrame
from farflung.spark.job import GreedyJob, SummaryJob, run


@dataclass(frozen=True, repr=False, kw_only=True)
class Selection(Answer):
    """An answer that can go back to its frame."""

    skipped: int
    """How many bad rows were passed over."""
    _source: PointFrame = field(compare=False)
    _job: SummaryJob | GreedyJob = field(compare=False)

    def rows(self) -> DataFrame:
        """The chosen rows with all their columns, in the order of `ids`."""
        return self._source.rows_of(self.ids)

    def summary(self) -> StreamCoreset:
        """The merged summary, to ask again, to update, or to save for `farflung serve --start-from`."""
        summary = StreamCoreset.__new__(StreamCoreset)
        summary._state = self._job.summary()
        return summary


def select(
    df: DataFrame,
    k: float | None,
    metric: Metric = "euclidean",
    *,
    vector: str | Sequence[str] | None = None,
    id: str | None = None,
    category: str | None = None,
    score: str | None = None,
    matroid: Matroid | None = None,
    objective: str | None = None,
    method: str = "stream",
    partitions: int | None = None,
    tighten: bool = False,
    skip_bad_rows: bool = False,
    dim: int | None = None,
    bits: bool = False,
    **options: Unpack[SelectOptions],
) -> Selection:
    """The k most different rows of a DataFrame. Other options are those of `farflung.select`.

    Args:
        vector: a column of arrays or Spark ML vectors, or several columns of numbers. Like `id`, `category` and
            `score`, it may be left out if it has its usual name. Without an id, a row's position serves.
        method: how each partition is summarized: "stream", in bounded memory, or "sequential", as in the paper. Or
            "greedy", for a large k or for none: each partition picks, and the executors pick again from those picks.
        partitions: deal the rows into this many first, which costs a shuffle.
        tighten: read the frame once more if that may lower `upper_bound`.
        skip_bad_rows: count the rows that cannot be used, and go on.
        dim: the length that every vector must have; by default, that of the first.
        bits: the vectors are bits: packed bytes, or text in 0 and 1, hex or base64.
    """
    of_summary, of_query = split(options)
    vector = vector if vector is None or isinstance(vector, str) else ",".join(vector)
    names = {"id": id, "vector": vector, "category": category, "score": score}
    dim = None if dim is None else whole_number("dim", dim, 1, MAX_SPARSE_DIMENSIONS)
    # As in farflung.select, a category's text is one name whatever it holds.
    reading = ReadingOptions(
        **names,
        dim=dim,
        bits=bits,
        metric=distance_for(metric).name,
        skip_bad_rows=skip_bad_rows,
        category_separator="none",
    )
    source = PointFrame(df, "The frame", reading, partitions)
    size = size_for(k, source.count() if isinstance(k, float) else 0)
    settings = settings_for(size or ANY_K, metric, matroid, of_summary)
    query = Query(size, ("sum" if size else "min") if objective is None else objective, **of_query)
    job = run(source, settings, method, query)
    answer = job.answer(tighten=tighten)
    return Selection(
        **vars(answer if bits else with_plain_vectors(answer)), skipped=job.skipped, _source=source, _job=job
    )
