"""What a message's key says: the id that it gives a point, and the name by which a tombstone finds that point again."""

import re
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

from pydantic import AliasPath, ConfigDict, TypeAdapter
from pydantic_core import to_json

from farflung.core.data.points import Id
from farflung.messages import limits
from farflung.messages.fields import Fields, steps
from farflung.messages.models import Name
from farflung.messages.points import envelopes
from farflung.messages.points.codec import UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES, is_framed, parsed
from farflung.messages.points.numerics import DECIMAL, as_name, type_of
from farflung.messages.points.schemas import Schemas

_NAME: TypeAdapter[Id] = TypeAdapter(Name, config=ConfigDict(strict=True))
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,37}")
_STRUCT = re.compile(r"Struct\{(\w+=.*)\}", re.DOTALL)  # as Connect's StringConverter writes a key
_PLAIN = re.compile(rb"[\w:./-]+")  # most keys, which then need no further look
_MONGO_SCALARS = ("$oid", "$numberLong", "$numberInt", "$uuid")
_JAVA_INTEGER_BYTES = (4, 8)
_NAMES_DECIMAL = DECIMAL.encode()
_PLAIN_TYPES = frozenset([int, str, type(None)])


class Key(NamedTuple):
    name: str
    """The same for every spelling of the key. For a key that holds only an id, it is that id."""
    is_text: bool
    """It is plain text, which is also how a point is deleted by its id."""
    guesses: tuple[str, ...] = ()
    """Other ids that its point may have, for a point whose key was not recorded."""
    misread: str | None = None
    """The name that stored checkpoints may have for a Java long, which was once taken for a frame."""


class KeyReader:
    def __init__(self, fields: Fields, schemas: Schemas | None) -> None:
        self._id, self._id_fields, self._schemas = fields.id, fields.id_fields, schemas

    def may_change_ids(self, keys: Sequence[bytes | None]) -> bool:
        """False if `id_for` is sure to keep the id that each of these messages gives. It is much quicker."""
        joined = b"".join(filter(None, keys))
        if len(self._id_fields) == 1:
            return b"{" in joined and _NAMES_DECIMAL in joined
        return (b"{" in joined and b"," in joined) or (self._schemas is not None and b"\0" in joined)

    def id_for(self, given: Id | None, key: bytes) -> Id:
        """The id that the message gives, unless that is only one of its key's fields; without one, the key's."""
        return self.ids_for(given, key)[0]

    def ids_for(self, given: Id | None, key: bytes) -> tuple[Id, Id | None]:
        """Also the id that stored checkpoints have for the point, if that differs: Bw== for a NUMERIC 7, for one."""
        schema = _schema_of_decimals(key)
        if given is None:
            content = self._structure(key)
        else:
            content = self._reading(key) if schema or len(self._id_fields) != 1 else None
            if not (schema or (isinstance(content, dict) and len(content) > 1)):
                return given, None
        found = self._id_from(given, key, content)
        parts = content.values() if isinstance(content, dict) else [content]
        if not schema and _PLAIN_TYPES.issuperset(map(type, parts)):
            return _checked(found), None
        is_keys = found == self._id_from(None, key, content)
        respelled = _checked(self._id_from(None if is_keys else given, key, _in_plain_types(content, schema)))
        return respelled, found if is_keys and str(found) != str(respelled) else None

    def id_in(self, row: Any) -> Id | None:
        """The id in a key or a deleted row: where --id says, or else in the field id."""
        if not isinstance(row, dict):
            return None
        return named if (named := self._named_id(row)) is not None else _as_id(row.get("id"))

    def read(self, key: bytes) -> Key:
        """Stored checkpoints have these names, so a NUMERIC, for one, stays in base64."""
        if _PLAIN.fullmatch(key):
            return Key(key.decode(), True)
        content, text = self._reading(key), _as_text(key)
        if content is not None:
            misread = self._unframed(key) if self._is_java_long(key) else None
            return self._holding(content)._replace(misread=None if misread is None else self._holding(misread).name)
        # Eight bytes may be a long, or a frame and three digits.
        numbers = [_framed_number(key), _java_integer(key)]
        return Key(text, text.encode() == key, tuple(str(number) for number in numbers if number is not None))

    def _holding(self, content: Any) -> Key:
        if not isinstance(content, dict):
            return Key(str(content), False)
        is_only_id = len(content) == max(1, len(self._id_fields))
        if is_only_id and (named := self._named_id(content)) is not None:
            return Key(str(mongo_id(named)), False)
        guesses = () if (bare := self.id_in(content)) is None else (str(bare), str(mongo_id(bare)))
        return Key(to_json(content).decode(), False, guesses)

    def _id_from(self, given: Id | None, key: bytes, content: Any) -> Id:
        """Points have always had these ids, so a number in binary, for one, stays as it is spelled."""
        if given is not None:
            is_part = isinstance(content, dict) and str(content.get("id")) == str(given)
            return (is_part and self._composite(content)) or given
        found = (self._composite(content) or self.id_in(content)) if isinstance(content, dict) else _as_id(content)
        return found if found is not None else _as_text(key if content is None else to_json(content))

    def _composite(self, content: dict[str, Any]) -> str | None:
        """The id of a key that has other fields beside id. They are left out only if --id asks for that."""
        names = self._id_fields
        if names:
            return composite_id(names, [_at(name, content) for name in names]) if len(names) > 1 else None
        return to_json(content).decode() if len(content) > 1 and "id" in content else None

    def _named_id(self, row: dict[str, Any]) -> Id | None:
        found = _at(self._id or "id", row)
        return self._composite(row) if found is None and self._id else found

    def _structure(self, key: bytes) -> Any:
        """What a converter or a schema says that the key holds; None for any other key."""
        return None if self._is_java_long(key) else self._unframed(key)

    def _is_java_long(self, key: bytes) -> bool:
        return self._schemas is not None and self._schemas.is_java_long(key)

    def _unframed(self, key: bytes) -> Any:
        if self._schemas is not None:
            try:
                if schema := self._schemas.of(key, is_key=True):
                    return schema.read(key)
            except UnusableError:  # bytes that only look like a frame, such as a binary UUID
                pass
        return envelopes.key_content(key)

    def _reading(self, key: bytes) -> Any:
        """As `_structure`, and also what the bytes alone suggest."""
        if (content := self._structure(key)) is not None:
            return content
        if key.startswith(b'"'):
            return parsed(key)
        if struct := key.startswith(b"Struct{") and _STRUCT.fullmatch(key.decode(errors="replace")):
            parts = [part.partition("=") for part in re.split(r",(?=\w+=)", struct[1])]
            return {name: int(text) if _INTEGER.fullmatch(text) else text for name, _, text in parts}
        numbers = [number for number in (_framed_number(key), _java_integer(key)) if number is not None]
        return numbers[0] if len(numbers) == 1 else None


def composite_id(names: Sequence[str], parts: Sequence[Id | None]) -> str | None:
    """Such as {"tenant":1,"id":7}. None if a part is missing."""
    if None in parts:
        return None
    return to_json({".".join(map(str, _path(name))): part for name, part in zip(names, parts, strict=True)}).decode()


def bare_id(composite: str) -> str | None:
    """The field id of such an id."""
    fields = parsed(composite.encode()) if composite.startswith("{") else None
    return str(fields["id"]) if isinstance(fields, dict) and "id" in fields else None


def mongo_id(given: Any) -> Any:
    """What an id in MongoDB's extended JSON stands for, be that an object or its text. Other ids stay as they are."""
    content = parsed(given.encode()) if isinstance(given, str) and given.startswith(("{", '"')) else given
    if isinstance(content, dict) and len(content) == 1:
        content = next((content[kind] for kind in _MONGO_SCALARS if kind in content), None)
    return content if isinstance(content, str | int) else given


def digest(data: bytes) -> str:
    """Stands for a key that is too long to keep."""
    return blake2b(data, digest_size=16).hexdigest()


def _schema_of_decimals(key: bytes) -> Any:
    """Connect's schema in the key, if it has one that names a decimal."""
    document: Any = parsed(key) if _NAMES_DECIMAL in key else None
    return document["schema"] if envelopes.is_connect(document) else None


def _in_plain_types(content: Any, schema: Any) -> Any:
    """With a uuid or a date as text, and a NUMERIC as `as_name` has it."""
    content = as_name(parsed(to_json(content)), schema or {})
    if isinstance(content, dict):
        return {name: as_name(part, type_of(schema, name)) for name, part in content.items()}
    return content


def _path(name: str) -> list[str | int]:
    """Keys and deleted rows have no envelope, so steps into one are cut off."""
    path = steps(name)
    while len(path) > 1 and path[0] in envelopes.STEPS_INTO_ENVELOPES:
        path = path[1:]
    return path


def _at(name: str, row: dict[str, Any]) -> Id | None:
    if (found := _as_id(row[name]) if name in row else None) is not None:
        return found
    first, *rest = _path(name)
    return _as_id(AliasPath(str(first), *rest).search_dict_for_path(row))


def _as_id(value: Any) -> Id | None:
    return value if value is not None and _NAME.validator.isinstance_python(value) else None


def _checked(found: Id) -> Id:
    if _as_id(found) is None:
        raise UnusableError(f'the key is too long for an id: over {limits.NAME_CHARACTERS:,} bytes. Give an "id".')
    return found


def _as_text(key: bytes) -> str:
    try:
        return key.decode()
    except UnicodeDecodeError:
        return "0x" + key.hex()


def _framed_number(key: bytes) -> int | None:
    has_schema = is_framed(key) and any(key[1:FRAME_BYTES])
    return int(key[FRAME_BYTES:]) if has_schema and _INTEGER.fullmatch(key[FRAME_BYTES:].decode("latin-1")) else None


def _java_integer(key: bytes) -> int | None:
    is_text = (text := _as_text(key)).isprintable() and text.encode() == key
    return int.from_bytes(key, signed=True) if len(key) in _JAVA_INTEGER_BYTES and not is_text else None
