"""Reranking: 10 of the 200 glosses nearest to each of 40 others, beside the usual NumPy loop for MMR."""

import numpy as np
from scipy.spatial.distance import pdist

import farflung as ff
from benchmarks.data import load
from benchmarks.report import table
from benchmarks.speed import medians
from benchmarks.targets import at_least, at_most

K, RESULTS, QUERIES = 10, 200, 40


def searches():
    """The results of each, and their cosine similarities to its query."""
    vectors = load("glosses").vectors
    for query in np.random.default_rng(0).choice(vectors, QUERIES):
        scores = vectors @ query / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query)
        rows = np.argsort(-scores)[:RESULTS]
        yield vectors[rows], scores[rows]


def mmr(vectors, scores, relevance):
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    rows, closest = [int(scores.argmax())], np.full(len(units), -1, np.float32)
    while len(rows) < K:
        closest = np.maximum(closest, units @ units[rows[-1]])
        gains = relevance * scores - (1 - relevance) * closest
        gains[rows] = -np.inf
        rows.append(int(gains.argmax()))
    return rows


def ours(vectors, scores, relevance):
    return ff.select(vectors, K, "cosine", scores=scores, relevance=relevance).ids


def value(vectors, scores, relevance, rows):
    """By the formula of docs/steering.md."""
    units, scores = vectors[sorted(rows)].astype(float), scores[sorted(rows)].astype(float)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    angles = np.arccos(np.clip(units @ units.T, -1, 1)) / np.pi
    return np.triu((1 - relevance) * angles + relevance * (scores[:, None] + scores) / 2, 1).sum()


def run():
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
