"""Draws goals.png and objectives.png in docs/images: python -m benchmarks.pictures"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import farflung as ff

random = np.random.default_rng(4)
blobs = [((0, 0), 1.0, 900), ((4, 1.5), 0.7, 500), ((2, -2.2), 0.45, 250), ((-2.5, 2.4), 0.4, 150)]
points = np.concatenate([random.normal(center, spread, (count, 2)) for center, spread, count in blobs])


def picked(objective):
    return ff.select(points, 12, objective=objective, method="full").vectors


def draw(name, rows, picks):
    figure, axes = plt.subplots(rows, len(picks) // rows, figsize=(11, 2.9 * rows), layout="constrained")
    for axis, (title, chosen) in zip(axes.flat, picks.items(), strict=True):
        axis.scatter(*points.T, s=4, color="lightgray")
        axis.scatter(*chosen.T, s=55 if len(chosen) == 12 else 20, color="crimson", edgecolor="white")
        axis.set(title=title, xticks=[], yticks=[], aspect="equal")
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / name, dpi=85)


goals = {
    "Nothing alike: min": picked("min"),
    "The extremes: sum": picked("sum"),
    "Typical examples: medoids": picked("medoids"),
    "Nothing left out: center": picked("center"),
    "A faithful sample: energy": picked("energy"),
    "No duplicates: dedupe": points[ff.deduplicate(points, metric="euclidean", min_distance=0.5).kept],
}
draw("goals.png", 2, goals)
draw("objectives.png", 2, {name: picked(name) for name in ("min", "tree", "cycle", "sum", "star", "bipartition")})
