"""Checkpoints as messages on the compacted state topic.

A snapshot is the chunks of its new pieces, its own chunks, and then a manifest. Compaction keeps each key's last value,
so a key names the rank at which it was written and its content: no writer, however stale, can overwrite another's
snapshot with other bytes.

Nor can it remove the last whole one. A writer reuses only pieces of its own `Chain` of snapshots, and sends tombstones
only once it has read back that the chain has been the best, link by link. Whoever comes between its links may have
removed those pieces; the writer then leaves that other's snapshot alone, and starts a new chain.
"""

import re
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from farflung.core.errors import FormatError, NewerFormatError
from farflung.core.storage.pieces import digest_of
from farflung.state.checkpoint import EDITION, Encoded, Header, Rank, StoredCheckpoint

CHUNK_BYTES = 2**19  # half of a broker's default limit on a message
_MANIFEST, _OF_PIECE = "manifest", "piece-"
_KEY = re.compile(
    rb"(\d{1,19})/(\d{1,9})/(\d{1,19})(?:\.(\d{1,19}))?(?:\+(\d{1,29}))?/([0-9a-f]{16})/((?:piece-)?\d{1,9}|manifest)"
)
_OF_EDITION = re.compile(rf"(?:({EDITION}):)?(.*)".encode(), re.DOTALL)
_BESTS_REMEMBERED = 256  # a chain that has not been read back after so many links starts again

Message = tuple[bytes, bytes]


class Name(NamedTuple):
    """Of a snapshot, or of a piece that was first written for the snapshot of that rank."""

    partition: int
    rank: Rank
    digest: str

    def key(self, part: str) -> bytes:
        generation, offset, revision, audited = self.rank
        place = f"{offset}{f'.{revision}' * bool(revision)}{f'+{audited}' * bool(audited)}"
        return f"{generation}/{self.partition}/{place}/{self.digest}/{part}".encode()

    def chunks(self, data: bytes, prefix: str = "") -> list[Message]:
        starts = enumerate(range(0, len(data), CHUNK_BYTES))
        return [(self.key(f"{prefix}{number}"), data[start : start + CHUNK_BYTES]) for number, start in starts]


@dataclass(frozen=True)
class Snapshot:
    name: Name
    pieces: dict[str, Name]
    """By digest."""

    @classmethod
    def of(cls, checkpoint: Encoded, before: "Snapshot | None" = None) -> "Snapshot":
        header, reused = checkpoint.header, before.pieces if before else {}
        pieces = {one: reused.get(one) or Name(header.partition, header.rank, one) for one in checkpoint.pieces}
        return cls(Name(header.partition, header.rank, digest_of(checkpoint.data)), pieces)

    def chunks(self, checkpoint: Encoded) -> Iterator[Message]:
        for digest, name in self.pieces.items():
            if name.rank == self.name.rank:
                yield from name.chunks(checkpoint.pieces[digest](), _OF_PIECE)
        yield from self.name.chunks(checkpoint.data)

    @cached_property
    def copies(self) -> bytes:
        """Tells it from an equal snapshot of another writer, which rests on other copies of the pieces."""
        return digest_of(b"".join(name.key("") for name in self.pieces.values())).encode() if self.pieces else b""

    def manifest(self, checkpoint: Encoded) -> Message:
        """It holds the number of the checkpoint's own chunks, and then `copies`."""
        return self.name.key(_MANIFEST), (b"%d %b" % (-(-len(checkpoint.data) // CHUNK_BYTES), self.copies)).strip()


Chain = list[Snapshot]
"""One writer's snapshots of a partition, in order, each of which reuses pieces of the one before."""


@dataclass
class _Known:
    """What is known of one partition's snapshots."""

    keys: dict[bytes, Name] = field(default_factory=dict)
    chunks: dict[Name, dict[str, bytes]] = field(default_factory=dict)
    pieces: dict[str, dict[Name, dict[str, bytes]]] = field(default_factory=dict)
    """By digest, the chunks of each copy."""
    manifests: dict[Name, bytes] = field(default_factory=dict)
    """Those that rank above the best."""
    lacking: dict[Name, str] = field(default_factory=dict)
    """For each, a digest that it waits for: if a stale writer repeats a chunk, compaction keeps only the repeat."""
    best: StoredCheckpoint | None = None
    bests: deque[tuple[Name, bytes]] = field(default_factory=lambda: deque(maxlen=_BESTS_REMEMBERED))
    """Each snapshot that was the best when its manifest came, with its `copies`."""


class Assembler:
    """Follows the state topic, and holds each partition's highest complete snapshot. Threads may share one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._partitions: defaultdict[int, _Known] = defaultdict(_Known)

    def take(self, key: bytes | None, value: bytes | None) -> StoredCheckpoint | None:
        """Take the topic's next message. Returns the snapshot that it completes, if that is its partition's best."""
        if not (parsed := _KEY.fullmatch(key or b"")):
            return None
        generation, partition, offset, revision, audited = (int(number or 0) for number in parsed.groups()[:5])
        name, part = Name(partition, (generation, offset, revision, audited), parsed[6].decode()), parsed[7].decode()
        with self._lock:
            known = self._partitions[name.partition]
            if value is None:
                _forget(known, parsed[0], name)
                return None
            known.keys[parsed[0]] = name
            if part.startswith(_OF_PIECE):
                known.pieces.setdefault(name.digest, {}).setdefault(name, {})[part.removeprefix(_OF_PIECE)] = value
            elif known.best and name.rank <= known.best.header.rank:
                return None
            elif part != _MANIFEST:
                known.chunks.setdefault(name, {})[part] = value
            else:
                known.manifests[name], known.lacking[name] = value, name.digest
            for waiting in sorted(
                (one for one, digest in known.lacking.items() if digest == name.digest), reverse=True
            ):
                if stored := _assemble(known, waiting):
                    _take_as_best(known, waiting, stored)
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

    def bests(self) -> dict[int, StoredCheckpoint]:
        with self._lock:
            return {partition: known.best for partition, known in self._partitions.items() if known.best}

    def keys(self) -> dict[int, list[bytes]]:
        """By partition, all that are on the topic."""
        with self._lock:
            return {partition: list(known.keys) for partition, known in self._partitions.items() if known.keys}

    @property
    def is_cleared(self) -> bool:
        with self._lock:
            return not any(known.keys for known in self._partitions.values())

    def forget(self) -> None:
        with self._lock:
            self._partitions.clear()

    def is_new(self, header: Header) -> bool:
        return all(stored.header.rank < header.rank for stored in self.find(header.partition)[0])

    def review(self, chain: Chain) -> tuple[Chain, list[bytes]]:
        """The chain from its last link that has been read back, or none if it is broken; and the keys to tombstone."""
        with self._lock:
            known, links = self._partitions[chain[0].name.partition], [(link.name, link.copies) for link in chain]
            since = [(name, copies) for name, copies in known.bests if name.rank >= chain[0].name.rank]
            if since != links[: len(since)] or len(chain) >= _BESTS_REMEMBERED:
                return [], []
            if not since:
                return chain, []
            chain = chain[len(since) - 1 :]
            rank, needed = chain[0].name.rank, set(chain[0].pieces.values())
            return chain, [key for key, name in known.keys.items() if name.rank < rank and name not in needed]


class Snapshots:
    """All that the state topic holds. Each edition has keys of its own, and never touches another's."""

    def __init__(self) -> None:
        self._editions: dict[str, Assembler] = {}

    def take(self, key: bytes | None, value: bytes | None) -> tuple[str, StoredCheckpoint | None]:
        """As `Assembler.take`, and with the key's edition."""
        parts = _OF_EDITION.fullmatch(key or b"")
        assert parts
        edition = (parts[1] or b"").decode()
        stored = self.of(edition).take(parts[2], value)
        if value is None and self.of(edition).is_cleared:
            self.of(edition).forget()
        return edition, stored

    def of(self, edition: str) -> Assembler:
        return self._editions.get(edition) or self._editions.setdefault(edition, Assembler())

    @property
    def editions(self) -> set[str]:
        return {edition for edition, assembler in list(self._editions.items()) if not assembler.is_cleared}


def key_in(edition: str, key: bytes) -> bytes:
    return f"{edition}:".encode() + key if edition else key


def _forget(known: _Known, key: bytes, name: Name) -> None:
    known.keys.pop(key, None)
    for by_name in (known.chunks, known.manifests, known.lacking):
        by_name.pop(name, None)
    if (copies := known.pieces.get(name.digest, {})).pop(name, None) and not copies:
        del known.pieces[name.digest]


def _joined(chunks: dict[str, bytes], digest: str) -> bytes | None:
    data = b"".join(chunks.get(str(number), b"") for number in range(len(chunks)))
    return data if digest_of(data) == digest else None


def _take_as_best(known: _Known, name: Name, stored: StoredCheckpoint) -> None:
    known.best = stored
    known.bests.append((name, known.manifests[name].partition(b" ")[2]))
    for by_name in (known.chunks, known.manifests, known.lacking):
        for lower in [other for other in by_name if other.rank <= name.rank]:
            del by_name[lower]


def _assemble(known: _Known, name: Name) -> StoredCheckpoint | None:
    chunks, count = known.chunks.get(name, {}), known.manifests[name].partition(b" ")[0]
    if count != str(len(chunks)).encode() or not (data := _joined(chunks, name.digest)):
        return None
    try:
        stored = StoredCheckpoint.parse(data, "the state topic")
        digests = stored.piece_digests
    except NewerFormatError as error:
        raise NewerFormatError(f"The state topic, partition {name.partition}: {error}") from error
    except FormatError:
        return None
    pieces, checked = {}, known.best.pieces if known.best else {}
    for digest in digests:
        # A piece counts only while it is on the topic, so that every reader agrees on which snapshots are whole.
        copies = (checked.get(digest) or _joined(one, digest) for one in known.pieces.get(digest, {}).values())
        if not (piece := next(filter(None, copies), None)):
            known.lacking[name] = digest
            return None
        pieces[digest] = piece
    is_own = (stored.header.partition, stored.header.rank) == (name.partition, name.rank)
    return replace(stored, pieces=pieces) if is_own else None
