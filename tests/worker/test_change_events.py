"""Debezium's events, written by hand. tests/kafka/test_debezium.py has the real ones."""

import json

import pytest

import farflung as ff
from farflung.core.coreset.groups import Groups
from farflung.core.coreset.window import Window
from tests.messages.test_envelopes import change, connect
from tests.support.partition import ROOMY, Partition

KEY, ROW = {"id": 7}, {"id": 7, "vector": [1, 2]}
UNAVAILABLE = "__debezium_unavailable_value"
AS_BYTES = "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="
both_parsers = pytest.mark.parametrize("bulk", [False, True])


@both_parsers
@pytest.mark.parametrize("vector", [[1, 2], None])
@pytest.mark.parametrize("wrap", [dict, connect])
def test_a_row_marked_as_deleted_is_a_delete(bulk, vector, wrap):
    partition = Partition(bulk=bulk).send(
        *((None, wrap(ROW | {"id": n, "__deleted": mark})) for n, mark in enumerate(["false", False, None, 0, "false"]))
    )
    partition.send(
        *((None, wrap({"id": n, "vector": vector, "__deleted": mark})) for n, mark in [(0, "true"), (4, True)])
    )
    assert (list(partition.points), partition.rejects) == (["1", "2", "3"], [])


@both_parsers
@pytest.mark.parametrize(
    "vector",
    [
        "[0, 2.5]",
        {"dimensions": 2, "vector": [[2, 2.5]]},
        {"dimensions": 2, "vector": [{"key": 2, "value": 2.5}]},
        json.dumps({"dimensions": 2, "vector": {"2": 2.5}}),
        [{"scale": 0, "value": "AA=="}, {"scale": 1, "value": "GQ=="}],
    ],
)
def test_vectors_as_postgresql_has_them(bulk, vector):
    beside = (b"base64", {"vector": "AACAPwAAAEA="})
    partition = Partition(bulk=bulk).send(
        beside, (b"a", {"vector": vector}), (b"b", change("c", after={"vector": vector}))
    )
    assert partition.points == {"base64": [1, 2], "a": [0, 2.5], "b": [0, 2.5]}


@pytest.mark.parametrize(
    ("row", "says"),
    [
        ({"vector": "[1, 2"}, "starts like JSON"),
        ({"vector": {"dimensions": 2, "vector": 5}}, "looks like a sparsevec"),
        ({"vector": {"dimensions": 9, "vector": [[9, 1]]}}, "between 0 and 1"),
        ({"vector": [{"scale": "x", "value": 1}, 2]}, "finite"),
        ({"vector": "_-8="}, "must be the base64"),
        ({"vector": None}, "the row has no vector"),
    ],
)
def test_what_is_wrong_with_one_is_named(row, says):
    (reason,) = Partition().send((KEY, change("c", after=row))).rejects
    assert says in reason


def test_a_number_as_text_is_read_only_where_it_cannot_be_base64():
    rows = [{"id": n, "x": x, "y": "-3"} for n, x in enumerate(["1.25", "100", "1234", "/0FD4A=="])]
    partition = Partition(vector="x,y").send(*((None, change("c", after=row)) for row in rows))
    assert partition.points == {"0": [1.25, -3], "1": [100, -3]}
    assert ["decimal.handling.mode" in reason for reason in partition.rejects] == [True, True]


def typed(inner, **columns):
    """With Connect's schema for these columns."""
    return {"schema": {"fields": [{"field": name} | kind for name, kind in columns.items()]}, "payload": inner}


def numeric(scale):
    return {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": str(scale)}}


def held(partition):
    (view,) = partition.checkpoint.summary.views(1)
    return view.points


@both_parsers
@pytest.mark.parametrize(
    ("wrap", "given", "categories"),
    [
        (lambda row: typed(change("c", after=row), source={"name": "io.debezium.data.Json"}), '["a", 2]', ["2", "a"]),
        (lambda row: change("c", after=row), '"a"', ["a"]),
        (lambda row: row | {"__deleted": "false"}, '["a", "b"]', ["a", "b"]),
        (lambda row: change("c", after=row), "[draft] a", ["[draft] a"]),
        (lambda row: typed(change("c", after=row), source={"type": "string"}), '["a"]', ['["a"]']),
        (dict, '["a"]', ['["a"]']),
        (lambda row: typed(row, source=numeric(2)), "Au4=", ["7.50"]),
        (lambda row: change("c", after=row), [{"scale": 1, "value": "Rg=="}], ["7"]),
    ],
)
def test_a_category_in_jsonb_or_numeric_is_what_it_stands_for(bulk, wrap, given, categories):
    partition = Partition(bulk=bulk, category="source").send((KEY, wrap(ROW | {"source": given})))
    assert sorted(held(partition).categories.of(0)) == categories


def test_a_path_through_the_envelope_reads_jsonb_too():
    partition = Partition(vector="after.vector", category="after.tags")
    assert held(partition.send((KEY, change("c", after=ROW | {"tags": '["a"]'})))).categories.of(0) == ["a"]


@pytest.mark.parametrize(("given", "read"), [({"scale": 0, "value": "Bw=="}, "7"), (7.0, "7"), (7.5, "7.5")])
def test_a_numeric_id_is_a_number_also_in_a_deleted_row(given, read):
    partition = Partition().send((None, change("c", after=ROW | {"id": given})))
    assert (list(partition.points), partition.send((None, change("d", {"id": given}))).points) == ([read], {})


SEVEN = {"scale": 0, "value": "Bw=="}


@pytest.mark.parametrize("fields", [{}, {"id": "id"}])
@pytest.mark.parametrize("delete", [None, change("d", {"id": "Bw=="})])
def test_a_numeric_key_is_a_number_and_finds_a_point_stored_in_base64(fields, delete):
    def stored():
        return Partition(**fields).send((None, ROW | {"id": "Bw=="}))

    key = typed({"id": "Bw=="}, id=numeric(0))
    updated = stored().send((key, change("u", after={"id": "Bw==", "vector": [3, 4]})))
    assert updated.points == {"7": [3, 4]}
    assert updated.send((key, delete)).points == stored().send((key, delete)).points == {}


@pytest.mark.parametrize("fields", [{}, {"id": "tenant,id"}])
@pytest.mark.parametrize(("seven", "kind"), [("Bw==", numeric(0)), (SEVEN, {}), (7.0, {})])
def test_numeric_keys_of_two_columns_stay_apart(fields, seven, kind):
    rows = [{"tenant": tenant, "id": seven} for tenant in (1, 2)]
    partition = Partition(**fields).send(*((typed(row, id=kind), change("c", after=ROW | row)) for row in rows))
    assert list(partition.points) == ['{"tenant":1,"id":7}', '{"tenant":2,"id":7}']
    assert list(partition.send((typed(rows[0], id=kind), change("d", rows[0]))).points) == ['{"tenant":2,"id":7}']


def test_mongodbs_object_id_is_an_id():
    document = json.dumps({"_id": {"$oid": "ab12"}, "vector": [1, 2]})
    partition = Partition(id="_id").send((key := {"id": '{"$oid": "ab12"}'}, change("c", after=document)))
    assert (list(partition.points), partition.send((key, None)).points) == (["ab12"], {})


@pytest.mark.parametrize("blank", [ROOMY, Window(ROOMY, 60)], ids=["stream", "window"])
@pytest.mark.parametrize("first", [[1, 2], {"indices": [0, 1], "values": [1, 2]}])
@pytest.mark.parametrize(
    "update",
    [
        lambda row: change("u", after=row | {"vector": UNAVAILABLE}),
        lambda row: connect(change("u", after=row | {"vector": UNAVAILABLE})),
        lambda row: row | {"vector": UNAVAILABLE},
        lambda row: row | {"vector": AS_BYTES},
        lambda row: row | {"vector": UNAVAILABLE, "__deleted": "false"},
    ],
)
def test_an_update_without_its_vector_keeps_a_held_one_or_is_rejected(blank, first, update):
    updates = [({"id": n}, update({"id": n, "category": "new"})) for n in (7, 8)]
    partition = Partition(blank).send((KEY, ROW | {"vector": first}), *updates)
    (view,) = partition.checkpoint.summary.views(1)
    assert (partition.points, view.points.categories.lists()) == ({"7": [1, 2]}, [["new"]])
    assert ["REPLICA IDENTITY FULL" in reason for reason in partition.rejects] == [True]


@pytest.mark.parametrize("then", [[], [(KEY, None)], [(KEY, ROW | {"vector": [3, 4]})]])
def test_a_rebuild_completes_partial_updates_as_intake_does(then):
    messages = [(KEY, ROW), *[(KEY, change("u", after=ROW | {"vector": UNAVAILABLE}))] * 2, *then]
    rebuilt = Partition().rebuild(*messages)
    assert (rebuilt.points, rebuilt.rejects) == (Partition().send(*messages).points, [])


@both_parsers
@pytest.mark.parametrize("wrap", [dict, lambda row: connect(change("u", after=row))])
@pytest.mark.parametrize(
    "left_out",
    [
        {"category": UNAVAILABLE},
        {"category": [UNAVAILABLE]},
        {"category": list(UNAVAILABLE.encode())},
        {"category": ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]},
        {"payload": AS_BYTES},
        {"payload": {UNAVAILABLE: UNAVAILABLE}},
    ],
)
def test_the_placeholder_in_another_part_keeps_the_held_value_or_is_rejected(bulk, wrap, left_out):
    row = ROW | {"category": ["a", "b"], "payload": {"n": 1}}
    updates = [
        (None, json.dumps(wrap(row | left_out | {"id": n, "vector": [3, 4]}), separators=",:").encode()) for n in (7, 8)
    ]
    partition = Partition(bulk=bulk).send((None, row), *updates)
    point = held(partition)
    assert (partition.points, point.categories.of(0), point.payloads[0]) == ({"7": [3, 4]}, ["a", "b"], '{"n":1}')
    assert ["REPLICA IDENTITY FULL" in reason for reason in partition.rejects] == [True]


def test_the_placeholder_keeps_a_group_and_is_no_score():
    partition = Partition(Groups(ROOMY, ("region",)), group_by="region", score="rank").send(
        (KEY, ROW | {"region": "eu", "rank": 1})
    )
    partition.send((KEY, change("u", after={"id": 7, "vector": [3, 4], "region": UNAVAILABLE, "rank": 2})))
    point = partition.checkpoint.summary.point("7")
    assert (point.vectors.tolist(), point.groups[0], point.scores[0]) == ([[3, 4]], '{"region":"eu"}', 2)
    (reason,) = partition.send((KEY, change("u", after=ROW | {"region": "eu", "rank": UNAVAILABLE}))).rejects
    assert '"rank" is text' in reason


def test_the_placeholder_is_no_id():
    partition = Partition(id="slug").send((KEY, change("u", after=ROW | {"slug": UNAVAILABLE})))
    assert (partition.points, ["REPLICA IDENTITY FULL" in reason for reason in partition.rejects]) == ({}, [True])


def test_text_that_only_mentions_the_placeholder_is_kept():
    partition = Partition().send((KEY, ROW | {"payload": f"Why {UNAVAILABLE}?"}))
    assert held(partition).payloads[0] == f'"Why {UNAVAILABLE}?"'


@pytest.mark.parametrize("prefix", ["", "after."])
@pytest.mark.parametrize("key", [KEY, None])
@pytest.mark.parametrize(
    ("changes", "ids"),
    [({}, ["a"]), ({"slug": "b"}, ["b"]), ({"slug": "b", "vector": None}, []), ({"slug": "b", "vector": "?"}, [])],
)
def test_an_update_of_the_id_deletes_the_old_one(prefix, key, changes, ids):
    row = ROW | {"slug": "a"}
    messages = [(key, change("c", after=row)), (key, change("u", row, row | changes))]
    for run in (Partition.send, Partition.rebuild):
        assert list(run(Partition(id=f"{prefix}slug", vector=f"{prefix}vector"), *messages).points) == ids


def test_a_vector_that_is_known_to_have_been_set_to_null_deletes_its_point():
    assert Partition().send((KEY, ROW), (KEY, change("u", ROW, ROW | {"vector": None}))).points == {}


@pytest.mark.parametrize(
    "update",
    [lambda row: change("u", after=row), lambda row: change("c", after=row), lambda row: row | {"__deleted": "false"}],
)
def test_a_null_vector_that_may_also_be_unchanged_is_rejected(update):
    (reason,) = Partition().send((KEY, ROW), (KEY, update(ROW | {"vector": None}))).rejects
    assert "REPLICA IDENTITY FULL" in reason


@pytest.mark.parametrize("update", [lambda row: connect(change("u", after=row)), lambda row: row | {"__op": "u"}])
@pytest.mark.parametrize(
    ("vector", "null"), [("x,y", {"x": None, "y": None}), ("x,y", {"y": None}), ("at.x,at.y", {"at": None})]
)
def test_a_place_that_is_set_to_null_deletes_its_point(update, vector, null):
    row = {"id": 7, "x": 1, "y": 2, "at": {"x": 1, "y": 2}}
    partition = Partition(vector=vector).send((KEY, update(row)))
    assert (list(partition.points), partition.send((KEY, update(row | null))).points) == (["7"], {})
    assert partition.rejects == []


def test_a_truncate_deletes_all_before_it_also_of_a_backfill():
    history = ff.StreamCoreset(2)
    history.update([[0, 0]], ids=["old"])
    messages = [(KEY, ROW), (None, change("t")), (None, ROW | {"id": 8})]
    alone = Partition(backfill=history._state).send(*messages)
    assert (list(alone.points), alone.checkpoint.summary.seen, alone.checkpoint.header.withdrawn) == (
        ["8"],
        2,
        ("old",),
    )
    several = Partition(partitions=2).send(*messages)
    assert (list(several.points), several.rejects) == (["8"], [])


@pytest.mark.parametrize("bulk", [False, True])
@pytest.mark.parametrize(
    ("key", "update"),
    [
        (None, ROW | {"vector": [1, 2, 3]}),
        (None, ROW | {"vector": [1, "NaN"]}),
        (None, ROW | {"vector": None}),
        (None, ROW | {"score": "high", "category": 1.5}),
        (b"7", b"junk"),
        (KEY, change("u", ROW | {"vector": "none"})),
    ],
)
def test_a_rejected_update_takes_the_old_version_away_and_no_other_point_under_its_key(bulk, key, update):
    partition = Partition(bulk=bulk).send((key, ROW), (key, ROW | {"id": 8})).send((key, update))
    assert (list(partition.points), len(partition.rejects)) == (["8"], 1)
    assert list(partition.rebuild((key, ROW), (key, update), (key, ROW)).points) == ["7"]
