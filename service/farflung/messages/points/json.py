"""The codec for JSON: one point a message, perhaps in envelopes, or a tombstone."""

from collections.abc import Callable, Sequence
from dataclasses import field, make_dataclass
from operator import attrgetter
from typing import Annotated, Any

from pydantic import AliasChoices, AliasPath, ConfigDict, Field, TypeAdapter, ValidationError
from pydantic_core import to_json

from farflung.core.data.points import Id
from farflung.messages import limits
from farflung.messages.fields import Fields, steps
from farflung.messages.models import Name, Names, Numbers, SparseVector, explain
from farflung.messages.points import envelopes
from farflung.messages.points.codec import ParsedPoint, Tombstone, UnusableError
from farflung.messages.points.envelopes import DeletedRow
from farflung.messages.points.foreign import foreign_format
from farflung.messages.record import Record

_VECTOR = Annotated[Numbers | str | SparseVector, Field(union_mode="left_to_right")]
_NUMBER_OR_ELSE = Annotated[float | Any, Field(union_mode="left_to_right")]
_NAME: TypeAdapter[Id] = TypeAdapter(Name, config=ConfigDict(strict=True))


class JsonCodec:
    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._steps = {step for name in fields.names for step in steps(name)}
        self._published = _parser_for(fields.model_copy(update={"vector": None}))
        self.plain = _parser_for(fields)
        """Parses a point without an envelope. For anything else it raises a ValueError, and `decode` must decide."""

    def recognizes(self, record: Record) -> bool:
        return True  # it is tried last, and explains what is wrong with any other message

    def decode(self, record: Record) -> ParsedPoint | Tombstone:
        if (value := record.value) is None:
            return self._tombstone(None, record.key)
        layers = envelopes.MAX_LAYERS
        while True:
            try:
                return self._unwrapped(value)
            except ValidationError as error:
                # A point may have fields called payload or op. So only what has no vector can be an envelope.
                is_json = error.errors()[0]["type"] != "json_invalid"
                may_be_wrapped = layers and (_lacks_vector(error) or not is_json)
                if (inner := envelopes.unwrap(value) if may_be_wrapped else None) is None:
                    named = None if is_json else foreign_format(record)
                    raise UnusableError(named or explain(error, self._steps)) from None
            if isinstance(inner, DeletedRow):
                return self._tombstone(inner.row, record.key)
            value, layers = inner, layers - 1

    def id_from(self, key: bytes) -> Id:
        content = envelopes.key_content(key)
        if (found := self._id_in(content) if isinstance(content, dict) else _as_id(content)) is not None:
            return found
        try:
            text = (key if content is None else to_json(content)).decode()
        except UnicodeDecodeError:
            text = "0x" + key.hex()
        if _as_id(text) is None:
            raise UnusableError(f'the key is too long for an id: over {limits.NAME_CHARACTERS:,} bytes. Give an "id".')
        return text

    def _tombstone(self, row: Any, key: bytes | None) -> Tombstone:
        if (found := self._id_in(row)) is not None:
            return Tombstone(found)
        if not key:
            raise UnusableError("the message has no value and no key. To delete a point, send its id as the key.")
        return Tombstone(self.id_from(key))

    def _unwrapped(self, value: bytes) -> ParsedPoint:
        try:
            return self.plain(value)
        except ValidationError as error:
            if self._fields.is_spread and _lacks_vector(error):
                try:
                    return self._published(value)
                except ValidationError as other:
                    raise error if _lacks_vector(other) else other from None
            raise

    def _id_in(self, row: Any) -> Id | None:
        """The id in a key or a deleted row. These have no envelope, so steps into one are cut from the id's path."""
        name = self._fields.id or "id"
        path = steps(name)
        while len(path) > 1 and path[0] in envelopes.STEPS_INTO_ENVELOPES:
            path = path[1:]
        choices = [AliasPath(name), AliasPath(str(path[0]), *path[1:]), AliasPath("id")]
        found = (_as_id(choice.search_dict_for_path(row)) for choice in choices if isinstance(row, dict))
        return next((point_id for point_id in found if point_id is not None), None)


def parse_each(
    parse: Callable[[Any], ParsedPoint], values: Sequence[bytes | None]
) -> tuple[list[ParsedPoint], list[int]]:
    """Those that parse, and the places of those that do not."""
    parsed: list[ParsedPoint] = []
    others: list[int] = []
    unread = iter(values)
    while True:
        try:
            parsed.extend(map(parse, unread))  # after an error, `parsed` keeps what came before it
            return parsed, others
        except (ValueError, TypeError):
            others.append(len(parsed) + len(others))


def _as_id(value: Any) -> Id | None:
    try:
        return _NAME.validate_python(value)
    except ValidationError:
        return None


def _lacks_vector(error: ValidationError) -> bool:
    """The vector is the only field that is required."""
    return any(found["type"] == "missing" and "SparseVector" not in found["loc"] for found in error.errors())


def _parser_for(fields: Fields) -> Callable[[bytes], ParsedPoint]:
    """It reads each part from the field that the user named, or else from the one that `publish` writes."""

    def read_from(name: str | None, *usual: str) -> Any:
        named: list[Any] = [name, AliasPath(str(steps(name)[0]), *steps(name)[1:])] if name else []
        return Field(validation_alias=AliasChoices(*named, *usual))

    required: dict[str, Any]
    computed: dict[str, Any] = {}
    if fields.is_spread:
        required = {f"coordinate_{n}": Annotated[float, read_from(name)] for n, name in enumerate(fields.vector_fields)}
        coordinates = attrgetter(*required)
        computed["vector"] = property(lambda parts: list(coordinates(parts)))
    else:
        required = {"vector": Annotated[_VECTOR, read_from(fields.vector, "vector")]}
    optional: dict[str, Any] = {
        "id": Annotated[Name | None, read_from(fields.id, "id")],
        "categories": Annotated[Names | None, read_from(fields.category, "categories")],
        "score": Annotated[float | None if fields.score else _NUMBER_OR_ELSE, read_from(fields.score, "score")],
        "payload": Any,
    }
    if fields.category:
        computed["category"] = None
    else:
        optional["category"] = Names | None
    parts = make_dataclass(  # pydantic builds one faster than a model
        "Point",
        [*required.items(), *((name, kind, field(default=None)) for name, kind in optional.items())],
        namespace=computed | {"__pydantic_config__": ConfigDict(strict=True)},
    )
    return TypeAdapter(parts).validator.validate_json
