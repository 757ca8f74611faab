"""Which topics need audits, and the bookkeeping that audits rest on."""

import json
import zlib
from random import Random

import numpy as np
import pytest
from kafka.partitioner import murmur2

from farflung.kafka.producer import partition_of
from farflung.messages import hashing
from farflung.state.mentions import NEVER, Ledger, Mentions
from farflung.worker.partition import timeline
from farflung.worker.partition.placement import audited_offsets
from tests.support.partition import Partition

SPELLINGS = {
    "text": lambda one: b"%d" % one,
    "prefixed": lambda one: b"user-%d" % one,
    "json": lambda one: b'{"schema":{"type":"int64"},"payload":{"id":%d}}' % one,
    "framed": lambda one: b'\0\0\0\0\7{"id":%d}' % one,
}


def needs_audits(*polls):
    """Each poll is a list of messages: a key, an id, and a partition of 3."""
    partitions = [Partition(partitions=3, number=number) for number in range(3)]
    for poll in polls:
        for number, partition in enumerate(partitions):
            if own := [(key, {"id": one, "vector": [0, 1]}) for key, one, at in poll if at == number]:
                partition.send(*own)
    return bool(audited_offsets(dict(enumerate(partition.checkpoint for partition in partitions))))


def keyed(spell, partitioner=partition_of, ids=range(95, 125)):
    return [(spell(one), one, partitioner(spell(one), 3)) for one in ids]


@pytest.mark.parametrize("partitioner", [partition_of, lambda key, count: zlib.crc32(key) % count])
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_topic_needs_no_audits_until_one_id_can_be_in_two_partitions(spell, partitioner):
    usual = keyed(spell, partitioner)
    assert not needs_audits(usual, usual)
    key, one, at = usual[0]
    assert needs_audits(usual, [(key, one, (at + 1) % 3)])
    assert needs_audits(usual, [(key, one + 1000, at)])
    for other in set(SPELLINGS.values()) - {spell}:
        assert needs_audits(usual, keyed(other, partitioner))


def test_points_without_keys_need_none_if_they_have_no_ids_or_are_placed_by_them():
    assert not needs_audits([(None, None, at) for at in range(3)])
    assert not needs_audits([(None, one, at) for _, one, at in keyed(SPELLINGS["text"])], keyed(SPELLINGS["text"]))
    assert not needs_audits([(None, one, one % 3) for one in range(30)], [(None, "7", 1)])
    assert needs_audits([(None, one, one % 3) for one in range(30)], [(None, "seven", 1)])
    assert needs_audits([(None, one, one // 10) for one in range(30)])


def test_the_hashes_are_those_of_kafka_and_of_fnv():
    random = Random(0)
    numbers = [0, -1, 2**63 - 1, -(2**63), *(random.randrange(10**digits) for digits in range(19))]
    for ids in (np.array(numbers), np.array([*numbers, "", "é", "a\0b"], object)):
        expected = [murmur2(str(one).encode()) & 0x7FFFFFFF for one in ids.tolist()]
        assert hashing.murmur2(hashing.packed_ids(ids)).tolist() == expected
    assert hashing.fnv(["", "foobar"]).view(np.uint64).tolist() == [0xCBF29CE484222325, 0x85944171F73967E8]


def test_a_timeline_stays_short_and_never_rules_out_a_message():
    random, header, times = np.random.default_rng(0), Partition().checkpoint.header, []
    for poll in range(2000):
        times += (new := poll + 5 * random.random(random.integers(1, 9))).tolist()
        header = header.model_copy(update={"timeline": timeline.extended(header, new, 10**6), "offset": len(times)})
    assert len(json.dumps(header.timeline)) < 4000
    for offset in random.integers(1, len(times) - 100, 200).tolist():
        assert timeline.earliest_from(header, offset) <= min(times[offset:])
        assert timeline.latest_before(header, offset) >= max(times[:offset])
        start = timeline.offset_at(header, times[offset])
        assert max(times[:start], default=0) < times[offset]
        assert len(times) - start < 1.5 * (len(times) - offset)


def test_a_ledger_knows_the_last_mention_of_each_name_that_it_has_not_forgotten():
    random, ledger, last = np.random.default_rng(0), Ledger(), {}
    for first in range(0, 5000, 5):
        names, offsets = random.integers(900, size=5), np.arange(first, first + 5)
        ledger, last = (
            ledger.extended(Mentions(names, offsets, offsets), 256),
            last | dict(zip(names, offsets, strict=True)),
        )
    assert 200 < sum(map(len, ledger.layers)) <= 256
    found, _ = ledger.latest(np.array([list(last)]))
    assert all(
        at == offset or (at == NEVER and offset <= ledger.forgotten)
        for at, offset in zip(found, last.values(), strict=True)
    )
