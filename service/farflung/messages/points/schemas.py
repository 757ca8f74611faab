"""The schemas of a registry that are at hand. `kafka/registry.py` fetches them, so that decoding needs no I/O."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from farflung.messages.points.codec import UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES

MAX_ID = 2**31 - 1  # a registry's ids are Java integers
_JAVA_LONG_BYTES = 8


class Schema(Protocol):
    def read(self, framed: bytes) -> Any:
        """A key or a value, in the types of JSON. Raises UnusableError if it does not fit."""

    def read_flat(self, framed: bytes) -> tuple[dict[str, Any], bytes] | None:
        """Quicker: its other fields, and its vector as float64. None wherever that needs `read`."""


@dataclass
class Schemas:
    by_id: dict[tuple[int, bool], Schema | str | None] = field(default_factory=dict)
    """By the id and by whether a key has it, since ids are unique only within one of a registry's contexts.

    None for a JSON Schema, whose messages say all by themselves. Text is the reason why an id is of no use.
    """
    of_other_topics: set[int] = field(default_factory=set)
    """Ids that keys seemed to have, although the topic has registered no schema for its keys."""

    def of(self, data: bytes | None, *, is_key: bool = False) -> Schema | None:
        """That of a key or a value, if it needs one."""
        if not (number := schema_id(data)):
            return None
        if number > MAX_ID:
            raise UnusableError(f"no registry has the message's schema, {number}. Check who wrote it.")
        if isinstance(found := self.by_id[number, is_key], str):
            raise UnusableError(found)
        return found

    def is_java_long(self, key: bytes) -> bool:
        """A long of 2^24 or more starts like a frame, and its last three bytes may even fit the schema."""
        if len(key) != _JAVA_LONG_BYTES:
            return False
        return (number := schema_id(key)) in self.of_other_topics or isinstance(self.by_id.get((number, True)), str)


def schema_id(data: bytes | None) -> int:
    """0, which no registry gives out, if there is no frame. The body may be empty."""
    return int.from_bytes(data[1:FRAME_BYTES]) if data and data[0] == 0 and len(data) >= FRAME_BYTES else 0
