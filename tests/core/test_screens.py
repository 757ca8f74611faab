"""Screens may only skip work, whatever the data and the processor."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.codegen import get_host_cpu_features
from scipy.spatial.distance import cdist

import farflung as ff
from farflung.core.distances import distance_for
from farflung.core.parallel import Workers
from farflung.core.space import Space
from farflung.core.space.matrix import centered
from farflung.core.space.pairs import pairs_within
from farflung.core.space.screen.grid import GridScreen, ShortScreen
from farflung.core.space.screen.product import ProductScreen
from farflung.core.space.screen.tile import INSTRUCTIONS

COUNT = 700
SHAPES = {
    "plain": lambda x, random: x,
    "a huge offset": lambda x, random: x + 1e9,
    "heavy tails": lambda x, random: random.standard_cauchy(x.shape),
    "rows of every size": lambda x, random: x * 10 ** random.uniform(-20, 20, (len(x), 1)),
    "one dominant coordinate": lambda x, random: x * np.r_[1e5, np.ones(x.shape[1] - 1)],
    "near ties": lambda x, random: x[random.integers(5, size=len(x))] + 1e-6 * x,
    "the corners of the box": lambda x, random: np.sign(x[random.integers(60, size=len(x))] + 0.1 * x),
    "mostly copies": lambda x, random: np.where(random.random((len(x), 1)) < 0.8, x[0], x),
    "tiny": lambda x, random: x * 1e-90,
    "vast": lambda x, random: x * 1e90,
}
everywhere = pytest.mark.parametrize(
    ("shape", "metric", "dim"),
    [(shape, *case) for shape in SHAPES for case in [("euclidean", 37), ("cosine", 130)]],
)


def make(shape, dim):
    random = np.random.default_rng(dim)
    return SHAPES[shape](random.normal(size=(COUNT, dim)), random)


def chords(x, metric):
    x = x / np.linalg.norm(x, axis=1, keepdims=True) if metric == "cosine" else x
    return cdist(x, x)


def screens_for(matrix):
    dim = matrix.values.shape[1]
    center = np.median(centered(matrix, np.arange(64), np.zeros(dim)), axis=0)
    sample, axes = (
        centered(matrix, np.arange(64), center),
        np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 32)))[0],
    )
    return [
        ProductScreen(center),
        *([GridScreen(center, sample), ShortScreen(center, sample, axes)] if INSTRUCTIONS else []),
    ]


def test_the_instructions_are_the_best_that_numba_compiles_for():
    features = os.environ.get("NUMBA_CPU_FEATURES", get_host_cpu_features()).split(",")
    best = next((one for one in ("avx512vnni", "avxvnni", "avx2") if f"+{one}" in features), None)
    assert (INSTRUCTIONS and INSTRUCTIONS.feature) == best


@everywhere
def test_no_screen_loses_a_pair_or_overstates_a_chord(shape, metric, dim):
    matrix, rows = Space(distance_for(metric), x := make(shape, dim)).screenable, np.arange(COUNT)
    squares = chords(x, metric) ** 2
    limits = np.sort(squares)[rows, rows % 50] * (1 + 1e-9)  # for each row, some pair is just within
    for screen in screens_for(matrix):
        starts, targets, bounds = screen.suspects(codes := screen.encode(matrix, rows), rows, limits, codes)
        pairs, is_suspect = (rows.repeat(np.diff(starts)), targets[: starts[-1]]), np.zeros(squares.shape, bool)
        is_suspect[pairs] = True
        assert is_suspect[squares <= limits[:, None]].all()
        assert (bounds[: starts[-1]] <= squares[pairs] * (1 + 1e-9)).all()
        if shape == "plain" and not isinstance(screen, ShortScreen):
            assert is_suspect.sum() < 3 * (squares <= limits[:, None]).sum()


@everywhere
def test_the_nearest_and_the_pairs_are_those_of_scipy(shape, metric, dim):
    x, distance = make(shape, dim), distance_for(metric)
    lengths, rounding = chords(x, metric)[300:, :300], 1e-15 * (metric == "cosine")
    cover = ff.assign(x[300:], x[:300], metric)
    assert (lengths[np.arange(400), cover.nearest] <= lengths.min(axis=1) * (1 + 1e-12) + rounding).all()
    if shape in ("the corners of the box", "mostly copies") and metric == "euclidean":  # where ties are exact
        assert cover.nearest.tolist() == lengths.argmin(axis=1).tolist()

    limits = np.sort(lengths)[:, 9] * (1 - 1e-4)
    spaces = Space(distance, x[:300]), Space(distance, x[300:])
    pairs, found = pairs_within(*spaces, distance.from_straight(limits), Workers()), np.zeros(lengths.shape, bool)
    found[pairs.rows, pairs.targets] = True
    assert (found == (lengths < limits[:, None]))[abs(lengths - limits[:, None]) > rounding].all()


@everywhere
def test_answers_are_the_same_without_the_8_bit_screens(shape, metric, dim, monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.MIN_PAIRS_PER_ROW_TO_SHORTEN", 0)
    x = make(shape, dim)
    gap = float(np.quantile(ff.assign(x[300:], x[:300], metric).distances, 0.3))

    def answers():
        picks = ff.select(x, 150, metric, method="greedy", avoid=x[:200] * 1.01)
        found = [ff.deduplicate(x, min_distance=gap, metric=metric, against=other) for other in (None, x[::2])]
        return picks.ids, picks.gaps, [(one.duplicate_of.tolist(), one.distances.tobytes()) for one in found]

    screened = answers()
    monkeypatch.setattr("farflung.core.space.screen.sieve.INSTRUCTIONS", None)
    assert answers() == screened


@pytest.mark.parametrize(("shape", "least", "most"), [("plain", 0.9, 1), ("near ties", 0, 0.1)])
def test_the_8_bit_screen_steps_aside_only_where_it_decides_too_little(shape, least, most, monkeypatch):
    random, pairs = np.random.default_rng(0), {GridScreen: 0, ProductScreen: 0}
    x = random.normal(size=(12_000, 128))
    x = x[random.integers(2, size=len(x))] + 1e-2 * x if shape == "near ties" else x

    def counting(kind, suspects):
        def counted(self, rows, places, limits, targets):
            pairs[kind] += len(places) * len(targets.notes)
            return suspects(self, rows, places, limits, targets)

        return counted

    for kind in pairs:
        monkeypatch.setattr(kind, "suspects", counting(kind, kind.suspects))
    ff.assign(x[:8000], x[8000:], threads=1)
    assert least * bool(INSTRUCTIONS) <= pairs[GridScreen] / sum(pairs.values()) <= most


HOST = get_host_cpu_features().split(",")
LESSER = {
    "avxvnni": ("avx512", "avx10"),
    "avx2": ("avx512", "avx10", "avxvnni"),
    "sse2": ("avx", "fma", "f16c", "vaes", "vpclmul"),
}


@pytest.mark.slow
@pytest.mark.parametrize("feature", [feature for feature in LESSER if f"+{feature}" in HOST])
def test_all_that_holds_when_compiled_for_a_lesser_processor(feature, tmp_path):
    features = ",".join(f"-{one[1:]}" if one[1:].startswith(LESSER[feature]) else one for one in HOST)
    env = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", __file__, "-q", "-k", "not lesser", "-p", "no:cacheprovider"]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
