"""Topics that other software writes."""

import pytest

from farflung.messages.record import Outgoing
from tests.messages.decoding import GOOD, as_bytes, decode, reasons, story

ROW = {"id": 7, "vector": [1, 2], "category": "a"}
POINT = {"id": 7, "vector": [1, 2], "categories": ["a"]}


def connect(inner):
    return {"schema": {"type": "struct", "optional": False, "fields": []}, "payload": inner}


def framed(inner):
    return b"\0\0\0\0\x2a" + as_bytes(inner)


def change(op, before=None, after=None):
    return {"before": before, "after": after, "source": {"connector": "postgresql"}, "op": op, "ts_ms": 1}


WRAPPINGS = pytest.mark.parametrize("wrap", [as_bytes, connect, framed, lambda inner: framed(connect(inner))])


@WRAPPINGS
def test_a_point_is_found_inside_its_envelopes(wrap):
    events = [change("c", after=ROW), change("r", after=ROW), change("u", ROW | {"vector": [9, 9]}, ROW)]
    mongo = change("c", after=as_bytes(ROW).decode())
    assert story(decode(*map(wrap, [ROW, *events, mongo]))) == [POINT] * 5


@WRAPPINGS
def test_debeziums_delete_and_its_tombstone_name_the_point_that_it_made(wrap):
    messages = [wrap(change("c", after=ROW)), wrap(change("d", {"id": 7, "vector": None})), wrap(change("d")), None]
    assert story(decode(*messages, key=wrap({"id": 7}))) == [POINT, 7, 7, 7]


def test_a_key_without_the_id_field_is_an_id_as_a_whole_with_or_without_its_schema():
    key = {"tenant": 1, "sku": 7}
    assert story(decode(change("c", after=GOOD), key=connect(key)))[0]["id"] == '{"tenant":1,"sku":7}'
    assert story(decode(None, key=key)) == ['{"tenant":1,"sku":7}']
    assert story(decode(None, key=key, id="sku")) == [7]


def test_keys_that_are_single_values():
    keys = [connect(7), connect("a"), framed(b'"a"'), b"{a", b"7", "é".encode() * 1024]
    assert [story(decode(connect(None), key=key))[0] for key in keys] == [7, "a", "a", "{a", "7", "é" * 1024]


@pytest.mark.parametrize("prefix", ["", "after.", "payload.after."])
def test_a_path_may_lead_through_the_envelopes_or_start_inside_them(prefix):
    row = {"sku": "s", "e": [1, 2], "tag": "a"}
    fields = {"id": f"{prefix}sku", "vector": f"{prefix}e", "category": f"{prefix}tag"}
    decoded = decode(connect(change("c", after=row)), connect(change("d", row)), None, key={"sku": "s"}, **fields)
    point, *deleted = story(decoded)
    assert (point["id"], point["vector"], point["categories"], deleted) == ("s", [1, 2], ["a"], ["s", "s"])


@pytest.mark.parametrize("extra", [{"schema": None}, {"schema": {}}, change("d", ROW), change("c", after=ROW)])
def test_a_plain_point_is_never_taken_for_an_envelope(extra):
    message = GOOD | extra | {"id": 1, "payload": ROW}
    (point,) = story(decode(message))
    assert (point["id"], point["vector"], point["payload"]) == (1, [1, 0.5], '{"id":7,"vector":[1,2],"category":"a"}')
    for vector in (None, [1, "x"], {"values": [1]}):
        assert story(decode(message | {"vector": vector})) == []


@pytest.mark.parametrize("message", [{"payload": ROW}, {"id": 1, "schema": {}, "payload": ROW}, change("x", after=ROW)])
def test_nor_is_one_that_lacks_its_vector(message):
    assert reasons(decode(message)) == ['"vector" is missing.']


def test_dotted_paths_reach_into_objects_and_lists():
    feature = {"properties": {"ref": "r", "kind": "a", "a.b": 1}, "geometry": {"coordinates": [10, 50]}, "x.y": 3}
    fields = {"id": "properties.ref", "category": "properties.kind", "score": "x.y"}
    decoded = decode(
        feature,
        feature | {"geometry": {"coordinates": [10, "north"]}},
        feature | {"geometry": None},
        vector="geometry.coordinates.1,geometry.coordinates.0",
        **fields,
    )
    assert story(decoded) == [{"id": "r", "vector": [50, 10], "categories": ["a"], "score": 3}]
    assert reasons(decoded) == [
        '"geometry".coordinates[1]: input should be a valid number.',
        '"geometry.coordinates.1" is missing.',
    ]


AVRO = b"\x04a1\x04\x00\x00\x80\x3f\x00\x00\x00\x40\x00"  # the record ("a1", [1.0, 2.0])
PROTOBUF = b"\x0a\x02a1\x12\x08\x00\x00\x80\x3f\x00\x00\x00\x40"  # the same, as fields 1 and 2


@pytest.mark.parametrize(
    ("message", "says"),
    [
        (framed(AVRO), "Avro from Schema Registry (schema 42)"),
        (framed(b"\0" + AVRO), "Avro from Schema Registry"),
        (framed(b"\0" + PROTOBUF), "Protobuf from Schema Registry (schema 42)"),
        (framed(b"\x02\x04" + PROTOBUF), "Protobuf from Schema Registry"),
        (b"Obj\x01" + AVRO, "is Avro"),
        (PROTOBUF, "looks like Protobuf"),
        (Outgoing(None, AVRO, [("Content-Type", b"application/avro")]), "is Avro"),
        (framed(b'{"vector": [1,'), "not JSON (EOF"),
        (b"xx", "not JSON (expected"),
    ],
)
def test_what_cannot_be_read_is_named(message, says):
    (reason,) = reasons(decode(message))
    assert says in reason
