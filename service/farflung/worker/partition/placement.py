"""Whether an id can be in two partitions. It cannot while one rule has placed every message by its id.

Each checkpoint notes the rules that its messages have followed. If all partitions share one, no audit is needed.
"""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import NO_ROWS
from farflung.core.data.points import as_int64, as_keys
from farflung.messages import hashing
from farflung.messages.points.decoded import Decoded, Truncation
from farflung.messages.points.envelopes import FRAME_BYTES, is_framed
from farflung.messages.points.keys import KeyReader, digest
from farflung.state.checkpoint import Checkpoint, Header
from farflung.worker.partition import timeline

_FIRST = "first"  # all go to partition 0
_POSITION = "position"  # an id starts with the number of its partition, as that of a message without id and key does
_HASHES = ("murmur2", "crc32", "itself")  # Java's of the key, librdkafka's of the key, and a number that is the id
_BARE = (b"", b"")
_TRIAL = 16  # so many ids rule out most rules, and spare them a whole poll


def placed_after(before: Checkpoint, decoded: Decoded, reader: KeyReader, partitions: int) -> dict[str, int | None]:
    """What `Header.placed` becomes with these changes."""
    header, messages = before.header, _Messages(decoded, reader)
    if (placed := header.placed) is None:
        # It has read nothing, or holds points from an earlier release or from before retention, which must fit too.
        held = np.concatenate([messages.ids[:_TRIAL], *(points.ids for points in before.summary.servable())])
        rules = [_FIRST, *([_POSITION, *messages.hash_rules(partitions)] if partitions > 1 else [])]
        placed = {rule: None for rule in rules if messages.follow(rule, header.partition, like=held)}
    return {
        rule: header.offset if until is None and not messages.follow(rule, header.partition) else until
        for rule, until in placed.items()
    }


def audited_offsets(checkpoints: Mapping[int, Checkpoint]) -> dict[int, dict[int, int]]:
    """For each partition that needs audits, what `Header.audited` says, or would have said until the rules broke."""
    headers = {partition: checkpoint.header for partition, checkpoint in checkpoints.items()}
    read = {partition: header.offset for partition, header in headers.items()}
    rules = sorted({_FIRST}.union(*(header.placed or () for header in headers.values())))
    followed = ({partition: _followed_until(header, rule) for partition, header in headers.items()} for rule in rules)
    apart = max(followed, key=lambda offsets: sum(offsets.values()))
    return {
        partition: _audited(header, {} if header.placed is None else apart, headers)
        for partition, header in headers.items()
        if len(headers) > 1 and checkpoints[partition].summary.seen and (apart != read or header.placed is None)
    }


def _followed_until(header: Header, rule: str) -> int:
    until = None if header.placed is None else header.placed.get(rule, 0)
    return header.offset if until is None else until


def _audited(header: Header, apart: Mapping[int, int], headers: Mapping[int, Header]) -> dict[int, int]:
    """What came before a partition's earliest point cannot have outdated any."""
    earliest = timeline.earliest_from(header, 0) if header.timeline else -np.inf
    unaudited = headers.keys() - header.audited.keys()
    return {one: max(apart.get(one, 0), timeline.offset_at(headers[one], earliest)) for one in unaudited} | {
        one: offset for one, offset in header.audited.items() if one in headers
    }


class _Messages:
    """Those of one poll. A rule that hashes names the hash, the number of partitions, and how keys spell ids."""

    def __init__(self, decoded: Decoded, reader: KeyReader) -> None:
        self._decoded, self._reader = decoded, reader
        self._has_truncation = any(isinstance(change, Truncation) for change in decoded.changes)

    def hash_rules(self, partitions: int) -> list[str]:
        return [f"{name} {partitions} {self._spelling}" for name in _HASHES if self._spelling]

    def follow(self, rule: str, partition: int, like: NDArray[Any] | None = None) -> bool:
        """With `like`, whether those ids would, if they were sent as these are."""
        if rule == _FIRST:
            return partition == 0
        if self._has_truncation:  # it concerns every partition
            return False
        ids = self.ids if like is None else like
        if rule == _POSITION:
            return self._affixes == _BARE and all(map(str.startswith, as_keys(ids), repeat(f"{partition}:")))
        name, partitions, spelling = rule.split()
        if spelling != self._spelling:
            return False
        if name == "itself":
            numbers = list(map(as_int64, as_keys(ids))) if ids.dtype == object else ids
            if ids.dtype == object and None in numbers:
                return False
            hashes = np.asarray(numbers, np.int64)
        elif name == "crc32":
            hashes = np.fromiter(map(zlib.crc32, self._keys_of(ids)), np.int64)
        else:
            is_bare = self._affixes == _BARE
            hashes = hashing.murmur2(hashing.packed_ids(ids) if is_bare else hashing.packed(self._keys_of(ids)))
        return bool((hashes % int(partitions) == partition).all())

    @cached_property
    def ids(self) -> NDArray[Any]:
        return np.concatenate([NO_ROWS, *(one.ids for one in self._decoded.changes if not isinstance(one, Truncation))])

    @cached_property
    def _keys(self) -> list[bytes]:
        """Empty if no message has one. Otherwise its id stands in for a key that is missing."""
        if not any(any(origin.keys) for origin in self._decoded.origins) or self._has_truncation:
            return []
        keys: list[Any] = list(chain.from_iterable(origin.keys for origin in self._decoded.origins))
        return keys if all(keys) else [key or one.encode() for key, one in zip(keys, as_keys(self.ids), strict=True)]

    @cached_property
    def _affixes(self) -> tuple[bytes, bytes] | None:
        """The text before and after the id, if that is the same in all keys, as it is in {"id":7}."""
        if not self._keys:
            return _BARE
        before, _, after = self._keys[0].rpartition(str(self.ids[0]).encode() or b"\0")
        spelled = before + hashing.joined_ids(self.ids).replace(b"\0", after + b"\0" + before) + after
        return (before, after) if not is_framed(self._keys[0]) and b"\0".join(self._keys) == spelled else None

    @cached_property
    def _spelling(self) -> str | None:
        """Equal for two polls if they would give one id the same key, and one key the same id."""
        if self._affixes:
            return digest(b"\0".join(self._affixes))[:8]
        # Keys are slow to read, and those of one schema all hold their id if one does.
        first, frames = self._keys[0], {key[:FRAME_BYTES] for key in self._keys}
        holds_id = is_framed(first) and str(self.ids[0]) in (self._reader.read(first).name, first.decode("latin-1"))
        return frames.pop().hex() if holds_id and len(frames) == 1 else None

    def _keys_of(self, ids: NDArray[Any]) -> Sequence[bytes]:
        """None can be made for other ids under a schema."""
        if ids is self.ids and self._keys:
            return self._keys
        return [one.encode().join(self._affixes) for one in as_keys(ids)] if self._affixes else []
