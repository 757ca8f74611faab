"""`farflung select` on files of millions of embeddings, on all cores. It needs Linux and 8 GB of disk."""

import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.data import jittered
from benchmarks.report import table

DIM, PART = 384, 100_000


def write(path, count, seed):
    array = np.lib.format.open_memmap(path, "w+", np.float32, (count, DIM))
    for start in range(0, count, PART):
        array[start : start + PART] = jittered(PART, DIM, seed + start)[0]
    return path


def start(*flags):
    command = [sys.executable, "-m", "farflung", "select", "--metric", "cosine", "--objective", "min", *map(str, flags)]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, preexec_fn=hear_ctrl_c)


def watch(process):
    """Seconds, and the peak of the megabytes that are its own. Pages of mapped files are the system's to drop."""
    began, peak = time.perf_counter(), 0
    while process.poll() is None:
        memory = process.memory_info()
        peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - began, round(peak / 1e6)


def seconds_to_stop(process, after):
    time.sleep(after)
    process.send_signal(signal.SIGINT)
    began = time.perf_counter()
    process.wait()
    return time.perf_counter() - began


def run():
    row = table("Run", "Seconds", "Own memory, MB", "Over the input's size")
    with TemporaryDirectory() as folder:
        large, owned, new = (
            write(Path(folder, f"{seed}.npy"), count, seed) for seed, count in enumerate([20 * PART, 10 * PART, PART])
        )
        for name, read, flags in [
            ("1,000 of 100,000, away from 1,000,000", [new, owned], [new, "--k", 1000, "--avoid-file", owned]),
            ("50,000 of 2,000,000", [large], [large, "--k", 50_000]),
        ]:
            seconds, megabytes = watch(start(*flags))
            row(name, f"{seconds:.0f}", megabytes, 1e6 * megabytes / sum(file.stat().st_size for file in read))
        slowest = max(seconds_to_stop(start(large, "--k", 50_000), after) for after in (3, 15, 40))
        print(f"\nOf three Ctrl-Cs, the slowest took {slowest:.2f} s to end the process.")
