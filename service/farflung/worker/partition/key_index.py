"""Which key each point was sent under, so that a tombstone deletes it even if its id is something else."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain

from farflung.core.coreset.blocks import Change, Delete
from farflung.core.data.arrays import Ints
from farflung.core.data.points import Id, Points, objects
from farflung.messages.hashing import joined_ids
from farflung.messages.points.keys import KeyReader, bare_id, digest
from farflung.state.checkpoint import Checkpoint, KeyLayer

UNRECORDED = ""
"""In place of the key of a point that was read before checkpoints had keys."""
_LONGEST_NAME = 64  # a longer one is kept as its digest, so that keys add little to a checkpoint
_MAX_RECENT = 8192  # more than a lone summary holds at the defaults. With groups, the rest are set aside in layers

Keys = Sequence[bytes | None]


class KeyIndex:
    """By id, the name of the key. A point that has no key, or whose key is its id, has no entry.

    Entries of points that are not held may be left out: deleting those changes nothing.
    """

    def __init__(self, names: Mapping[str, str], reader: KeyReader, older: tuple[KeyLayer, ...] = ()) -> None:
        self._names, self._reader, self._older = dict(names), reader, older
        self._unrecorded = {point for point, name in names.items() if name == UNRECORDED}
        self._unread: dict[str, bytes | None] = {}
        """The latest keys. Reading one is slow, and most belong to points that are dropped before it matters."""

    @classmethod
    def of(cls, checkpoint: Checkpoint, reader: KeyReader) -> "KeyIndex":
        names = checkpoint.header.keys
        if names is None:
            names = {point: UNRECORDED for summary in checkpoint.summary.summaries for point in summary.held_keys}
        return cls(names, reader, checkpoint.older_keys)

    def adopt(self, names: Mapping[str, str | None]) -> None:
        """Take over what another index of the same stream says of these ids."""
        for point, name in names.items():
            self._set(point, name)

    def resolve(self, change: Points | Delete, keys: Keys) -> Iterator[Change]:
        """Take note of a change whose messages had these keys. Gives it back with all the deletes that it implies."""
        if isinstance(change, Delete):
            yield Delete(objects(list(chain.from_iterable(self.deleted_by(change, keys)))))
        elif self._unrecorded:
            ids = change.keys()
            self._unread.update(zip(ids, keys, strict=True))
            yield from self._replacing_bare_ids(change, ids)
        else:
            if self._may_need(keys, change):
                self._unread.update(zip(change.keys(), keys, strict=True))
            yield change

    def deleted_by(self, named: Delete, keys: Keys) -> list[list[str]]:
        """For each delete, the ids that it takes out."""
        self._read(self._unread.keys())
        return list(map(self._delete, named.ids.tolist(), keys))

    def resolve_among(
        self, points: Points, keys: Keys, named: Delete, their_keys: Keys, places: Ints
    ) -> list[list[str]]:
        """As `deleted_by`, where so many of these points come before each delete. Only if it `knows_all_keys`."""
        if not self._may_need(keys, points):
            return self.deleted_by(named, their_keys)
        ids, found, start = points.keys(), [], 0
        for point, key, place in zip(named.ids.tolist(), their_keys, places.tolist(), strict=True):
            self._unread.update(zip(ids[start:place], keys[start:place], strict=True))
            self._read(self._unread.keys())
            found.append(self._delete(point, key))
            start = place
        self._unread.update(zip(ids[start:], keys[start:], strict=True))
        return found

    def _may_need(self, keys: Keys, points: Points) -> bool:
        return not self.is_empty or (any(keys) and not _are_ids(keys, points))

    @property
    def knows_all_keys(self) -> bool:
        return not self._unrecorded

    @property
    def is_empty(self) -> bool:
        return not (self._names or self._unread or self._older)

    def entries(self, holding: Callable[[Collection[str]], set[str]]) -> tuple[dict[str, str], tuple[KeyLayer, ...]]:
        """The recent entries of the points that are held, and the layers of older ones."""
        held = holding(self._unread.keys() | self._names.keys())
        self._read(self._unread.keys() & held)
        names = {point: self._names[point] for point in sorted(self._names.keys() & held)}
        if len(names) <= _MAX_RECENT or self._unrecorded:
            return names, self._older
        older = list(self._older)
        while older and len(older[-1].names) <= 2 * len(names):
            names = {**older.pop().names, **names}
        return {}, (*older, KeyLayer({point: names[point] for point in holding(names)}))

    def name_of(self, point: str) -> str | None:
        """An entry that is the id itself only hides an older one."""
        layers = (self._names, *(layer.names for layer in reversed(self._older)))
        name = next((names[point] for names in layers if point in names), None)
        return None if name == point else name

    def names_of(self, ids: Sequence[str]) -> list[str | None]:
        return [None] * len(ids) if self.is_empty else list(map(self.name_of, ids))

    def _read(self, ids: Collection[str]) -> None:
        for point in list(ids):
            self._set(point, _entry(point, self._unread.pop(point), self._reader))

    def _delete(self, named: Id, key: bytes | None) -> list[str]:
        found = {str(named)}
        if key:
            said = self._reader.read(key)
            name = shortened(said.name)
            found.add(said.name)
            if not said.is_text:  # it means a key, not an id, so it spares a point that came under another key
                found = {point for point in found if self.name_of(point) in (None, name, UNRECORDED, said.misread)}
            found |= self._ids_by_name.get(name, set()) | self._unrecorded.intersection(said.guesses)
            in_layers = (point for layer in self._older for point in layer.ids_by_name.get(name, ()))
            found.update(point for point in in_layers if self.name_of(point) == name)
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
        if name is None and any(point in layer.names for layer in self._older):
            name = point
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


def key_names(points: Points, keys: Keys, reader: KeyReader) -> list[str | None]:
    """The entries that an index would have for points that came under these keys."""
    if not any(keys) or _are_ids(keys, points):
        return [None] * len(points)
    return [_entry(point, key, reader) for point, key in zip(points.keys(), keys, strict=True)]


def _entry(point: str, key: bytes | None, reader: KeyReader) -> str | None:
    name = reader.read(key).name if key and key != point.encode() else point
    return None if name == point else shortened(name)


def _are_ids(keys: Keys, points: Points) -> bool:
    """Whether each key is its point's id as text, which is the usual case."""
    return None not in keys and b"\0".join(filter(None, keys)) == joined_ids(points.ids)


def shortened(name: str) -> str:
    return name if 0 < len(name) <= _LONGEST_NAME else digest(name.encode())
