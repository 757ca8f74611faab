"""Recognising the binary formats that the service cannot read without a schema, so that a reject can name them."""

from farflung.messages.points.envelopes import FRAME_BYTES, is_framed
from farflung.messages.record import ARROW, Record, content_type

_AVRO_STARTS = (b"Obj\x01", b"\xc3\x01")  # a container file, and the single-object encoding
_ARROW_STARTS = (b"\xff\xff\xff\xff", b"ARROW1")
_FIXED_BYTES = {1: 8, 5: 4}  # by Protobuf's wire type


def foreign_format(record: Record) -> str | None:
    """The reason for rejecting a message that is not JSON, if its format can be told."""
    value, declared = record.value or b"", content_type(record)
    if value.startswith(_ARROW_STARTS):
        return f"the message looks like Arrow, but is not marked so. Give it the header content-type: {ARROW}."
    if "avro" in declared or value.startswith(_AVRO_STARTS):
        found = "is Avro"
    elif "protobuf" in declared:
        found = "is Protobuf"
    elif is_framed(value) and not value[FRAME_BYTES:].lstrip().startswith(b'{"'):
        # Only the registry knows for sure. Avro has no structure to check, so it is what remains.
        name = "Protobuf" if _is_protobuf(value, FRAME_BYTES, has_indexes=True) else "Avro"
        found = f"looks like {name} from Schema Registry (schema {int.from_bytes(value[1:FRAME_BYTES])})"
    elif min(value, default=255) < ord("\t") and _is_protobuf(value, 0, has_indexes=False):
        found = "looks like Protobuf"
    else:
        return None
    remedy = "Pass --schema-registry" if is_framed(value) else "Write it with a Schema Registry serializer, or as JSON"
    return f"the message {found}, not JSON. {remedy}."


def _is_protobuf(value: bytes, at: int, *, has_indexes: bool) -> bool:
    """Whether well-formed fields fill the rest exactly. Schema Registry puts a list of message indexes first."""
    try:
        if has_indexes:
            zigzag_count, at = varint(value, at)
            for _ in range(zigzag_count // 2):
                _, at = varint(value, at)
        while True:
            tag, at = varint(value, at)
            if tag < 8:
                return False
            if (wire_type := tag & 7) in (0, 2):
                number, at = varint(value, at)
                at += number if wire_type == 2 else 0
            else:
                at += _FIXED_BYTES[wire_type]
            if at >= len(value):
                return at == len(value)
    except LookupError:
        return False


def varint(value: bytes, at: int) -> tuple[int, int]:
    """The number that starts here, and where it ends. Raises IndexError if there is none."""
    number = 0
    for step in range(10):
        number |= (value[at + step] & 127) << 7 * step
        if value[at + step] < 128:
            return number, at + step + 1
    raise IndexError(at)
