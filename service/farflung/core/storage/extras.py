"""What the library remembers beside a coreset. Without any, its bytes are those of the coreset alone."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

from farflung.core.engine.query import DEFAULT_OBJECTIVE
from farflung.core.errors import FormatError
from farflung.core.storage.envelope import Envelope

_ENVELOPE = Envelope(b"FFEXTRAS", 2, "summary")


@dataclass(frozen=True)
class Extras:
    objective: str = DEFAULT_OBJECTIVE
    columns: tuple[str, ...] = ()
    """The names of the vectors' numbers, if a frame gave them."""
    next_id: int = 0
    """Above every whole number that was an id."""
    scales: tuple[dict[str, Any], ...] = ()
    """Under gower, the fields of each column's `Scale`."""

    def around(self, coreset: bytes) -> bytes:
        return coreset if self == Extras() else _ENVELOPE.seal(json.dumps(asdict(self)).encode(), coreset)

    @classmethod
    def split(cls, data: bytes) -> tuple[Self, bytes]:
        if not isinstance(data, bytes | bytearray | memoryview) or data[: len(_ENVELOPE.magic)] != _ENVELOPE.magic:
            return cls(), data
        header, coreset = _ENVELOPE.open(data)
        try:
            stored = json.loads(header)
            columns, scales = tuple(map(str, stored["columns"])), tuple(map(dict, stored.get("scales", ())))
            return cls(str(stored["objective"]), columns, int(stored["next_id"]), scales), bytes(coreset)
        except (ValueError, TypeError, LookupError) as error:
            raise FormatError(f"The summary's header is damaged ({error!r}).") from error
