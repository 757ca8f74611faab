"""`update`, `select` and start-up, on glosses that are projected and jittered to any number. k = 25, one thread."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import farflung as ff
from benchmarks.data import jittered
from benchmarks.report import in_own_process, table, timed
from benchmarks.shapes import raster
from benchmarks.targets import at_least, at_most
from tests.support.service import environment

SHAPES = [(2_000_000, 25), (400_000, 384)]
PAPER_POINTS, PAPER_SECONDS = 5_900_000, 269
BLOCK, LANDMARKS, REPEATS, AT_ONCE = 2048, 114, 5, 100_000
IMPORTS = "import numba, pyarrow.compute, pyarrow.parquet, rich.table, typer; from pydantic import BaseModel"


def product_and_argmax(vectors):
    landmarks = np.ascontiguousarray(vectors[:LANDMARKS].T)
    for start in range(0, len(vectors), BLOCK):
        (vectors[start : start + BLOCK] @ landmarks).argmax(axis=1)


def update(vectors, metric, matroid, categories, ids=None):
    ff.StreamCoreset(25, metric, matroid).update(vectors, ids, categories)


def up_to_three_of_100(count, random):
    """An Arrow column of lists. Labels are as unevenly common as words are."""
    lengths, weights = random.integers(1, 4, count), 1 / np.arange(1, 101)
    labels = random.choice(100, lengths.sum(), p=weights / weights.sum())
    return pa.ListArray.from_arrays(np.append(0, lengths.cumsum()), labels)


def medians(*works):
    """They take turns, so that a slow moment of the machine falls on all alike. The first turn loads the kernels."""
    turns = [[timed(work)[1] for work in works] for _ in range(1 + REPEATS)]
    return np.median(turns[1:], axis=0)


def rates():
    cases = "Partition", "Transversal", "With text ids and categories", "With random 64-bit ids"
    row = table("Points", "Metric", "Baseline, points/s", *cases)
    for count, dim in SHAPES:
        vectors, codes = jittered(count, dim)
        lists = up_to_three_of_100(count, np.random.default_rng(0))
        texts = [f"category {code}" for code in codes.tolist()], [f"id {n}" for n in range(count)]
        hashed = codes, np.random.default_rng(0).integers(0, 2**63, count)
        for metric in ("cosine", "euclidean"):
            seconds = baseline, partition, transversal, text, _ = medians(
                lambda v=vectors: product_and_argmax(v),
                lambda v=vectors, m=metric, c=codes: update(v, m, ff.Partition(cap=1), c),
                lambda v=vectors, m=metric, c=lists: update(v, m, ff.Transversal(), c),
                lambda v=vectors, m=metric, c=texts: update(v, m, ff.Partition(cap=1), *c),
                lambda v=vectors, m=metric, c=hashed: update(v, m, ff.Partition(cap=1), *c),
            )
            row(f"{count:,} x {dim}", metric, *(f"{count / one:,.0f}" for one in seconds))
            at_least(f"`update`, {dim}-d {metric}", "the matrix product's rate", baseline / partition, 0.45)
            at_most(f"Text ids and categories, {dim}-d {metric}", "the time with numbers", text / partition, 1.2)
            at_least(f"Transversal, {dim}-d {metric}", "the partition rate", partition / transversal, 0.5)


def rates_with_a_net():
    row, random = table("Points of two dimensions", "Baseline, points/s", "`update`", "Ratio"), np.random.default_rng(0)
    for name, vectors in {"Shuffled": random.random((1_000_000, 2)), "A raster": raster(300_000, 2, random)}.items():
        baseline, ours = medians(
            lambda v=vectors: product_and_argmax(v), lambda v=vectors: update(v, "euclidean", None, None)
        )
        row(name, f"{len(vectors) / baseline:,.0f}", f"{len(vectors) / ours:,.0f}", baseline / ours)


def stream(count):
    """Seconds in `update`, for points that are made as they are needed."""
    summary, (vectors, codes) = ff.StreamCoreset(25, "cosine", ff.Partition(cap=1)), jittered(AT_ONCE, 25)
    update(vectors, "cosine", ff.Partition(cap=1), codes)
    batches = (jittered(AT_ONCE, 25, seed) for seed in range(count // AT_ONCE))
    return sum(timed(summary.update, vectors, categories=codes)[1] for vectors, codes in batches)


def growth():
    (seconds, memory), (later, more) = (in_own_process(stream, count * SHAPES[0][0]) for count in (1, 10))
    at_most("Ten times the points: time", "2 million points", later / seconds, 11)
    at_most("Ten times the points: memory", "2 million points", more / memory, 1.1)


def command(*arguments, **variables):
    """Seconds from start to exit, and the peak resident megabytes."""
    line, peak, began = [sys.executable, "-m", "farflung", *map(str, arguments)], 0, time.perf_counter()
    process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment(variables))
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    if process.returncode:
        raise SystemExit(f"{' '.join(line)} failed.")
    return time.perf_counter() - began, peak / 1e6


def write_parquet(file, count):
    def batch(seed):
        vectors, lists = jittered(min(count, AT_ONCE), 25, seed)[0], np.random.default_rng(seed)
        categories = up_to_three_of_100(len(vectors), lists).cast(pa.list_(pa.string()))
        return pa.table({"vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 25), "categories": categories})

    with pq.ParquetWriter(file, batch(0).schema) as writer:
        for seed in range(max(1, count // AT_ONCE)):
            writer.write_table(batch(seed))


def commands(folder):
    small, large = folder / "small.parquet", folder / "large.parquet"
    flags = ["--metric", "cosine", "--cap", 1, "--objective", "sum"]
    write_parquet(small, 1000)
    write_parquet(large, PAPER_POINTS)
    cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    first, *later = (command("select", small, "--k", 25, *flags, **cache)[0] for _ in range(1 + REPEATS))
    at_most("A small `select`, the first time", "seconds", first, 7)
    at_most("A small `select`, afterwards", "seconds", statistics.median(later), 0.75)
    imports = statistics.median(timed(subprocess.run, [sys.executable, "-c", IMPORTS])[1] for _ in range(REPEATS))
    row = table("A small `select`", "Seconds", "Over the time that importing its libraries takes")
    for name, seconds in {"The first time": first, "Afterwards": statistics.median(later)}.items():
        row(name, f"{seconds:.2f}", f"{seconds / imports:.1f}")
    at_most("`--help`", "seconds", statistics.median(command("--help")[0] for _ in range(REPEATS)), 0.3)

    command("compile")
    row = table("The paper's shape", "Seconds", "Peak MB", f"Times as fast as its {PAPER_SECONDS} s")
    for k in (25, 100):
        seconds, megabytes = command("select", large, "--k", k, *flags)
        row(f"{PAPER_POINTS:,} x 25, k = {k}", f"{seconds:.1f}", round(megabytes), round(PAPER_SECONDS / seconds))
        if k == 25:
            at_most("The paper's shape, from Parquet", "seconds", seconds, 15)
            at_most("The paper's shape, from Parquet", "MB", megabytes, 500)


def run():
    rates()
    rates_with_a_net()
    growth()
    with tempfile.TemporaryDirectory() as folder:
        commands(Path(folder))
