"""Each special path of the core, beside the same work with that path switched off. A path stays if it gains a fifth."""

from unittest.mock import patch

import numpy as np

import farflung as ff
from benchmarks.report import table, timed
from benchmarks.rerank import searches
from farflung.core.space.lazy.queue import Queue
from farflung.core.space.lazy.traversal import LazyTraversal
from farflung.core.space.traversal import traverse

NEVER = 10**15


def cloud(rows, dim):
    random = np.random.default_rng(0)
    return (random.normal(size=(rows, dim)) + 2 * random.normal(size=(20, dim))[random.integers(20, size=rows)]).astype(
        "f4"
    )


def selecting(make, k, metric="euclidean", times=1, **options):
    def prepare():
        vectors = make()
        return lambda: [ff.select(vectors, k, metric, threads=1, **options) for _ in range(times)]

    return prepare


def fingerprints():
    return np.random.default_rng(0).random((40_000, 2048)) < 0.02


def curve():
    return (np.random.default_rng(0).random((100_000, 2)) @ np.random.default_rng(1).normal(size=(2, 32))).astype("f4")


def lazily(space, gaps):
    return LazyTraversal(space, None, Queue(gaps, np.empty(0)))


def by_balls(space, gaps):
    return traverse(space, len(space), gaps, low_dimensional=True)


def of_sum(rows, dim, k=25, times=1):
    return selecting(lambda: cloud(rows, dim), k, times=times, objective="sum")


def reranking_thousands():
    found = list(searches(5000, 5))
    return lambda: [ff.select(one, 25, "cosine", scores=own, relevance=0.5, objective="sum") for one, own in found]


RERANKING = selecting(lambda: cloud(100, 384), 10, times=100)
PATHS = [
    (
        "Buckets",
        "space.traversal.BucketTraversal",
        by_balls,
        selecting(lambda: cloud(300_000, 3), 5000, method="greedy"),
    ),
    ("Ball tree", "thresholds.MIN_PICKS_FOR_BALLS", NEVER, selecting(curve, 25)),
    ("Plain loop", "space.traversal._PlainTraversal", lazily, RERANKING),
    (
        "Inverted index",
        "space.lazy.scan.suits_index",
        lambda *_: False,
        selecting(fingerprints, 2000, "jaccard", method="greedy"),
    ),
    ("Bounds before distances", "space.base.Space.has_quick_bounds", lambda *_: False, of_sum(50_000, 256)),
    ("Farthest-first by bounds", "thresholds.MAX_PICKS_BY_BOUNDS", 0, reranking_thousands),
    ("Reused shortlists", "space.base._LONGEST_REMEMBERED", 0, of_sum(1000, 1536, times=3)),
    ("Layers of the best few", "thresholds.SORTED_PER_LAYERED", NEVER, of_sum(250_000, 8)),
    ("Brief search for sum", "objectives.sum.Sum.search_briefly", lambda *_, **__: None, of_sum(100, 384, 10, 100)),
    ("Brief search for min", "thresholds.MAX_K_FOR_BRIEF_PROOF", 0, RERANKING),
]


def run():
    row = table("Path", "Seconds", "Times as long without it")
    for name, target, replacement, prepare in PATHS:
        work, pairs = prepare(), []
        for _ in range(4):
            with patch(f"farflung.core.{target}", replacement):
                without = timed(work)[1]
            pairs.append((timed(work)[1], without))
        seconds, without = np.min(pairs, axis=0)
        row(name, seconds, f"{without / seconds:.2f}")
