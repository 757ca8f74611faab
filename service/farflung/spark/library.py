"""The Python interface: `select` for a DataFrame."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

from pyspark.sql import DataFrame

from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS
from farflung.core.data.group_keys import group_of
from farflung.core.distances import Metric, distance_for
from farflung.core.engine.answer import Answer
from farflung.core.engine.request import RequestResolver
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids import Matroid
from farflung.files.options import ReadingOptions
from farflung.library import StreamCoreset
from farflung.library.selection import with_plain_vectors
from farflung.library.warnings import errors_with_keywords, warn
from farflung.messages.conditions import as_typed
from farflung.messages.scales import as_text
from farflung.spark.frame import PointFrame
from farflung.spark.groups import GroupAnswers, select_by_group
from farflung.spark.job import GreedyJob, SummaryJob, run

Conditions = str | Sequence[str] | Mapping[str, Any] | None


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
        extras = replace(self._source.parser.extras, objective=self.objective)
        return StreamCoreset._holding(self._job.summary(), extras)


@dataclass(frozen=True, repr=False)
class GroupedSelection:
    """An answer for each group, in the order of their values. Iterating gives pairs of a group and its answer."""

    groups: list[dict[str, str]]
    """Each one's columns and their values, as text."""
    answers: list[Answer]
    skipped: int
    """How many bad rows were passed over."""
    _source: PointFrame = field(compare=False)
    _found: GroupAnswers = field(compare=False)

    def rows(self) -> DataFrame:
        """The chosen rows of all the groups with all their columns, in the order of the answers and their `ids`."""
        return self._source.rows_in_groups(self._found.picks)

    def __iter__(self) -> Iterator[tuple[dict[str, str], Answer]]:
        return zip(self.groups, self.answers, strict=True)

    def __len__(self) -> int:
        return len(self.groups)

    def __repr__(self) -> str:
        return f"<GroupedSelection of {len(self._found.picks):,} rows in {len(self):,} groups>"


@overload
def select(
    df: DataFrame, k: float | None, metric: Metric | None = ..., *, group_by: None = None, **options: Any
) -> Selection: ...


@overload
def select(
    df: DataFrame, k: float | None, metric: Metric | None = ..., *, group_by: str | Sequence[str], **options: Any
) -> GroupedSelection: ...


def select(
    df: DataFrame,
    k: float | None,
    metric: Metric | None = None,
    *,
    vector: str | Sequence[str] | None = None,
    id: str | None = None,
    category: str | None = None,
    score: str | None = None,
    weight: str | None = None,
    where: Conditions = None,
    group_by: str | Sequence[str] | None = None,
    matroid: Matroid | str | None = None,
    objective: str | None = None,
    method: str = "stream",
    partitions: int | None = None,
    tighten: bool = False,
    skip_bad_rows: bool = False,
    dim: int | None = None,
    bits: bool = False,
    ranges: Mapping[str, Any] | str | None = None,
    column_weights: Mapping[str, float] | str | None = None,
    **options: Any,
) -> Selection | GroupedSelection:
    """The k most different rows of a DataFrame. Other options are those of `farflung.select`.

    Args:
        vector: a column of arrays or Spark ML vectors, or several columns of numbers. Like `id`, `category` and
            `score`, it may be left out if it has its usual name. Without an id, a row's position serves.
        where: only the rows that meet these conditions, written as for --where: ["region=eu,us", "price<5"]. Or for
            some columns, a value or a list of values.
        group_by: a column, or several. Each group then gets the answer of `farflung.select` for its own rows, by any
            of that function's methods, on one executor.
        method: how each partition is summarized: "stream", in bounded memory, or "sequential", as in the paper. Or
            "greedy", for a large k or for none: each partition picks, and the executors pick again from those picks.
        partitions: deal the rows into this many first, which costs a shuffle.
        tighten: read the frame once more if that may lower `upper_bound`.
        skip_bad_rows: count the rows that cannot be used, and go on.
        dim: the length that every vector must have; by default, that of the first.
        bits: the vectors are bits: packed bytes, or text in 0 and 1, hex or base64.
    """
    if "query" in options:
        raise InputError("query is not taken on Spark. Add a column of similarities, and name it with score.")
    request = RequestResolver.of(k, metric, matroid, options | {"objective": objective})
    names = {
        "id": id,
        "vector": _joined(vector),
        "category": category,
        "score": score,
        "weight": weight,
        "group_by": _joined(group_by),
    }
    dim = None if dim is None else whole_number("dim", dim, 1, MAX_SPARSE_DIMENSIONS)
    # As in farflung.select, a category's text is one name whatever it holds.
    reading = ReadingOptions(
        **names,
        where=as_typed(where),
        dim=dim,
        quota=list(request.quota_columns),
        bits=bits,
        ranges=as_text(ranges),
        column_weights=as_text(column_weights),
        metric=None if metric is None else distance_for(metric).name,
        skip_bad_rows=skip_bad_rows,
        category_separator="none",
    )
    with errors_with_keywords(renamed={}):
        source = PointFrame(df, "The frame", reading, partitions)
    request, counts = request.for_columns(source.parser), source.filter_counts
    for line in [
        *source.parser.notes[:-1],
        *request.doubts(has_scores=bool(score), has_weights=bool(weight)),
        *source.warnings(request),
    ]:
        warn(line, renamed={})

    def plain(answer: Answer) -> Answer:
        return answer if bits else with_plain_vectors(answer)

    if fields := list(source.parser.layout.groups):
        if counts and counts.nothing_matches:  # no answer will be there to say so
            warn(counts.nothing_matches)
        found = select_by_group(source, request, method)
        groups = [{name: group_of(key)[name] for name in fields} for key in found.by_key]
        return GroupedSelection(groups, list(map(plain, found.by_key.values())), found.skipped, source, found)
    settings, query = request.resolve(source)
    job = run(source, settings, method, query)
    answer = plain(job.answer(tighten=tighten))
    answer = replace(answer, message=(counts and counts.nothing_matches) or answer.message)
    return Selection(**vars(answer), skipped=job.skipped, _source=source, _job=job)


def _joined(names: str | Sequence[str] | None) -> str | None:
    return names if names is None or isinstance(names, str) else ",".join(names)
