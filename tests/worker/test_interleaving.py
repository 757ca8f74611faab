"""Tombstones among points are taken together, with the outcome of taking each message alone."""

import numpy as np
import pytest

import farflung as ff
from farflung.messages.fields import Fields
from farflung.worker import startup
from tests.support.partition import Partition

KINDS = {"lone": (None, None), "window": (3600, None), "groups": (None, "g")}


def random_messages(random, *, keys_are_ids):
    def message(n):
        key = b"%d" % n if keys_are_ids else b"row-%d" % n
        point = {"id": n, "vector": random.normal(size=2).tolist(), "g": "ab"[n % 2]}
        return key, random.choice([point, None, point | {"vector": [1]}], p=[0.7, 0.25, 0.05])

    return [message(int(n)) for n in random.integers(0, 25, 120)]


@pytest.mark.parametrize("keys_are_ids", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_one_poll_leaves_the_same_points_as_a_poll_for_each_message(seed, kind, keys_are_ids):
    (window, group_by), settings = KINDS[kind], ff.StreamCoreset(2, clusters=3, block_size=4)._state.settings
    messages = random_messages(np.random.default_rng(seed), keys_are_ids=keys_are_ids)
    blank = startup.blank(settings, Fields(group_by=group_by), window)
    together, singly = Partition(blank, group_by=group_by).send(*messages), Partition(blank, group_by=group_by)
    for message in messages:
        singly.send(message)
    assert (together.points, together.rejects) == (singly.points, singly.rejects)
    assert together.checkpoint.summary.seen == singly.checkpoint.summary.seen
    latest = dict(messages)
    live = {str(point["id"]): point["vector"] for point in latest.values() if point and point["vector"] != [1]}
    assert together.points
    assert all(live[one] == vector for one, vector in together.points.items())
    assert Partition(blank, group_by=group_by).rebuild(*messages).points.keys() <= live.keys()
