"""Streams whose order or shape is hard on a summary, and the simple loops to hold it against."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform


def raster(count, dim, random):
    """Row by row. Its sides differ a little."""
    sides = (count ** (1 / dim) * random.uniform(0.85, 1.2, dim)).round().astype(int)
    return np.indices(sides).reshape(dim, -1).T.astype(float)


def square(count, dim, random):
    """A raster on which, for k = 5, 9 or 25, farthest-first is the optimum itself."""
    return np.indices([int(count ** (1 / dim)) // 4 * 4 + 1] * dim).reshape(dim, -1).T.astype(float)


def line(count, dim, random):
    """On it, farthest-first is all but the optimum for k just below a power of two."""
    return np.linspace(0, 1, count)[:, None] * random.normal(size=dim)


def spiral(count, dim, random):
    turn = np.linspace(0, 30, count)
    return np.column_stack([turn * np.cos(turn), turn * np.sin(turn)]) @ np.linalg.qr(random.normal(size=(dim, 2)))[0].T


def walk(count, dim, random):
    return random.standard_normal((count, dim), np.float32).cumsum(axis=0)


def sorted_table(count, dim, random):
    rows = random.normal(size=(count, dim))
    return rows[np.argsort(rows[:, 0])]


def clusters(count, dim, random):
    """300 tight ones, one after another."""
    sites = random.standard_normal((300, dim), np.float32)
    return sites[np.sort(random.integers(0, 300, count))] + 0.1 * random.standard_normal((count, dim), np.float32)


def greedy(vectors, k, objective):
    """The ten lines that a user would write: farthest-first, or for `sum`, the greatest sum first."""
    vectors = vectors - vectors.mean(axis=0, dtype=np.float64)
    squares, rows = (vectors**2).sum(axis=1), [0]
    scores = np.zeros(len(vectors)) if objective == "sum" else np.full(len(vectors), np.inf)
    while len(rows) < k:
        distances = np.sqrt(np.maximum(squares + squares[rows[-1]] - 2 * (vectors @ vectors[rows[-1]]), 0))
        scores = scores + distances if objective == "sum" else np.minimum(scores, distances)
        scores[rows[-1]] = -np.inf
        rows.append(int(scores.argmax()))
    return rows


def value(vectors, objective):
    distances = pdist(vectors)
    if objective == "tree":
        return minimum_spanning_tree(squareform(distances)).sum()
    return distances.sum() if objective == "sum" else distances.min()
