"""The schemas of a registry that are at hand. `kafka/registry.py` fetches them, so that decoding needs no I/O."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from farflung.messages.points.codec import UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES


class Schema(Protocol):
    def read(self, framed: bytes) -> Any:
        """A key or a value, in the types of JSON. Raises UnusableError if it does not fit."""

    def read_flat(self, framed: bytes) -> tuple[dict[str, Any], bytes] | None:
        """Quicker: its other fields, and its vector as float64. None wherever that needs `read`."""


@dataclass
class Schemas:
    by_id: dict[int, Schema | str | None] = field(default_factory=dict)
    """None for a JSON Schema, whose messages say all by themselves. Text is the reason why an id is of no use."""

    def of(self, data: bytes | None) -> Schema | None:
        """That of a key or a value, if it needs one."""
        if not (number := schema_id(data)):
            return None
        if isinstance(found := self.by_id[number], str):
            raise UnusableError(found)
        return found


def schema_id(data: bytes | None) -> int:
    """0, which no registry gives out, if there is no frame. The body may be empty."""
    return int.from_bytes(data[1:FRAME_BYTES]) if data and data[0] == 0 and len(data) >= FRAME_BYTES else 0
