import subprocess
import sys

USE_AFTER_COMPILE = """
import gc
from itertools import product

import numpy as np
from numba.core.dispatcher import Dispatcher
from scipy.sparse import csr_array

import farflung as ff
from farflung.cli.compile import compile
from farflung.core.objectives import OBJECTIVES

def loaded():
    kernels = [one for one in gc.get_objects() if isinstance(one, Dispatcher)]
    return {f"{one.__name__}{types}" for one in kernels for types in one.signatures if "farflung" in one.__module__}

compile()
ahead, random = loaded(), np.random.default_rng(0)
vectors, labels = random.integers(1, 80, (2500, 2)), random.integers(0, 9, (2500, 2))
for metric, dtype in product(["euclidean", "manhattan", "cosine", "haversine", "jaccard"], [np.float32, np.float64]):
    ff.select(vectors.astype(dtype), 4, metric, matroid=ff.Transversal(), categories=labels.tolist())
    if metric != "haversine":
        for zeros in (0, 100):
            ff.select(csr_array(np.pad(vectors, [(0, 0), (0, zeros)]).astype(dtype)), 4, metric)
for objective, method in product(OBJECTIVES, ["auto", "stream", "sequential", "full"]):
    ff.select(vectors, 4, objective=objective, method=method, matroid=ff.Partition(cap=1), categories=labels[:, 0])
summary = ff.StreamCoreset(4)
summary.update(vectors, scores=random.random(2500))
summary.remove(summary.solve(avoid=vectors[:2], min_distance=3, relevance=0.5).ids)
ff.StreamCoreset.from_bytes(summary.to_bytes()).solve(exact=True)
ff.select(vectors, 60, objective="min", method="stream", block_size=500, contenders=2, clusters=4)
ff.select(vectors, 4, objective="min", exact=True)
print(len(ahead), *sorted(loaded() - ahead), sep="\\n")
"""


def test_after_compile_no_use_needs_another_kernel():
    count, *missed = subprocess.check_output([sys.executable, "-c", USE_AFTER_COMPILE], text=True).splitlines()
    assert int(count) > 20
    assert missed == []
