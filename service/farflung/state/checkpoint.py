"""A partition's summary together with the offset that it reaches. Saving them as one is what makes it exactly once."""

from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from farflung.core.coreset.base import Coreset
from farflung.core.errors import FormatError
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding
from farflung.core.storage.envelope import Envelope

# Its version also rises with the summary's. So an older release stops, and does not take the body for damaged.
_ENVELOPE = Envelope(b"FFCHECKP", version=3, what="checkpoint")

Rank = tuple[int, int]


class Header(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    topic: str
    topic_id: str
    partition: int = Field(ge=0)
    generation: int = Field(ge=0)
    """Within a generation, the summary is a function of the offset. A rebuild or a skipped gap starts a new one."""
    offset: int = Field(ge=0)
    """The next one to read."""
    skipped: int = Field(ge=0)
    """How many offsets were lost to retention and passed over."""
    settings: dict[str, JsonValue]
    """All that decides how messages become a summary."""
    withdrawn: tuple[str, ...] = ()
    """The ids of the points of a backfill that this partition's messages have deleted or replaced."""
    keys: dict[str, str] | None = None
    """By id, the names of the keys of held points, where those are not their ids. None if no keys were recorded."""
    last_message: tuple[int, int] | None = None
    """The offset and the leader epoch of the last message read, by which a log that has lost it is told."""
    caught_up_at: float | None = None
    """In seconds since 1970. No unread tombstone that concerns the summary can have been compacted before then."""

    @property
    def rank(self) -> Rank:
        """Of two checkpoints of a partition, the higher is the one to use."""
        return self.generation, self.offset


@dataclass(frozen=True)
class Checkpoint:
    header: Header
    summary: Coreset

    def with_header(self, **fields: object) -> "Checkpoint":
        return Checkpoint(self.header.model_copy(update=fields), self.summary)

    def to_bytes(self) -> bytes:
        return _ENVELOPE.seal(self.header.model_dump_json().encode(), encoding.to_bytes(self.summary))


@dataclass(frozen=True)
class StoredCheckpoint:
    """A checkpoint whose checksum holds, with its summary not yet decoded."""

    header: Header
    body: memoryview
    source: str

    @classmethod
    def parse(cls, data: bytes, source: str) -> "StoredCheckpoint":
        header, body = _ENVELOPE.open(data)
        try:
            return cls(Header.model_validate_json(header), body, source)
        except ValidationError as error:
            raise FormatError("The checkpoint's checksum holds, but its header makes no sense.") from error

    def decode(self, matroid: Matroid) -> Checkpoint:
        """`matroid` is used only if the summary was built with an oracle."""
        read = encoding.window_from_bytes if self.header.settings.get("window") else encoding.from_bytes
        return Checkpoint(self.header, read(self.body, matroid=matroid))
