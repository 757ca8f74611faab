"""The paper's experiments on our data: `sum` against the number of clusters, at k = rank and rank / 4."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.baselines import Plain
from benchmarks.data import load
from benchmarks.report import table, timed

CLUSTERS = [8, 16, 32, 64, 128, 256]
RANKS = {"glosses": 45, "emotions": 28}
WAYS = {
    "sequential": {"method": "sequential", "contenders": 0},
    "stream": {"method": "stream", "contenders": 0},
    "stream with contenders": {"method": "stream"},
}
PLOT = Path(__file__).parent.parent / "docs" / "images" / "clusters.png"


def run():
    row = table("Data", "k", "Construction", *(f"{count} clusters" for count in CLUSTERS), "Full search, s")
    cases = [(name, k) for name, rank in RANKS.items() for k in (rank, rank // 4)]
    figure, axes = plt.subplots(2, len(cases), figsize=(12, 5.6), sharex=True, sharey="row", layout="constrained")
    for (name, k), (quality, speed) in zip(cases, axes.T, strict=True):
        random, task = np.random.default_rng(0), load(name)
        task = task.rows(random.permutation(len(task.vectors)))  # as in the paper
        plain = Plain(task)
        chance = np.mean([plain.value("sum", plain.random_set(k, random)) for _ in range(20)])
        task.rows(np.arange(3000)).select(k)  # loads the kernels
        full, full_seconds = timed(task.select, k, method="full")
        for way, options in WAYS.items():
            answers, seconds = zip(
                *(timed(task.select, k, clusters=count, **options) for count in CLUSTERS), strict=True
            )
            lifts = [(answer.value - chance) / (full.value - chance) for answer in answers]
            row(
                name,
                k,
                way,
                *(f"{lift:.2f}, {took:.1f} s" for lift, took in zip(lifts, seconds, strict=True)),
                f"{full_seconds:.1f}",
            )
            quality.plot(CLUSTERS, lifts, marker="o", label=way)
            speed.plot(CLUSTERS, seconds, marker="o")
        quality.axhline(1, color="gray", linestyle="--", label="full search")
        speed.axhline(full_seconds, color="gray", linestyle="--")
        quality.set_title(f"{name}, k = {k}")
        speed.set_xscale("log", base=2)
        speed.set_xticks(CLUSTERS, map(str, CLUSTERS))
        speed.set_xlabel("clusters")
    axes[0, 0].set_ylabel("lift over random, full search = 1")
    axes[1, 0].set(ylabel="seconds", ylim=(0, None))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(PLOT, dpi=90)
