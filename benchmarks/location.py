"""`medoids` and `center` against published optima: OR-Library's graphs, and TSPLIB's points in the plane.

These files in FARFLUNG_DATA must be assembled from the publications:

- location.parquet: instance, x, y and cost; in a graph (pmed) an edge, and else a point. From OR-Library (Beasley) and
  TSPLIB (Reinelt).
- location.csv: instance, objective, k, best (for medoids a sum), and rounding (down or none). From OR-Library;
  Duran-Mateluna, Ales and Elloumi (2023); and HUST-Smart/NPBenchmark-PCenter on GitHub.
"""

from functools import cache

import numpy as np
import pyarrow.parquet as pq
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import farflung as ff
from benchmarks.data import folder
from benchmarks.dispersion import records
from benchmarks.report import table, timed


@cache
def instance(name, rounding):
    """The points and their metric."""
    rows = pq.read_table(folder() / "location.parquet", filters=[("instance", "=", name)])
    points = np.column_stack([rows["x"], rows["y"]]).astype(float)
    if name.startswith("pmed"):
        ends = (points - points.min()).astype(int)
        lengths = np.zeros((ends.max() + 1,) * 2)
        for (one, other), cost in zip(ends, rows["cost"].to_pylist(), strict=True):  # of two edges, the later counts
            lengths[one, other] = lengths[other, one] = cost
        return shortest_path(lengths), "precomputed"
    return (np.floor(cdist(points, points)), "precomputed") if rounding == "down" else (points, "euclidean")


def solved(case):
    """The excess over the best known value, the share that is proven, and the seconds."""
    points, metric = instance(case["instance"], case["rounding"])
    answer, seconds = timed(ff.select, points, int(case["k"]), metric, objective=case["objective"])
    value = answer.value * (len(points) if case["objective"] == "medoids" else 1)
    return round(value, 2) / float(case["best"]) - 1, (answer.lower_bound or 0) / answer.value, seconds


def run():
    kinds = {}
    for case in records("location.csv"):
        kinds.setdefault((case["objective"], "graphs" if "pmed" in case["instance"] else "plane"), []).append(case)
    row = table(
        "Objective",
        "Cases",
        "Best known reached",
        "Excess, mean and most",
        "Proven, median",
        "Seconds, median and most",
    )
    for (objective, kind), cases in kinds.items():
        solved(cases[0])  # loads the kernels
        excess, proven, seconds = np.transpose(list(map(solved, cases)))
        reached, above = f"{(excess < 1e-5).sum()} of {len(cases)}", f"{excess.mean():.3%}, {excess.max():.3%}"
        row(f"`{objective}`", kind, reached, above, np.median(proven), f"{np.median(seconds):.1f}, {seconds.max():.1f}")
