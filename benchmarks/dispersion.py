"""`min` against proven optima: instances of TSPLIB and its kin in their files' order, and Adult under quotas.

These files in FARFLUNG_DATA must be assembled from the publications:

- dispersion.csv: instance, k, and optimum as a whole number, as Contardo (2020) proved it.
- adult.parquet: sample (small for 1,000 people, all for 48,842), race as a number from 0, and vector, six z-scores.
  From UCI Adult (Becker and Kohavi, CC BY 4.0), as prepared by Wang, Fabbri and Mathioudakis.
- adult.csv: sample, group (race), k, at_least and at_most (a number for each group, separated by spaces), optimum if
  known, and fmmd_s. From the results of Kurkure et al.
"""

import csv
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

import farflung as ff
from benchmarks.data import folder
from benchmarks.report import table, timed

WAYS = {
    "`auto`": {},
    "`stream`": {"method": "stream"},
    "`full`, `search_s=3`": {"method": "full", "search_s": 3},
}
MAX_K_FOR_PROOFS = 10


class Case(NamedTuple):
    points: np.ndarray
    k: int
    optimum: int


def records(name):
    return list(csv.DictReader((folder() / name).read_text().splitlines()))


@cache
def cases():
    def points(instance):
        rows = pq.read_table(folder() / "dispersion.parquet", filters=[("instance", "=", instance)])
        return np.column_stack([rows["x"], rows["y"]]).astype(float)

    return [Case(points(row["instance"]), int(row["k"]), int(row["optimum"])) for row in records("dispersion.csv")]


def solved(some, **options):
    answers, seconds = zip(
        *(timed(ff.select, one.points, one.k, objective="min", **options) for one in some), strict=True
    )
    return answers, f"{np.median(seconds):.1f}, {max(seconds):.1f}"


def on_the_plane():
    solved(cases()[:1], exact=True)  # loads the kernels
    row = table("Method", "Mean", "Worst", "Optimum reached", "Proven, median", "Seconds, median and most")
    for name, options in WAYS.items():
        answers, seconds = solved(cases(), **options)
        shares = np.array([round(answer.value) / one.optimum for answer, one in zip(answers, cases(), strict=True)])
        proven = np.median([answer.value / answer.upper_bound for answer in answers])
        row(name, shares.mean(), shares.min(), f"{(shares >= 1).sum()} of {len(shares)}", proven, seconds)

    row = table("k, with `exact`", "Proven optimal for all the points", "Seconds, median and most")
    for k in sorted({one.k for one in cases() if one.k <= MAX_K_FOR_PROOFS}):
        answers, seconds = solved([one for one in cases() if one.k == k], method="full", exact=True)
        row(k, f"{sum(answer.best_on_summary for answer in answers)} of {len(answers)}", seconds)


def adult():
    row, found = table("Adult", "Against", "Mean", "Worst", "Reached", "Proven, median", "Seconds, median"), {}
    for case in records("adult.csv"):
        people = pq.read_table(folder() / "adult.parquet", filters=[("sample", "=", case["sample"])])
        limits = (dict(enumerate(map(int, case[name].split()))) for name in ("at_least", "at_most"))
        problem = {"categories": people[case["group"]], "matroid": ff.Quotas(*limits), "objective": "min"}
        answer, seconds = timed(ff.select, people["vector"], int(case["k"]), **problem)
        key = f"{len(people):,} people", "the optimum" if case["optimum"] else "FMMD-S"
        share = answer.value / float(case["optimum"] or case["fmmd_s"])
        found.setdefault(key, []).append((share, answer.value / answer.upper_bound, seconds))
    for key, results in found.items():
        shares, proven, seconds = np.transpose(results)
        reached = f"{(shares > 1 - 1e-6).sum()} of {len(shares)}"
        row(*key, shares.mean(), shares.min(), reached, np.median(proven), f"{np.median(seconds):.1f}")


def run():
    on_the_plane()
    adult()
