"""The codec for JSON: one point a message, perhaps in envelopes, or a tombstone."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import field, make_dataclass
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, AliasChoices, AliasPath, ConfigDict, Field, TypeAdapter, ValidationError

from farflung.core.data.points import Id
from farflung.messages.fields import Fields, steps
from farflung.messages.models import BitVector, GroupValue, Name, Names, Numbers, SparseVector, explain
from farflung.messages.points import connect, envelopes
from farflung.messages.points.codec import (
    Decoding,
    ParsedPoint,
    Renamed,
    Tombstone,
    Truncate,
    UnusableError,
    WithoutVector,
)
from farflung.messages.points.envelopes import DeletedRow
from farflung.messages.points.foreign import foreign_format
from farflung.messages.points.keys import KeyReader, composite_id, digest
from farflung.messages.record import Record
from farflung.messages.scales import Scale, encoded

NOT_BASE64_STARTS = "[{_"
"""Text that starts so is JSON, or Debezium's placeholder. It fails to parse, and then `connect` rewrites it."""

_BASE64 = Annotated[str, Field(pattern=f"^([^{re.escape(NOT_BASE64_STARTS)}]|$)")]
_VECTOR = Annotated[Numbers | _BASE64 | SparseVector | BitVector, Field(union_mode="left_to_right")]
_OBJECT_FORMS = {SparseVector.__name__, BitVector.__name__}
_NUMBER_OR_ELSE = Annotated[float | Any, Field(union_mode="left_to_right")]


class JsonCodec:
    def __init__(self, fields: Fields, keys: KeyReader) -> None:
        self._fields, self._keys = fields, keys
        self._steps = {step for name in fields.names for step in steps(name)}
        self._reads_into_envelopes = steps(fields.vector or "")[0] in envelopes.STEPS_INTO_ENVELOPES
        self._published = _parser_for(fields.model_copy(update={"vector": None, "ranges": None}))
        self.plain = _parser_for(fields)
        """Parses a point without an envelope. For anything else it raises a ValueError, and `decode` must decide."""

    def only_plain(self, messages: Sequence[bytes | None]) -> Sequence[bytes | None]:
        """With None in place of those that `plain` might accept and misread."""
        may_mislead = partial(connect.may_mislead, may_be_wrapped=self._reads_into_envelopes)
        if not may_mislead(b"".join(filter(None, messages))):
            return messages
        return [None if message and may_mislead(message) else message for message in messages]

    def recognizes(self, record: Record) -> bool:
        return True  # it is tried last, and explains what is wrong with any other message

    def decode(self, record: Record) -> Decoding:
        return self._tombstone(None, record.key) if record.value is None else self.decode_value(record.value, record)

    def decode_value(self, value: bytes, record: Record) -> Decoding:
        """With this in place of the record's own value."""
        if not connect.may_mislead(value):
            with suppress(UnusableError):
                return self._opened(value, record)
        rewritten = connect.rewrite(value, self._fields) or connect.Rewritten(value)
        if isinstance(rewritten, DeletedRow):
            return self._tombstone(rewritten.row, record.key)
        former, now = (self._id_of(row, record.key) for row in rewritten.rows)
        if former is None or str(former) == str(now):
            return self._update(rewritten, record)
        try:
            return Renamed(former, self._update(rewritten, record))
        except UnusableError as error:
            return Renamed(former, error)

    def _id_of(self, row: Any, key: bytes | None) -> Id | None:
        found = self._keys.id_in(row)
        return self._keys.id_for(found, key) if row and key else found

    def _update(self, rewritten: connect.Rewritten, record: Record) -> Decoding:
        if isinstance(point := self._opened(rewritten.value, record), Tombstone | Truncate):
            return point
        lacks_others = point.vector != [] and connect.unchanged_parts(point, self._fields.group_fields)
        return WithoutVector(point) if rewritten.lacks_vector or lacks_others else point

    def _opened(self, value: bytes, record: Record) -> ParsedPoint | Tombstone | Truncate:
        layers = envelopes.MAX_LAYERS
        while True:
            try:
                return self._unwrapped(value)
            except ValidationError as error:
                # A point may have fields called payload or op. So only what has no vector can be an envelope.
                is_json = error.errors()[0]["type"] != "json_invalid"
                may_be_wrapped = layers and (_lacks_vector(error) or not is_json)
                if (inner := envelopes.unwrap(value) if may_be_wrapped else None) is None:
                    named = None if is_json else foreign_format(record)
                    raise UnusableError(named or explain(error, self._steps)) from None
            if not isinstance(inner, bytes):
                return self._tombstone(inner.row, record.key) if isinstance(inner, DeletedRow) else inner
            value, layers = inner, layers - 1

    def _tombstone(self, row: Any, key: bytes | None) -> Tombstone:
        found = self._keys.id_in(row)
        if key:
            try:
                return Tombstone(self._keys.id_for(found, key))
            except UnusableError:  # too long for an id, but points that have ids of their own may have come under it
                return Tombstone(digest(key))
        if found is None:
            raise UnusableError("the message has no value and no key. To delete a point, send its id as the key.")
        return Tombstone(found)

    def _unwrapped(self, value: bytes) -> ParsedPoint:
        try:
            return self.plain(value)
        except ValidationError as error:
            if self._fields.is_spread and _lacks_vector(error):
                try:
                    return self._published(value)
                except ValidationError as other:
                    raise error if _lacks_vector(other) else other from None
            raise


def parse_each(
    parse: Callable[[Any], ParsedPoint], values: Sequence[bytes | None]
) -> tuple[list[ParsedPoint], list[int]]:
    """Those that parse, and the places of those that do not."""
    parsed: list[ParsedPoint] = []
    others: list[int] = []
    unread = iter(values)
    while True:
        try:
            parsed.extend(map(parse, unread))  # after an error, `parsed` keeps what came before it
            return parsed, others
        except (ValueError, TypeError):
            others.append(len(parsed) + len(others))


def _composite(names: list[str], id_parts: Callable[[Any], Sequence[Id | None]], point: Any) -> Id | None:
    """A message that lacks some part has the id that it would have without --id, as one from `publish` does."""
    whole: Id | None = point.whole_id
    return composite_id(names, id_parts(point)) or whole


def _lacks_vector(error: ValidationError) -> bool:
    """The vector is the only field that is required."""
    return any(found["type"] == "missing" and _OBJECT_FORMS.isdisjoint(found["loc"]) for found in error.errors())


def _labels(columns: list[str], parts: Callable[[Any], Sequence[Any]], point: Any) -> list[str]:
    """Those of its fields, and those that `publish` has put among its categories. A field that is missing has none."""
    published, *values = parts(point)
    labels = [str(one) for one in (published if isinstance(published, list) else [published]) if one]
    labels = [one for one in labels if one.partition("=")[0] in columns]
    return labels + [f"{column}={one}" for column, own in zip(columns, values, strict=True) for one in own or ()]


def _as_values(given: Any) -> list[Any]:
    return [one for one in (given if isinstance(given, list) else [given]) if one is not None] or [""]


_LABELS = Annotated[Names | bool | None, AfterValidator(_as_values)]


def _cell_of(scale: Scale) -> Any:
    """A fraction is refused as a category, since it shows that a range was forgotten."""
    kind = float if scale.kind == "number" else str if scale.kind == "date" else str | int | bool
    return Annotated[kind | None, AfterValidator(scale.value_of)]


def _parser_for(fields: Fields) -> Callable[[bytes], ParsedPoint]:
    """It reads each part from the field that the user named, or else from the one that `publish` writes."""

    def read_from(name: str | None, *usual: str | AliasPath) -> Any:
        named: list[Any] = [name, AliasPath(str(steps(name)[0]), *steps(name)[1:])] if name else []
        return Field(validation_alias=AliasChoices(*named, *usual))

    required: dict[str, Any] = {}
    cells: dict[str, Any] = {}
    computed: dict[str, Any] = {}
    if fields.ranges:
        scales = fields.scales()
        cells = {f"cell_{n}": Annotated[_cell_of(one), read_from(one.name)] for n, one in enumerate(scales)}
        required = {
            "any_cell": Annotated[
                Any, read_from(None, *(AliasPath(str(steps(one.name)[0]), *steps(one.name)[1:]) for one in scales))
            ]
        }  # or it is an envelope
        values = attrgetter(*cells)
        computed["vector"] = property(
            lambda parts: encoded(scales, np.array(values(parts), float, ndmin=2))[0].tolist()
        )
    elif fields.is_spread:
        required = {f"coordinate_{n}": Annotated[float, read_from(name)] for n, name in enumerate(fields.vector_fields)}
        coordinates = attrgetter(*required)
        computed["vector"] = property(lambda parts: list(coordinates(parts)))
    else:
        required = {"vector": Annotated[_VECTOR, read_from(fields.vector, "vector")]}
    optional: dict[str, Any] = cells | {
        "id": Annotated[Name | None, read_from(fields.id, "id")],
        "categories": Annotated[Names | None, read_from(fields.category, "categories")],
        "score": Annotated[float | None if fields.score else _NUMBER_OR_ELSE, read_from(fields.score, "score")],
        "payload": Any,
        "deleted": Annotated[Literal[False, "false"] | None, read_from(None, connect.DELETED)],
    }
    if len(names := fields.id_fields) > 1:
        id_parts = {f"id_{n}": Annotated[Name | None, read_from(name)] for n, name in enumerate(names)}
        optional |= id_parts | {"whole_id": optional.pop("id")}
        computed["id"] = property(partial(_composite, names, attrgetter(*id_parts)))
    for n, name in enumerate(fields.group_fields):  # `publish` puts a file's other columns into the payload
        elsewhere = [AliasPath(holder, name) for holder in ("groups", "payload")]
        optional[f"group_{n}"] = Annotated[GroupValue | None, read_from(name, *elsewhere)]
    if names := fields.quota_fields:
        columns = {
            f"quota_{n}": Annotated[_LABELS, read_from(name, AliasPath("payload", name))]
            for n, name in enumerate(names)
        }
        optional |= columns | {"labels": optional.pop("categories")}
        computed["categories"] = property(partial(_labels, names, attrgetter("labels", *columns)))
    if fields.weight:
        optional["weight"] = Annotated[
            float | None, read_from(fields.weight, "weight", AliasPath("payload", fields.weight))
        ]
    else:
        computed["weight"] = None
    if fields.category or fields.quota:
        computed["category"] = None
    else:
        optional["category"] = Names | None
    parts = make_dataclass(  # pydantic builds one faster than a model
        "Point",
        [*required.items(), *((name, kind, field(default=None)) for name, kind in optional.items())],
        namespace=computed | {"__pydantic_config__": ConfigDict(strict=True)},
    )
    return TypeAdapter(parts).validator.validate_json
