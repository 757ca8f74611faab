"""Any bytes are a point or a reject, whatever their neighbours are."""

import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

import farflung as ff
from farflung.core.distances import distance_for
from farflung.core.problem import Problem, as_points
from farflung.core.storage.encoding import to_bytes
from farflung.messages.fields import Fields
from farflung.messages.models import Request, explain
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.encoder import encode_batches, encode_points
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming as Record
from tests.messages.decoding import GOOD, PROBLEM, accepted, decode


@pytest.mark.parametrize(
    ("message", "says"),
    [
        (b"", "not JSON"),
        (None, "no value"),
        (b"[1, 2]", "must be a JSON object"),
        (b'{"vector": [1, 2], "category": "a", "payload": ' + b"[" * 500 + b"]" * 500 + b"}", "recursion limit"),
        (b" " * 2**20 + b"{}", "the limit is 1,048,576"),
        ({"category": "a"}, '"vector" is missing'),
        (GOOD | {"vector": [1, "2"]}, '"vector"[1]: input should be a valid number'),
        (GOOD | {"vector": [1, True]}, '"vector"[1]'),
        (GOOD | {"vector": [1]}, "has 1 numbers, but this service takes 2"),
        (GOOD | {"vector": [0, 0]}, "the vector is zero"),
        (GOOD | {"vector": [1, float("inf")]}, "infinity"),
        (GOOD | {"vector": [1, 10**400]}, "vector"),
        (GOOD | {"vector": {"indices": [2], "values": [1]}}, "between 0 and 1"),
        (GOOD | {"vector": {"indices": [1, 1], "values": [1, 2]}}, "index twice"),
        (GOOD | {"vector": {"indices": [1], "values": []}}, "1 indices but 0 values"),
        (GOOD | {"vector": {"indices": [1], "values": [0]}}, "the vector is zero"),
        (GOOD | {"id": 1.5}, '"id"'),
        (GOOD | {"id": "x" * 2000}, '"id": string should have at most 1024'),
        (GOOD | {"category": ""}, "no category"),
        (GOOD | {"categories": ["b"]}, "both"),
        ({"vector": [1, 1], "categories": list(range(1001))}, "at most 1000"),
        (GOOD | {"payload": "x" * 10_000}, "--summary-mb"),
        (GOOD | {"payload": "x" * 9_000, "id": "y" * 1_000}, "--summary-mb"),
        ({"vector": [1, 1], "categories": [f"{n:020}" for n in range(500)]}, "--summary-mb"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_message_is_rejected_alone_with_its_reason(message, says):
    decoded = decode(GOOD, message, GOOD)
    ((record, reason),) = decoded.rejects
    assert (record.offset, accepted(decoded).ids.tolist()) == (1, ["4:0", "4:2"])
    assert says in reason


def test_the_id_is_the_field_else_the_key_else_the_place():
    def ids(*messages, key=None):
        return decode(*messages, key=key).changes[0].ids.tolist()

    assert ids(GOOD | {"id": 0}, GOOD | {"id": "007"}, GOOD, key=b"k") == [0, "007", "k"]
    assert ids(GOOD, key=b"\x00\xff") == ["0x00ff"]


def test_a_score_is_a_number_and_any_other_field_of_that_name_is_ignored():
    (points,) = decode(*(GOOD | {"score": score} for score in (2, 0.5, "2:1", True, None)), GOOD).changes
    np.testing.assert_array_equal(points.scores, [2, 0.5, *[np.nan] * 4])
    assert decode(GOOD | {"score": "2:1"}).changes[0].scores is None


def test_a_field_that_is_named_as_the_score_must_be_a_number():
    decoded = decode(GOOD | {"stars": 4, "score": 1}, GOOD | {"stars": "many"}, score="stars")
    assert decoded.changes[0].scores.tolist() == [4]
    assert '"stars": input should be a valid number' in decoded.rejects[0][1]


@pytest.mark.parametrize("fast", [False, True])
def test_a_weight_is_read_only_if_its_field_is_named_and_is_then_required(fast):
    given = [{"kg": 4}, {"weight": 2.5}, {"payload": {"kg": 0}}, {}, {"kg": -1}, {"kg": "much"}]
    decoded = decode(*(GOOD | one for one in given), weight="kg", fast=fast)
    assert (accepted(decoded).weights.tolist(), len(decoded.rejects)) == ([4, 2.5, 0], 3)
    assert accepted(decode(*[GOOD | {"kg": 4}] * 9, weight="kg", fast=fast)).weights.tolist() == [4] * 9
    assert accepted(decode(GOOD | {"weight": 7}, GOOD | {"weight": "7 kg"}, fast=fast)).weights is None


@pytest.mark.parametrize("encode", [encode_points, encode_batches])
def test_published_weights_arrive(encode):
    points = as_points(PROBLEM, [[1, 2], [3, 4]], None, ["a", "b"], weights=[0.5, 3])
    assert accepted(decode(*encode(points, with_ids=True), weight="people")).weights.tolist() == [0.5, 3]


def test_under_gower_a_message_gives_its_own_fields_as_a_frame_would():
    rows = [{"age": 30, "sex": "f", "size": "L", "day": "2024-01-02"}, {"age": None, "sex": True, "size": "S"}]
    flags = {"vector": "age,sex,size,day", "ranges": "age=0..60,size=S<M<L,day=2024-01-01..2024-01-05"}
    problem = Problem(2, distance_for("gower"), ff.Uniform())
    decoder = PointDecoder(problem, PointRules(8, 10_000), Fields(**flags, column_weights="age=2"))
    wrong = [{"size": "XL"}, {"sex": 1.5}, {"day": "soon"}, {"age": "old"}, {"age": None}, {"other": 1}]
    sent = [rows[0], {"op": "c", "before": None, "after": rows[1]}, *wrong]
    records = [Record(at, None, json.dumps(row).encode()) for at, row in enumerate(sent)]
    decoded, summary = decoder.decode(0, records, 0), ff.StreamCoreset(2, "gower")
    frame = pa.Table.from_pylist([rows[0], rows[1] | {"sex": "true"}])
    summary.update(frame, ranges=flags["ranges"], column_weights={"age": 2})
    np.testing.assert_array_equal(accepted(decoded).vectors, summary.solve().vectors)
    words = ["one of S, M, L", '"sex"', "a date such as", '"age"', "every column is empty", '"age" is missing']
    assert all(word in reason for word, (_, reason) in zip(words, decoded.rejects, strict=True))


def test_under_a_window_a_point_needs_a_time_that_has_come_but_a_delete_does_not():
    value, decoder = json.dumps(GOOD).encode(), PointDecoder(PROBLEM, PointRules(2, 10_000, 1), Fields())
    records = [Record(0, None, value, 1_500), Record(1, None, value, 2_001), Record(2, None, value, -1)]
    decoded = decoder.decode(0, [*records, Record(3, b"gone", None, 9_000)], now=1)
    assert (decoded.changes[0].times.tolist(), decoded.deleted) == ([1.5], 1)
    assert ["future" in decoded.rejects[0][1], "no timestamp" in decoded.rejects[1][1]] == [True, True]
    assert not PointDecoder(PROBLEM, PointRules(2, 10_000), Fields()).decode(0, records, now=1).rejects


def test_a_payload_keeps_its_value():
    payload = {"big": 2**80, "text": "é\u2028\x1b", "nested": [None, False, 0.1, {}]}
    kept = decode(GOOD | {"payload": payload}, GOOD | {"payload": 0}, GOOD).changes[0].payloads
    assert (json.loads(kept[0]), kept[1], kept[2]) == (payload, "0", None)


def test_named_fields_replace_the_usual_ones():
    message = {"e": [0, 2], "sku": "s", "tags": ["x", 3], "vector": "ignored", "id": 1.5, "category": "ignored"}
    (points,) = decode(message, vector="e", id="sku", category="tags").changes
    assert (points.vectors.tolist(), points.ids.tolist(), points.categories.lists()) == ([[0, 2]], ["s"], [["x", "3"]])


@pytest.mark.parametrize("vector", ["e", "lat,lon"])
def test_named_fields_still_take_what_publish_writes(vector):
    published = {"id": 7, "vector": [1, 2], "categories": ["a"]}
    decoded = decode(published, published | {"vector": [1, 2, 3]}, vector=vector, id="sku", category="land")
    points, ((_, reason),) = accepted(decoded), decoded.rejects
    assert (points.vectors.tolist(), points.ids.tolist(), points.categories.lists()) == ([[1, 2]], [7], [["a"]])
    assert "has 3 numbers" in reason


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["indices", "values", "x"]), inner),
    max_leaves=6,
)
SPARSE = st.fixed_dictionaries({"indices": st.just([1]), "values": st.lists(st.floats(), min_size=1, max_size=1)})
FIELDS = st.dictionaries(
    st.sampled_from(["id", "vector", "category", "categories", "score", "payload"]),
    JSON | SPARSE | st.just("AACAPwAAAEA="),
    max_size=2,
)
IN_BASE64 = st.just(json.dumps(GOOD | {"vector": "zczMPQAAAEA="}).encode())
MESSAGES = (
    st.none() | IN_BASE64 | st.binary(max_size=30) | FIELDS.map(lambda fields: json.dumps(GOOD | fields).encode())
)


@given(st.lists(MESSAGES, max_size=16))
@settings(max_examples=300)
def test_any_messages_give_the_same_summary_together_or_one_by_one(values):
    records = [Record(offset, b"%d" % (offset % 5), value) for offset, value in enumerate(values)]
    decoder, outcomes = PointDecoder(PROBLEM, PointRules(2, 10_000), Fields()), []
    for polls in ([records], [[record] for record in records]):
        summary, rejects = ff.StreamCoreset(3, "cosine", ff.Transversal(), block_size=3, contenders=0)._state, []
        for decoded in (decoder.decode(0, poll, 0) for poll in polls):
            rejects += decoded.rejects
            summary = summary.changed([change for change, _ in decoded.runs()])
        assert summary.seen + len(rejects) + values.count(None) == len(values)
        outcomes.append((to_bytes(summary), rejects))
    assert outcomes[0] == outcomes[1]


@given(st.binary(max_size=30) | st.dictionaries(st.sampled_from([*Request.model_fields, "x"]), JSON).map(json.dumps))
@settings(max_examples=200)
def test_any_bytes_are_a_request_or_get_a_short_explanation(value):
    try:
        outcome = Request.model_validate_json(value, strict=True).model_dump_json()
    except ValidationError as error:
        outcome = explain(error)
    assert 0 < len(outcome) < 400


def test_an_included_point_may_have_any_value_as_its_weight_since_that_is_not_read():
    (point,) = Request(include=[{"id": "a", "vector": [1.0], "weight": "7 kg"}]).include
    assert (point.id, point.vector) == ("a", [1.0])
