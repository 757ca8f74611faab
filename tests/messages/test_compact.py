"""Vectors in base64, and Arrow batches."""

import base64
import json
import struct

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import farflung as ff
from farflung.core.data.points import Points
from farflung.library.batch import Batch
from farflung.messages import limits
from farflung.messages.fields import Fields
from farflung.messages.models import Request
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.encoder import encode_batches, encode_points
from farflung.messages.points.rules import PointRules
from farflung.messages.record import ARROW, Incoming, Outgoing
from tests.messages.decoding import GOOD, PROBLEM, accepted, as_bytes, decode, reasons, story

MARKED = [("content-type", ARROW.encode())]


def to_publish(vectors, ids, categories, scores, payloads):
    return Batch(vectors, ids, categories, scores, payloads=payloads).to_publish()[0]


def packed(*numbers):
    return base64.b64encode(struct.pack(f"<{len(numbers)}f", *numbers)).decode()


def arrow(columns, **options):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as stream:
        stream.write_table(table, max_chunksize=max(2, len(table) // 2))
    return Outgoing(None, sink.getvalue().to_pybytes(), MARKED)


def test_base64_is_little_endian_float32_in_points_and_in_requests():
    assert story(decode(GOOD | {"vector": packed(1, -2.5)}))[0]["vector"] == [1, -2.5]
    request = Request.model_validate_json(json.dumps({"avoid": [packed(1, -2.5)]}), strict=True)
    assert request.search_fields()["avoid"] == [[1, -2.5]]


@pytest.mark.parametrize(
    ("text", "says"),
    [("1,2", "base64"), ("é", "base64"), ("AAAA", "float32"), (packed(1), "has 1 numbers"), (packed(1, np.nan), "NaN")],
)
def test_bad_base64_is_rejected_alone(text, says):
    decoded = decode(*(GOOD | {"vector": vector} for vector in (packed(1, 2), text, packed(3, 4))))
    assert [point["vector"] for point in story(decoded)] == [[1, 2], [3, 4]]
    assert says in reasons(decoded)[0]


@pytest.mark.parametrize("ending", ["", "=", "==", "====", "\n", " ", "=A"])
def test_base64_is_accepted_as_python_accepts_it(ending):
    text, decoder = packed(1, 2, 3) + ending, PointDecoder(PROBLEM, PointRules(3, 10_000, None), Fields())
    try:
        expected = [list(struct.unpack("<3f", base64.b64decode(text, validate=True)))]
    except ValueError:
        expected = []
    decoded = decoder.decode(0, [Incoming(0, None, as_bytes(GOOD | {"vector": text}), 0, ())], 0)
    assert [point["vector"] for point in story(decoded)] == expected


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("ids", [[7, 8, 9], ["007", "é", "x"]])
def test_every_format_decodes_to_the_points_that_were_encoded(layout, ids):
    vectors, categories = np.array([[0.1, 0], [1e-30, 3], [1, 1]], np.float32), [["a", "b"], ["c"], ["a"]]
    points = to_publish(layout(vectors), ids, categories, [0.5, None, 2], [{"n": [1]}, None, "text"])
    extras = [{"score": 0.5, "payload": '{"n":[1]}'}, {}, {"score": 2, "payload": '"text"'}]
    expected = [
        {"id": ids[row], "vector": vectors[row].tolist(), "categories": categories[row]} | extras[row]
        for row in range(3)
    ]
    assert [message.key.decode() for message in encode_points(points, with_ids=True)] == list(map(str, ids))
    for messages in (
        encode_points(points, with_ids=True),
        encode_points(points, with_ids=True, base64=True),
        encode_batches(points, with_ids=True),
    ):
        decoded = decode(*messages)
        assert story(decoded) == expected
        assert sparse.issparse(decoded.changes[0].vectors) == sparse.issparse(points.vectors)


def test_batches_fit_a_broker_however_uneven_their_rows():
    payloads = ["x" * 9_000] * 300 + [None] * 100_000
    points = to_publish(np.ones((len(payloads), 2)), np.arange(len(payloads)), ["a"] * len(payloads), None, payloads)
    messages = list(encode_batches(points, with_ids=True))
    assert max(len(message.value) for message in messages) < limits.MESSAGE_BYTES - 10_000
    assert Points.concat(decode(*messages).changes).ids.tolist() == list(range(len(payloads)))


@pytest.mark.parametrize(
    ("column", "cell", "says"),
    [
        ("vector", [np.nan, 1], "NaN"),
        ("vector", [0.0, 0.0], "the vector is zero"),
        ("vector", [1.0], "has 1 numbers"),
        ("vector", [1.0, None], '"vector"[1]'),
        ("vector", None, '"vector"'),
        ("category", None, "no category"),
        ("id", "x" * 2000, '"id"'),
    ],
)
def test_a_bad_row_is_rejected_alone_and_named(column, cell, says):
    columns = {"id": list("pqr"), "vector": [[1.0, 2.0]] * 3, "category": list("abc")}
    columns[column][1] = cell
    decoded = decode(GOOD, arrow(columns), latest=2)
    ((record, reason),) = decoded.rejects
    assert [point["id"] for point in story(decoded)] == ["4:0", "p", "r"]
    assert accepted(decoded).times.tolist() == [1.5] * 3
    assert (record.offset, record.row, json.loads(record.value)["id"]) == (1, 1, columns["id"][1])
    assert reason.startswith("row 1: ")
    assert says in reason


def test_a_row_without_an_id_is_known_by_its_place():
    columns = {"vector": [[1, 2]] * 2, "category": ["a"] * 2}
    decoded = decode(arrow(columns), arrow(columns | {"id": [None, 5]}))
    assert [point["id"] for point in story(decoded)] == ["4:0:0", "4:0:1", "4:1:0", 5]


def test_polars_writes_batches_that_named_fields_can_read():
    frame = pl.DataFrame({"sku": ["s"], "x": [1], "y": [2.5], "at": [{"e": [3, 4]}], "tag": ["t"], "stars": [4]})
    message = Outgoing(None, frame.write_ipc_stream(None, compression="zstd").getvalue(), MARKED)
    for vector, expected in [("x,y", [1, 2.5]), ("at.e", [3, 4])]:
        told = story(decode(message, id="sku", vector=vector, category="tag", score="stars"))
        assert told == [{"id": "s", "vector": expected, "categories": ["t"], "score": 4}]


@pytest.mark.parametrize(
    ("message", "says"),
    [
        (Outgoing(None, b"junk", MARKED), "no IPC stream"),
        (arrow({"embedding": [[1, 2]]}), 'no column "vector"'),
        (arrow({"vector": [[1, 2]]})._replace(headers=None), f"content-type: {ARROW}"),
        (arrow({"vector": np.zeros(200_000)}, compression="zstd"), "Send smaller ones"),
    ],
    ids=["junk", "column", "unmarked", "rows"],
)
def test_a_batch_that_cannot_be_read_is_one_reject(message, says):
    (reason,) = reasons(decode(message))
    assert says in reason


def test_no_damage_to_a_batch_stops_the_decoder():
    points = to_publish([[1, 2], [3, 4]], ["p", "q"], [["a", "b"], ["c"]], [1, 2], [{"n": 1}, None])
    (message,) = encode_batches(points, with_ids=True)
    value = message.value
    damaged = [value[:at] + bytes([value[at] ^ 0x81]) + value[at + 1 :] for at in range(len(value))]
    decoded = decode(*(message._replace(value=one) for one in damaged + [value[:at] for at in range(0, len(value), 7)]))
    assert len(decoded.rejects) > 300
    assert {len(point["vector"]) for point in story(decoded)} == {2}


def cells(kind, values):
    return st.lists(values, min_size=3, max_size=3).map(lambda found: pa.array(found, kind))


NAMES = st.sampled_from(["a", "b", "", "é"])
NUMBERS = st.sampled_from([0.0, 1.0, -2.5, np.nan])
TABLES = st.fixed_dictionaries(
    {"id": cells(pa.uint64(), st.sampled_from([1, 2, 2**63])) | cells(pa.large_string(), NAMES)}
    | {"vector": cells(pa.list_(pa.float32()), st.lists(NUMBERS, min_size=2, max_size=2))},
    optional={
        "category": cells(pa.int8(), st.none() | st.integers(0, 1)) | cells(pa.float64(), NUMBERS),
        "categories": cells(pa.dictionary(pa.int8(), pa.string()), st.none() | NAMES)
        | cells(pa.list_(pa.string()), st.none() | st.lists(NAMES | st.none(), max_size=3)),
        "score": cells(pa.float32(), st.none() | NUMBERS) | cells(pa.string(), NAMES),
        "payload": cells(pa.string(), st.none() | NAMES),
    },
)


@given(TABLES)
@settings(max_examples=100)
def test_a_batch_means_what_its_rows_would_mean_as_json(columns):
    batch, singly = decode(arrow(columns)), decode(*pa.table(columns).to_pylist())
    assert story(batch) == story(singly)
    assert reasons(batch) == [f"row {record.offset}: {reason}" for record, reason in singly.rejects]


@pytest.mark.parametrize("fast", [False, True])
def test_bits_travel_packed(fast):
    points = to_publish(ff.Bits([b"\x80", b"\xc0"], 2), ["x", "y"], ["a", "a"], None, None)
    singly, together = list(encode_points(points, with_ids=True)), list(encode_batches(points, with_ids=True))
    assert json.loads(singly[0].value)["vector"] == {"bits": "gA=="}
    for messages in (singly, together):
        assert [point["vector"] for point in story(decode(*messages, fast=fast))] == [[1, 0], [1, 1]]


def test_bad_bits_are_rejected_alone():
    cells = {b"\x40": None, b"\x40\x00": "take 2 bytes", b"\x20": "beyond the first 2", b"": "take 0 bytes"}
    singly = [GOOD | {"vector": {"bits": base64.b64encode(cell).decode()}} for cell in cells]
    for decoded in (decode(*singly), decode(arrow({"vector": list(cells), "category": ["a"] * 4}))):
        assert [point["vector"] for point in story(decoded)] == [[0, 1]]
        assert all(words in reason for words, reason in zip([*cells.values()][1:], reasons(decoded), strict=True))
    assert "base64" in reasons(decode(GOOD | {"vector": {"bits": "?"}}))[0]
