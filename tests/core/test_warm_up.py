import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import farflung as ff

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
long = random.normal(size=(16_000, 64))
for dtype in (np.float32, np.float64):
    ff.deduplicate(long.astype(dtype), 0.99)
    ff.deduplicate(long[:900].astype(dtype), 0.1, against=long[900:2000].astype(dtype))
    ff.deduplicate(vectors.astype(dtype), min_distance=1)
ff.deduplicate(long[:2000] > 1.5, 0.9, metric="jaccard")
print(len(ahead), *sorted(loaded() - ahead), sep="\\n")
"""


@pytest.mark.slow
def test_after_compile_no_use_needs_another_kernel():
    count, *missed = subprocess.check_output([sys.executable, "-c", USE_AFTER_COMPILE], text=True).splitlines()
    assert int(count) > 20
    assert missed == []


KERNELS = """
from farflung.core.compiled import kernel, pointer_to
from farflung.{package}.leaf import leaf

@kernel
def called():
    return leaf()

def pointed():
    return leaf()

pointer = pointer_to(pointed, "int64()")
print(called(), pointer.ctypes(), len(called.stats.cache_hits), pointer.cache_hits)
"""
LEAF = "from farflung.core.compiled import leaf_kernel\n@leaf_kernel\ndef leaf():\n    return {}\n"


@pytest.mark.parametrize("package", ["core", "messages"])
def test_a_cached_kernel_is_compiled_anew_when_an_upgrade_changes_only_what_it_calls(package, tmp_path):
    copy = shutil.copytree(Path(ff.__file__).parent, tmp_path / "farflung", ignore=lambda *_: ["__pycache__"])
    (copy / "core" / "caller.py").write_text(KERNELS.format(package=package))

    def run_with_leaf_that_returns(number):
        (copy / package / "leaf.py").write_text(LEAF.format(number))
        command = [sys.executable, "-B", "-m", "farflung.core.caller"]
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert run_with_leaf_that_returns(1) == ["1", "1", "0", "0"]
    assert run_with_leaf_that_returns(1) == ["1", "1", "1", "1"]
    assert run_with_leaf_that_returns(2) == ["2", "2", "0", "0"]


TAKES_A_PAIR = """
from farflung.core.compiled import kernel
from farflung.core.{module} import Pair

@kernel
def first(pair):
    return pair.one

print(first(Pair(1, 2)))
"""


def test_an_upgrade_may_move_a_type_that_a_cached_kernel_takes(tmp_path):
    copy = shutil.copytree(Path(ff.__file__).parent, tmp_path / "farflung", ignore=lambda *_: ["__pycache__"])
    command, env = [sys.executable, "-B", "-m", "farflung.core.caller"], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for module in ("before", "after"):
        (home := copy / "core" / f"{module}.py").write_text(
            "from typing import NamedTuple\nclass Pair(NamedTuple):\n    one: int\n    other: int\n"
        )
        (copy / "core" / "caller.py").write_text(TAKES_A_PAIR.format(module=module))
        assert subprocess.check_output(command, cwd=tmp_path, env=os.environ | env, text=True) == "1\n"
        home.unlink()
