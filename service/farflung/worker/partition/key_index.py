"""Which key each point was sent under, so that a tombstone deletes it even if its id is something else."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain

from farflung.core.coreset.base import Change, Delete
from farflung.core.data.points import Id, Points, objects
from farflung.messages.points.keys import KeyReader, bare_id, digest

UNRECORDED = ""
"""In place of the key of a point that was read before checkpoints had keys."""
_LONGEST_NAME = 64  # a longer one is kept as its digest, so that keys add little to a checkpoint

Keys = Sequence[bytes | None]


class KeyIndex:
    """By id, the name of the key. A point that has no key, or whose key is its id, has no entry.

    Entries of points that are not held may be left out: deleting those changes nothing.
    """

    def __init__(self, names: Mapping[str, str], reader: KeyReader) -> None:
        self._names, self._reader = dict(names), reader
        self._unrecorded = {point for point, name in names.items() if name == UNRECORDED}
        self._unread: dict[str, bytes | None] = {}
        """The latest keys. Reading one is slow, and most belong to points that are dropped before it matters."""

    def resolve(self, change: Change, keys: Keys) -> Iterator[Change]:
        """Take note of a change whose messages had these keys. Gives it back with all the deletes that it implies."""
        if isinstance(change, Delete):
            self._read(self._unread.keys())
            found = map(self._delete, change.ids.tolist(), keys)
            yield Delete(objects(list(chain.from_iterable(found))))
        elif self._unrecorded:
            ids = change.keys()
            self._unread.update(zip(ids, keys, strict=True))
            yield from self._replacing_bare_ids(change, ids)
        else:
            if self._names or self._unread or (any(keys) and not _are_ids(keys, change)):
                self._unread.update(zip(change.keys(), keys, strict=True))
            yield change

    @property
    def is_empty(self) -> bool:
        return not (self._names or self._unread)

    def names_of(self, held: Collection[str]) -> dict[str, str]:
        self._read(self._unread.keys() & held)
        return {point: self._names[point] for point in sorted(self._names.keys() & held)}

    def _read(self, ids: Collection[str]) -> None:
        for point in list(ids):
            key = self._unread.pop(point)
            name = self._reader.read(key).name if key and key != point.encode() else point
            self._set(point, None if name == point else _short(name))

    def _delete(self, named: Id, key: bytes | None) -> list[str]:
        found = {str(named)}
        if key:
            said = self._reader.read(key)
            name = _short(said.name)
            found.add(said.name)
            if not said.is_text:  # it means a key, not an id, so it spares a point that came under another key
                found = {point for point in found if self._names.get(point, name) in (name, UNRECORDED)}
            found |= self._ids_by_name.get(name, set()) | self._unrecorded.intersection(said.guesses)
        for point in found:
            self._set(point, None)
        return sorted(found)

    def _replacing_bare_ids(self, points: Points, ids: list[str]) -> Iterator[Change]:
        """A point whose key has several fields once had only the field id as its id. Its update replaces it."""
        start = 0
        if points.ids.dtype == object:
            for row, point in enumerate(ids):
                self._unrecorded.discard(point)
                if (bare := bare_id(point)) in self._unrecorded:
                    self._set(bare, None)
                    yield from (points.between(start, row), Delete(objects([bare])))
                    start = row
        else:
            self._unrecorded.difference_update(ids)
        yield points.between(start, len(points))

    def _set(self, point: str, name: str | None) -> None:
        self._unrecorded.discard(point)
        by_name = vars(self).get("_ids_by_name")  # only kept up once a tombstone has needed it
        if (former := self._names.pop(point, None)) is not None and by_name is not None:
            by_name[former].discard(point)
        if name is not None:
            self._names[point] = name
            if by_name is not None:
                by_name[name].add(point)

    @cached_property
    def _ids_by_name(self) -> dict[str, set[str]]:
        ids = defaultdict(set)
        for point, name in self._names.items():
            ids[name].add(point)
        return ids


def _are_ids(keys: Keys, points: Points) -> bool:
    """Whether each key is its point's id as text, which is the usual case."""
    return None not in keys and b"\0".join(filter(None, keys)) == "\0".join(points.keys()).encode()


def _short(name: str) -> str:
    return name if 0 < len(name) <= _LONGEST_NAME else digest(name.encode())
