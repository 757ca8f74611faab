"""A review queue on 30,000 glosses as JSON: ask for 25, delete them, and ask again. Then constant updates."""

import time

import numpy as np
import psutil

from benchmarks.changes import K, lift
from benchmarks.data import load
from benchmarks.report import table
from benchmarks.service import Bench, cpu_seconds
from tests.support.service import Instance

COUNT, ROUNDS, PATIENCE = 30_000, 80, 90
UPDATES, SECONDS = 200, 40
PROBLEM = ["--k", K, "--dim", 384, "--metric", "cosine", "--cap", 1, "--objective", "sum", "--push-seconds", 3600]


def run():
    random = np.random.default_rng(0)
    task = load("glosses").rows(random.permutation(39_220)[:COUNT])
    row = table(
        "Service",
        f"Lift after {ROUNDS} rounds",
        "Seconds to 0.95",
        "Lift then",
        f"Cores at {UPDATES} updates a second",
        "Heals",
    )
    with Bench() as bench:
        for name, flags in {"--no-heal": ["--no-heal"], "Default": []}.items():
            rig, live = bench.rig(), np.ones(COUNT, bool)
            service = Instance([*rig.flags, *PROBLEM, *flags], bench.folder / rig.connection.name)
            bench.callback(service.kill)
            service.ready()
            rig.client.publish(task.vectors, np.arange(COUNT), task.categories)
            for _ in range(ROUNDS):
                rig.client.delete(picks := [point.id for point in rig.query().points])
                live[picks] = False
            began, worn = time.perf_counter(), rig.query()
            left = task.rows(np.flatnonzero(live))
            fresh = lift(left, left.summary(K).solve())
            first = now = lift(left, worn) / fresh
            reply, waited = worn, 0
            while now < 0.95 and not flags and time.perf_counter() < began + PATIENCE:
                time.sleep(1)
                if (latest := rig.query()).value != reply.value:
                    reply, waited = latest, time.perf_counter() - began
                    now = lift(left, reply) / fresh
            seconds = "" if now < 0.95 else round(waited)

            process, began = psutil.Process(service.process.pid), time.perf_counter()
            used = cpu_seconds([process])
            for second in range(SECONDS):
                ids = np.append(random.integers(0, COUNT, UPDATES - K), [point.id for point in rig.query().points])
                rows = task.rows(random.integers(0, COUNT, len(ids)))
                rig.client.publish(rows.vectors, ids, rows.categories)
                time.sleep(max(0, began + second + 1 - time.perf_counter()))
            cores = (cpu_seconds([process]) - used) / (time.perf_counter() - began)
            row(name, first, seconds, now, cores, round(service.metric("farflung_rebuilds_total")))
            service.stop()
