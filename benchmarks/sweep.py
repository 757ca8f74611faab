"""Each way to an answer, as a share of the plain greedy loop over all the data, across shapes, dimensions and k."""

from functools import partial

import numpy as np

import farflung as ff
from benchmarks import shapes
from benchmarks.data import load
from benchmarks.report import table

KS, OBJECTIVES, PARTS = (5, 25, 200, 2000), ("min", "tree", "sum"), 8
MADE = [
    ("raster", 200_000, 2),
    ("square", 200_000, 2),
    ("raster", 100_000, 4),
    ("line", 300_000, 2),
    ("walk", 100_000, 3),
    ("spiral", 20_000, 1000),
    ("sorted_table", 100_000, 10),
    ("clusters", 50_000, 100),
]


def stream(vectors, k, ids=None):
    summary = ff.StreamCoreset(k)
    summary.update(vectors, ids)
    return summary


def merged(vectors, k):
    """Runs of rows, as the tasks of a Spark job take them."""
    first, *others = (stream(vectors[rows], k, rows) for rows in np.array_split(np.arange(len(vectors)), PARTS))
    for other in others:
        first.merge(other)
    return first.solve


def window(vectors, k):
    """The stream fills four of its panes."""
    summary = ff.WindowedCoreset(k, window_s=2 * len(vectors))
    summary.update(vectors, times=np.arange(len(vectors)))
    return summary.solve


WAYS = {
    "stream": lambda vectors, k: stream(vectors, k).solve,
    "merged": merged,
    "window": window,
    "auto": lambda vectors, k: partial(ff.select, vectors, k),
}


def streams():
    for seed, (shape, count, dim) in enumerate(MADE):
        yield shape.replace("_", " "), getattr(shapes, shape)(count, dim, np.random.default_rng(seed))
    latitude, longitude = np.radians(load("cities").vectors).T
    ring = np.cos(latitude)
    yield "cities", np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    yield "glosses", load("glosses").vectors


def least_shares(vectors):
    """By way and objective, the least share over all k, and the k at which it is."""
    spread, summed = (shapes.greedy(vectors, max(KS), objective) for objective in ("min", "sum"))
    shares = {(way, objective): [] for way in WAYS for objective in OBJECTIVES}
    for k in KS:
        for way, prepare in WAYS.items():
            solve = prepare(vectors, k)
            for objective in OBJECTIVES:
                plain = shapes.value(vectors[(summed if objective == "sum" else spread)[:k]], objective)
                shares[way, objective].append((solve(objective=objective).value / plain, k))
    return {case: min(found) for case, found in shares.items()}


def run():
    row = table("Stream", "Points", *(f"`{way}`" for way in WAYS), "Lowest")
    for name, vectors in streams():
        least = least_shares(vectors)
        cells = (", ".join(f"{least[way, objective][0]:.3f}" for objective in OBJECTIVES) for way in WAYS)
        (_, objective), (_, k) = min(least.items(), key=lambda item: item[1])
        row(name, "{:,} x {:,}".format(*vectors.shape), *cells, f"`{objective}`, k = {k:,}")
