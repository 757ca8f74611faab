"""Reranking: 10 of the 200 glosses nearest to each of 40 others, beside the usual NumPy loop for MMR."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

import farflung as ff
from benchmarks.data import load
from benchmarks.report import table
from benchmarks.speed import medians
from benchmarks.targets import at_least, at_most

K, RESULTS, QUERIES = 10, 200, 40
OTHER_SIZES, QUERIES_FOR_EACH = [(5, 50), (10, 200), (25, 200), (10, 1000), (25, 5000)], 10


def searches(results=RESULTS, queries=QUERIES):
    """The results of each, and their cosine similarities to its query."""
    vectors = load("glosses").vectors
    for query in np.random.default_rng(0).choice(vectors, queries):
        scores = vectors @ query / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query)
        rows = np.argsort(-scores)[:results]
        yield vectors[rows], scores[rows]


def mmr(vectors, scores, relevance, k=K):
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    rows, closest = [int(scores.argmax())], np.full(len(units), -1, np.float32)
    while len(rows) < k:
        closest = np.maximum(closest, units @ units[rows[-1]])
        gains = relevance * scores - (1 - relevance) * closest
        gains[rows] = -np.inf
        rows.append(int(gains.argmax()))
    return rows


def ours(vectors, scores, relevance):
    return ff.select(vectors, K, "cosine", objective="sum", scores=scores, relevance=relevance).ids


def value(vectors, scores, relevance, rows):
    """By the formula of docs/concepts/steering.md."""
    units, scores = vectors[sorted(rows)].astype(float), scores[sorted(rows)].astype(float)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    angles = np.arccos(np.clip(units @ units.T, -1, 1)) / np.pi
    return np.triu((1 - relevance) * angles + relevance * (scores[:, None] + scores) / 2, 1).sum()


def by_size():
    row = table("Picks", "MMR, ms", "`sum`, ms", "`min`, ms")
    for k, results in OTHER_SIZES:
        found = list(searches(results, QUERIES_FOR_EACH))

        def answers(objective, k=k, found=found):
            return [ff.select(one, k, "cosine", scores=own, relevance=0.5, objective=objective) for one, own in found]

        def by_mmr(k=k, found=found):
            return [mmr(*one, 0.5, k) for one in found]

        seconds = medians(by_mmr, partial(answers, "sum"), partial(answers, "min")) / len(found)
        row(f"{k} of {results:,}", *1000 * seconds)


def by_relevance():
    row, found = (
        table("Relevance", "MMR, ms", "`select`, ms", "Ratio", "Value over MMR's: mean", "least"),
        list(searches()),
    )
    for relevance in (0.1, 0.3, 0.5, 0.7):
        cases = [(*one, relevance) for one in found]
        theirs, own = medians(*(lambda f=f, cases=cases: [f(*case) for case in cases] for f in (mmr, ours))) / QUERIES
        gains = [value(*case, ours(*case)) / value(*case, mmr(*case)) for case in cases]
        row(relevance, 1000 * theirs, 1000 * own, f"{own / theirs:.1f}", np.mean(gains), min(gains))
        if relevance == 0.5:
            at_most("Reranking: time", "NumPy's MMR", own / theirs, 15)
            at_least("Reranking: least value", "NumPy's MMR", min(gains), 1)
    (all_pairs,) = medians(lambda: [pdist(vectors, "cosine") for vectors, _ in found]) / QUERIES
    table("SciPy's `pdist` of the same points, ms")(1000 * all_pairs)


def run():
    by_relevance()
    by_size()
