"""NUMERIC columns, which Connect writes as the base64 of an integer, with the scale beside it or in the schema."""

from base64 import b64decode
from decimal import Decimal
from typing import Any

DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MAX_BYTES, _MAX_SCALE = 128, 1000  # beyond what a float64 can tell apart, and quick to compute with


def type_of(schema: Any, name: str | int) -> dict[str, Any]:
    """That of the field of this name, or of its items, wherever it is in a schema of Connect. Empty if unknown."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    for field in fields if isinstance(fields, list) else ():
        is_it = isinstance(field, dict) and field.get("field") == name
        if isinstance(kind := field.get("items", field) if is_it else type_of(field, name), dict) and kind:
            return kind
    return {}


def as_decimal(given: Any, kind: dict[str, Any]) -> Decimal | None:
    """None unless the value or its type says that it is one. NaN, which no point may have, if it is damaged."""
    if isinstance(given, dict) and given.keys() >= {"scale", "value"}:
        unscaled, scale = given["value"], given["scale"]
    elif isinstance(given, str) and kind.get("name") == DECIMAL and isinstance(kind.get("parameters"), dict):
        unscaled, scale = given, kind["parameters"].get("scale")
    else:
        return None
    try:
        data, places = b64decode(unscaled, validate=True), int(scale)
    except (TypeError, ValueError, OverflowError):
        return Decimal("NaN")
    is_too_large = len(data) > _MAX_BYTES or abs(places) > _MAX_SCALE
    return Decimal("NaN" if is_too_large else f"{int.from_bytes(data, signed=True)}e{-places}")


def as_name(given: Any, kind: dict[str, Any]) -> Any:
    """A NUMERIC as an id or a category: a whole number, or else its digits as text. Other values stay as they are."""
    number = Decimal(repr(given)) if isinstance(given, float) else as_decimal(given, kind)
    if number is None or not number.is_finite():
        return given
    return int(number) if number == number.to_integral_value() else f"{number:f}"
