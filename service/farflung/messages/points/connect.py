"""Rows as Kafka Connect and Debezium spell them, rewritten in the types of a point.

Only a message that fails to parse as it is, or `may_mislead`, comes here, so none of this slows the others.
"""

import re
from base64 import b64encode
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from pydantic_core import to_json

from farflung.core.data.group_keys import group_of
from farflung.core.data.points import Points
from farflung.messages.fields import Fields, steps
from farflung.messages.models import NOT_BASE64
from farflung.messages.points import envelopes
from farflung.messages.points.codec import ParsedPoint, UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES, DeletedRow, is_framed, parsed
from farflung.messages.points.keys import mongo_id
from farflung.messages.points.numerics import DECIMAL, as_decimal, as_name, type_of

DELETED = "__deleted"
"""The field with which ExtractNewRecordState marks a row."""
_UNAVAILABLE = "__debezium_unavailable_value"
_AS_BYTES, _AS_INTEGERS = b64encode(_UNAVAILABLE.encode()).decode(), list(_UNAVAILABLE.encode())
_AS_UUID = "b68a35a7-17ad-35b3-af2a-ae46edb4545a"
_PLACEHOLDERS = [
    *(_UNAVAILABLE, _AS_BYTES, [_UNAVAILABLE], [_AS_BYTES], [_AS_UUID], _AS_INTEGERS),
    *({_UNAVAILABLE: _UNAVAILABLE}, to_json({_UNAVAILABLE: _UNAVAILABLE}).decode()),  # hstore, in its two modes
]
"""What Debezium sends for an unchanged TOAST value, by the type of its column."""
_SIGNS_OF_PLACEHOLDERS = [to_json(one)[1:-1] for one in (_UNAVAILABLE, _AS_BYTES, _AS_UUID, _AS_INTEGERS)]
_JSON = "io.debezium.data.Json"
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?")
_OF_FLAT_ROWS, _OF_ENVELOPES = (b'"__deleted"', b'"__op"'), (b'"op"', b'"schema"')
_MISLEADING = re.compile(rb'"(\[|\\"|%b|before":\s*["{])' % DECIMAL.encode())  # jsonb, NUMERIC, or a former id

_Slot = tuple[Any, str | int]
"""An object or a list, and a place in it."""


@dataclass(frozen=True)
class Rewritten:
    value: bytes
    lacks_vector: bool = False
    """An update has left its unchanged vector out. `value` has an empty one in its place."""
    rows: tuple[Any, Any] = (None, None)
    """Before and after an update, if the event has both."""


def may_mislead(data: bytes, *, may_be_wrapped: bool = True) -> bool:
    """Whether a message, or any of several that are joined, may parse as it is and still need `rewrite`."""
    marks = _OF_FLAT_ROWS * (b"_" in data) + _OF_ENVELOPES * may_be_wrapped  # one byte is far quicker to look for
    if any(map(data.__contains__, marks)) and _MISLEADING.search(data):
        return True
    return any(map(data.__contains__, _SIGNS_OF_PLACEHOLDERS))


def unchanged_parts(point: ParsedPoint, group_fields: Sequence[str]) -> list[str]:
    """The attributes, other than the vector, that hold the placeholder."""
    parts = ["categories", "category", "payload", *(f"group_{n}" for n in range(len(group_fields)))]
    return [part for part in parts if getattr(point, part) in _PLACEHOLDERS]


def completed(point: ParsedPoint, held: Points, group_fields: Sequence[str]) -> ParsedPoint:
    """With the values of that one point in place of the placeholders."""
    categories, payload = held.categories.of(0), held.payload_column()[0]
    values = {"categories": categories, "category": categories, "payload": payload and parsed(payload.encode())}
    if held.groups is not None:
        values |= {f"group_{n}": group_of(held.groups[0]).get(name) for n, name in enumerate(group_fields)}
    point = copy(point)
    for part in unchanged_parts(point, group_fields):
        setattr(point, part, values.get(part))
    return point


def rewrite(value: bytes, fields: Fields) -> Rewritten | DeletedRow | None:
    """None if it is no JSON object."""
    document = parsed(value[FRAME_BYTES:] if is_framed(value) else value)
    return _Message(document).rewritten(fields) if isinstance(document, dict) else None


class _Message:
    def __init__(self, document: dict[str, Any]) -> None:
        self._layers, self._schema, self._event = [document], None, {}
        """From the outermost envelope to the row."""
        if envelopes.is_connect(document) and isinstance(document["payload"], dict):
            self._schema = document["schema"]
            self._layers.append(document["payload"])
        if envelopes.is_change_event(event := self._layers[-1]):
            self._event = event
            for side in ("before", "after"):
                if isinstance(event.get(side), str):  # MongoDB's documents come as text
                    event[side] = parsed(event[side].encode())
            self._layers += [event["after"]] if isinstance(event.get("after"), dict) else []
        self._is_flattened = DELETED in self._layers[-1] or "__op" in self._layers[-1]
        self._is_wrapped = len(self._layers) > 1 or self._is_flattened
        self._before = before if isinstance(before := self._event.get("before"), dict) else {}

    def rewritten(self, fields: Fields) -> Rewritten | DeletedRow:
        row = self._layers[-1]
        for layers in (self._layers, [self._before]):
            for holder, place in _slots(layers, *fields.id_fields or ["id"]):
                holder[place] = self._id(holder[place], place)
        if row.pop(DELETED, None) in (True, "true"):
            return DeletedRow(row)
        if fields.is_spread:
            slots = list(_slots(self._layers, *fields.vector_fields))
        else:
            slots = list(_slots(self._layers, fields.vector or "vector", "vector"))[:1]
        # A plain point may have fields that look like an envelope's. Its own fields are then no columns.
        is_row = self._is_wrapped and not any(holder is layer for holder, _ in slots for layer in self._layers[:-1])
        for holder, place in slots:
            if is_row and holder[place] is None and self._is_set_to_null(place, is_coordinate=fields.is_spread):
                return DeletedRow(self._before or row)
        if is_row:
            self._rewrite_names(fields)
        for holder, place in _slots(self._layers, *filter(None, [fields.score, fields.weight])):
            holder[place] = self._number(holder[place], place)
        lacks_vector = any(holder[place] in _PLACEHOLDERS for holder, place in slots) and not fields.is_spread
        read = self._number if fields.is_spread else self._vector
        for holder, place in slots:
            holder[place] = [] if lacks_vector else read(holder[place], place)
        has_both_rows = is_row and self._before and self._event.get("op") == "u"
        return Rewritten(to_json(self._layers[0]), lacks_vector, (self._before, row) if has_both_rows else (None, None))

    def _id(self, given: Any, name: str | int) -> Any:
        """Base64 stays as it is, since `KeyReader` must find it again in the key."""
        if given in _PLACEHOLDERS:
            raise UnusableError(f'PostgreSQL has left out the id, "{name}". Give the table REPLICA IDENTITY FULL.')
        if isinstance(given, dict):
            return as_name(mongo_id(given), {})
        return as_name(given, {}) if self._is_wrapped or self._event else given

    def _rewrite_names(self, fields: Fields) -> None:
        inside_out = self._layers[::-1]  # a column may share its name with a field of an envelope, such as source
        for holder, place in _slots(inside_out, *filter(None, [fields.category]), "categories", "category"):
            given = holder[place]
            holder[place] = (
                [self._name(one, place) for one in given] if isinstance(given, list) else self._name(given, place)
            )
        for holder, place in _slots(inside_out, *fields.group_fields):
            if not isinstance(holder[place], float) and not isinstance(name := self._name(holder[place], place), list):
                holder[place] = name

    def _name(self, given: Any, column: str | int) -> Any:
        """What a NUMERIC or a jsonb stands for. Without a schema, any text that is a JSON list or string is jsonb."""
        kind = type_of(self._schema, column)
        if isinstance(given, str) and given.startswith(("[", '"')) and (not kind or kind.get("name") == _JSON):
            return given if (content := parsed(given.encode())) is None else content
        return as_name(given, kind)

    def _is_set_to_null(self, name: str | int, *, is_coordinate: bool) -> bool:
        """Whether an update did that to this null column. Raises if it may only have left the column out."""
        operation = self._layers[-1].get("__op", "u") if self._is_flattened else self._event.get("op")
        if is_coordinate:  # too small to be left out
            return bool(operation == "u")
        if operation == "u" and self._before.get(name) is not None:  # the event has the whole old row
            return True
        if operation in ("u", "c"):  # an update of the primary key comes as a delete and an insert
            raise UnusableError(
                f'the row has no vector. Unless "{name}" is null, PostgreSQL has left it out of an update that did not '
                "change it: give the table REPLICA IDENTITY FULL."
            )
        return False

    def _vector(self, given: Any, name: str | int) -> Any:
        if isinstance(given, str) and given.startswith("_"):
            raise UnusableError(f'"{name}": {NOT_BASE64}.')
        if isinstance(given, str) and given.startswith(("[", "{")) and (given := parsed(given.encode())) is None:
            raise UnusableError(f'"{name}" is text that starts like JSON, but is none.')
        if isinstance(given, list) and given and isinstance(given[0], str | dict):
            return [self._number(item, name) for item in given]
        if isinstance(given, dict) and given.keys() == {"dimensions", "vector"}:
            return _sparse(given["vector"], name)
        return given

    def _number(self, given: Any, name: str | int) -> Any:
        """A NUMERIC column, in any of Debezium's modes. Whatever is none stays as it is."""
        if (number := as_decimal(given, type_of(self._schema, name))) is not None:
            return float(number)
        if not (isinstance(given, str) and self._is_wrapped):
            return given
        # Without a schema, digits alone may as well be base64.
        if _NUMBER.fullmatch(given) and (self._schema or not given.isdecimal() or len(given) % 4):
            return float(given)
        raise UnusableError(
            f'"{name}" is text, not a number. If its column is NUMERIC, set decimal.handling.mode=double in Debezium.'
        )


def _slots(layers: Sequence[Any], *names: str) -> Iterator[_Slot]:
    """Where the fields of these names are, each in the first layer that has it."""
    for name in names:
        found = (_slot(layer, [name]) or _slot(layer, steps(name)) for layer in layers)
        if slot := next(filter(None, found), None):
            yield slot


def _slot(layer: Any, path: list[str | int]) -> _Slot | None:
    """Where the path ends, or meets a null."""
    for step in path:
        if not (step in layer if isinstance(layer, dict) else isinstance(layer, list) and step in range(len(layer))):
            return None
        holder, layer = layer, layer[step]
        if layer is None:
            break
    return holder, step


def _sparse(entries: Any, name: str | int) -> dict[str, list[Any]]:
    """pgvector's sparsevec, which counts from 1. Each converter has its own way to write a map with numbers as keys."""
    try:
        if isinstance(entries, dict):
            pairs = [(int(index), value) for index, value in entries.items()]
        else:
            pairs = [(one["key"], one["value"]) if isinstance(one, dict) else one for one in entries]
        return {"indices": [index - 1 for index, _ in pairs], "values": [value for _, value in pairs]}
    except (TypeError, ValueError, KeyError):
        raise UnusableError(f'"{name}" looks like a sparsevec, but has no map from indices to numbers.') from None
