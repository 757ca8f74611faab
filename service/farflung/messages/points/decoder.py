"""The messages of one poll, as changes to a summary."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress, groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from farflung.core.coreset.base import Change, Delete
from farflung.core.coreset.window import latest_allowed
from farflung.core.data.arrays import Mask, is_sparse, unpacked
from farflung.core.data.points import Id, Points, objects
from farflung.core.problem import Problem
from farflung.messages.fields import Fields
from farflung.messages.models import SparseVector
from farflung.messages.points.arrow import ARROW_START, ArrowCodec
from farflung.messages.points.codec import (
    Batch,
    Codec,
    Decoding,
    ParsedPoint,
    Renamed,
    Tombstone,
    Truncate,
    UnusableError,
    WithoutVector,
)
from farflung.messages.points.columns import Columns
from farflung.messages.points.connect import completed
from farflung.messages.points.framed import FramedCodec
from farflung.messages.points.json import JsonCodec, parse_each
from farflung.messages.points.json_vectors import VectorCutter
from farflung.messages.points.keys import KeyReader
from farflung.messages.points.rules import PointRules, check_length, check_times
from farflung.messages.points.schemas import Schemas
from farflung.messages.record import Incoming, Part, Record, column

if TYPE_CHECKING:
    from farflung.messages.points.json_bulk import BulkParser

_NonPoint = Tombstone | Truncate | WithoutVector | Renamed | Batch | UnusableError
_PARSED_AT_ONCE, _NUMBERS_AT_ONCE = 1024, 2**16  # so few stay in the processor's cache, and take about a millisecond


@dataclass(frozen=True)
class Truncation:
    record: Record


@dataclass(frozen=True)
class PartialUpdate:
    """It lacks unchanged parts, which `PointDecoder.complete` takes from the point that it replaces."""

    record: Record
    id: Id
    point: ParsedPoint


@dataclass(frozen=True)
class Origin:
    """The messages from which a change's points or deletes came, row by row. All but the keys are seldom needed."""

    keys: Sequence[bytes | None] = ()
    offsets: Callable[[], Sequence[int]] = tuple
    rejects: Callable[[dict[int, str]], list[tuple[Record, str]]] = lambda _: []
    """From reasons by row."""

    def where(self, keep: Mask) -> "Origin":
        if keep.all():
            return self
        rows = np.flatnonzero(keep).tolist()
        return Origin(
            list(compress(self.keys, keep)),
            lambda: list(compress(self.offsets(), keep)),
            lambda reasons: self.rejects({rows[row]: why for row, why in reasons.items()}),
        )


@dataclass(frozen=True)
class Decoded:
    changes: list[Change | Truncation | PartialUpdate] = field(default_factory=list)
    """In the stream's order."""
    origins: list[Origin] = field(default_factory=list)
    """One for each change."""
    rejects: list[tuple[Record, str]] = field(default_factory=list)

    @property
    def deleted(self) -> int:
        return sum(len(change) for change in self.changes if isinstance(change, Delete))

    def add(self, change: Change | Truncation | PartialUpdate, origin: Origin | None = None) -> None:
        self.changes.append(change)
        self.origins.append(origin or Origin())


class PointDecoder:
    """Whether a message is accepted, and as what, never depends on the other messages of its poll."""

    def __init__(
        self,
        problem: Problem,
        rules: PointRules,
        fields: Fields,
        give_way: Callable[[], None] = lambda: None,
        *,
        schemas: Schemas | None = None,
        bulk: bool = True,
    ) -> None:
        """`give_way` is called every millisecond or two, to let other threads run. `bulk` changes only the speed.

        With a registry, `schemas` must have an entry for every frame that is to be decoded.
        """
        self.problem, self.rules, self.give_way = problem, rules, give_way
        self.keys = KeyReader(fields, schemas)
        self._json = JsonCodec(fields, self.keys)
        self._framed = FramedCodec(schemas, self._json) if schemas else None
        self.codecs: list[Codec] = [ArrowCodec(fields, rules), *filter(None, [self._framed]), self._json]
        self._bulk = _bulk_parser(fields) if bulk else None
        self._cutter = VectorCutter.of(fields, rules.dim) if bulk else None

    def decode(self, partition: int, records: Sequence[Record], now: float) -> Decoded:
        """`now`, in seconds since 1970, matters only with a window, which refuses timestamps far ahead of it."""
        return self._poll(partition, records, now).decoded()

    def complete(self, partition: int, now: float, update: PartialUpdate, held: Points) -> Decoded:
        """The update, with what it lacks from this one point."""
        vectors = held.vectors
        if is_sparse(vectors):
            vector: Any = SparseVector(indices=vectors.indices.tolist(), values=vectors.data.tolist())
        else:
            vector = unpacked(vectors)[0].tolist()
        point = completed(update.point, held, self.rules.group_fields)
        return self._poll(partition, [update.record], now).of_one(point, point.vector or vector)

    def parse_plain(self, values: Sequence[bytes | None]) -> tuple[list[ParsedPoint], list[Any], list[int]]:
        """The messages that are points without an envelope, their vectors, and the places of the others."""
        if (values[0] or b"").startswith(ARROW_START):  # looking for JSON in batches would take long, and in vain
            return [], [], list(range(len(values)))
        flat = self._framed.cut(values) if self._framed else None
        messages, vectors = flat or (self._cutter.cut(values) if self._cutter else (values, [None] * len(values)))
        messages = self._json.only_plain(messages)
        parsed, others = (self._bulk and self._bulk.parse(messages)) or parse_each(self._json.plain, messages)
        for place in reversed(others):
            del vectors[place]
        if not all(vectors):
            return parsed, [vector or point.vector for vector, point in zip(vectors, parsed, strict=True)], others
        return parsed, vectors, others

    def _poll(self, partition: int, records: Sequence[Record], now: float) -> "_Poll":
        window = self.rules.window_seconds
        return _Poll(self, partition, records, latest_allowed(now, window) if window else None)


def _bulk_parser(fields: Fields) -> "BulkParser | None":
    try:
        from farflung.messages.points.json_bulk import BulkParser
    except ImportError:  # msgspec comes with the fast extra
        return None
    return BulkParser(fields)


class _Poll:
    """Decodes one poll, in which a message's index is its place. With `latest`, later timestamps are rejected."""

    def __init__(self, decoder: PointDecoder, partition: int, records: Sequence[Record], latest: float | None) -> None:
        self._decoder, self._partition, self._records, self._latest = decoder, partition, records, latest
        self._columns: dict[Part, list[Any]] = {}
        self._values = column(records, "value")
        self._result, self._offsets = Decoded(), cache(lambda: column(records, "offset"))
        # The current run of points or of deletes, which `_flush` turns into a change. One of them is empty.
        self._points: list[Columns] = []
        self._deletes: list[tuple[Id, int]] = []

    def decoded(self) -> Decoded:
        step = min(_PARSED_AT_ONCE, max(64, _NUMBERS_AT_ONCE // self._decoder.rules.dim))
        for first in range(0, len(self._values), step):
            self._decoder.give_way()
            self._parse(first, self._values[first : first + step])
        self._flush()
        self._decoder.give_way()
        self._result.rejects.sort(key=lambda reject: (reject[0].offset, getattr(reject[0], "row", None) or 0))
        return self._result

    def of_one(self, point: ParsedPoint, vector: Any) -> Decoded:
        """For a poll of one message, which has been parsed."""
        self._add_points(range(1), [point], [vector])
        self._flush()
        return self._result

    def _parse(self, first: int, values: list[bytes | None]) -> None:
        parsed, vectors, others = self._decoder.parse_plain(values)
        places, start = range(first, first + len(values)), 0
        for at in others:
            other: Any = self._decode_one(self._records[places[at]])
            parsed.insert(at, other)
            vectors.insert(at, getattr(other, "vector", None))
            if isinstance(other, _NonPoint):
                self._add_points(places[start:at], parsed[start:at], vectors[start:at])
                self._add_non_point(places[at], other)
                start = at + 1
        self._add_points(places[start:], parsed[start:], vectors[start:])

    def _decode_one(self, record: Record) -> Decoding | UnusableError:
        try:
            check_length(len(record.value or b""))
            return next(codec for codec in self._decoder.codecs if codec.recognizes(record)).decode(record)
        except UnusableError as error:
            return error

    def _add_points(self, places: range, parsed: list[ParsedPoint], vectors: list[Any]) -> None:
        start = 0
        for _, alike in groupby(map(type, vectors)):
            run = slice(start, start + len(list(alike)))
            self._add_run(places[run], parsed[run], vectors[run])
            start = run.stop

    def _add_run(self, places: range, parsed: list[ParsedPoint], vectors: list[Any]) -> None:
        """Add points whose vectors are encoded alike. All are checked at once; if one is at fault, halving finds it."""
        try:
            longest = max(map(len, self._values[places.start : places.stop]))
            check_length(longest)
            columns = Columns.of(places, parsed, vectors, self._ids(places, parsed), self._decoder.rules, longest)
            if self._latest is not None:
                check_times(self._column("timestamp")[places.start : places.stop], self._latest)
        except UnusableError as error:
            if half := len(places) // 2:
                for part in (slice(half), slice(half, None)):
                    self._add_run(places[part], parsed[part], vectors[part])
            else:
                self._result.rejects.append((self._records[places[0]], str(error)))
            return
        if self._deletes or (self._points and self._points[0].form is not columns.form):
            self._flush()
        self._points.append(columns)

    def _ids(self, places: range, parsed: list[ParsedPoint]) -> list[Any]:
        ids, reader = list(map(attrgetter("id"), parsed)), self._decoder.keys
        keys = self._column("key")[places.start : places.stop]
        if None not in ids and not reader.may_change_ids(keys):
            return ids
        offsets = self._offsets()
        pairs = [  # the id given, else the key, else the position
            reader.ids_for(given, key)
            if key
            else (f"{self._partition}:{offsets[at]}" if given is None else given, None)
            for at, given, key in zip(places, ids, keys, strict=True)
        ]
        self._remove({at: former for at, (_, former) in zip(places, pairs, strict=True) if former is not None})
        return [point_id for point_id, _ in pairs]

    def _remove(self, former_ids: dict[int, Id]) -> None:
        """The points of the messages at these places had those ids. Only the ids count, and not the keys."""
        if former_ids:
            self._flush()
            origin = replace(self._origin(list(former_ids)), keys=[None] * len(former_ids))
            self._result.add(Delete(objects(former_ids.values())), origin)

    def _add_non_point(self, place: int, other: _NonPoint) -> None:
        record = self._records[place]
        try:
            match other:
                case UnusableError():
                    raise other
                case Batch():
                    self._add_batch(record, other)
                case Tombstone(point_id):
                    if self._points:
                        self._flush()
                    self._deletes.append((point_id, place))
                case Renamed(former, update):
                    self._remove({place: former})
                    if isinstance(update, _NonPoint):
                        self._add_non_point(place, update)
                    else:
                        self._add_points(range(place, place + 1), [update], [update.vector])
                case Truncate():
                    self._flush()
                    self._result.add(Truncation(record))
                case WithoutVector(point):
                    self._flush()
                    self._result.add(PartialUpdate(record, self._ids(range(place, place + 1), [point])[0], point))
        except UnusableError as error:
            self._result.rejects.append((record, str(error)))

    def _add_batch(self, record: Record, batch: Batch) -> None:
        if self._latest is not None:
            check_times([record.timestamp], self._latest)
        self._flush()
        prefix = f"{self._partition}:{record.offset}"
        if (points := batch.points(prefix)) is not None:
            count, times = len(points), None if self._latest is None else np.full(len(points), record.timestamp / 1000)

            def rejects(reasons: dict[int, str]) -> list[tuple[Record, str]]:
                return _of_rows(zip(batch.rows(list(reasons)), reasons.values(), strict=True))

            self._add_usable(
                replace(points, times=times), Origin([None] * count, lambda: [record.offset] * count, rejects)
            )
            return
        # Decode each row as a JSON message. A row without an id gets the one in its key.
        rows = [row._replace(key=f"{prefix}:{row.row}".encode()) for row in batch.rows()]
        decoded = _Poll(self._decoder, self._partition, rows, self._latest).decoded()
        for change, origin in zip(decoded.changes, decoded.origins, strict=True):
            self._result.add(change, _in_batch(origin))
        self._result.rejects.extend(_of_rows(decoded.rejects))

    def _flush(self) -> None:
        if self._deletes:
            ids, places = zip(*self._deletes, strict=True)
            self._result.add(Delete(objects(ids)), self._origin(places))
        if self._points:
            columns = Columns.joined(self._points)
            points = columns.points(self._decoder.rules)
            if self._latest is not None:
                points = replace(points, times=np.array(self._at(columns.places, "timestamp")) / 1000)
            self._add_usable(points, self._origin(columns.places))
        self._points, self._deletes = [], []

    def _add_usable(self, points: Points, origin: Origin) -> None:
        usable, faults = self._decoder.problem.split_by_faults(points)
        if faults:
            self._result.rejects.extend(origin.rejects(faults))
            origin = origin.where(~np.isin(np.arange(len(points)), list(faults)))
        self._result.add(usable, origin)

    def _origin(self, places: Sequence[int]) -> Origin:
        # Nothing here may refer to the poll itself, or each one would stay in memory until a collection of cycles.
        records, offsets = self._records, self._offsets
        return Origin(
            self._at(places, "key"),
            lambda: list(map(offsets().__getitem__, places)),
            lambda reasons: [(records[places[row]], why) for row, why in reasons.items()],
        )

    def _at(self, places: Sequence[int], part: Part) -> list[Any]:
        return list(map(self._column(part).__getitem__, places))

    def _column(self, part: Part) -> list[Any]:
        if part not in self._columns:
            self._columns[part] = column(self._records, part)
        return self._columns[part]


def _of_rows(rejects: Iterable[tuple[Record, str]]) -> list[tuple[Record, str]]:
    rows = [(cast(Incoming, row), why) for row, why in rejects]
    return [(row._replace(key=None), f"row {row.row:,}: {why}") for row, why in rows]


def _in_batch(origin: Origin) -> Origin:
    """The rows of a batch have no keys."""
    return Origin([None] * len(origin.keys), origin.offsets, lambda reasons: _of_rows(origin.rejects(reasons)))
