"""The real data sets, and the baselines against which quality is stated."""

import csv
import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import farflung as ff


def folder():
    if "FARFLUNG_DATA" not in os.environ:
        raise SystemExit("Set FARFLUNG_DATA to the folder of the real data sets; see docs/benchmarks/index.md.")
    return Path(os.environ["FARFLUNG_DATA"])


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    metric: str
    vectors: np.ndarray
    categories: list
    matroid: object

    def rows(self, order):
        return replace(self, vectors=self.vectors[order], categories=[self.categories[row] for row in order])

    def select(self, k, objective="sum", **options):
        quotas = {"categories": self.categories, "matroid": self.matroid}
        return ff.select(self.vectors, k, self.metric, objective=objective, **quotas, **options)

    def summary(self, k, first_id=0, **settings):
        summary = ff.StreamCoreset(k, self.metric, self.matroid, objective="sum", **settings)
        summary.update(self.vectors, first_id + np.arange(len(self.vectors)), self.categories)
        return summary

    shared_summary = cache(summary)


@cache
def load(name):
    table = pq.read_table(folder() / f"{name}.parquet")
    if name == "cities":
        vectors = np.column_stack([table["lat"], table["lon"]])
        return Task(name, "haversine", vectors, table["country"].to_pylist(), ff.Partition(cap=1))
    vectors = table["vector"].combine_chunks().flatten().to_numpy().reshape(len(table), -1).astype(np.float32)
    if name == "emotions":
        return Task(name, "cosine", vectors, table["categories"].to_pylist(), ff.Transversal())
    return Task(name, "cosine", vectors, table["category"].to_pylist(), ff.Partition(cap=1))


@cache
def _projected(dim):
    task = load("glosses")
    width = task.vectors.shape[1]
    projection = np.eye(dim) if dim == width else np.random.default_rng(0).normal(size=(width, dim))
    return (task.vectors @ projection).astype(np.float32), np.unique(task.categories, return_inverse=True)[1]


def jittered(count, dim, seed=0):
    """Glosses drawn at random, projected, and moved by a tenth of their spread; and their categories, as numbers."""
    (vectors, codes), random = _projected(dim), np.random.default_rng(seed)
    rows = random.integers(0, len(vectors), count)
    return vectors[rows] + vectors.std() / 10 * random.standard_normal((count, dim), np.float32), codes[rows]


@dataclass(frozen=True)
class Reference:
    data: str
    k: int
    objective: str
    random: float
    full_data: float

    def lift(self, value):
        return (value - self.random) / (self.full_data - self.random)


def references():
    with (folder() / "references.csv").open() as file:
        return [
            Reference(row["data"], int(row["k"]), row["objective"], float(row["random"]), float(row["full_data"]))
            for row in csv.DictReader(file)
        ]
