"""Avro and Protobuf, as Confluent's serializers write them."""

import json
import re
import struct
from decimal import Decimal
from random import Random
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.confluent.type import variant_pb2
from confluent_kafka.schema_registry.confluent.types import decimal_pb2
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)

import farflung as ff
from farflung.kafka.connection import RegistrySettings
from farflung.kafka.registry import Registry
from farflung.messages.record import Incoming, Outgoing, header
from farflung.timing import Clock
from tests.messages.decoding import reasons, story
from tests.support.https import basic, self_signed, serving
from tests.support.partition import Partition
from tests.support.registry import ImitatedRegistry, array, record
from tests.support.service import on_both_clients, point, until
from tests.support.undisturbed import assert_undisturbed

ITEM = record("Item", id="long", vector=array("float"))


class SteppedClock(Clock):
    """Only waiting moves it."""

    time = 0.0

    def monotonic(self):
        return self.time

    def wait(self, event, seconds):
        self.time += seconds
        return False


@pytest.fixture
def server():
    server = ImitatedRegistry()
    with serving(server) as url:
        server.clock = SteppedClock()
        server.registry = Registry(RegistrySettings(schema_registry=url), "points", "vector", 2, server.clock)
        yield server


def incoming(values):
    return [Incoming(offset, None, value) for offset, value in enumerate(values)]


def decode(server, *values, **fields):
    assert server.registry.prepare(incoming(values)) == len(values)
    return Partition(registry=server.registry, **fields).decoder.decode(0, incoming(values), 0)


def test_avro_schemas_evolve_and_mix_with_json_and_each_is_fetched_once(server):
    outlet = {"type": "enum", "name": "Outlet", "symbols": ["a", "b"]}
    score = {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}
    later = record("Item", category=outlet, vector=["null", array("double")], id="string", score=score, payload="bytes")
    values = [
        server.avro(ITEM)({"id": 1, "vector": [1, 0.5]}),
        server.avro(later)(
            {"id": "x", "vector": [0.1, 2], "category": "b", "score": Decimal("1.25"), "payload": b"\xff"}
        ),
        server.avro(record("Item", id="int", vector="bytes"))({"id": 3, "vector": struct.pack("<2f", 3, 4)}),
        server.json()({"id": 4, "vector": [5, 6]}),
        b'{"id": 5, "vector": [7, 8]}',
    ]
    expected = [
        {"id": 1, "vector": [1, 0.5], "categories": []},
        {"id": "x", "vector": [0.1, 2], "categories": ["b"], "score": 1.25, "payload": '"/w=="'},
        *({"id": n, "vector": [2 * n - 3, 2 * n - 2], "categories": []} for n in (3, 4, 5)),
    ]
    assert story(decode(server, *values * 2)) == expected * 2
    assert story(decode(server, *values[::-1])) == expected[::-1]
    assert len(server.asked) == 4


def test_avro_that_refers_to_other_schemas_in_debeziums_envelope_with_avro_keys(server):
    def register(subject, schema, *references):
        server.client.register_schema(subject, Schema(json.dumps(schema), "AVRO", list(references)))
        return SchemaReference(schema["name"], subject, 1)

    entries = array(record("Entry", key="int", value="double"))
    sparse = register("shared/sparse", record("pg.Sparse", dimensions="int", vector=entries))
    row = register("row", record("shop.Row", sku="string", vector=["null", "pg.Sparse", "string"]), sparse)
    event = server.avro(record("Event", before=["null", "shop.Row"], after=["null", "shop.Row"], op="string"), [row])
    key, vector = (
        server.avro(record("Key", id="long"), is_key=True),
        {"dimensions": 2, "vector": [{"key": 2, "value": 3.0}]},
    )
    partition = Partition(registry=server.registry, id="sku").send(
        *((key({"id": n}), event({"op": "c", "after": {"sku": f"s{n}", "vector": vector}})) for n in (1, 2, 10_000)),
        (key({"id": 1}), event({"op": "u", "after": {"sku": "s1", "vector": "__debezium_unavailable_value"}})),
    )
    evolved_key = server.avro(record("Key", id="int"), is_key=True)
    partition.send((evolved_key({"id": 2}), None), (key({"id": 10_000}), event({"op": "d"})))
    assert (partition.points, partition.rejects) == ({"s1": [0, 3]}, [])


def test_an_avro_key_is_an_id_and_a_java_long_is_not_taken_for_one(server):
    key, value, long = (
        server.avro({"type": "string"}, is_key=True),
        server.avro(record("V", vector=array("float"))),
        struct.pack(">q", 2**40),
    )
    partition = Partition(registry=server.registry).send(
        *((one, value({"vector": [1, 2]})) for one in (key("a"), long))
    )
    assert (len(partition.points), list(partition.send((long, None)).points)) == (2, ["a"])


def test_a_frame_with_an_id_that_no_registry_can_have_is_not_looked_up(server):
    key = b"\0\x80" + bytes(range(14))
    partition = Partition(registry=server.registry).send((key, {"id": 1, "vector": [1, 2]}), (None, key))
    assert (list(partition.points), partition.send((key, None)).points, server.asked) == (["1"], {}, [])
    assert "no registry has" in partition.rejects[0]


@pytest.mark.parametrize(
    ("kind", "misread", "as_point"), [("avro", 25198593, 8192), ("json", 0x01223722, 7), ("unknown", 0x09223722, 7)]
)
def test_a_java_long_that_fits_the_schema_of_another_topic_is_still_a_long(server, kind, misread, as_point):
    server.topic = "orders"
    (server.json(is_key=True) if kind == "json" else server.avro({"type": "long"}, is_key=True))(1)
    server.topic = "points"
    value, keys = server.avro(ITEM), {n: struct.pack(">q", n) for n in (misread, as_point)}
    partition = Partition(registry=server.registry).send(*((keys[n], value({"id": n, "vector": [1, 2]})) for n in keys))
    assert list(partition.send((keys[misread], None)).points) == [str(as_point)]
    # A stored checkpoint may have the name that the key got as a frame.
    partition.send((keys[as_point], value({"id": misread, "vector": [1, 2]})))
    assert list(partition.send((keys[misread], None)).points) == [str(as_point)]


UUID_TYPE, SOME_UUID = {"type": "string", "logicalType": "uuid"}, UUID(int=7)


@pytest.mark.parametrize(
    ("schema", "content", "stored_id", "stored_key"),
    [
        (UUID_TYPE, SOME_UUID, f'"{SOME_UUID}"', str(SOME_UUID).encode()),
        (record("Key", id=UUID_TYPE), {"id": SOME_UUID}, f'{{"id":"{SOME_UUID}"}}', None),
    ],
)
def test_a_uuid_key_is_an_id_and_finds_a_point_stored_in_quotes(server, schema, content, stored_id, stored_key):
    def stored():
        return Partition(registry=server.registry).send((stored_key, {"id": stored_id, "vector": [1, 2]}))

    key = server.avro(schema, is_key=True)(content)
    updated = stored().send((key, server.avro(record("V", vector=array("float")))({"vector": [3, 4]})))
    assert updated.points == {str(SOME_UUID): [3, 4]}
    assert updated.send((key, None)).points == stored().send((key, None)).points == {}


@pytest.mark.parametrize("written_to", ["points", "the-source-of-a-mirror"])
def test_an_avro_key_of_eight_bytes_is_no_java_long(server, written_to):
    server.topic = written_to
    key, value = server.avro({"type": "long"}, is_key=True)(8192), server.avro(record("V", vector=array("float")))
    assert (len(key), list(Partition(registry=server.registry).send((key, value({"vector": [1, 2]}))).points)) == (
        8,
        ["8192"],
    )


def test_a_url_that_names_a_context_finds_schemas_under_any_subject(server):
    server.client, server.topic = server.contexts[":.eu:"], "another"
    with serving(server) as url:
        registry = Registry(RegistrySettings(schema_registry=f"{url}/contexts/.eu"), "points", "vector", 2, Clock())
        partition = Partition(registry=registry).send((None, server.avro(ITEM)({"id": 1, "vector": [1, 2]})))
    assert partition.points == {"1": [1, 2]}


def test_schemas_and_their_references_are_found_in_another_context_where_ids_repeat(server):
    def register(**fields):
        server.client.register_schema("row", Schema(json.dumps(record("Row", **fields)), "AVRO"))

    register(other="string")
    key = server.avro(record("Key", id="string"), is_key=True)({"id": "k"})
    server.client = server.contexts[":.eu:"]
    register(vector=array("float"))
    event = server.avro(record("Event", after="Row", op="string"), [SchemaReference("Row", "row", 1)])
    value = event({"op": "c", "after": {"vector": [1, 2]}})
    assert key[:5] == value[:5]
    assert Partition(registry=server.registry).send((key, value)).points == {"k": [1, 2]}


@pytest.mark.parametrize(
    ("kind", "logical", "given", "read"),
    [
        ("long", "timestamp-millis", 2**63 - 1, 2**63 - 1),
        ("long", "local-timestamp-micros", -(2**63), -(2**63)),
        ("int", "date", -800_000, -800_000),
        ("int", "date", 1, "1970-01-02"),
        ("int", "time-millis", 86_400_000, 86_400_000),
        ("string", "uuid", "", ""),
        ("bytes", "decimal", b"\7", "Bw=="),  # it lacks its precision
    ],
)
@pytest.mark.parametrize("more", [{}, {"next": ["null", "Item"]}], ids=["compiled reader", "recursive"])
def test_a_value_that_its_logical_type_cannot_hold_is_read_as_it_was_written(server, kind, logical, given, read, more):
    def item(payload):
        return record("Item", id="long", vector=array("float"), payload=payload, **more)

    body = server.avro(item(kind))({"id": 1, "vector": [1, 2], "payload": given})[5:]
    (point,) = story(decode(server, server.frame(item({"type": kind, "logicalType": logical})) + body))
    assert json.loads(point["payload"]) == read


def test_a_default_that_does_not_fit_its_type_is_ignored(server):
    schema = record("Item", id="string", vector=array("float"))
    body = server.avro(schema)({"id": "a", "vector": [1, 2]})[5:]
    schema["fields"][0]["default"] = None
    assert story(decode(server, server.frame(schema) + body))[0]["id"] == "a"


def test_an_array_in_several_blocks_or_of_another_length(server):
    frame, (one, two) = server.avro(ITEM)({"id": 1, "vector": []})[:6], (struct.pack("<f", n) for n in (1, 2))
    blocks, sized = frame + b"\x02" + one + b"\x02" + two + b"\0", frame + b"\x03\x10" + one + two + b"\0"
    decoded = decode(
        server, blocks, sized, *(server.avro(ITEM)({"id": 1, "vector": [1] * n}) for n in (1, 3)), blocks[:-2]
    )
    assert [one["vector"] for one in story(decoded)] == [[1, 2]] * 2
    assert [reason[:24] for reason in reasons(decoded)] == [
        "the vector has 1 numbers",
        "the vector has 3 numbers",
        "the message does not fit",
    ]


@pytest.mark.parametrize("inner", ["Link", record("shop.Via", back="Link")], ids=["directly", "through another"])
def test_a_schema_that_refers_to_itself_cannot_nest_without_end(server, inner):
    frame = server.avro(record("shop.Link", next=["null", inner]))({"next": None})[:5]
    decoded = decode(server, *(frame + b"\x02" * depth + b"\0" for depth in (201, 100_000)))
    assert [bool(re.search("nested over|recursion", reason)) for reason in reasons(decoded)] == [True, True]


SHARED = """
name: "shop/place.proto" package: "shop" syntax: "proto3" dependency: "confluent/type/decimal.proto"
message_type { name: "Place" field { name: "lat" number: 1 type: TYPE_DOUBLE }
               field { name: "lon" number: 2 type_name: ".confluent.type.Decimal" } }
"""
ITEMS = """
name: "items.proto" package: "shop" syntax: "proto3"
dependency: ["shop/place.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto",
             "google/protobuf/struct.proto", "confluent/type/variant.proto"]
enum_type { name: "Outlet" value { name: "NEWS" number: 0 } value { name: "ARTS" number: 1 } }
message_type { name: "First" field { name: "id" number: 1 type: TYPE_INT64 }
               field { name: "vector" number: 2 type: TYPE_FLOAT label: LABEL_REPEATED } }
message_type { name: "Outer" nested_type { name: "Unused" } nested_type {
    name: "Site"
    field { name: "id" number: 1 type: TYPE_STRING }
    field { name: "place" number: 2 type_name: ".shop.Place" }
    field { name: "category" number: 3 type_name: ".shop.Outlet" }
    field { name: "score" number: 4 type_name: ".google.protobuf.DoubleValue" }
    field { name: "payload" number: 5 type_name: ".google.protobuf.Timestamp" } } }
message_type { name: "Loose" field { name: "payload" number: 1 type_name: ".google.protobuf.Struct" }
               field { name: "vector" number: 2 type_name: ".google.protobuf.ListValue" }
               field { name: "id" number: 3 type_name: ".google.protobuf.Value" }
               field { name: "extra" number: 4 type_name: ".confluent.type.Variant" } }
"""


@pytest.fixture(scope="module")
def message():
    """Makes a message of the type of this name."""
    pool = descriptor_pool.DescriptorPool()

    def add(file):
        for imported in file.dependencies:
            add(imported)
        pool.AddSerializedFile(file.serialized_pb)

    for module in (decimal_pb2, struct_pb2, timestamp_pb2, variant_pb2, wrappers_pb2):
        add(module.DESCRIPTOR)
    for text in (SHARED, ITEMS):
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    return lambda name, **fields: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}"))(**fields)


def test_protobuf_with_message_indexes_imports_and_defaults(server, message):
    place = {"lat": 0, "lon": {"value": b"\xff\x83", "scale": 1}}
    site = message("Outer.Site", id="s", place=place, category=1, score={"value": 0.5}, payload={"seconds": 9})
    values = [
        server.protobuf(one) for one in (message("First", vector=[1, 2]), site, message("Outer.Site", place=place))
    ]
    assert (values[0][5:6], values[1][5:8]) == (b"\0", b"\x04\x02\x02")
    decoded = decode(server, *values, values[0][:5] + b"\x02\x12", vector="place.lat,place.lon")
    assert story(decoded) == [
        {"id": 0, "vector": [1, 2], "categories": []},
        {"id": "s", "vector": [0, -12.5], "categories": ["ARTS"], "score": 0.5, "payload": '{"seconds":9,"nanos":0}'},
        {"id": "0:2", "vector": [0, -12.5], "categories": ["NEWS"]},
    ]
    assert "no such message" in reasons(decoded)[0]


def test_a_protobuf_struct_is_its_json_and_a_variant_does_no_harm(server, message):
    payload = {"empty": {}, "list": [0, 0.5, None, True, "", []], "topic": "arts"}
    loose = message("Loose", id={"number_value": 7}, extra={"metadata": b"\1\0\0", "value": b"\0"})
    loose.payload.update(payload)
    loose.vector.extend([1, 0.5])
    (point,) = story(decode(server, server.protobuf(loose), category="payload.topic"))
    assert json.loads(point.pop("payload")) == payload
    assert point == {"id": 7, "vector": [1, 0.5], "categories": ["arts"]}


def test_a_protobuf_key(server, message):
    key, value = (
        server.protobuf(message("Outer.Site", id="k"), is_key=True),
        server.protobuf(message("First", id=7, vector=[1, 2])),
    )
    partition = Partition(registry=server.registry).send((key, value))
    assert (len(partition.points), partition.send((key, None)).points) == (1, {})


def test_damaged_messages_are_read_or_rejected_alone(server, message):
    nested = record("Item", id="string", vector=["null", array("double")], payload={"type": "map", "values": "long"})
    sound = [
        server.avro(nested)({"id": "a", "vector": [1, 2], "payload": {"n": 1}}),
        server.protobuf(message("Outer.Site", id="s", place={"lon": {"value": b"\1"}}, payload={"seconds": 9})),
        server.protobuf(message("First", id=7, vector=[1, 2])),
    ]
    random, damaged = Random(0), []
    for _ in range(3000):
        value = bytearray(random.choice(sound))
        value[random.randrange(5, len(value))] = random.randrange(256)
        damaged.append(bytes(value[: random.choice([None, random.randrange(5, len(value))])]))
    decoded = decode(server, *damaged)
    assert len(story(decoded)) + len(decoded.rejects) == len(damaged)
    assert min(len(story(decoded)), len(decoded.rejects)) > 100


def test_unknown_ids_are_rejects_and_are_asked_for_slowly_and_once_in_a_while(server):
    same = [b"\0\0\0\1\0body"] * 1000
    assert set(reasons(decode(server, *same)) + reasons(decode(server, *same))) == {
        "the registry does not know the message's schema, 256. Check who wrote it, and to which registry."
    }
    assert len(server.asked) == 1
    ready = server.registry.prepare(incoming([b"\0" + struct.pack(">i", n) + b"body" for n in range(1000, 9000)]))
    assert ready == len(server.asked) - 1 == pytest.approx(20 * server.clock.time, abs=2)
    assert ready < 50
    server.clock.time += 60
    decode(server, *same)
    assert (len(server.asked), list(server.registry.schemas.by_id)) == (ready + 2, [(256, False)])


@pytest.mark.parametrize(
    "failure", [(500, {}), (401, {}), (429, {}), (404, {"error_code": 404}), (200, "a login page")]
)
def test_no_other_failure_of_the_registry_rejects_a_message(server, caplog, failure):
    records = incoming([b'{"vector": [1, 2]}', server.avro(ITEM)({"id": 1, "vector": [1, 2]})])
    server.failure = failure
    assert [server.registry.prepare(records) for _ in range(5)] == [1] * 5
    assert (len(server.asked), caplog.text.count("Intake waits for schema 1")) == (1, 1)
    server.failure, server.clock.time = None, 1
    assert (server.registry.prepare(records), server.registry.is_away) == (2, False)


def test_half_a_login_is_refused():
    with pytest.raises(ff.InputError, match="FARFLUNG_REGISTRY_PASSWORD"):
        Registry(
            RegistrySettings(schema_registry="http://127.0.0.1", registry_user="app"), "points", "vector", 2, Clock()
        )


@on_both_clients
def test_a_service_waits_for_its_registry_over_tls_and_loses_nothing(rig, tmp_path):
    server, (certificate, key) = ImitatedRegistry(basic("app", "hunter2")), self_signed(tmp_path, "registry")
    fields = {"id": "long", "vector": array("double"), "category": "string", "payload": record("N", n="long")}
    writers = [server.avro(record("Item", **fields)), server.avro(record("Item", **dict(reversed(fields.items()))))]
    (tmp_path / "password").write_text("hunter2\n")

    def publish(numbers, write):
        rig.producer.write(rig.topics.points, [Outgoing(b"%d" % n, write(point(n))) for n in numbers])

    with serving(server, certificate, key) as url:
        login = ["--registry-user", "app", "--registry-password-file", tmp_path / "password"]
        service = rig.serve("--schema-registry", url, "--registry-ca", certificate, *login)
        publish(range(100), writers[0])
        assert rig.query().seen == 100
        server.failure = 503, {}
        publish(range(100, 200), writers[0])
        publish(range(200, 300), writers[1])
        until(lambda: service.metric("farflung_waiting_for_registry") and rig.query(wait_s=0).seen == 200)
        assert (service.solution("")["lag"], "Intake waits for schema" in service.log) == (100, True)
        server.failure = None
        rig.send(rig.topics.points, b"\0\0\0\1\0body")
        assert_undisturbed(rig, [service], 300, 1)
        assert not service.metric("farflung_waiting_for_registry")
    (reject,) = rig.read(rig.topics.rejects)[0]
    assert b"does not know" in header(reject, "farflung.reason")
    assert "hunter2" not in service.log
