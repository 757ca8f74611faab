"""`min`, `tree` and `cycle` in few dimensions: optima, proofs and bounds, against SciPy and known packings."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csr_array

import farflung as ff
from benchmarks import dispersion
from farflung.core.search import coarse_to_fine
from farflung.web.cities import CITIES
from tests.support import brute

SQUARE = np.indices((61, 61)).reshape(2, -1).T / 60


def most_that_keep_apart(matrix, gap, labels=None, cap=None):
    """The largest set with no two closer than `gap`, by SciPy's integer programming."""
    pairs = np.argwhere(np.triu(matrix < gap, 1))
    conflicts = csr_array(
        (np.ones(pairs.size), pairs.ravel(), 2 * np.arange(len(pairs) + 1)), (len(pairs), len(matrix))
    )
    rules = [LinearConstraint(conflicts, ub=1)]
    if cap:
        rules.append(LinearConstraint(np.unique(labels)[:, None] == labels, ub=cap))
    return round(-milp(-np.ones(len(matrix)), constraints=rules, integrality=1, bounds=(0, 1)).fun)


@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize("metric", brute.METRICS[:4])
def test_a_proof_on_balls_finds_the_optimum_from_a_poor_start(metric, cap, monkeypatch, no_local_search):
    monkeypatch.setattr("farflung.core.thresholds.MIN_POINTS_FOR_BALL_GRAPH", 0)
    monkeypatch.setattr("farflung.core.thresholds.MAX_K_FOR_TIES", 0)
    vectors = brute.random_vectors(metric, np.random.default_rng(1), 90, clumps=12, spread=0.1)
    labels = np.digitize(vectors[:, 0], np.quantile(vectors[:, 0], [0.1, 0.2]))
    quotas = {"categories": labels, "matroid": ff.Partition(cap=cap)} if cap else {}
    answer = ff.select(vectors, 6, metric, objective="min", exact=True, **quotas)
    assert answer.best_on_summary
    assert cap or answer.value > ff.select(vectors, 6, metric, objective="min").value  # it did not only confirm
    assert most_that_keep_apart(brute.distances(metric, vectors), answer.value * (1 + 1e-9), labels, cap) < 6


@pytest.mark.parametrize("relevance", [0, 0.5])
@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize("dim", [2, 30])
def test_an_easy_case_of_min_is_proven_unasked_though_its_sets_are_too_many_to_list(dim, cap, relevance):
    random, count, k = np.random.default_rng(dim), 60, 8
    vectors, labels, scores = random.normal(size=(count, dim)), random.integers(0, 5, count), random.random(count)
    quotas = {"categories": labels, "matroid": ff.Partition(cap=cap)} if cap else {}
    answer = ff.select(vectors, k, objective="min", scores=scores, relevance=relevance, **quotas)
    lengths = (1 - relevance) * brute.distances("euclidean", vectors) + relevance * np.add.outer(scores, scores) / 2
    assert (answer.best_on_summary, len(answer.ids)) == (not relevance, k)  # with scores, another value was maximized
    assert most_that_keep_apart(lengths, brute.value("min", lengths, answer.ids) * (1 + 1e-9), labels, cap) < k


def test_exact_proves_the_optimum_of_far_more_points_than_a_matrix_holds():
    answer = ff.select(np.indices((201, 201)).reshape(2, -1).T / 200, 5, objective="min", exact=True)
    assert (answer.best_on_summary, answer.kept) == (True, 201**2)
    assert answer.value == pytest.approx(np.sqrt(0.5)) == pytest.approx(answer.upper_bound)


@pytest.mark.parametrize("method", ["auto", "stream"])
@pytest.mark.parametrize(("k", "optimum"), [(5, np.sqrt(0.5)), (9, 1 / 2), (16, 1 / 3)])
def test_the_best_packings_of_a_square_are_approached_and_nearly_proven(k, optimum, method):
    answer = ff.select(SQUARE, k, objective="min", method=method, block_size=1024)
    least, most = (0.95, 1.25) if method == "auto" else (0.92, 1.45)
    assert least * optimum <= answer.value <= optimum * (1 + 1e-9)
    assert optimum <= answer.upper_bound <= most * optimum


@pytest.mark.parametrize("objective", ["min", "tree", "cycle"])
@pytest.mark.parametrize("metric", brute.METRICS[:4])
@pytest.mark.sweep
def test_bounds_from_few_balls_hold_for_the_best_set_of_all_the_points(metric, objective, monkeypatch):
    """The tangent is left out, since for so few picks it would be the one that counts."""
    monkeypatch.setattr(
        "farflung.core.objectives.bounds.tangent_bound", lambda view, candidates, members, known, _: known
    )
    monkeypatch.setattr("farflung.core.objectives.min.pigeonhole._SEARCHED", 1)
    for seed in range(4):
        vectors = brute.random_vectors(metric, np.random.default_rng(seed), 500, clumps=6, spread=0.15)
        k, settings = 4 + 3 * seed, {"method": "stream", "clusters": 4, "block_size": 100, "contenders": 3}
        best = ff.select(vectors, k, metric, objective=objective, method="full")
        answer = ff.select(vectors, k, metric, objective=objective, **settings)
        assert answer.kept < 400
        assert max(best.value, answer.value) <= min(best.upper_bound, answer.upper_bound)


def test_tree_and_cycle_have_bounds_that_fall_with_the_spacing():
    for objective in ("tree", "cycle"):
        answer = ff.select(SQUARE, 100, objective=objective, method="stream")
        assert answer.value >= 0.3 * answer.upper_bound  # those from the mean distance prove 0.15


@pytest.mark.parametrize(
    "matroid", [ff.Partition(caps={"wide": 2}), ff.Quotas(at_least={"narrow": 7}), ff.Laminar({"wide": 2})], ids=str
)
def test_the_bound_knows_where_the_quotas_bind(matroid):
    vectors = np.vstack([10 * SQUARE[::7], SQUARE])
    categories = ["wide"] * (len(vectors) - len(SQUARE)) + ["narrow"] * len(SQUARE)
    answer = ff.select(vectors, 9, categories=categories, matroid=matroid, objective="min")
    assert 0.52 < answer.value <= answer.upper_bound < answer.value / 0.85  # seven in a unit square reach 0.536


def test_one_pass_over_the_cities_of_the_demo_proves_70_percent():
    table = pq.read_table(CITIES)
    summary = ff.StreamCoreset(25, "haversine", ff.Partition(cap=1))
    summary.update(np.column_stack([table["lat"], table["lon"]]), categories=table["country"])
    answer = summary.solve(objective="min")
    assert answer.value >= 0.7 * answer.upper_bound


@pytest.mark.parametrize(("method", "mean", "worst"), [("auto", 0.99, 0.95), ("stream", 0.975, 0.92)])
@pytest.mark.slow
def test_the_proven_optima_are_approached_and_never_above_the_bound(data, method, mean, worst):
    shares = []
    for case in dispersion.cases()[::5]:
        answer = ff.select(case.points, case.k, objective="min", method=method)
        assert answer.value - 0.5 <= case.optimum <= answer.upper_bound + 0.5
        shares.append(answer.value / case.optimum)
    assert np.mean(shares) >= mean
    assert min(shares) >= worst


def test_copies_of_the_members_do_not_keep_a_search_zooming_in(monkeypatch):
    rounds, search = [], coarse_to_fine.search_among
    monkeypatch.setattr(coarse_to_fine, "search_among", lambda *given: rounds.append(1) or search(*given))
    corners = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]], 1000, axis=0)
    assert ff.select(corners, 4, objective="min").value == 1
    assert 0 < len(rounds) < 50  # each of seven descents would take all its 20 rounds


@pytest.mark.slow
def test_a_matrix_of_distances_is_searched_as_its_points_would_be():
    line = np.random.default_rng(0).normal(size=(3000, 1))
    from_matrix = ff.select(abs(line - line.T), 5, "precomputed", objective="min")
    assert from_matrix.value == pytest.approx(ff.select(line, 5, objective="min", exact=True).value)
