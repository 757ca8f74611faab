"""The Python interface: `select` for a DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

from pyspark.sql import DataFrame

from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS
from farflung.core.distances import Metric
from farflung.core.errors import whole_number
from farflung.core.matroids import Matroid
from farflung.core.search.query import Answer, Query
from farflung.files.options import ReadingOptions
from farflung.library import StreamCoreset
from farflung.library.selection import SelectOptions, settings_for, split
from farflung.spark.frame import PointFrame
from farflung.spark.job import Job


@dataclass(frozen=True, repr=False, kw_only=True)
class Selection(Answer):
    """An answer that can go back to its frame."""

    skipped: int
    """How many bad rows were passed over."""
    _source: PointFrame = field(compare=False)
    _job: Job = field(compare=False)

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
    k: int,
    metric: Metric = "euclidean",
    *,
    vector: str | Sequence[str] | None = None,
    id: str | None = None,
    category: str | None = None,
    score: str | None = None,
    matroid: Matroid | None = None,
    objective: str = "sum",
    method: str = "stream",
    partitions: int | None = None,
    tighten: bool = False,
    skip_bad_rows: bool = False,
    dim: int | None = None,
    **options: Unpack[SelectOptions],
) -> Selection:
    """The k most different rows of a DataFrame. Other options are those of `farflung.select`.

    Args:
        vector: a column of arrays or Spark ML vectors, or several columns of numbers. Like `id`, `category` and
            `score`, it may be left out if it has its usual name. Without an id, a row's position serves.
        method: how each partition is summarized: "stream", in bounded memory, or "sequential", as in the paper.
        partitions: deal the rows into this many first, which costs a shuffle.
        tighten: read the frame once more if that may lower `upper_bound`.
        skip_bad_rows: count the rows that cannot be used, and go on.
        dim: the length that every vector must have; by default, that of the first.
    """
    of_summary, of_query = split(options)
    settings, query = settings_for(k, metric, matroid, of_summary), Query(k, objective, **of_query)
    vector = vector if vector is None or isinstance(vector, str) else ",".join(vector)
    names = {"id": id, "vector": vector, "category": category, "score": score}
    dim = None if dim is None else whole_number("dim", dim, 1, MAX_SPARSE_DIMENSIONS)
    # As in farflung.select, a category's text is one name whatever it holds.
    reading = ReadingOptions(**names, dim=dim, skip_bad_rows=skip_bad_rows, category_separator="none")
    source = PointFrame(df, "The frame", reading, partitions)
    job = Job(source, settings, method, query)
    return Selection(**vars(job.answer(tighten=tighten)), skipped=job.skipped, _source=source, _job=job)
