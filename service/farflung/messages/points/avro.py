"""Avro, read by the schema that it was written with. Fields are found by name, so schemas may evolve freely."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from graphlib import CycleError, TopologicalSorter
from io import BytesIO
from typing import Any

import numpy as np
from fastavro import _read_py, parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from farflung.messages.points.codec import UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES
from farflung.messages.points.framed import json_types
from farflung.messages.points.schemas import schema_id

_NUMBERS: dict[str, np.dtype[Any]] = {"float": np.dtype("<f4"), "double": np.dtype("<f8")}
_UNCHANGED_BY_JSON_TYPES = frozenset([int, float, str, bool, type(None)])
_LENIENT = "-or-plain"  # ends our names of logical types, so that other users of fastavro keep its own readers


def _or_plain(convert: Callable[..., Any], value: Any, *schemas: Any) -> Any:
    """Avro allows values that Python's types do not, such as a date before the year 1."""
    try:
        return convert(value, *schemas)
    except (ArithmeticError, ValueError, TypeError, KeyError):
        return value


LOGICAL_READERS.update({name + _LENIENT: partial(_or_plain, convert) for name, convert in LOGICAL_READERS.items()})


class AvroSchema:
    def __init__(self, text: str, references: Iterable[str], vector: str, dim: int) -> None:
        """`references` are the schemas that it uses, each after those that it uses itself."""
        named: dict[str, Any] = {}
        for reference in references:
            parse_schema(json.loads(reference, object_hook=_lenient), named)
        schema = json.loads(text, object_hook=_lenient)
        self._vector, self._dim, self._numbers = vector, dim, _NUMBERS["double"]
        self._flat = parse_schema(flat, dict(named)) if (flat := self._with_vector_as_bytes(schema)) else None
        self._schema = parse_schema(schema, named)
        # Nested deeply enough, a message would overflow the stack of the compiled reader, and so end the process.
        self._reader: Any = _read_py.schemaless_reader if _is_recursive(named) else schemaless_reader

    def read(self, framed: bytes) -> Any:
        return json_types(self._read(framed, self._schema))

    def read_flat(self, framed: bytes) -> tuple[dict[str, Any], bytes] | None:
        if self._flat is None:
            return None
        row = self._read(framed, self._flat)
        block, row[self._vector] = row[self._vector], 0
        if not (isinstance(block, dict) and block["count"] == self._dim and block["next"] == 0):
            return None
        if not _UNCHANGED_BY_JSON_TYPES.issuperset(map(type, row.values())):
            row = json_types(row)
        row[self._vector] = []
        return row, np.frombuffer(block["numbers"], self._numbers).astype(np.float64, copy=False).tobytes()

    def _with_vector_as_bytes(self, schema: Any) -> dict[str, Any] | None:
        """The same record, with its array read whole and not as an object for each number.

        That holds if the array is one block of `dim` numbers, as serializers write it. `read_flat` checks that.
        """
        fields = schema.get("fields", []) if isinstance(schema, dict) else []
        field = next((one for one in fields if one["name"] == self._vector), None)
        branches = [] if field is None else field["type"] if isinstance(field["type"], list) else [field["type"]]
        arrays = [one for one in branches if one != "null"]
        items = arrays[0].get("items") if len(arrays) == 1 and isinstance(arrays[0], dict) else None
        items = items.get("type") if isinstance(items, dict) else items
        if field is None or not isinstance(items, str) or items not in _NUMBERS or arrays[0]["type"] != "array":
            return None
        self._numbers = _NUMBERS[items]
        numbers = {"type": "fixed", "name": "farflung.Numbers", "size": self._dim * self._numbers.itemsize}
        parts = {"count": "long", "numbers": numbers, "next": "long"}
        block = {
            "type": "record",
            "name": "farflung.Block",
            "fields": [{"name": name, "type": kind} for name, kind in parts.items()],
        }
        kind = [one if one == "null" else block for one in branches] if isinstance(field["type"], list) else block
        return {**schema, "fields": [{"name": self._vector, "type": kind} if one is field else one for one in fields]}

    def _read(self, framed: bytes, schema: Any) -> Any:
        stream = BytesIO(framed)
        stream.seek(FRAME_BYTES)
        try:
            value = self._reader(stream, schema)
            if stream.tell() != len(framed):
                raise ValueError("bytes are left over")
        except Exception as error:  # fastavro raises whatever the bytes lead to
            cause = str(error)[:100] or type(error).__name__
            raise UnusableError(f"the message does not fit its Avro schema, {schema_id(framed)} ({cause}).") from None
        return value


def _lenient(part: dict[str, Any]) -> dict[str, Any]:
    """A part of a schema. Reading needs no defaults, and a registry accepts some that fastavro would refuse."""
    part.pop("default", None)
    if "logicalType" in part:
        part["logicalType"] = f"{part['logicalType']}{_LENIENT}"
    return part


def _is_recursive(named: dict[str, Any]) -> bool:
    """Whether any of these parsed types can hold itself."""
    try:
        TopologicalSorter({name: _names_in(kind.get("fields", [])) for name, kind in named.items()}).prepare()
    except CycleError:
        return True
    return False


def _names_in(kind: Any) -> set[str]:
    """Of the types that a type, a field or a list of them holds directly."""
    if isinstance(kind, list):
        return set().union(*map(_names_in, kind))
    if not isinstance(kind, dict):
        return {kind}
    if kind["type"] in ("record", "error"):
        return {kind["name"]}
    return _names_in([kind[part] for part in ("type", "items", "values") if part in kind])
