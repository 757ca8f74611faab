"""Real vectors as messages: the glosses, projected to 25 dimensions and jittered to any number."""

import json

import numpy as np

from benchmarks.data import load
from farflung.messages.record import Outgoing

PROBLEM = ["--k", 25, "--dim", 25, "--metric", "cosine", "--cap", 1]
AT_ONCE = 20_000


def publish(writer, topic, first, count, partitions=1, placed="modulo"):
    """The same messages for the same numbers. `first` and `count` are multiples of AT_ONCE."""
    task = load("glosses")
    projected = task.vectors @ np.random.default_rng(0).normal(size=(task.vectors.shape[1], 25))
    for start in range(first, first + count, AT_ONCE):
        random = np.random.default_rng(start)
        rows = random.integers(0, len(projected), AT_ONCE)
        vectors = (projected[rows] + random.normal(0, 0.1, (AT_ONCE, 25))).round(6).tolist()
        points = (
            {"id": start + n, "vector": vector, "category": task.categories[row]}
            for n, (row, vector) in enumerate(zip(rows, vectors, strict=True))
        )
        writer.write(topic, [_placed(point, partitions, placed) for point in points])


def _placed(point, partitions, how):
    value = json.dumps(point).encode()
    if how == "keyed":
        return Outgoing(b"%d" % point["id"], value)
    return Outgoing(None, value, partition=(point["id"] if how == "modulo" else point["id"] // 100) % partitions)
