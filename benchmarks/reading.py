"""Whole `select` commands on large files of 25-d points, on one core and on two."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.data import jittered
from benchmarks.report import table, timed
from benchmarks.speed import AT_ONCE, write_parquet
from benchmarks.targets import at_least
from tests.support.service import environment

PARQUET_ROWS, CSV_ROWS, TURNS = 12_000_000, 3_000_000, 3


def write_csv(file, count):
    with file.open("wb") as sink:
        for first in range(0, count, AT_ONCE):
            vectors, codes = jittered(AT_ONCE, 25, first)
            columns = {f"x{place}": column for place, column in enumerate(vectors.T)}
            rows = pa.table({"id": first + np.arange(AT_ONCE), **columns, "category": codes})
            csv.write_csv(rows, sink, csv.WriteOptions(include_header=not first))


def select_on(allowed, file):
    """The answer, and the seconds, on these cores."""
    line = [sys.executable, "-m", "farflung", "select", file, "--k", "25", "--metric", "cosine", "--cap", "1"]
    line += ["--objective", "sum"]
    options = {
        "stderr": subprocess.DEVNULL,
        "env": environment(),
        "preexec_fn": lambda: os.sched_setaffinity(0, allowed),
    }
    return timed(subprocess.check_output, line, **options)


def turn(file):
    """On one core, on two, and as two commands at once on a core each, which shows what the machine's cores can do."""
    cores = sorted(os.sched_getaffinity(0))[-2:]
    runs = [select_on(cores[1:], file), select_on(cores, file)]
    with ThreadPoolExecutor(2) as both:
        return *runs, max(both.map(lambda core: select_on([core], file), cores), key=itemgetter(1))


def run():
    row = table("File", "Rows", "Seconds on one core", "On two", "Ratio", "That of two commands at once", "Same answer")
    for name, write, count in [("parquet", write_parquet, PARQUET_ROWS), ("csv", write_csv, CSV_ROWS)]:
        with tempfile.TemporaryDirectory() as folder:
            write(file := Path(folder, f"points.{name}"), count)
            answers, seconds = zip(*(one for _ in range(TURNS) for one in turn(file)), strict=True)
        one, two, both = np.median(np.reshape(seconds, (TURNS, 3)), axis=0)
        ratios = f"{one / two:.2f}", f"{2 * one / both:.2f}"
        row(name, f"{count:,}", f"{one:.1f}", f"{two:.1f}", *ratios, len(set(answers)) == 1)
        at_least(f"`select` from {name}, on two cores", "one core", one / two, 1.6)
