"""Near-duplicates at 0.9 among a million vectors, beside SemHash, in processor time on one core. It needs Linux."""

import os
import time

import numpy as np

import farflung as ff
from benchmarks.duplicates import embeddings
from benchmarks.report import in_own_process, table

COUNT, PART, SIMILARITY = 1_000_000, 100_000, 0.9


def blends():
    """Each is the sum of three real embeddings. A tenth become copies of others, at similarities from 0.85 to 1."""
    real, random, vectors = embeddings(), np.random.default_rng(0), np.empty((COUNT, 384), np.float32)
    for start in range(0, COUNT, PART):
        part = sum(real[random.integers(len(real), size=PART)] for _ in range(3))
        vectors[start : start + PART] = part / np.linalg.norm(part, axis=1, keepdims=True)
    copies, originals = random.permutation(COUNT)[: 2 * PART].reshape(2, PART)
    part = vectors[originals] + random.uniform(0, 0.62, (PART, 1)) * real[random.integers(len(real), size=PART)]
    vectors[copies] = part / np.linalg.norm(part, axis=1, keepdims=True)
    return vectors


def by_farflung(vectors):
    return ff.deduplicate(vectors, SIMILARITY, threads=1).kept


def by_semhash(vectors):
    from semhash import SemHash

    index = SemHash.from_embeddings(vectors, list(map(str, range(len(vectors)))), model=None)
    return np.array(list(map(int, index.self_deduplicate(SIMILARITY).selected)))


def measured(method):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    vectors = blends()
    began = time.process_time()
    kept = method(vectors)
    return kept, time.process_time() - began


def run():
    row, exact = table("Tool", "Seconds", "Peak memory, MB", "Rows dropped", "Recall"), None
    for name, method in (("farflung", by_farflung), ("SemHash", by_semhash)):
        (kept, seconds), megabytes = in_own_process(measured, method)
        dropped = np.setdiff1d(np.arange(COUNT), kept)
        exact = dropped if exact is None else exact
        row(name, f"{seconds:.0f}", f"{megabytes:,}", f"{len(dropped):,}", np.isin(exact, dropped).mean())
