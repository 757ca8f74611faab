"""A partition's summary together with the offset that it reaches. Saving them as one is what makes it exactly once."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from farflung.core.coreset.base import Coreset
from farflung.core.errors import FormatError
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.pieces import Encode, Joiner, Splitter, digests_in, table_from_bytes, table_to_bytes
from farflung.state.mentions import NEVER, Ledger, Mentions

# Its version also rises with the summary's. So an older release stops, and does not take the body for damaged.
_ENVELOPE = Envelope(b"FFCHECKP", version=6, what="checkpoint")

Rank = tuple[int, int, int, int]
EDITION = "[0-9a-f]{8}"
"""The checkpoints of one set of settings are an *edition*. A service's first has no name; later ones have this."""


class Stretch(NamedTuple):
    """The messages from an offset up to the next stretch, and the range of their times in seconds since 1970."""

    offset: int
    earliest: float
    latest: float


class Header(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    topic: str
    topic_id: str
    partition: int = Field(ge=0)
    generation: int = Field(ge=0)
    """A summary that does not follow from the one before, as after a skipped gap, starts a new one."""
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

    heals: int = Field(0, ge=0)
    """How often it was healed. A heal is no new generation, or an earlier owner's could outrank later offsets."""
    unhealed: int = Field(0, ge=0)
    """How many lost points the last heal could not make up for. Until that changes, another would be in vain."""
    rebuilt: int = Field(0, ge=0)
    """The number of the last `--rebuild` that it has been through."""
    passed: int = Field(0, ge=0)
    """The offset from which an election moved it back. There was no message in between."""

    placed: dict[str, int | None] | None = None
    """Rules of placing ids, each with the offset up to which all messages followed it, or None if all still do."""
    timeline: tuple[Stretch, ...] = ()
    audited: dict[int, int] = {}
    """By partition, an offset. No message before these outdates a point from before its own partition's."""
    audits: int = Field(0, ge=0)

    @property
    def rank(self) -> Rank:
        """Of two checkpoints of a partition, the higher is the one to use.

        Two owners may have made equally many audits. The last number then keeps all instances from waiting for one.
        """
        return self.generation, self.offset, self.heals + self.audits, sum(self.audited.values())


@dataclass(frozen=True, eq=False)
class KeyLayer:
    """Earlier entries of `Header.keys`, set aside once they were many, so that no checkpoint writes them again."""

    names: Mapping[str, str]

    @cached_property
    def ids_by_name(self) -> dict[str, list[str]]:
        ids = defaultdict(list)
        for point, name in self.names.items():
            ids[name].append(point)
        return dict(ids)


class Encoded(NamedTuple):
    header: Header
    data: bytes
    pieces: Mapping[str, Encode]
    """By digest, those that `data` names."""


@dataclass(frozen=True)
class Checkpoint:
    header: Header
    summary: Coreset
    older_keys: tuple[KeyLayer, ...] = ()
    """The oldest first. A later entry for an id hides an earlier one."""
    deletes: Ledger = field(default_factory=Ledger)
    """Of a compacted topic, where a point under another key or in another partition can outlast its tombstone."""
    lineage: object = field(default_factory=object, compare=False)
    """Shared by those that one process has made from each other."""

    @property
    def lost(self) -> int:
        return sum(summary.sketch.lost for summary in self.summary.summaries)

    @property
    def needs_healing(self) -> bool:
        return not 0 < self.header.unhealed == self.lost and self.summary.needs_healing

    def with_header(self, **fields: object) -> "Checkpoint":
        return replace(self, header=self.header.model_copy(update=fields))

    def encoded(self, splitter: Splitter | None = None) -> Encoded:
        """The body is an outline that names pieces."""
        header, splitter = self.header.model_dump_json().encode(), splitter or Splitter()
        older_keys = [splitter.piece(layer, partial(table_to_bytes, layer.names)) for layer in self.older_keys]
        deletes = [splitter.piece(layer, layer.to_bytes) for layer in self.deletes.layers]
        outline, pieces = splitter.split(self.summary)
        parts = {"outline": outline, "older_keys": older_keys, "deletes": deletes, "forgotten": self.deletes.forgotten}
        body = json.dumps(parts, separators=(",", ":"))
        return Encoded(self.header, _ENVELOPE.seal(header, body.encode()), pieces)


@dataclass(frozen=True)
class StoredCheckpoint:
    """A checkpoint whose checksum holds, with its summary not yet decoded."""

    header: Header
    body: memoryview
    source: str
    pieces: Mapping[str, bytes] = field(default_factory=dict)

    @classmethod
    def parse(cls, data: bytes, source: str) -> "StoredCheckpoint":
        header, body = _ENVELOPE.open(data)
        try:
            return cls(Header.model_validate_json(header), body, source)
        except ValidationError as error:
            raise FormatError("The checkpoint's checksum holds, but its header makes no sense.") from error

    def encoded(self) -> Encoded:
        """To store it elsewhere."""
        data = _ENVELOPE.seal(self.header.model_dump_json().encode(), self.body)
        return Encoded(self.header, data, {one: partial(self.pieces.__getitem__, one) for one in self.piece_digests})

    @property
    def piece_digests(self) -> list[str]:
        if self._outline is None:
            return []
        with encoding.as_format_error():
            return [
                *self._outline["older_keys"],
                *self._outline.get("deletes", ()),
                *digests_in(self._outline["outline"]),
            ]

    def decode(self, matroid: Matroid, joiner: Joiner | None = None) -> Checkpoint:
        """`matroid` is used only if the summary was built with an oracle."""
        if self._outline is None:
            read = encoding.window_from_bytes if self.header.settings.get("window") else encoding.from_bytes
            return Checkpoint(self.header, read(self.body, matroid=matroid))
        joiner = joiner or Joiner(None, matroid)
        with encoding.as_format_error():
            layers = tuple(joiner.part(name, partial(self._key_layer, name)) for name in self._outline["older_keys"])
            deletes = self.deletes(joiner)
            return Checkpoint(self.header, joiner.join(self._outline["outline"], self.pieces), layers, deletes)

    def deletes(self, joiner: Joiner | None = None) -> Ledger:
        outline, joiner = self._outline or {}, joiner or Joiner(None, None)
        with encoding.as_format_error():
            layers = tuple(joiner.part(name, partial(self._mentions, name)) for name in outline.get("deletes", ()))
            return Ledger(layers, int(outline.get("forgotten", NEVER)))

    @cached_property
    def _outline(self) -> Any:
        with encoding.as_format_error():
            return json.loads(bytes(self.body)) if bytes(self.body[:1]) == b"{" else None

    def _key_layer(self, digest: str) -> KeyLayer:
        return KeyLayer(table_from_bytes(self.pieces[digest]))

    def _mentions(self, digest: str) -> Mentions:
        return Mentions.from_bytes(self.pieces[digest])
