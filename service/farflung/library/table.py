"""What a caller passes as points. Arrays are taken as they are, and a frame takes the way of a file."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from farflung.core.data.arrays import Vectors, unpacked
from farflung.core.data.bits import Bits, is_rdkit
from farflung.core.data.coercion import as_vectors, one_each
from farflung.core.data.columns import is_table
from farflung.core.data.points import Points
from farflung.core.distances import Metric, distance_for
from farflung.core.engine.answer import Answer
from farflung.core.engine.request import Named, RequestResolver
from farflung.core.errors import BadPointError, InputError
from farflung.core.matroids import Uniform
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem, as_points
from farflung.library.alignment import aligned, is_labelled, square
from farflung.library.warnings import warn, with_keywords
from farflung.messages.scales import as_text

if TYPE_CHECKING:  # arrays need neither Arrow nor pydantic, which take longer to import than a small search
    from farflung.files.columns.mixed import MixedColumns
    from farflung.files.formats.frames import Frame
    from farflung.files.options import ReadingOptions
    from farflung.files.source import PointFile

READING_OPTIONS = (
    *("columns", "text", "smiles", "model", "embeddings", "standardize", "where", "skip_bad_rows"),
    *("bits", "dtype", "dim", "category_separator", "decimal", "ranges", "column_weights"),
)
OF_EVERY_ROW = [name for name in READING_OPTIONS if name not in ("where", "skip_bad_rows")]
"""For results that have an entry for each row."""
_ROLES = {"ids": "id", "categories": "category", "scores": "score", "weights": "weight"}


@dataclass
class Arrays:
    """Points that need no reading, with the methods of a `PointFile` that a request uses."""

    points: Points
    usual_metric: str
    named: Named | None = None
    refined_metric: None = None

    @property
    def has_category_lists(self) -> bool:
        return bool(self.points.categories.counts.max(initial=0) > 1)

    def category_spelled(self, name: str) -> str:
        return name

    def fitted(self, request: RequestResolver) -> RequestResolver:
        self.named = request.named()
        self.named.see(self.points)
        return request.for_columns(self)

    def count(self) -> int:
        return int(self.points.is_latest().sum())

    def category_counts(self) -> Counter[str]:
        return count_categories([self.points.latest()])

    def read_for(self, problem: Problem) -> Iterable[Points]:
        if faults := problem.matroid.faults(self.points.categories):
            raise BadPointError(*min(faults.items()))
        return [self.points]


class Table:
    """`roles` holds the ids, categories, scores and weights: each a column's name, a value for each row, or None."""

    def __init__(
        self,
        vectors: Any,
        metric: Metric | None,
        roles: Mapping[str, Any],
        reading: Mapping[str, Any],
        apart: Sequence[str] = (),
        **of_file: Any,
    ) -> None:
        """The columns that are `apart` have another use, and so are no coordinates. `of_file` goes to `PointFile`."""
        self._of_file, is_mixed = of_file, metric is not None and distance_for(metric).needs_table
        if is_mixed and not is_table(vectors):
            vectors = _as_table(vectors)
        self._metric, self._reading = metric, {name: one for name, one in reading.items() if _is_set(one)}
        self._are_bits = isinstance(vectors, Bits) or is_rdkit(vectors)
        self._notes: list[str] = []
        """Held back, since a frame is read on another thread, and a warning must be of the caller's line."""
        self.frame: Frame | None = None
        self.file: PointFile | None = None
        self.names: Sequence[str] = ()
        """The columns of the vector, in its order, if they have names."""
        self.has_ids, self.has_scores = roles.get("ids") is not None, roles.get("scores") is not None
        self.source: Arrays | PointFile
        if is_table(vectors):
            self.frame = _as_frame(square(vectors) if metric == "precomputed" else vectors)
        by_column = roles["categories"] if isinstance(roles.get("categories"), Mapping) else {}
        roles = aligned(vectors, {**roles, **_as_roles(by_column)})
        self._by_column = {
            str(name): roles.pop(role) for name, role in zip(by_column, _as_roles(by_column), strict=True)
        }
        is_by_name = bool(apart) or any(
            isinstance(given, str) for given in (*roles.values(), *self._by_column.values())
        )
        numbers = self.frame.numbers() if self.frame is not None and not (is_by_name or is_mixed) else None
        if numbers is not None and metric == "haversine" and numbers.shape[1] != 2:
            numbers = None
        if self.frame is not None and numbers is not None and not self._reading:
            self.source = self._whole(self.frame, numbers, roles)
        elif (self.frame is not None and len(self.frame)) or (self._reading and _length(vectors)):
            self.source = self.file = self._as_file(vectors, roles, apart, is_whole=numbers is not None)
        elif self.frame is not None:
            self.source = self._arrays([], {}, "euclidean")
        else:
            self.source = self._arrays(vectors, roles, "jaccard" if self._are_bits else "euclidean")
        self.length = len(self.frame) if self.frame is not None else _length(vectors)

    @property
    def metric(self) -> Metric:
        usual = self.source.usual_metric if isinstance(self.source, Arrays) else self.source.parser.usual_metric
        return usual if self._metric is None else self._metric

    def points(self, problem: Problem) -> Points:
        """All at once. Those of a frame carry their positions as payloads."""
        points = Points.concat(self.source.read_for(problem))
        self.give_account()
        return points

    def give_account(self) -> None:
        """After a reading: warn of the rows that were not used, and of the names that matched none."""
        if isinstance(self.source, Arrays):
            lines = list(self.source.named.warnings()) if self.source.named else []
        else:
            lines = list(self.source.census.lines())[1:]
        notes, self._notes = self._notes, []
        for line in [*notes, *lines]:
            warn(line)

    def fitted(self, request: RequestResolver) -> RequestResolver:
        """With the request's own vectors in the order of the columns, and all else as the rows have it."""
        query = replace(request.query, **self.vectors.in_order(vars(request.query)))
        target = None if request.target is None else self.vectors.one("query", request.target)
        return self.source.fitted(replace(request, query=query, target=target))

    @property
    def vectors(self) -> "NamedVectors":
        return NamedVectors(self.names, self.metric, self._reading, self.file.parser.mixed if self.file else None)

    def beside(self, place: str, given: Any, problem: Problem, rows: Vectors) -> Vectors:
        """More vectors, read and scaled as these rows were."""
        given = self.vectors.many(place, given)
        try:
            others = as_points(problem, given, None, None).vectors
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if rows.shape[0] and others.shape[0] and rows.shape[1] != others.shape[1]:
            raise InputError(f"The rows have {rows.shape[1]} numbers, but those of {place} have {others.shape[1]}.")
        return self.file.scaling.applied(others) if self.file and self.file.scaling and others.shape[0] else others

    def answer_of(self, answer: Answer) -> Answer:
        """With its vectors in the caller's units, and with its rows of the frame."""
        scaling, gives_bits = self.file and self.file.scaling, self._are_bits or "bits" in self._reading
        vectors = answer.vectors if gives_bits else unpacked(answer.vectors)
        answer = replace(answer, vectors=scaling.undone(vectors) if scaling and answer.ids else vectors)
        if self.frame is None and not self.file:
            return answer
        positions = [carried for carried in answer.payloads if type(carried) is int]
        payloads = [None if type(carried) is int else carried for carried in answer.payloads]
        return replace(answer, payloads=payloads, _rows=None if self.frame is None else self.frame.take(positions))

    def _arrays(self, vectors: Any, roles: Mapping[str, Any], usual_metric: str) -> Arrays:
        problem = Problem(1, distance_for(usual_metric if self._metric is None else self._metric), Uniform())
        ids, categories, scores, weights = map(roles.get, _ROLES)
        points = as_points(problem, vectors, ids, self._by_column or categories, scores=scores, weights=weights)
        return Arrays(points, usual_metric)

    def _whole(self, frame: "Frame", numbers: Any, roles: Mapping[str, Any]) -> Arrays:
        """A frame of numbers alone is one matrix, which may be far too wide to read a column at a time."""
        from farflung.files.columns.doubts import doubts
        from farflung.files.columns.layout import FOR_MIXED, Layout

        options, usual_metric = self._options({}), "euclidean"
        if options.metric != "precomputed":
            layout = Layout.of_numbers(frame.names, options, warn)
            numbers = numbers if list(layout.vector) == frame.names else numbers[:, ::-1]
            self.names, usual_metric = layout.vector, "haversine" if layout.is_geographic else usual_metric
            for doubt in doubts("The frame", numbers, layout, options):
                warn(doubt)
        try:
            arrays = self._arrays(numbers, roles, usual_metric)
        except BadPointError as error:
            has_gap = options.metric != "precomputed" and np.isnan(numbers[error.row].astype(float)).any()
            raise BadPointError(error.row, error.reason + with_keywords(f" {FOR_MIXED}") * bool(has_gap)) from None
        return replace(arrays, points=replace(arrays.points, payloads=np.arange(len(frame))))

    def _as_file(self, vectors: Any, roles: Mapping[str, Any], apart: Sequence[str], *, is_whole: bool) -> "PointFile":
        from farflung.files.chunk import Roles
        from farflung.files.formats.frames import FrameOrigin
        from farflung.files.source import PointFile

        frame, wanted = self.frame, _listed(self._reading.get("columns"))
        makes_vectors = "text" in self._reading or "smiles" in self._reading
        if frame is None:
            if wanted or makes_vectors:
                raise InputError("columns, text and smiles name columns, so they need a frame. For texts, see embed.")
            columns = {"vector": as_vectors(vectors) if "bits" not in self._reading else vectors}
            length = _length(vectors)
        else:
            if len(set(frame.names)) < len(frame.names):
                raise InputError(f'The frame has two columns named "{max(frame.names, key=frame.names.count)}".')
            named = [given for given in roles.values() if isinstance(given, str) and given in frame.index_names]
            used = {*wanted, *(given for given in roles.values() if isinstance(given, str))}
            names = [name for name in (*frame.names, *named) if name in used or name not in apart]
            columns, length = {name: frame.column(name) for name in names}, len(frame)
            wanted = wanted or (frame.names if is_whole and not makes_vectors else [])
        fields: dict[str, Any] = {"quota": list(self._by_column)}
        for name, given in self._by_column.items():
            if frame is None and isinstance(given, str):
                raise InputError(f'categories names the column "{given}", so it needs a frame. Give the values.')
            columns[name] = frame.column(given) if frame and isinstance(given, str) else one_each(name, given, length)
        for name, given in ({**roles, "categories": None} if self._by_column else roles).items():
            if given is not None and not isinstance(given, str):
                own = name + "_" * (name in columns)
                columns[own], given = one_each(name, given, length), own
            fields[_ROLES[name]] = given
        are_exact = set(wanted) <= set(columns) and not makes_vectors
        options = self._options(fields | {"vector": None if are_exact else ",".join(wanted) or None})
        place = "vectors" if frame is None else "The frame"

        def say(line: str) -> None:
            if not line.startswith("Columns: ") or not (wanted or makes_vectors or frame is None):
                self._notes.append(line)

        file = PointFile(
            FrameOrigin(place, columns, length, options, Roles(vector=wanted * are_exact)),
            options,
            say,
            **self._of_file,
        )
        self.names = file.layout.vector if frame is not None else ()
        self.has_ids = bool(file.layout.id)
        return file

    def _options(self, fields: Mapping[str, Any]) -> "ReadingOptions":
        from pydantic import ValidationError

        from farflung.files.options import ReadingOptions
        from farflung.messages.conditions import as_typed
        from farflung.messages.models import explain

        given = {name: value for name, value in self._reading.items() if name != "columns"}
        given |= {name: ",".join(_listed(given[name])) for name in ("text", "smiles") if name in given}
        given |= {name: as_text(given[name]) for name in ("ranges", "column_weights") if name in given}
        metric = None if self._metric is None else distance_for(self._metric).name
        try:
            return ReadingOptions(**given | {"where": as_typed(given.get("where")), "metric": metric}, **fields)
        except ValidationError as error:
            raise InputError(explain(error)) from None


@dataclass(frozen=True)
class NamedVectors:
    """Reads more vectors as the points' were read. Where both have names for their numbers, the names decide."""

    names: Sequence[str]
    metric: Metric
    reading: Mapping[str, Any]
    mixed: "MixedColumns | None" = None

    def in_order(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a query's options that hold vectors."""
        found = {}
        if (avoid := options.get("avoid")) is not None:
            found["avoid"] = self.many("avoid", avoid)
        if isinstance(include := options.get("include"), list | tuple):
            found["include"] = [
                {**entry, "vector": self.one("include", entry.get("vector"))} if isinstance(entry, Mapping) else entry
                for entry in include
            ]
        return found

    def many(self, place: str, given: Any) -> Any:
        if self.mixed and isinstance(given, np.ndarray) and given.shape[1:] == (len(self.names),):
            given = _as_table(given, self.names)  # rows of an array; an answer's vectors are twice as long
        if is_table(given) and self.metric != "precomputed":
            return self._of_frame(place, given)
        return [self.one(place, one) for one in given] if isinstance(given, list | tuple) else given

    def one(self, place: str, given: Any) -> Any:
        made_from = _listed(self.reading.get("text") or self.reading.get("smiles"))
        if isinstance(given, str) and made_from:
            return self._of_row(place, dict.fromkeys(made_from, "") | {made_from[0]: given})
        if is_table(given):
            return _only_row(place, self._of_frame(place, given))
        if self.mixed and isinstance(given, list | tuple | np.ndarray) and len(given) == len(self.names):
            given = dict(zip(self.names, given, strict=True))
        is_row = is_labelled(given) or (isinstance(given, Mapping) and not {"indices", "bits"} & given.keys())
        return self._of_row(place, dict(given.items())) if is_row else given

    def of_frame(self, place: str, given: Any) -> Sequence[str] | None:
        """The columns to read from another frame. None if either has no names, and only their order can count."""
        theirs = _as_frame(given).names
        if not self.names or set(self.names) <= set(theirs):
            return None if list(self.names) in ([], theirs) else self.names
        if _only_count(self.names) or _only_count(theirs) or self.metric == "haversine":  # its axes have known names
            return None
        missing = next(name for name in self.names if name not in theirs)
        raise InputError(
            f'{place} has no column "{missing}", which the points have. Give its columns the same names, or for '
            "their order to count, pass an array."
        )

    def _of_frame(self, place: str, given: Any) -> Vectors:
        alike = ("text", "smiles", "model", "embeddings", "bits", "dtype", "decimal")
        shared = {name: self.reading.get(name) for name in alike}
        reading = shared | {"columns": self.of_frame(place, given) or (self.mixed and self.names)}
        try:
            table = Table(given, self.metric, {}, reading, mixed=self.mixed, is_of_stream=True, replaces=False)
            return table.points(Problem(1, distance_for(self.metric), Uniform())).vectors
        except InputError as error:
            raise InputError(f"{place}: {error}") from error

    def _of_row(self, place: str, cells: Mapping[Any, Any]) -> Any:
        import pyarrow as pa

        from farflung.files.formats.frames import as_column

        columns = {str(name): as_column([cell]) for name, cell in cells.items()}
        row = pa.table({name: column for name, column in columns.items() if isinstance(column, pa.Array)})
        return _only_row(place, self._of_frame(place, row))


def reading_apart(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that say how to read a frame, and the others."""
    reading = {name: value for name, value in options.items() if name in READING_OPTIONS}
    return reading, {name: value for name, value in options.items() if name not in reading}


def for_quotas(categories: Any, columns: Sequence[str], vectors: Any) -> Any:
    """Under quotas by column, each one's values, or the name of the frame's column that holds them."""
    if not columns:
        return categories
    if is_table(categories):
        categories = {name: _as_frame(categories).column(name) for name in columns}
    given = {str(name): one for name, one in categories.items()} if isinstance(categories, Mapping) else {}
    if (categories is not None and not given) or not (is_table(vectors) or given.keys() >= set(columns)):
        raise InputError(f"The quotas are on {', '.join(columns)}. Pass categories as a mapping with those keys.")
    return {name: given.get(name, name) for name in columns}


def _as_roles(by_column: Mapping[Any, Any]) -> dict[str, Any]:
    return {f"categories[{name!r}]": given for name, given in by_column.items()}


def _as_table(rows: Any, names: Sequence[str] = ()) -> Any:
    """An array or a list of rows, whose columns are by default named by their positions."""
    import pyarrow as pa

    from farflung.files.formats.frames import as_column

    try:
        columns = (
            rows.T if isinstance(rows, np.ndarray) and rows.ndim == 2 else list(map(list, zip(*rows, strict=True)))
        )
        return pa.table(list(map(as_column, columns)), list(names or map(str, range(len(columns)))))
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(f"gower takes a frame, or equally long rows with one type to a column ({error}).") from error


def _as_frame(table: Any) -> "Frame":
    from farflung.files.formats.frames import Frame

    return Frame(table)


def _only_row(place: str, vectors: Vectors) -> Any:
    if vectors.shape[0] != 1:
        raise InputError(f"{place} takes one vector, but the frame has {vectors.shape[0]:,} rows.")
    return vectors[0] if isinstance(vectors, np.ndarray) else vectors


def _only_count(names: Sequence[str]) -> bool:
    """Whether they are those that pandas or Polars gives to the columns of an array."""
    return [name.removeprefix("column_") for name in names] == list(map(str, range(len(names))))


def _is_set(option: Any) -> bool:
    return option is not None and option is not False


def _length(vectors: Any) -> int:
    return int(vectors.shape[0] if hasattr(vectors, "shape") else len(vectors))


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(map(str, names))
