"""Decoding a few messages, for a service of 2-d vectors under cosine whose points need a category."""

import json
from functools import cache

import farflung as ff
from farflung.core.data.points import Points
from farflung.core.distances import distance_for
from farflung.core.problem import Problem
from farflung.messages.fields import Fields
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming, Outgoing

PROBLEM = Problem(3, distance_for("cosine"), ff.Transversal())
GOOD = {"vector": [1, 0.5], "category": "a"}


def as_bytes(message):
    return json.dumps(message).encode() if isinstance(message, dict) else message


def decode(*messages, key=None, latest=None, fast=False, **fields):
    outgoing = [one if isinstance(one, Outgoing) else Outgoing(as_bytes(key), as_bytes(one)) for one in messages]
    records = [Incoming(offset, one.key, one.value, 1_500, one.headers or ()) for offset, one in enumerate(outgoing)]
    return _decoder(fast, latest is not None, **fields).decode(4, records, (latest or 0) - 1)


@cache
def _decoder(fast, windowed, **fields):
    rules = PointRules(2, 10_000, 1 if windowed else None, weight_field=fields.get("weight"))
    return PointDecoder(PROBLEM, rules, Fields(**fields), bulk=fast)


def story(decoded):
    """All that was decoded, as plain values: a dict for each point, and an id for each tombstone."""
    told = []
    for change, origin in decoded.runs():
        if isinstance(change, Points):
            told += map(_told(change), range(len(change)))
        elif origin.is_tombstones:
            told += change.ids.tolist()
    return told


def accepted(decoded):
    return Points.concat(change for change in decoded.changes if isinstance(change, Points))


def reasons(decoded):
    return [reason for _, reason in decoded.rejects]


def _told(points):
    ids, vectors = points.ids.tolist(), points.with_layout(sparse=False).vectors.tolist()

    def point(row):
        payload, score = points.payload_column()[row], None if points.scores is None else points.scores[row]
        optional = {"payload": payload, "score": score if score == score else None}
        given = {name: value for name, value in optional.items() if value is not None}
        return {"id": ids[row], "vector": vectors[row], "categories": points.categories.of(row)} | given

    return point
