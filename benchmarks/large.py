"""Thousands of picks, beside each field's own tool. Each time is the least of a few runs, with the kernels loaded."""

import gzip
from functools import cache
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

import farflung as ff
from benchmarks.data import folder, jittered, load
from benchmarks.report import table, timed

CLASSES = 50


@cache
def molecules(count=100_000):
    from rdkit import Chem
    from rdkit.Chem import rdFingerprintGenerator

    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
    with gzip.open(folder() / "molecules.smi.gz", "rt") as lines:
        return [morgan.GetFingerprint(Chem.MolFromSmiles(line.split()[0])) for line in islice(lines, count)]


def numpy_loop(vectors, k):
    """The quick form of the usual loop: one matrix-vector product a pick."""
    norms, gaps, picks = np.einsum("ij,ij->i", vectors, vectors), np.full(len(vectors), np.inf, np.float32), [0]
    for _ in range(k - 1):
        np.minimum(gaps, norms - 2 * (vectors @ vectors[picks[-1]]) + norms[picks[-1]], out=gaps)
        picks.append(int(gaps.argmax()))
    return picks


def rdkit(fingerprints, k):
    from rdkit.SimDivFilters import MaxMinPicker

    return list(MaxMinPicker().LazyBitVectorPick(fingerprints, len(fingerprints), k, firstPicks=[0]))


def fpsample(space, k):
    """The quickest of its exact methods, at the best height of its tree."""
    import fpsample as rival

    runs = [best(2, rival.bucket_fps_kdline_sampling, space, k, height, 0) for height in (5, 7, 9, 11)]
    return min([*runs, best(1, rival.bucket_fps_kdtree_sampling, space, k, 0)], key=lambda run: run[1])


def taken(vectors, rows):
    return [vectors[row] for row in rows] if isinstance(vectors, list) else vectors[np.asarray(rows, np.int64)]


def best(runs, work, *arguments, **options):
    return min((timed(work, *arguments, **options) for _ in range(runs)), key=lambda run: run[1])


def cases():
    """The data's name, its vectors and metric, k, the rival's name, and a function that gives its picks and time."""
    dense = jittered(60_000, 784)[0]
    yield "60,000 x 784", dense, "euclidean", 6000, "NumPy", lambda: best(1, numpy_loop, dense, 6000)
    for k in (1000, 5000):
        theirs = cache(lambda k=k: best(1 + (k == 1000), rdkit, molecules(), k))
        yield "100,000 molecules, as `Bits`", ff.Bits.of_rdkit(molecules()), "jaccard", k, "RDKit", theirs
        yield "The same, as RDKit's objects", molecules(), "jaccard", k, "RDKit", theirs
    cities = load("cities").vectors
    space = ff.StreamCoreset(1, "haversine")._state.settings.problem.distance.prepare(cities).astype(np.float32)
    yield "234,908 cities", cities, "haversine", 20_000, "fpsample", lambda: fpsample(space, 20_000)
    for dim in (2, 5, 8):
        cloud = np.random.default_rng(0).random((200_000, dim), np.float32)
        yield f"200,000 x {dim}", cloud, "euclidean", 20_000, "fpsample", lambda cloud=cloud: fpsample(cloud, 20_000)


def run():
    columns = ["Its seconds", "farflung's", "Times as fast", "Value, over the rival's"]
    row = table("Data", "k", "Rival", *columns, "On two threads", "Cost of quotas", "`auto`: value", "seconds")
    for name, vectors, metric, k, rival, run_rival in cases():

        def select(method="greedy", threads=1, vectors=vectors, k=k, metric=metric, **options):
            return ff.select(vectors, k, metric, objective="min", method=method, threads=threads, **options)

        with threadpool_limits(1):
            picks, theirs = run_rival()
        (answer, ours), (again, on_two) = best(3, select), best(3, select, threads=2)
        assert again == answer
        their_value = select(vectors=taken(vectors, picks)).value
        # Classes of unequal sizes and equal caps, so that the caps bind.
        classes = (CLASSES * np.random.default_rng(0).random(len(vectors)) ** 1.5).astype(int)
        capped = best(2, select, categories=classes, matroid=ff.Partition(cap=k // CLASSES))[1]
        auto, searched = best(1, select, "auto")
        times = (f"{seconds:.2f}" for seconds in (theirs, ours, theirs / ours))
        ratios = (f"{ratio:.2f}" for ratio in (ours / on_two, capped / ours))
        row(name, k, rival, *times, answer.value / their_value, *ratios, auto.value / answer.value, f"{searched:.2f}")
