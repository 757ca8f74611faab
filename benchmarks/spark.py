"""MRCoreset on Spark: lift by partitions, scaling by cores, the driver's memory, and `farflung select` beside it."""

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import farflung as ff
from benchmarks.data import folder, load, references
from benchmarks.report import in_own_process, table, timed
from farflung.spark import select
from farflung.spark.parquet import read_parquet
from farflung.spark.session import session

PARTITIONS = (1, 2, 4, 16, 256)
FEW, MANY, ROWS_PER_FILE = 2_000_000, 20_000_000, 500_000
FLAGS = ["--k", "25", "--objective", "sum", "--metric", "cosine", "--cap", "1", "--json"]


def lifts():
    row = table("Lift for `sum`, by partitions", *PARTITIONS)
    with session("local[*]") as spark:
        for reference in (one for one in references() if one.objective == "sum"):
            task, frame = load(reference.data), read_parquet(spark, str(folder() / f"{reference.data}.parquet"))
            options = {
                "objective": "sum",
                "matroid": task.matroid,
                "category": "country" if task.name == "cities" else None,
            }
            answers = (select(frame, reference.k, task.metric, partitions=count, **options) for count in PARTITIONS)
            row(task.name, *(reference.lift(answer.value) for answer in answers))


def greedy_values():
    row, counts = table("`min` by `greedy`, over one machine's, by partitions", "k", 2, 8, 64), (2, 8, 64)
    with session("local[*]") as spark:
        for task in map(load, ("cities", "glosses")):
            frame, options = read_parquet(spark, str(folder() / f"{task.name}.parquet")), {"objective": "min"}
            alone = ff.select(task.vectors, 2000, task.metric, method="greedy", **options).value
            answers = (select(frame, 2000, task.metric, method="greedy", partitions=n, **options) for n in counts)
            row(task.name, 2000, *(answer.value / alone for answer in answers))


def write_points(home):
    """The glosses, projected to 25 dimensions and jittered. The smaller folders hold links to the first files."""
    task, folders = load("glosses"), {count: home / str(count) for count in (2 * ROWS_PER_FILE, FEW, MANY)}
    projected = (task.vectors @ np.random.default_rng(0).normal(size=(task.vectors.shape[1], 25))).astype(np.float32)
    for start in range(0, MANY, ROWS_PER_FILE):
        random, file = np.random.default_rng(start), home / f"{start:012}.parquet"
        rows = random.integers(0, len(projected), ROWS_PER_FILE)
        vectors = projected[rows] + 0.1 * random.standard_normal((ROWS_PER_FILE, 25), np.float32)
        columns = {
            "id": start + np.arange(ROWS_PER_FILE),
            "vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 25),
            "category": pa.array(task.categories).take(rows),
        }
        pq.write_table(pa.table(columns), file, use_dictionary=["category"], compression="none")
        for place in (place for count, place in folders.items() if start < count):
            place.mkdir(exist_ok=True)
            (place / file.name).hardlink_to(file)
    return folders


def choose(spark, place, id="id"):
    """A column of ids that is only guessed must be checked for repeats, by a shuffle."""
    return select(read_parquet(spark, str(place)), 25, "cosine", id=id, matroid=ff.Partition(cap=1)).seen


def seconds_on(cores, warm_up, place):
    """Java and Python's workers together are held to so many cores, since even one task keeps two processes busy."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    os.sched_setaffinity(0, allowed)
    with session(f"local[{cores}]") as spark:
        choose(spark, warm_up)
        return timed(choose, spark, place)[1]


def drivers_java(place):
    """The peak resident megabytes of the driver's Java. The executors have processes of their own."""
    done, peak = threading.Event(), 0

    def watch(java):
        nonlocal peak
        while not done.wait(0.05):
            peak = max(peak, java.memory_info().rss)

    with session("local-cluster[2,1,1024]") as spark:
        (java,) = (child for child in psutil.Process().children() if child.name() == "java")
        threading.Thread(target=watch, args=[java], daemon=True).start()
        choose(spark, place)
        done.set()
    return round(peak / 1e6)


def command_seconds(*arguments):
    command = [sys.executable, "-m", "farflung", *map(str, arguments), *FLAGS]
    return timed(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)[1]


def against_select(folders):
    row, lines = table("Whole command, seconds", f"{FEW:,} points", f"{MANY:,} points"), []
    for name in ("select", "spark"):
        few, many = (command_seconds(name, folders[count]) for count in (FEW, MANY))
        row(f"`farflung {name}`", f"{few:.1f}", f"{many:.1f}")
        lines.append(np.polyfit([FEW, MANY], [few, many], 1))
    return lines


def run():
    in_own_process(lifts)
    in_own_process(greedy_values)
    with tempfile.TemporaryDirectory() as home:
        folders = write_points(Path(home))
        one, two = (in_own_process(seconds_on, cores, folders[min(folders)], folders[MANY])[0] for cores in (1, 2))
        row = table(
            "Cores",
            f"Seconds for a DataFrame of {MANY:,} 25-d points, start-up aside",
            "Points a second",
            "Against one core",
        )
        for cores, seconds in enumerate((one, two), 1):
            row(cores, f"{seconds:.1f}", f"{MANY / seconds:,.0f}", f"{one / seconds:.2f}")

        row = table("Points", "Driver's Java, peak MB", "Driver's Python, peak MB")
        for count in (FEW, MANY):
            row(f"{count:,}", *in_own_process(drivers_java, folders[count]))

        (select_slope, select_start), (spark_slope, spark_start) = against_select(folders)

    print("\nThe size from which Spark beats `farflung select`, on straight lines through those times:")
    row, here = table("Cores", "Points", "A billion points on Spark, minutes (a projection)", "Basis"), os.cpu_count()
    for cores in (here, 4 * here, 16 * here, 64 * here):
        slope = spark_slope * here / cores
        crossing = f"{(spark_start - select_start) / (select_slope - slope):,.0f}" if slope < select_slope else "none"
        basis = "this machine" if cores == here else "projected, if every core keeps this machine's rate"
        row(cores, crossing, f"{(spark_start + 1e9 * slope) / 60:.1f}", basis)
