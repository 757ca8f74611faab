"""The messages of one poll, as changes to a summary."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from pydantic_core import to_json

from farflung.core.coreset.blocks import Delete
from farflung.core.coreset.window import latest_allowed
from farflung.core.data.arrays import dense, is_sparse
from farflung.core.data.points import Id, Points, objects
from farflung.core.problem import Problem
from farflung.messages.fields import Fields
from farflung.messages.models import SparseVector
from farflung.messages.points import envelopes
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
from farflung.messages.points.decoded import Decoded, Origin, PartialUpdate, Truncation
from farflung.messages.points.framed import FramedCodec
from farflung.messages.points.json import JsonCodec, parse_each
from farflung.messages.points.json_vectors import VectorCutter
from farflung.messages.points.keys import KeyReader
from farflung.messages.points.rules import PointRules, check_length, check_times
from farflung.messages.points.schemas import Schemas
from farflung.messages.record import Incoming, Record, column

if TYPE_CHECKING:
    from farflung.messages.points.json_bulk import BulkParser

_NonPoint = Tombstone | Truncate | WithoutVector | Renamed | Batch | UnusableError
_PARSED_AT_ONCE, _NUMBERS_AT_ONCE = 1024, 2**16  # so few stay in the processor's cache, and take about a millisecond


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
        self.keys, self._schemas = KeyReader(fields, schemas), schemas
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
            vector = dense(vectors)[0].tolist()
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

    def id_of_rejected(self, record: Record) -> Id | None:
        """The id that its point would have had, as far as that can be told."""
        if self.codecs[0].recognizes(record):  # a batch's key is no id
            return None
        value = record.value or b""
        with suppress(UnusableError):
            if self._schemas and (schema := self._schemas.of(value)):
                value = to_json(schema.read(value))
        for _ in range(envelopes.MAX_LAYERS):
            value = inner if isinstance(inner := envelopes.unwrap(value), bytes) else value
        given = self.keys.id_in(envelopes.parsed(value))
        with suppress(UnusableError):
            return self.keys.id_for(given, record.key) if record.key else given
        return None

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
        self._values, self._keys = column(records, "value"), column(records, "key")
        self._timestamps, self._offsets = column(records, "timestamp"), cache(lambda: column(records, "offset"))
        self._result = Decoded(
            times=np.fromiter(self._timestamps, np.int64, len(records)) / 1000, offsets=self._offsets
        )
        # The current run of points or of deletes, which `_flush` turns into a change. One of them is empty.
        self._points: list[Columns] = []
        self._deletes: list[tuple[Id, int]] = []
        self._tombstones: list[tuple[Id, int]] = []
        """They wait until the end, so that they do not cut the points into short runs."""

    def decoded(self) -> Decoded:
        step = min(_PARSED_AT_ONCE, max(64, _NUMBERS_AT_ONCE // self._decoder.rules.dim))
        for first in range(0, len(self._values), step):
            self._decoder.give_way()
            self._parse(first, self._values[first : first + step])
        self._flush()
        self._decoder.give_way()
        self._result.rejects.sort(key=lambda reject: (reject[0].offset, getattr(reject[0], "row", None) or 0))
        if not self._tombstones:
            return self._result
        ids, places = zip(*self._tombstones, strict=True)
        return self._result.with_tombstones(objects(ids), replace(self._origin(places), is_tombstones=True))

    def of_one(self, point: ParsedPoint, vector: Any) -> Decoded:
        """For a poll of one message, which has been parsed."""
        self._add_points(range(1), [point], [vector])
        self._flush()
        return self._result

    def _parse(self, first: int, values: list[bytes | None]) -> None:
        parsed, vectors, others = self._decoder.parse_plain(values)
        run: tuple[list[int], list[Any], list[Any]] = [], [], []  # the places, the points and their vectors
        start = 0
        for earlier, at in enumerate([*others, len(values)]):
            run[0].extend(range(first + start, first + at))
            run[1].extend(parsed[start - earlier : at - earlier])
            run[2].extend(vectors[start - earlier : at - earlier])
            if (start := at + 1) > len(values):
                break
            other = self._decode_one(self._records[first + at])
            if isinstance(other, Tombstone):
                self._tombstones.append((other.id, first + at))
            elif isinstance(other, _NonPoint):
                self._add_points(*run)
                self._add_non_point(first + at, other)
                run = [], [], []
            else:
                for column_of_run, cell in zip(run, (first + at, other, other.vector), strict=True):
                    column_of_run.append(cell)
        self._add_points(*run)

    def _decode_one(self, record: Record) -> Decoding | UnusableError:
        try:
            check_length(len(record.value or b""))
            return next(codec for codec in self._decoder.codecs if codec.recognizes(record)).decode(record)
        except UnusableError as error:
            return error

    def _add_points(self, places: Sequence[int], parsed: list[ParsedPoint], vectors: list[Any]) -> None:
        start = 0
        for _, alike in groupby(map(type, vectors)):
            run = slice(start, start + len(list(alike)))
            self._add_run(places[run], parsed[run], vectors[run])
            start = run.stop

    def _add_run(self, places: Sequence[int], parsed: list[ParsedPoint], vectors: list[Any]) -> None:
        """Add points whose vectors are encoded alike. All are checked at once; if one is at fault, halving finds it."""
        try:
            longest = max(map(len, _at(self._values, places)))
            check_length(longest)
            columns = Columns.of(places, parsed, vectors, self._ids(places, parsed), self._decoder.rules, longest)
            if self._latest is not None:
                check_times(_at(self._timestamps, places), self._latest)
        except UnusableError as error:
            if half := len(places) // 2:
                for part in (slice(half), slice(half, None)):
                    self._add_run(places[part], parsed[part], vectors[part])
            else:
                self._reject(places[0], error)
            return
        if self._deletes or (self._points and self._points[0].form is not columns.form):
            self._flush()
        self._points.append(columns)

    def _ids(self, places: Sequence[int], parsed: list[ParsedPoint]) -> list[Any]:
        ids, reader = list(map(attrgetter("id"), parsed)), self._decoder.keys
        keys = _at(self._keys, places)
        if None not in ids and not reader.may_change_ids(keys):
            return ids
        offsets = self._offsets()
        pairs = [  # the id given, else the key, else the position
            reader.ids_for(given, key)
            if key
            else (f"{self._partition}:{offsets[at]}" if given is None else given, None)
            for at, given, key in zip(places, ids, keys, strict=True)
        ]
        self._result.respelled.update(str(stored) for _, stored in pairs if stored is not None)
        return [point_id for point_id, _ in pairs]

    def _add_non_point(self, place: int, other: _NonPoint) -> None:
        record = self._records[place]
        try:
            match other:
                case UnusableError():
                    raise other
                case Batch():
                    self._add_batch(record, other)
                case Tombstone(point_id):
                    self._tombstones.append((point_id, place))
                case Renamed(former, update):
                    self._add_delete(former, place)
                    if isinstance(update, _NonPoint):
                        self._add_non_point(place, update)
                    else:
                        self._add_points(range(place, place + 1), [update], [update.vector])
                case Truncate():
                    self._flush()
                    self._result.add(Truncation(), self._origin([place]))
                case WithoutVector(point):
                    self._flush()
                    (point_id,) = self._ids(range(place, place + 1), [point])
                    self._result.add(PartialUpdate(record, point_id, point), self._origin([place]))
        except UnusableError as error:
            self._reject(place, error)

    def _reject(self, place: int, error: UnusableError) -> None:
        """A rejected update still takes the older version away, which is out of date."""
        self._result.rejects.append((record := self._records[place], str(error)))
        if (point_id := self._decoder.id_of_rejected(record)) is not None:
            self._add_delete(point_id, place)

    def _add_delete(self, point_id: Id, place: int) -> None:
        if self._points:
            self._flush()
        self._deletes.append((point_id, place))

    def _add_batch(self, record: Record, batch: Batch) -> None:
        if self._latest is not None:
            check_times([record.timestamp], self._latest)
        self._flush()
        prefix = f"{self._partition}:{record.offset}"
        if (points := batch.points(prefix)) is not None:
            count, times = len(points), np.full(len(points), record.timestamp / 1000)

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
            times = self._result.times[np.fromiter(columns.places, np.int64, len(columns.places))]
            self._add_usable(replace(columns.points(self._decoder.rules), times=times), self._origin(columns.places))
        self._points, self._deletes = [], []

    def _add_usable(self, points: Points, origin: Origin) -> None:
        if not (faults := self._decoder.problem.faults(points)):
            self._result.add(points, origin)
            return
        self._result.rejects.extend(origin.rejects(faults))
        for is_faulty, run in groupby(range(len(points)), faults.__contains__):
            own = points.take(rows := np.fromiter(run, np.int64))
            self._result.add(Delete(own.ids) if is_faulty else own, origin.take(rows))

    def _origin(self, places: Sequence[int]) -> Origin:
        # Nothing here may refer to the poll itself, or each one would stay in memory until a collection of cycles.
        records, offsets = self._records, self._offsets
        return Origin(
            list(map(self._keys.__getitem__, places)),
            cache(lambda: list(map(offsets().__getitem__, places))),
            lambda reasons: [(records[places[row]], why) for row, why in reasons.items()],
        )


def _at(cells: list[Any], places: Sequence[int]) -> list[Any]:
    is_run = places[-1] - places[0] == len(places) - 1
    return cells[places[0] : places[-1] + 1] if is_run else list(map(cells.__getitem__, places))


def _of_rows(rejects: Iterable[tuple[Record, str]]) -> list[tuple[Record, str]]:
    rows = [(cast(Incoming, row), why) for row, why in rejects]
    return [(row._replace(key=None), f"row {row.row:,}: {why}") for row, why in rows]


def _in_batch(origin: Origin) -> Origin:
    """The rows of a batch have no keys."""
    return replace(origin, keys=[None] * len(origin.keys), rejects=lambda reasons: _of_rows(origin.rejects(reasons)))
