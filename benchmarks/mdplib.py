"""MDPLIB's instances with `method="full", search_s=2`, against the best published values.

These files in FARFLUNG_DATA must be assembled from the publications:

- mdplib/*.npy: a matrix of distances or of coordinates, for 100 to 500 points. From MDPLIB (Marti, Duarte and others).
- mdplib/best_known.csv: file, metric, objective, k and best_known. The values for min are as the max-div project
  collects them, and those for sum as tabulated in vensller/Maximum-Diversity-Problem on GitHub.
"""

import csv

import numpy as np

import farflung as ff
from benchmarks.data import folder
from benchmarks.report import table


def run():
    row, reached = table("Instance", "Objective", "k", "Best known", "Found", "Ratio"), []
    for known in csv.DictReader((folder() / "mdplib" / "best_known.csv").read_text().splitlines()):
        points, best = np.load(folder() / "mdplib" / known["file"]), float(known["best_known"])
        value = ff.select(
            points, int(known["k"]), known["metric"], objective=known["objective"], method="full", search_s=2
        ).value
        reached.append(round(value, len(known["best_known"].partition(".")[2])) >= best)
        row(known["file"], known["objective"], known["k"], best, f"{value:.4f}", f"{value / best:.5f}")
    print(f"\n{sum(reached)} of {len(reached)} reach the best known value, to its rounding.")
