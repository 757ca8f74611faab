"""The codec for messages whose schemas are in a registry. Each is read into the types of JSON, and then as JSON is."""

from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic_core import to_json

from farflung.messages.points.codec import Decoding, UnusableError
from farflung.messages.points.json import JsonCodec
from farflung.messages.points.schemas import Schemas, schema_id
from farflung.messages.record import Record

_MAX_DEPTH = 200  # as for JSON; a schema that refers to itself allows any depth


@dataclass(frozen=True)
class FramedCodec:
    schemas: Schemas
    json: JsonCodec

    def recognizes(self, record: Record) -> bool:
        return self.schemas.of(record.value) is not None

    def decode(self, record: Record) -> Decoding:
        schema = self.schemas.of(record.value)
        assert schema is not None
        return self.json.decode_value(to_json(schema.read(record.value or b"")), record)

    def cut(self, values: Sequence[bytes | None]) -> tuple[list[bytes | None], list[Any]] | None:
        """As `VectorCutter.cut`, with None for all but flat, dense records. None if the first has no frame."""
        if not schema_id(next(filter(None, values), None)):
            return None
        messages: list[Any] = [None] * len(values)
        vectors = messages.copy()
        for place, value in enumerate(values):
            with suppress(ValueError, UnusableError):
                if value and (schema := self.schemas.of(value)) and (flat := schema.read_flat(value)):
                    messages[place], vectors[place] = to_json(flat[0]), flat[1]
        return messages, vectors


def json_types(value: Any, depth: int = 0) -> Any:
    """With decimals as numbers, and bytes as base64, as Connect's JsonConverter writes them."""
    if depth > _MAX_DEPTH:
        raise UnusableError(f"the message is nested over {_MAX_DEPTH} deep.")
    if isinstance(value, dict):
        return {name: json_types(one, depth + 1) for name, one in value.items()}
    if isinstance(value, list):
        return value if set(map(type, value)) == {float} else [json_types(one, depth + 1) for one in value]
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    return b64encode(value).decode() if isinstance(value, bytes) else value
