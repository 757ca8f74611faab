"""What other software wraps around a point: Schema Registry's frame, Connect's envelope, Debezium's change event."""

from dataclasses import dataclass
from typing import Any

from pydantic_core import from_json, to_json

from farflung.messages.points.codec import Truncate

FRAME_BYTES = 5  # a zero, and the schema's id
MAX_LAYERS = 3  # one of each kind
STEPS_INTO_ENVELOPES = ("payload", "after")


@dataclass(frozen=True)
class DeletedRow:
    """The envelope says that a row was deleted."""

    row: Any = None
    """What it tells of that row, if anything."""


def is_framed(value: bytes) -> bool:
    return len(value) > FRAME_BYTES and value[0] == 0


def unwrap(value: bytes) -> bytes | DeletedRow | Truncate | None:
    """What the outermost layer holds; None if there is no layer."""
    if is_framed(value):
        return value[FRAME_BYTES:]
    document = parsed(value)
    if is_connect(document):
        return DeletedRow() if document["payload"] is None else to_json(document["payload"])
    if not is_change_event(document):
        return None
    if document["op"] == "d":
        return DeletedRow(document.get("before"))
    if document["op"] == "t":
        return Truncate()
    if document["op"] not in ("c", "u", "r"):
        return None
    after = document.get("after")
    return after.encode() if isinstance(after, str) else to_json(after)  # MongoDB's documents come as text


def key_content(key: bytes) -> Any:
    """What a key written by a JSON converter says; None for any other key."""
    body = key[FRAME_BYTES:] if is_framed(key) else key
    if not body.startswith((b"{", b'"') if is_framed(key) else b"{"):
        return None
    document = parsed(body)
    return document["payload"] if is_connect(document) else document


def is_connect(document: Any) -> bool:
    return (
        isinstance(document, dict)
        and document.keys() == {"schema", "payload"}
        and isinstance(document["schema"], dict | None)
    )


def is_change_event(document: Any) -> bool:
    return isinstance(document, dict) and "op" in document and bool(document.keys() & {"before", "after", "source"})


def parsed(value: bytes) -> Any:
    """None if it is not JSON."""
    try:
        return from_json(value)
    except ValueError:
        return None
