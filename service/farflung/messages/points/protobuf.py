"""Protobuf, read by the schema that it was written with. Fields are found by name, as in the .proto file."""

import re
from base64 import b64decode, b64encode
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from farflung.messages.points.codec import UnusableError
from farflung.messages.points.envelopes import FRAME_BYTES
from farflung.messages.points.foreign import varint
from farflung.messages.points.schemas import schema_id

# A registry knows these files by itself, so they are not among a schema's references.
_OF_GOOGLE = re.compile(r"google/(protobuf|type)/\w+\.proto")
_OF_CONFLUENT = {
    "confluent/type/decimal.proto": ("Decimal", {"value": "BYTES", "precision": "UINT32", "scale": "INT32"}),
    "confluent/type/variant.proto": ("Variant", {"metadata": "BYTES", "value": "BYTES"}),
}
_ONLY_OPTIONS = "confluent/meta.proto"
_WRAPPERS, _STRUCT = "google/protobuf/wrappers.proto", "google/protobuf/struct.proto"


class ProtobufSchema:
    def __init__(self, text: str, references: Mapping[str, str]) -> None:
        """Each text is the base64 of a file's descriptor. `references` are all that it imports, by their paths."""
        self._pool, self._references, self._added = DescriptorPool(), references, set[str]()
        self._file = self._add("farflung/schema.proto", _descriptor(text))
        self._classes: dict[tuple[int, ...], Any] = {}

    def read(self, framed: bytes) -> Any:
        try:
            indexes, start = _message_indexes(framed)
            if indexes not in self._classes:
                self._classes[indexes] = self._class_at(indexes)
            return _of_message(self._classes[indexes].FromString(framed[start:]))
        except (DecodeError, IndexError, UnicodeDecodeError) as error:
            cause = "no such message" if isinstance(error, IndexError) else "damaged"
            raise UnusableError(
                f"the message does not fit its Protobuf schema, {schema_id(framed)} ({cause})."
            ) from None

    def read_flat(self, framed: bytes) -> None:
        return None

    def _add(self, path: str, file: FileDescriptorProto) -> FileDescriptorProto:
        self._added.add(path)
        imports = [name for name in file.dependency if name != _ONLY_OPTIONS]
        public = [file.dependency[place] for place in file.public_dependency]
        for name in imports:
            if name not in self._added:
                self._add(name, _descriptor(self._references[name]) if name in self._references else _built_in(name))
        file.name, file.dependency[:] = path, imports
        file.public_dependency[:] = [place for place, name in enumerate(imports) if name in public]
        self._pool.AddSerializedFile(file.SerializeToString())
        return file

    def _class_at(self, indexes: tuple[int, ...]) -> Any:
        names, messages = [self._file.package], self._file.message_type
        for index in indexes:
            names.append(messages[index].name)
            messages = messages[index].nested_type
        return GetMessageClass(self._pool.FindMessageTypeByName(".".join(filter(None, names))))


def _descriptor(text: str) -> FileDescriptorProto:
    try:
        return FileDescriptorProto.FromString(b64decode(text, validate=True))
    except (ValueError, DecodeError):
        raise ValueError("the registry gives it only as text, and not with format=serialized") from None


def _built_in(path: str) -> FileDescriptorProto:
    if path in _OF_CONFLUENT:
        file, field = FileDescriptorProto(package="confluent.type", syntax="proto3"), FieldDescriptorProto
        title, kinds = _OF_CONFLUENT[path]
        message = file.message_type.add(name=title)
        for number, (name, kind) in enumerate(kinds.items(), 1):
            message.field.add(name=name, number=number, type=f"TYPE_{kind}", label=field.LABEL_OPTIONAL)
        return file
    if not _OF_GOOGLE.fullmatch(path):
        raise ValueError(f"it imports {path}, which is not among its references")
    module = import_module(path.removesuffix(".proto").replace("/", ".") + "_pb2")
    return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)


def _message_indexes(framed: bytes) -> tuple[tuple[int, ...], int]:
    """The way to the message's type through the nested ones of its file, and where the body starts."""
    zigzag_count, at = varint(framed, FRAME_BYTES)
    indexes = []
    for _ in range(zigzag_count // 2):
        zigzag, at = varint(framed, at)
        indexes.append(zigzag // 2)
    return tuple(indexes) or (0,), at


def _of_message(message: Any) -> Any:
    if (file := message.DESCRIPTOR.file.name) == _STRUCT:
        return _of_struct(message)
    if file == _WRAPPERS:
        return _of_value(message.DESCRIPTOR.fields[0], message.value)
    return {field.name: _of_field(message, field) for field in message.DESCRIPTOR.fields}


def _of_struct(message: Any) -> Any:
    """The JSON that a Struct, a ListValue or a Value stands for."""
    if message.DESCRIPTOR.name == "Struct":
        return {name: _of_struct(message.fields[name]) for name in sorted(message.fields)}
    if message.DESCRIPTOR.name == "ListValue":
        return list(map(_of_struct, message.values))
    if (kind := message.WhichOneof("kind")) in (None, "null_value"):
        return None
    if isinstance(value := getattr(message, kind), float):  # its only kind of number, also for ids and categories
        return int(value) if value.is_integer() and abs(value) <= 2**53 else value
    return value if isinstance(value, str | bool) else _of_struct(value)


def _of_field(message: Any, field: Any) -> Any:
    """Null if it is not set. Where Protobuf cannot tell, an empty text is taken as not set, and a zero as set."""
    value = getattr(message, field.name)
    if field.has_presence:
        return _of_value(field, value) if message.HasField(field.name) else None
    if isinstance(value, str | bytes | int | float):
        return None if value in ("", b"") else _of_value(field, value)
    if field.message_type and field.message_type.GetOptions().map_entry:
        return {str(key): _of_value(field.message_type.fields_by_name["value"], value[key]) for key in sorted(value)}
    is_numbers = field.type in (field.TYPE_FLOAT, field.TYPE_DOUBLE)
    return (value[:] if is_numbers else [_of_value(field, one) for one in value]) or None


def _of_value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _of_message(value)
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return b64encode(value).decode() if isinstance(value, bytes) else value
