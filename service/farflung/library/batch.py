"""The arguments of an `update` or a `publish`, as points."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from farflung.core.data.coercion import as_numbers, one_each
from farflung.core.data.columns import is_table
from farflung.core.data.group_keys import as_groups, group_columns
from farflung.core.data.points import Points, objects
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids import Uniform
from farflung.core.problem import Problem
from farflung.library.alignment import aligned
from farflung.library.table import READING_OPTIONS, NamedVectors, Table
from farflung.library.warnings import errors_with_keywords


@dataclass(frozen=True)
class Batch:
    vectors: Any
    ids: Any
    categories: Any
    scores: Any
    reading: Mapping[str, Any] = field(default_factory=dict)
    times: Any = None
    groups: Any = None
    payloads: Any = None
    weights: Any = None

    def table(self, metric: Metric | None, known: NamedVectors | None = None) -> Table:
        """`known` has the columns of the earlier batches."""
        reading = dict(self.reading)
        if reading.pop("standardize", None):
            raise InputError("standardize would give each batch another scale. Scale them alike first, or use select.")
        check_keywords(reading, [name for name in READING_OPTIONS if name != "standardize"])
        if known and known.names and is_table(self.vectors) and not {"text", "smiles"} & reading.keys():
            given = reading.get("columns")
            if given is None:
                reading["columns"] = known.of_frame("The frame", self.vectors)
            elif not isinstance(given, str) and set(map(str, given)) == set(known.names):
                reading["columns"] = known.names
        roles = {"ids": self.ids, "categories": self.categories, "scores": self.scores, "weights": self.weights}
        apart = [self.times] * isinstance(self.times, str) + self._group_names
        return Table(self.vectors, metric, roles, reading, apart if is_table(self.vectors) else (), is_of_stream=True)

    def points(self, table: Table, problem: Problem, first_id: int = 0) -> Points:
        """Without ids, they are numbered from `first_id`."""
        points, frame, count = table.points(problem), table.frame, table.length
        rows = points.payloads if points.payloads is not None else slice(None)
        columns: dict[str, Any] = {"payloads": None}
        if not table.has_ids:
            columns["ids"] = first_id + points.ids
        if (times := self.times) is not None:
            times = frame.column(times) if isinstance(times, str) and frame is not None else self._aligned(times)
            times = times if hasattr(times, "__len__") and getattr(times, "ndim", 1) > 0 else [times] * count
            columns["times"] = as_numbers("times", one_each("times", times, count))[rows]
        if (groups := self.groups) is not None:
            if self._group_names and frame is not None:
                groups = {name: frame.column(name) for name in self._group_names}
            elif isinstance(groups, Mapping):
                groups = {name: self._aligned(values) for name, values in groups.items()}
            values = group_columns(self._aligned(groups), count)
            columns["groups"] = as_groups({name: _taken(column, rows) for name, column in values.items()})
        if self.payloads is not None:
            columns["payloads"] = _as_json(self._aligned(self.payloads), count)[rows]
        return replace(points, **columns)

    def to_publish(self) -> tuple[Points, bool]:
        """Checked as far as they can be without the service's distance and quotas; and whether they have ids."""
        with errors_with_keywords():
            table = self.table(None)
            distance = distance_for("hamming" if table.metric == "jaccard" else "euclidean")
            return self.points(table, Problem(1, distance, Uniform())), table.has_ids

    @property
    def _group_names(self) -> list[str]:
        groups = [self.groups] if isinstance(self.groups, str) else self.groups
        return list(groups) if isinstance(groups, list | tuple) and all(isinstance(one, str) for one in groups) else []

    def _aligned(self, column: Any) -> Any:
        given = {"ids": self.ids, "categories": self.categories, "scores": self.scores, "a column": column}
        return aligned(self.vectors, given)["a column"]


def _taken(column: list[Any], rows: Any) -> list[Any]:
    return column if isinstance(rows, slice) or len(rows) == len(column) else [column[row] for row in rows.tolist()]


def _as_json(payloads: Any, count: int) -> NDArray[Any]:
    from farflung.messages.models import payload_text

    if isinstance(payloads, str | dict) or is_table(payloads) or len(payloads) != count:
        raise InputError(f"payloads must be a list with one entry for each of the {count:,} vectors.")
    try:
        return objects(list(map(payload_text, payloads)))
    except ValueError as error:
        raise InputError(f"A payload cannot be written as JSON ({error}). Give plain values.") from error
