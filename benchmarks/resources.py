"""One instance with the settings of deploy/kubernetes and the image's allocator, sent the glosses with their texts."""

import itertools
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import yaml

from benchmarks.data import folder, load
from benchmarks.report import table
from benchmarks.service import Bench, cpu_seconds
from tests.support.service import Instance

SETTINGS = Path(__file__).parent.parent / "deploy" / "kubernetes" / "settings.yaml"
SECONDS, RATE, BACKLOG = 40, 1000, 50_000
QUESTIONS = [f"k={k}&objective={objective}" for k in (10, 25) for objective in ("sum", "min", "star", "tree")]


def sender(client):
    """Gives a way to publish so many more, in random order and under new ids."""
    task, texts = load("glosses"), pq.read_table(folder() / "glosses.parquet")["text"].to_pylist()
    random, ids = np.random.default_rng(0), itertools.count()

    def send(count):
        rows = random.integers(0, len(texts), count)
        batch, payloads = task.rows(rows), [{"text": texts[row]} for row in rows]
        client.publish(batch.vectors, list(itertools.islice(ids, count)), batch.categories, payloads=payloads)

    return send


def each_second(work):
    began = time.perf_counter()
    for second in range(1, 1 + SECONDS):
        work()
        time.sleep(max(0, began + second - time.perf_counter()))


def run():
    with Bench() as bench, ThreadPoolExecutor(len(QUESTIONS)) as pages:
        rig, variables = bench.rig(), yaml.safe_load(SETTINGS.read_text())["data"] | {"MALLOC_ARENA_MAX": "2"}
        del variables["FARFLUNG_BROKERS"]
        instance = Instance(rig.flags, bench.folder / "pod", variables)
        bench.callback(instance.kill)
        process, send = psutil.Process(instance.ready().process.pid), sender(rig.client)

        def watched():
            for question in QUESTIONS:
                pages.submit(each_second, lambda question=question: instance.get(f"/page/selection?{question}"))
            each_second(lambda: send(RATE))

        def backlog():
            process.suspend()
            send(BACKLOG)
            process.resume()
            rig.client.query(wait_s=120)

        row = table("One instance", "Cores", "Peak memory, MiB")
        for name, phase in {
            "Idle and empty": lambda: time.sleep(SECONDS),
            f"{RATE:,} points a second": lambda: each_second(lambda: send(RATE)),
            "The same, and eight pages refreshing different questions": watched,
            f"Then a backlog of {BACKLOG:,}": backlog,
        }.items():
            began, used = time.perf_counter(), cpu_seconds([process])
            phase()
            cores = (cpu_seconds([process]) - used) / (time.perf_counter() - began)
            peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
            row(name, "" if phase is backlog else f"{cores:.2f}", int(peak) // 1024)
        state = sum(file.stat().st_size for file in instance.folder.rglob("*"))
        print(f"\nIts state folder holds {state / 2**20:.0f} MiB.")
