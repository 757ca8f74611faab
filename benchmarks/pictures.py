"""Draws docs/images/objectives.png: python -m benchmarks.pictures"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import farflung as ff

random = np.random.default_rng(4)
blobs = [((0, 0), 1.0, 900), ((4, 1.5), 0.7, 500), ((2, -2.2), 0.45, 250), ((-2.5, 2.4), 0.4, 150)]
points = np.concatenate([random.normal(center, spread, (count, 2)) for center, spread, count in blobs])
figure, axes = plt.subplots(3, 3, figsize=(11, 8.7), layout="constrained")
objectives = ["sum", "star", "bipartition", "tree", "cycle", "min", "medoids", "center", "energy"]
for axis, objective in zip(axes.flat, objectives, strict=True):
    chosen = ff.select(points, 12, objective=objective, method="full").vectors
    axis.scatter(*points.T, s=4, color="lightgray")
    axis.scatter(*chosen.T, s=55, color="crimson", edgecolor="white")
    axis.set(title=objective, xticks=[], yticks=[], aspect="equal")
figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "objectives.png", dpi=85)
