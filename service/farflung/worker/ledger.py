"""Which requests of a control partition are answered, in a form that survives in a committed offset."""

import json
from dataclasses import dataclass, field
from typing import Self


@dataclass
class Ledger:
    """Requests wait for different times, so they are answered out of order.

    The committed offset is that of the oldest still open, and its note says which later ones are open too. Whoever
    reads on from there answers no request twice.
    """

    unread: int
    open: set[int] = field(default_factory=set)

    @classmethod
    def from_commit(cls, offset: int, note: str) -> Self:
        try:
            span, *waiting = json.loads(note)
            return cls(offset + int(span), {offset + int(step) for step in waiting})
        except (ValueError, TypeError):  # no note, as after an operator's reset
            return cls(offset)

    def to_commit(self) -> tuple[int, str]:
        oldest = min(self.open, default=self.unread)
        return oldest, json.dumps(
            [offset - oldest for offset in (self.unread, *sorted(self.open))], separators=(",", ":")
        )

    def admit(self, offset: int) -> bool:
        """Note that this request has been read. False if it was answered before."""
        if offset >= self.unread:
            self.unread = offset + 1
            self.open.add(offset)
        return offset in self.open
