"""A DataFrame of 25-d points on one core, beside a `mapInArrow` that only counts its rows, and beside the library."""

import os
import tempfile
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import farflung as ff
from benchmarks.report import in_own_process, table, timed
from benchmarks.spark import MANY, choose, write_points
from benchmarks.targets import at_least
from farflung.spark.parquet import read_parquet
from farflung.spark.session import session


def only_count(spark, place):
    def count(batches):
        yield pa.record_batch({"rows": [sum(map(len, batches))]})

    read_parquet(spark, str(place)).mapInArrow(count, "rows long").collect()


def library_seconds(place):
    summary = ff.StreamCoreset(25, "cosine", ff.Partition(cap=1))
    tables = map(pq.read_table, sorted(place.iterdir()))
    return sum(timed(summary.update, rows["vector"], rows["id"], rows["category"])[1] for rows in tables)


def seconds(warm_up, place):
    """Java and Python's workers share the core."""
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with session("local[1]") as spark:
        for work in (only_count, choose):
            work(spark, warm_up)
        on_spark = [timed(work, spark, place)[1] for work in (choose, partial(choose, id=None), only_count)]
    library_seconds(warm_up)
    return *on_spark, library_seconds(place)


def run():
    with tempfile.TemporaryDirectory() as home:
        folders = write_points(Path(home))
        (ours, guessing, counting, library), _ = in_own_process(seconds, folders[min(folders)], folders[MANY])
    row = table(f"{MANY:,} points", "Seconds", "Points a second")
    times = {"`farflung.spark.select`": ours, "Without `id=`": guessing, "Counting": counting, "The library": library}
    for name, took in times.items():
        row(name, f"{took:.1f}", f"{MANY / took:,.0f}")
    at_least("Spark, a DataFrame", "the slower of counting and the library", max(counting, library) / ours, 0.8)
