"""The codec for Arrow: a batch of points as an IPC stream, whose columns are the fields of a JSON message."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pydantic_core import from_json, to_json

from farflung.core.data.arrays import Floats, Vectors, read_only
from farflung.core.data.bits import Bits
from farflung.core.data.categories import Categories
from farflung.core.data.coercion import as_categories, as_vectors
from farflung.core.data.group_keys import as_groups
from farflung.core.data.points import Points, id_column, objects
from farflung.core.matroids.intersection import labelled
from farflung.messages.fields import Fields, steps
from farflung.messages.limits import BATCH_BYTES, BATCH_ROWS
from farflung.messages.models import BitVector, payload_text
from farflung.messages.points.codec import Batch, UnusableError
from farflung.messages.points.rules import PointRules, are_valid_names
from farflung.messages.record import ARROW, Incoming, Record, content_type

ARROW_START = b"\xff\xff\xff\xff"
"""The first bytes of an IPC stream."""

_ARROW_ERRORS = (pa.ArrowException, OSError, ValueError, OverflowError, MemoryError, LookupError)
_USUAL = ("id", "vector", "categories", "category", "score", "weight", "payload", "groups")
_MAX_JSON_BYTES = 8 * BATCH_BYTES  # room for any number as text, but not for a long name repeated in every row


class _IrregularError(Exception):
    """The batch must be decoded row by row."""


@dataclass(frozen=True)
class ArrowCodec:
    fields: Fields
    rules: PointRules

    def recognizes(self, record: Record) -> bool:
        return record.value is not None and content_type(record) == ARROW

    def decode(self, record: Record) -> Batch:
        return _Table(record, self.fields, self.rules)


class _Table(Batch):
    def __init__(self, record: Record, fields: Fields, rules: PointRules) -> None:
        self._record, self._fields, self._rules = record, fields, rules
        try:
            table = pa.ipc.open_stream(record.value).read_all()
            if table.num_rows > BATCH_ROWS or table.get_total_buffer_size() > BATCH_BYTES:
                raise UnusableError(
                    f"the Arrow batch has over {BATCH_ROWS:,} rows, or over {BATCH_BYTES:,} bytes. Send smaller ones."
                )
            table.validate(full=True)
            self._columns = {name: _whole(one) for name, one in zip(table.column_names, table.columns, strict=True)}
        except _ARROW_ERRORS as error:
            raise UnusableError(f"the message is marked as Arrow, but is no IPC stream ({error!s:.200}).") from None
        self._count = table.num_rows
        if self._columns.keys().isdisjoint(["vector", *_with_heads(fields.vector_fields)]):
            raise UnusableError(f'the Arrow batch has no column "{fields.vector or "vector"}".')

    def points(self, id_prefix: str) -> Points | None:
        if not self._count or any("." in name and name not in self._columns for name in self._fields.names):
            return None
        try:
            vectors, (ids, id_length), categories = self._vectors(), self._ids(id_prefix), self._categories()
            payloads = self._payloads()
            # All rows pass if a point does that has the longest of each part. "\0" has the longest spelling in JSON.
            longest_id, longest_name = "\0" * id_length, "\0" * max(map(len, categories.names), default=0)
            names = [longest_name] * int(categories.counts.max())
            _require(are_valid_names([longest_id], [names]))
            payload = None if payloads is None else max(filter(None, payloads), key=len, default=None)
            self._rules.check_size(longest_id, names, payload, None)
            return Points(
                vectors, ids, categories, payloads, self._scores(), groups=self._groups(), weights=self._weights()
            )
        except (_IrregularError, UnusableError, *_ARROW_ERRORS):
            return None

    def rows(self, which: list[int] | None = None) -> Iterator[Incoming]:
        record, total, vectors = self._record, 0, (self._fields.vector, "vector")
        read = {*_USUAL, *_with_heads(self._fields.names)}.intersection(self._columns)
        columns = {name: one for name, one in self._columns.items() if name in read}
        for row in range(self._count) if which is None else which:
            cells = (to_json(name) + b":" + _json_of(one, row, name in vectors) for name, one in columns.items())
            value = b"{%b}" % b",".join(cells)
            if (total := total + len(value)) > _MAX_JSON_BYTES and which is None:
                raise UnusableError("the Arrow batch's dictionaries unfold to too many bytes. Send smaller batches.")
            yield Incoming(record.offset, None, value, record.timestamp, row=row)

    def _find(self, *names: str | None) -> Any:
        return next((self._columns[name] for name in names if name in self._columns), None)

    def _vectors(self) -> Vectors:
        rules = self._rules
        rules.check_dense({rules.dim})
        if self._fields.is_spread and set(self._fields.vector_fields) <= self._columns.keys():
            return as_vectors(np.column_stack([_numbers(self._columns[name]) for name in self._fields.vector_fields]))
        lists = self._find(self._fields.vector, "vector")
        _require(lists is not None and not lists.null_count)
        if _is_binary(lists.type):
            return Bits(lists.to_pylist(), rules.dim)
        _require(_is_list(lists.type))
        is_fixed = pa.types.is_fixed_size_list(lists.type)
        _require(np.all((lists.type.list_size if is_fixed else _numbers(lists.value_lengths())) == rules.dim))
        return as_vectors(read_only(_numbers(lists.flatten())).reshape(-1, rules.dim))

    def _ids(self, prefix: str) -> tuple[NDArray[Any], int]:
        """The ids, and a bound on the length of each."""
        ids = self._find(self._fields.id, "id")
        _require(len(self._fields.id_fields) < 2 or self._fields.id in self._columns)
        if ids is None:
            return objects([f"{prefix}:{row}" for row in range(self._count)]), len(prefix) + 8
        _require(not ids.null_count)
        if pa.types.is_integer(ids.type):
            return _numbers(ids.cast(pa.int64())).copy(), 20
        _require(_is_text(ids.type))
        return id_column(ids.to_pylist()), pc.max(pc.binary_length(ids)).as_py()

    def _categories(self) -> Categories:
        if names := self._fields.quota_fields:
            return labelled({name: self._names_in(self._find(name, None)) for name in names})
        named = self._fields.category
        _require(named or not self._columns.keys() >= {"category", "categories"})
        column = self._find(named, "categories", None if named else "category")
        if column is None:
            return Categories.none(self._count)
        return self._names_in(column)

    def _names_in(self, column: Any) -> Categories:
        _require(column is not None)
        names = column.flatten() if _is_list(column.type) else column
        _require(names is column or not names.null_count)
        if pa.types.is_dictionary(names.type):
            names = names.dictionary
            _require(not names.null_count)
        _require(_is_text(names.type) or pa.types.is_integer(names.type))
        if _is_list(column.type):  # repeats count towards the limit, although `as_categories` removes them
            _require(are_valid_names([], [[""] * (pc.max(column.value_lengths()).as_py() or 0)]))
        return as_categories(column)

    def _groups(self) -> NDArray[Any] | None:
        columns = {}
        for name in self._fields.group_fields:
            _require(name in self._columns)
            columns[name] = values = self._columns[name].to_pylist()
            _require(set(map(type, values)) <= {str, int, bool} and are_valid_names(list(map(str, set(values))), []))
        return as_groups(columns) if columns else None

    def _payloads(self) -> NDArray[Any] | None:
        column = self._find("payload")
        if column is None or column.null_count == len(column):
            return None
        _require(isinstance(column.type, pa.JsonType))
        # In a list, to nest as deep as it would in a message.
        parsed = [[None] if text is None else from_json(f"[{text}]") for text in column.storage.to_pylist()]
        return objects([payload_text(payload) for (payload,) in parsed])

    def _scores(self) -> Floats | None:
        column = self._find(self._fields.score, "score")
        if column is None or not (self._fields.score or _is_number(column.type) or pa.types.is_decimal(column.type)):
            return None
        _require(_is_number(column.type))
        scores: Floats = column.to_numpy(zero_copy_only=False).astype(np.float64)
        return None if np.isnan(scores).all() else scores

    def _weights(self) -> Floats | None:
        if not self._fields.weight:
            return None
        column = self._find(self._fields.weight, "weight")
        if column is None or not _is_number(column.type):
            raise _IrregularError
        weights: Floats = column.to_numpy(zero_copy_only=False).astype(np.float64)
        _require(not np.isnan(weights).any())
        return weights


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError


def _with_heads(names: list[str]) -> list[str]:
    """These dotted paths, and the first step of each."""
    return [*names, *(str(steps(name)[0]) for name in names)]


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _is_binary(kind: Any) -> bool:
    return bool(pa.types.is_fixed_size_binary(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _numbers(column: Any) -> NDArray[Any]:
    _require(_is_number(column.type) and not column.null_count)
    return np.asarray(column.to_numpy())


def _json_of(column: Any, row: int, is_vector: bool) -> bytes:
    """A cell that cannot be read becomes something that is not JSON, and so rejects its row."""
    try:
        cell = column[row].as_py()
        if is_vector and isinstance(cell, bytes):
            return to_json(BitVector.of(cell))
        if isinstance(column.type, pa.JsonType) and cell is not None:
            return to_json(from_json(cell))
        return to_json(float(cell) if pa.types.is_decimal(column.type) and cell is not None else cell, bytes_mode="hex")
    except _ARROW_ERRORS:
        return b"<unreadable>"
