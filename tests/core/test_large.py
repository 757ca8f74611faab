"""The greedy methods against the plain loops, on every path that they may take."""

import os
import signal
import subprocess
import sys
import tracemalloc
from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from pyarrow.parquet import read_table
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist, pdist

import farflung as ff
from farflung.web.cities import CITIES
from tests.support import brute

SHAPES = [
    ("euclidean", 2),
    ("euclidean", 8),
    ("euclidean", 10),
    ("euclidean", 40),
    ("manhattan", 3),
    ("manhattan", 20),
    ("cosine", 3),
    ("cosine", 40),
    ("haversine", 2),
    ("jaccard", 70),
    ("jaccard", 600),
    ("hamming", 70),
    ("hamming", 600),
]


def case(metric, dim, count=900, seed=0):
    """Vectors and their distances. Bits are dense if short, and sparse if long."""
    random = np.random.default_rng(seed)
    if metric in ("jaccard", "hamming"):
        vectors = random.random((count, dim)) < 25 / dim
    else:
        vectors = random.uniform(-1, 1, (count, dim)) * ([80, 170] if metric == "haversine" else 1)
    return vectors, brute.distances(metric.replace("hamming", "manhattan"), vectors)


def plain_loop(matrix, k, *, by_sums=False, first=(), banned=(), avoided=(), least=0.0, allows=None, worth=None):
    rows, shut = list(first), np.isin(np.arange(len(matrix)), [*first, *banned, *avoided])
    while len(rows) < k:
        gaps = matrix[[*rows, *avoided]].min(axis=0, initial=np.inf)
        gains = matrix[rows].sum(axis=0) if by_sums else worth(gaps) if worth else gaps
        order = (row for row in np.argsort(-gains, kind="stable").tolist() if not shut[row] and gaps[row] >= least)
        if (best := next((row for row in order if not allows or allows([*rows, row])), None)) is None:
            break
        rows.append(best)
        shut[best] = True
    return rows


def gaps_of(matrix, rows, avoided=()):
    return [matrix[row, [*rows[:place], *avoided]].min(initial=np.inf) for place, row in enumerate(rows)]


def greedy(vectors, k, metric="euclidean", objective="min", **options):
    return ff.select(vectors, k, metric, objective=objective, method="greedy", **options)


@pytest.fixture(autouse=True)
def _small_tasks(monkeypatch):
    """So that a thousand rows take many rounds, and are shared among threads."""
    monkeypatch.setattr("farflung.core.space.lazy.traversal._MIN_BATCH", 64)
    monkeypatch.setattr("farflung.core.thresholds.MIN_ROWS_TO_SHARE", 16)


@pytest.mark.parametrize(("metric", "dim"), SHAPES)
class TestEveryPath:
    def test_farthest_first(self, metric, dim):
        vectors, matrix = case(metric, dim)
        rows = plain_loop(matrix, 400)
        for k, threads in [(400, 1), (400, 3), (7, 1)]:
            answer = greedy(vectors, k, metric, threads=threads)
            assert answer.ids == rows[:k]
            assert answer.gaps == pytest.approx(gaps_of(matrix, rows[:k]), rel=1e-9)
            assert answer.value == pytest.approx(answer.gaps[-1], rel=1e-9)

    def test_greatest_sum_first(self, metric, dim):
        vectors, matrix = case(metric, dim)
        rows = plain_loop(matrix, 150, by_sums=True)
        for threads in (1, 3):
            answer = greedy(vectors, 150, metric, "sum", threads=threads)
            assert answer.ids == rows
            assert answer.value == pytest.approx(brute.value("sum", matrix, rows), rel=1e-9)

    def test_conditions_and_caps_together(self, metric, dim):
        vectors, matrix = case(metric, dim)
        labels, avoided, banned = np.arange(900) ** 2 % 23, range(800, 900), range(0, 800, 7)
        first = [5, int(matrix[5, 1:7].argmax()) + 1]
        least = min(gaps_of(matrix, plain_loop(matrix, 300))[-1] * (1 - 1e-6), matrix[*first] * 0.99)

        def allows(rows):
            return np.count_nonzero(labels[rows] == labels[rows[-1]]) <= 18

        rows = plain_loop(matrix, 400, first=first, banned=banned, avoided=avoided, least=least, allows=allows)
        conditions = {"include": first, "exclude": banned, "avoid": vectors[800:], "min_distance": least}
        answer = greedy(vectors[:800], 400, metric, categories=labels[:800], matroid=ff.Partition(cap=18), **conditions)
        assert (answer.ids, answer.status) == (rows, "partial")
        assert answer.gaps == pytest.approx(gaps_of(matrix, rows, avoided), rel=1e-9)

    def test_relevance_is_maximal_marginal_relevance(self, metric, dim):
        (vectors, matrix), scores = case(metric, dim), np.random.default_rng(1).random(900)
        unit = np.pi * 6371.0088 if metric == "haversine" else 1
        rows = plain_loop(matrix, 250, first=[scores.argmax()], worth=lambda gaps: 0.7 * gaps / unit + 0.3 * scores)
        assert greedy(vectors, 250, metric, scores=scores, relevance=0.3).ids == rows

    def test_thinning_leaves_no_room_for_another_row(self, metric, dim):
        vectors, matrix = case(metric, dim)
        least = gaps_of(matrix, plain_loop(matrix, 250))[-1] * (1 - 1e-6)
        plain, better = (ff.select(vectors, None, metric, min_distance=least, method=one) for one in ("greedy", "auto"))
        assert plain.ids == plain_loop(matrix, 900, least=least)
        assert (better.status, better.k) == ("ok", len(better.ids))
        assert len(better.ids) >= len(plain.ids)
        assert brute.value("min", matrix, better.ids) >= least > matrix[better.ids].min(axis=0).max()

    def test_assign(self, metric, dim):
        vectors, matrix = case(metric, dim)
        for picks, threads in [(300, 1), (300, 3), (4, 1)]:
            cover = ff.assign(vectors, vectors[:picks], metric, threads=threads)
            assert np.array_equal(cover.nearest, matrix[:picks].argmin(axis=0))
            np.testing.assert_allclose(cover.distances, matrix[:picks].min(axis=0), rtol=1e-9, atol=1e-9)
            assert np.array_equal(cover.counts, np.bincount(matrix[:picks].argmin(axis=0)))
            assert cover.radius == cover.distances.max()

    @pytest.mark.parametrize("objective", ["min", "sum"])
    def test_auto_improves_on_greedy_within_the_caps(self, metric, dim, objective, monkeypatch):
        monkeypatch.setattr("farflung.core.thresholds.MAX_K_SEARCHED", 100)
        monkeypatch.setattr("farflung.core.objectives.min.greedy._MIN_STEPS", 10**6)
        (vectors, matrix), labels = case(metric, dim, 1500), np.arange(1500) ** 2 % 23
        options = {"objective": objective, "categories": labels, "matroid": ff.Partition(cap=36), "include": [3]}
        plain, better = (ff.select(vectors, 410, metric, method=one, **options) for one in ("greedy", "auto"))
        assert (len(set(better.ids)), 3 in better.ids) == (410, True)
        assert max(Counter(labels[better.ids]).values()) <= 36
        assert better.value == pytest.approx(brute.value(objective, matrix, better.ids), rel=1e-9)
        assert plain.value * (1 - 1e-12) <= better.value <= min(plain.upper_bound, better.upper_bound)


@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize("kind", brute.KINDS)
def test_every_matroid(kind, objective, monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.MIN_PICKS_FOR_BUCKETS", 1)
    monkeypatch.setattr("farflung.core.thresholds.FEW_PAIRS", 0)
    for seed, dim in enumerate([2, 10, 30]):
        vectors, matrix = case("euclidean", dim, 200, seed)
        rules = brute.random_rules(kind, np.random.default_rng(seed), 200)
        rows = plain_loop(matrix, 6, by_sums=objective == "sum", allows=lambda ids, r=rules: r.allows(ids, 6))
        assert greedy(vectors, 6, objective=objective, categories=rules.categories, matroid=rules.matroid).ids == rows


@pytest.mark.parametrize("objective", ["min", "sum"])
def test_sparse_vectors_a_matrix_and_a_function(objective):
    vectors, matrix = case("euclidean", 20, 300)
    rows = plain_loop(matrix, 260, by_sums=objective == "sum")
    for zeros in (0, 100):
        assert greedy(brute.as_sparse(vectors, zeros), 260, objective=objective).ids == rows
    answer = greedy(matrix, 260, "precomputed", objective)
    assert answer.ids == rows
    assert greedy(vectors, 9, lambda a, b: float(np.linalg.norm(a - b)), objective).ids == rows[:9]
    for picks in (answer.vectors, rows):
        assert np.array_equal(ff.assign(matrix, picks, "precomputed").nearest, matrix[rows].argmin(axis=0))


@pytest.mark.parametrize("dim", [2, 10, 16])
def test_among_equals_and_copies_the_first_is_picked(dim):
    vectors = np.random.default_rng(0).integers(0, 20 if dim == 2 else 2, (400, dim)).repeat(2, axis=0)
    assert greedy(vectors, 700).ids == plain_loop(cdist(vectors, vectors), 700)


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e-20, 0), (1e20, 0), (1e80, 0), (1, 1e7)])
@pytest.mark.parametrize("dim", [3, 30])
def test_single_precision_decides_nothing(dim, scale, shift):
    vectors = case("euclidean", dim)[0] * scale + shift
    vectors[::2] += 1e4 * scale  # two clusters, each tiny beside the distance between them
    matrix = cdist(vectors, vectors)
    assert greedy(vectors, 300).ids == plain_loop(matrix, 300)
    assert greedy(vectors, 60, objective="sum").ids == plain_loop(matrix, 60, by_sums=True)


@pytest.mark.parametrize("objective", brute.OBJECTIVES)
def test_the_bound_holds_for_every_feasible_set(objective):
    for seed, (metric, kind) in enumerate(product(brute.METRICS, brute.KINDS)):
        random = np.random.default_rng(seed)
        vectors, rules = brute.random_vectors(metric, random, 11), brute.random_rules(kind, random, 11)
        matrix, k = brute.distances(metric, vectors), 2 + seed % 4
        steering = {"exclude": [seed % 11]} if seed % 3 == 1 else {"avoid": vectors[:1]} if seed % 3 else {}
        answer = greedy(vectors, k, metric, objective, categories=rules.categories, matroid=rules.matroid, **steering)
        assert answer.value == pytest.approx(brute.value(objective, matrix, answer.ids))
        assert answer.upper_bound >= brute.values(objective, matrix, rules.largest_sets(11, k)).max()


def test_values_of_large_sets_need_no_matrix():
    vectors, matrix = case("euclidean", 12, 1300)
    for objective, value in {
        "min": lambda among: among[among > 0].min(),
        "sum": lambda among: among.sum() / 2,
        "star": lambda among: among.sum(axis=0).min(),
        "tree": lambda among: minimum_spanning_tree(among).sum(),
    }.items():
        answer = greedy(vectors, 1100, objective=objective, avoid=vectors[:1] * 2)
        assert answer.value == pytest.approx(value(matrix[np.ix_(answer.ids, answer.ids)]), rel=1e-9)
        assert answer.value_exact
    assert not any(greedy(vectors, 1100, objective=one).value_exact for one in ("cycle", "bipartition"))


@pytest.mark.parametrize("objective", ["min", "sum"])
def test_no_array_has_k_squared_cells(objective):
    vectors = np.random.default_rng(0).random((9000, 12))
    greedy(vectors[:2000], 1100, objective=objective)  # loads the kernels
    tracemalloc.start()
    greedy(vectors, 8000, objective=objective, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000**2


@pytest.mark.parametrize("k", [500, 2500])
def test_on_a_line_auto_nears_the_optimum_that_greedy_misses(k):
    line = np.random.default_rng(0).random((40_000, 1))
    assert ff.select(line, k, objective="min").value > 0.92 / (k - 1) > greedy(line, k).value


def test_auto_gains_on_clustered_places_too():
    cities = read_table(CITIES, columns=["lat", "lon"])
    assert ff.select(cities, 2500, "haversine", objective="min").value > 1.08 * greedy(cities, 2500, "haversine").value


@pytest.mark.parametrize("distinct", [1, 5])
def test_auto_ends_when_nearly_all_picks_are_copies(distinct):
    vectors = np.random.default_rng(0).random((distinct, 3)).repeat(3000 // distinct, axis=0)
    answer = ff.select(vectors, 2200, objective="min")
    assert (len(set(answer.ids)), answer.value, len(np.unique(answer.vectors, axis=0))) == (2200, 0, distinct)


def test_k_may_be_a_share():
    vectors = case("euclidean", 2, 200)[0]
    assert [len(ff.select(vectors, share).ids) for share in (0.1, 0.001, 0.07)] == [20, 1, 14]


@pytest.mark.parametrize(
    ("k", "options", "words"),
    [
        (None, {}, "min_distance"),
        (None, {"min_distance": 1, "method": "stream"}, "auto and greedy"),
        (1.5, {}, "share"),
        (0.0, {}, "share"),
        (2, {"method": "greedy", "exact": True}, "does not search"),
        (2, {"threads": 0}, "threads"),
        (2, {"progress": "yes"}, "progress"),
        (2, {"ranked": "yes"}, "ranked"),
    ],
)
def test_refusals(k, options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.select([[0], [1], [2]], k, **options)


@pytest.mark.parametrize("k", [None, 3, 0.5, 5000])
@pytest.mark.parametrize("rows", [0, 1])
def test_hardly_any_rows(rows, k):
    for method, objective in product(["auto", "greedy"], ["min", "sum"]):
        answer = ff.select(np.ones((rows, 2)), k, method=method, objective=objective, min_distance=1)
        assert (answer.ids, answer.value) == ([0] * rows, 0)


def test_a_search_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("farflung.library.selection.memory_limit", lambda: 2**30)
    line = np.arange(20_000.0)[:, None]
    with pytest.raises(ff.InputError, match=r"10,000 points needs about \d+\.\d GiB.*1\.0 GiB.*greedy"):
        ff.select(line, 10_000, method="full")
    assert len(ff.select(line[:5], 10_000, method="full").ids) == 5


@pytest.mark.parametrize("method", ["auto", "stream", "greedy"])
@pytest.mark.parametrize("objective", ["sum", "min"])
def test_ranking_changes_only_the_order(method, objective):
    vectors, matrix = case("euclidean", 4, 400)
    options = {"method": method, "objective": objective, "include": [9]}
    plain, ranked = (ff.select(vectors, 12, ranked=one, **options) for one in (False, True))
    assert (sorted(ranked.ids), ranked.value) == (sorted(plain.ids), pytest.approx(plain.value))
    assert ranked.ids == plain_loop(matrix, 12, first=[9], banned=list(set(range(400)) - set(plain.ids)))
    assert ranked.gaps == pytest.approx(gaps_of(matrix, ranked.ids))
    assert np.array_equal(ranked.vectors, vectors[ranked.ids])


def test_a_ranked_summary_begins_with_two_far_points_or_with_the_best():
    summary, vectors = ff.StreamCoreset(8), case("euclidean", 4, 400)[0]
    summary.update(vectors, scores=np.arange(400) / 400)
    answer = summary.solve(ranked=True)
    assert answer.gaps[1] >= 0.8 * max(pdist(answer.vectors))
    assert all(earlier >= later for earlier, later in combinations(answer.gaps, 2))
    weighed = summary.solve(ranked=True, relevance=0.5)
    assert (weighed.ids[0], summary.solve().gaps) == (max(weighed.ids), None)


@pytest.mark.parametrize(("dim", "objective"), [(2, "min"), (20, "min"), (20, "sum")])
def test_progress_rises_to_k(dim, objective):
    reports = []
    greedy(case("euclidean", dim)[0], 500, objective=objective, progress=lambda *both: reports.append(both))
    assert (reports == sorted(reports), reports[-1], len(reports) > 1) == (True, (500, 500), True)


def test_ctrl_c_ends_a_run_of_minutes():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"  # a background job ignores it
        "import numpy as np, farflung as ff; x = np.random.default_rng(0).random((400_000, 40), np.float32);"
        "ff.select(x, 300_000, 'manhattan', objective='min', progress=lambda done, _: done and print(flush=True))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            os.kill(process.pid, signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("objective", ["min", "sum", "star", "tree"])
def test_a_summary_that_answers_without_a_search_still_bounds_the_best_of_its_whole_stream(objective, monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.LARGE_K", 2)
    measure = {
        "min": lambda d: d[np.triu_indices(4, 1)].min(),
        "sum": lambda d: d.sum() / 2,
        "star": lambda d: d.sum(1).min(),
        "tree": lambda d: minimum_spanning_tree(d).sum(),
    }[objective]
    for seed in range(4):
        vectors = np.random.default_rng(seed).normal(size=(15, 12))
        (summary := ff.StreamCoreset(4, clusters=2, block_size=3, contenders=0)).update(vectors)
        answer, distances = summary.solve(objective=objective), cdist(vectors, vectors)
        best = max(measure(distances[np.ix_(rows, rows)]) for rows in combinations(range(15), 4))
        assert len(summary) < 15
        assert answer.value == pytest.approx(measure(distances[np.ix_(answer.ids, answer.ids)]))
        assert answer.upper_bound >= best * (1 - 1e-9)
