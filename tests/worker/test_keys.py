"""A tombstone deletes what was sent under its key, and keys of several fields stay apart."""

import struct
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

import farflung as ff
from farflung.core.storage.encoding import to_bytes
from farflung.state.checkpoint import StoredCheckpoint
from tests.messages.test_envelopes import change, connect, framed
from tests.support.partition import Partition

V = {"vector": [1, 2]}
SPELLINGS = {
    "text": lambda n: b"%d" % n,
    "JsonConverter": lambda n: b'"%d"' % n,
    "JsonConverter with its schema": connect,
    "IntegerSerializer": lambda n: struct.pack(">i", n),
    "LongSerializer": lambda n: struct.pack(">q", n),
    "framed": lambda n: framed(b"%d" % n),
    "StringConverter": lambda n: b"Struct{id=%d}" % n,
    "object": lambda n: {"id": n},
    "MongoDB's long": lambda n: {"id": f'{{"$numberLong": "{n}"}}'},
    "MongoDB's object id": lambda n: connect({"id": f'{{"$oid" : "{n}"}}'}),
    "MongoDB's text": lambda n: {"id": f'"{n}"'},
}
OTHER_KEYS = {"another field": lambda n: {"sku": n}, "binary": lambda n: b"\xff%d" % n, "long": lambda n: b"%2000d" % n}
spelled = pytest.mark.parametrize("key", SPELLINGS.values(), ids=SPELLINGS)


def without_keys(partition):
    """As a checkpoint from before keys were recorded."""
    partition.checkpoint = partition.checkpoint.with_header(keys=None)
    return partition


@pytest.mark.parametrize("key", (SPELLINGS | OTHER_KEYS).values(), ids=SPELLINGS | OTHER_KEYS)
@pytest.mark.parametrize("id_of", [int, "item-{}".format, lambda n: 130 - n], ids=["same", "other", "swapped"])
def test_a_tombstone_deletes_the_point_that_was_sent_under_its_key(key, id_of):
    points, tombstone = [(key(n), V | {"id": id_of(n)}) for n in (7, 123)], (key(7), None)
    # Plain text is also how a point is deleted by its id.
    expected = set() if key(7) == b"7" and id_of(123) == 7 else {str(id_of(123))}
    for partition in (Partition().send(*points).send(tombstone), Partition().send(*points, tombstone)):
        assert (partition.points.keys(), partition.rejects) == (expected, [])
    assert Partition().rebuild(*points, tombstone).points.keys() == expected


@spelled
def test_and_the_point_that_has_no_id_but_its_key(key):
    partition = Partition().send((key(7), V), (key(8), V))
    kept = list(partition.points)[1:]
    assert list(without_keys(Partition().send((key(7), V), (key(8), V))).send((key(7), None)).points) == kept
    assert list(partition.send((key(7), None)).points) == kept


@spelled
@pytest.mark.parametrize("n", [7, 123, -5])
def test_a_point_whose_key_was_not_recorded_is_found_by_what_the_key_says(key, n):
    partition = without_keys(Partition().send((key(n), V | {"id": n}), (key(8), V | {"id": 8})))
    assert partition.send((b"x", V)).send((key(n), None)).points.keys() == {"8", "x"}


def test_a_checkpoint_of_the_first_release_goes_on():
    stored = StoredCheckpoint.parse((Path(__file__).parents[1] / "stored" / "checkpoint-1.bin").read_bytes(), "")
    partition, header = Partition(), stored.header
    partition.checkpoint = stored.decode(None)
    partition.recovery = replace(
        partition.recovery, topic=header.topic, topic_id=header.topic_id, settings=header.settings | {"id": "id"}
    )
    assert partition.send((b'"a"', None), (b"b", V | {"category": "z"})).points.keys() == {"7", "b"}
    assert partition.send((struct.pack(">q", 7), None)).points.keys() == {"b"}


def test_text_of_four_bytes_is_no_integer_and_an_id_still_deletes_whatever_the_key():
    partition = Partition().send((None, V | {"id": int.from_bytes(b"abcd")}), ({"sku": 1}, V | {"id": "x"}))
    assert len(partition.send((b"abcd", None)).points) == 2
    assert "x" not in partition.send((b"x", None)).points


def test_a_point_that_has_moved_to_another_key_stays():
    partition = Partition().send((b"old", V | {"id": 1}), (b"old", V | {"id": 2})).send((b"new", V | {"id": 1}))
    assert partition.send((b"old", None)).points.keys() == {"1"}


def test_a_delete_that_carries_only_the_primary_key_finds_a_point_with_another_id():
    rows = [({"id": n}, change("c", after=V | {"id": n, "sku": 1 - n})) for n in (0, 1)]
    deleted = Partition(id="sku").send(*rows, ({"id": 0}, change("d", {"id": 0, "sku": 0})))
    assert deleted.points.keys() == {"0"}


ONE, TWO = {"tenant": 1, "id": 7}, {"tenant": 2, "id": 7}
IDS = ['{"tenant":1,"id":7}', '{"tenant":2,"id":7}']


@pytest.mark.parametrize("fields", [{}, {"id": "tenant,id"}], ids=["unasked", "asked"])
@pytest.mark.parametrize("key", [dict, connect, lambda key: b"Struct{tenant=%d,id=%d}" % tuple(key.values())])
@pytest.mark.parametrize("wrap", [dict, lambda row: change("c", after=row)])
def test_keys_that_share_their_field_id_are_two_points(fields, key, wrap):
    partition = Partition(**fields).send((key(ONE), wrap(V | ONE)), (key(TWO), wrap(V | {"id": 7})))
    assert list(partition.points) == IDS
    assert list(partition.send((key(ONE), change("d", ONE)), (key(ONE), None)).points) == IDS[1:]
    assert partition.send((key(TWO), None)).points == {}


def test_several_id_fields_need_no_key_and_one_merges_keys_as_asked():
    assert list(Partition(id="tenant,id").send((None, V | ONE), (None, V | TWO), (None, V | {"id": 3})).points) == [
        *IDS,
        "3",
    ]
    assert list(Partition(id="id").send((ONE, V | ONE), (TWO, V | TWO)).points) == ["7"]
    assert list(Partition(id="a,b").send((None, V | {"a,b": "whole"})).points) == ["whole"]


def test_a_point_that_was_stored_under_its_bare_id_is_replaced_or_deleted():
    def stored():
        return without_keys(Partition().send((None, V | {"id": 7}), (None, V | {"id": 8})))

    assert list(stored().send((ONE, V | ONE)).points) == ["8", IDS[0]]
    assert list(stored().send((ONE, None)).points) == ["8"]


@pytest.mark.parametrize("seed", range(10))
def test_where_polls_are_cut_changes_nothing_and_no_deleted_point_is_held(seed):
    random, live, messages = Random(seed), {}, []
    for _ in range(150):
        key, point, kind = random.randrange(25), f"p{random.randrange(30)}", random.random()
        if kind < 0.2:
            value, live = None, {one: under for one, under in live.items() if under != key}
        elif kind < 0.21:
            value, live = change("t"), {}
        elif kind < 0.35 and live.get(point) == key:
            value = change("u", after={"id": point, "vector": "__debezium_unavailable_value"})
        else:
            value, live[point] = {"id": point, "vector": [random.random(), random.random()]}, key
        messages.append((struct.pack(">i", key), value))
    small = ff.StreamCoreset(2, clusters=3, block_size=4, contenders=0)._state
    whole, cut = Partition(small).send(*messages), Partition(small)
    while messages:
        length = random.randint(1, 9)
        cut.send(*messages[:length])
        del messages[:length]
    assert to_bytes(cut.checkpoint.summary) == to_bytes(whole.checkpoint.summary)
    assert (cut.checkpoint.header.keys, cut.rejects) == (whole.checkpoint.header.keys, whole.rejects)
    assert whole.checkpoint.header.keys == {one: str(live[one]) for one in whole.checkpoint.summary.held_keys}
