"""Checkpoints as messages on the compacted state topic.

A snapshot is a run of chunks and then a manifest. Compaction keeps each key's last value, so a key names the
generation, partition, offset and content: no writer, however stale, can overwrite another's snapshot with other bytes.
"""

import hashlib
import re
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from farflung.core.errors import FormatError, NewerFormatError
from farflung.state.checkpoint import Header, Rank, StoredCheckpoint

CHUNK_BYTES = 2**19  # half of a broker's default limit on a message
_MANIFEST = "manifest"
_KEY = re.compile(rb"(\d{1,19})/(\d{1,9})/(\d{1,19})/([0-9a-f]{16})/(\d{1,9}|manifest)")


class _Name(NamedTuple):
    generation: int
    partition: int
    offset: int
    digest: str

    @property
    def rank(self) -> Rank:
        return self.generation, self.offset

    def key(self, part: int | str) -> bytes:
        return "/".join(map(str, [*self, part])).encode()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def as_messages(header: Header, data: bytes) -> tuple[list[tuple[bytes, bytes]], tuple[bytes, bytes]]:
    """A checkpoint's chunks and its manifest, as keys and values. The manifest holds the number of chunks."""
    name = _Name(header.generation, header.partition, header.offset, _digest(data))
    starts = range(0, len(data), CHUNK_BYTES)
    chunks = [(name.key(number), data[start : start + CHUNK_BYTES]) for number, start in enumerate(starts)]
    return chunks, (name.key(_MANIFEST), str(len(chunks)).encode())


@dataclass
class _Known:
    """What is known of one partition's snapshots."""

    keys: dict[bytes, Rank] = field(default_factory=dict)
    chunks: dict[_Name, dict[str, bytes]] = field(default_factory=dict)
    best: StoredCheckpoint | None = None


class Assembler:
    """Follows the state topic, and holds each partition's highest complete snapshot. Threads may share one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._partitions: defaultdict[int, _Known] = defaultdict(_Known)

    def take(self, key: bytes | None, value: bytes | None) -> StoredCheckpoint | None:
        """Take the topic's next message. Returns the snapshot that it completes, if that is its partition's best."""
        if not (parsed := _KEY.fullmatch(key or b"")):
            return None
        name, part = _Name(int(parsed[1]), int(parsed[2]), int(parsed[3]), parsed[4].decode()), parsed[5].decode()
        with self._lock:
            known = self._partitions[name.partition]
            if value is None:
                known.keys.pop(parsed[0], None)
                known.chunks.pop(name, None)
                return None
            known.keys[parsed[0]] = name.rank
            if known.best and name.rank <= known.best.header.rank:
                return None
            if part != _MANIFEST:
                known.chunks.setdefault(name, {})[part] = value
            elif stored := _assemble(name, known.chunks.pop(name, {}), value):
                known.best = stored
                known.chunks = {other: parts for other, parts in known.chunks.items() if other.rank > name.rank}
                return stored
        return None

    def find(self, partition: int) -> tuple[list[StoredCheckpoint], list[str]]:
        """The partition's best snapshot, if any; and if there is none, what is wrong with those that were written."""
        with self._lock:
            known = self._partitions[partition]
            if known.best:
                return [known.best], []
            was_whole = any(key.endswith(_MANIFEST.encode()) for key in known.keys)
            return [], ["The state topic has a manifest whose chunks are missing or damaged."] if was_whole else []

    def outranked(self, header: Header) -> list[bytes]:
        """The keys that may be tombstoned once this checkpoint's manifest is on the topic."""
        with self._lock:
            return [key for key, rank in self._partitions[header.partition].keys.items() if rank < header.rank]


def _assemble(name: _Name, chunks: dict[str, bytes], manifest: bytes) -> StoredCheckpoint | None:
    data = b"".join(chunks.get(str(number), b"") for number in range(len(chunks)))
    if manifest != str(len(chunks)).encode() or _digest(data) != name.digest:
        return None
    try:
        stored = StoredCheckpoint.parse(data, "the state topic")
    except NewerFormatError as error:
        raise NewerFormatError(f"The state topic, partition {name.partition}: {error}") from error
    except FormatError:
        return None
    return stored if (stored.header.partition, stored.header.rank) == (name.partition, name.rank) else None
