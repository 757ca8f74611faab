"""The names that a point answers to, and those that a message mentions. Where they meet, the later one wins.

`KeyIndex` applies the same rules to a partition's messages in their order. These are for messages out of order: those
of another partition, of the rest of a replay, or of the past.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.data.points import Points
from farflung.messages.hashing import fnv
from farflung.messages.points.decoded import Decoded, Origin, PartialUpdate, Truncation
from farflung.messages.points.keys import KeyReader
from farflung.state.mentions import Mentions, stamps
from farflung.worker.partition.key_index import shortened

# The hash of a text is changed by one of these, to tell what kind of name it is. Checkpoints store the results.
_ID, _KEY, _ID_AS_KEY = 0, 1, 2
_EVERYONE = 0


def names_of(ids: Sequence[str], key_names: Sequence[str | None]) -> Ints:
    """A column for each point: its id, the key that it came under, and last the name that a truncation mentions."""
    names = np.full((3, len(ids)), _EVERYONE)
    names[:2] = fnv(ids) ^ np.array([[_ID], [_ID_AS_KEY]])
    rows = [row for row, name in enumerate(key_names) if name]
    names[1, rows] = fnv(list(filter(None, key_names))) ^ _KEY
    return names


def mentions_in(decoded: Decoded, reader: KeyReader, *, without: tuple[type, ...] = ()) -> Mentions:
    """`without` are kinds of changes to leave out."""
    parts = []
    for change, origin in zip(decoded.changes, decoded.origins, strict=True):
        if not isinstance(change, without):
            is_delete = not isinstance(change, Points | PartialUpdate)
            offsets = np.array(origin.offsets(), np.int64)
            if isinstance(change, Truncation):
                hashes = np.array([_EVERYONE])
            elif origin.is_tombstones:
                hashes, rows = _deleted_by(change.keys(), origin, reader)
                offsets = offsets[rows]
            else:
                hashes = fnv(change.keys()) ^ _ID
            parts.append(Mentions(hashes, offsets, stamps(decoded.times_at(offsets), of_deletes=is_delete)))
    return Mentions.joined(parts)


def deletes_of(offsets_by_id: Mapping[str, int], decoded: Decoded) -> Mentions:
    """As if the messages at these offsets had deleted these points by id."""
    offsets = np.array(list(offsets_by_id.values()), np.int64)
    return Mentions(fnv(list(offsets_by_id)) ^ _ID, offsets, stamps(decoded.times_at(offsets), of_deletes=True))


def _deleted_by(ids: list[str], tombstones: Origin, reader: KeyReader) -> tuple[Ints, Ints]:
    """The names, and for each the row of its tombstone. Plain text is an id too, whatever key that point came under."""
    found: list[tuple[str, int, int]] = []
    for row, (point, key) in enumerate(zip(ids, tombstones.keys, strict=True)):
        said = reader.read(key) if key else None
        kind = _ID_AS_KEY if said and not said.is_text else _ID
        found.append((point, kind, row))
        if said:
            found += [(shortened(said.name), _KEY, row), *[(said.name, kind, row)] * (said.name != point)]
    texts, kinds, rows = zip(*found, strict=True)
    return fnv(texts) ^ np.array(kinds), np.array(rows)
