"""Local search, contenders and the budget of exact search."""

from itertools import combinations, product

import numpy as np
import pytest

import farflung as ff
from farflung.core.distances import DISTANCES, distance_for
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.objectives.sum.frank_wolfe import _take_heaviest
from farflung.core.objectives.sum.tabu import CONFIRMATIONS, search_by_tabu
from farflung.core.problem import Problem, as_points
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import farthest_first
from farflung.core.search.view import CoresetView
from tests.support import brute


@pytest.mark.parametrize("few_numbers", [0, 10**9], ids=["by bounds", "measured"])
@pytest.mark.parametrize("gamma", [0, 0.01])
@pytest.mark.parametrize("kind", brute.KINDS)
def test_sum_ends_where_no_swap_gains_more_than_gamma(kind, gamma, few_numbers, monkeypatch, no_local_search):
    monkeypatch.setattr("farflung.core.thresholds.FEW_NUMBERS", few_numbers)
    monkeypatch.setattr("farflung.core.data.arrays._CELLS_AT_ONCE", 4000)  # so that the points come in several runs
    random, count, k = np.random.default_rng(0), 700, 4
    vectors, rules = random.normal(size=(count, 12)), brute.random_rules(kind, random, count)
    answer = ff.select(
        vectors, k, categories=rules.categories, matroid=rules.matroid, objective="sum", method="full", gamma=gamma
    )
    swaps = [
        [*(kept for kept in answer.ids if kept != leaving), point]
        for leaving in answer.ids
        for point in set(range(count)) - set(answer.ids)
    ]
    reached = brute.values("sum", brute.distances("euclidean", vectors), [ids for ids in swaps if rules.allows(ids, k)])
    assert reached.max() <= answer.value * (1 + gamma + 1e-9)


@pytest.mark.parametrize("objective", brute.OBJECTIVES)
def test_local_search_alone_finds_small_optima(objective, no_brief_search, no_proof_unasked):
    for seed, kind in enumerate(brute.KINDS):
        random = np.random.default_rng(seed)
        vectors, rules = random.normal(size=(17, 6)), brute.random_rules(kind, random, 17)
        answer = ff.select(vectors, 4, categories=rules.categories, matroid=rules.matroid, objective=objective)
        best = brute.values(objective, brute.distances("euclidean", vectors), rules.largest_sets(17, 4)).max()
        assert answer.value == pytest.approx(best)


def test_a_hopeless_exact_search_ends_and_says_so(monkeypatch):
    monkeypatch.setattr("farflung.core.search.exact._DEMANDED_STEPS", 10**7)
    vectors = np.random.default_rng(0).normal(size=(400, 30))
    answer = ff.select(vectors, 20, exact=True)
    assert (answer.status, answer.best_on_summary) == ("ok", False)
    assert "ran out of steps" in answer.message
    assert answer.value >= ff.select(vectors, 20).value


def test_exact_search_runs_unasked_where_it_fits():
    vectors = np.random.default_rng(0).normal(size=(300, 3))
    assert ff.select(vectors[:30], 4).best_on_summary
    assert not ff.select(vectors, 20).best_on_summary


@pytest.mark.parametrize(
    ("count", "k", "is_proven"), [(600, 2, True), (601, 2, False), (392, 3, True), (393, 3, False)]
)
def test_unasked_it_takes_up_to_600_points_and_ten_million_sets(count, k, is_proven):
    vectors = np.random.default_rng(0).normal(size=(count, 10))
    assert ff.select(vectors, k, objective="tree").best_on_summary == is_proven


def test_exact_search_of_too_many_points_names_its_limit():
    vectors = np.random.default_rng(0).normal(size=(5001, 10))
    with pytest.warns(ff.InputWarning, match="at most 5,000 points, not 5,001"):
        answer = ff.select(vectors, 3, objective="tree", method="full", exact=True)
    assert (len(answer.ids), answer.best_on_summary) == (3, False)


def test_only_search_s_looks_at_the_clock_and_it_stops_in_time():
    problem = Problem(12, distance_for("euclidean"), ff.Uniform())
    view = CoresetView(as_points(problem, np.random.default_rng(0).normal(size=(200, 9)), None, None), 200)
    ticks = iter(range(10))
    plain = solve(problem, view, Query(objective="sum"), ticks.__next__)
    longer = solve(problem, view, Query(objective="sum", search_s=2), ticks.__next__)
    assert next(ticks) == 3
    assert longer.value >= plain.value


@pytest.mark.parametrize("objective", ["sum", "min"])
@pytest.mark.parametrize("parts", [1, 4])
def test_contenders_reach_what_delegates_alone_do_not(objective, parts):
    random = np.random.default_rng(0)
    vectors, categories = random.normal(size=(8000, 60)), random.integers(0, 12, 8000)

    def reached(contenders):
        summaries = [
            ff.StreamCoreset(10, matroid=ff.Partition(cap=1), clusters=8, block_size=250, contenders=contenders)
            for _ in range(parts)
        ]
        for summary, rows in zip(summaries, np.split(np.arange(8000), parts), strict=True):
            summary.update(vectors[rows], rows, categories[rows])
        for other in summaries[1:]:
            summaries[0].merge(other)
        assert len(summaries[0]) < 600
        return summaries[0].solve(objective=objective).value

    full = ff.select(
        vectors, 10, categories=categories, matroid=ff.Partition(cap=1), objective=objective, method="full"
    )
    assert reached(0) < 0.95 * full.value < 0.985 * full.value < reached(16)


def test_copies_do_not_crowd_the_contenders():
    summary = ff.StreamCoreset(4, clusters=1, block_size=2000, contenders=5)
    vectors = np.repeat(np.random.default_rng(0).normal(size=(400, 30)), 10, axis=0)
    summary.update(vectors)
    assert all(len(np.unique(pool.points.vectors, axis=0)) >= 20 for pool in summary._state.sketch.pools)


@pytest.mark.parametrize("objective", ["sum", "star", "min"])
@pytest.mark.parametrize(
    "conditions",
    [{}, {"relevance": 0.3}, {"relevance": 1}, {"avoid": np.eye(12), "include": [5, 6]}, {"min_distance": 5}],
)
def test_upper_bounds_change_only_the_speed_of_a_search(objective, conditions, monkeypatch):
    random = np.random.default_rng(0)
    vectors, labels, scores = random.normal(size=(7000, 12)), random.integers(0, 9, 7000), random.random(7000)
    options = {"categories": labels, "scores": scores, "matroid": ff.Partition(cap=1), "objective": objective}
    monkeypatch.setattr("farflung.core.thresholds.FEW_NUMBERS", 0)
    by_bounds = ff.select(vectors, 5, **options, **conditions)
    monkeypatch.setattr("farflung.core.distances.chordal.Chordal.bounds_among", lambda *_: None)
    assert by_bounds == ff.select(vectors, 5, **options, **conditions)


@pytest.mark.parametrize("metric", [name for name in DISTANCES if name != "precomputed"])
def test_every_metric_gives_the_same_answer_among_many_candidates_as_among_few(metric, monkeypatch):
    random = np.random.default_rng(0)
    vectors = random.uniform(-80, 80, (4000, 2)) if metric == "haversine" else random.integers(0, 2, (4000, 40))
    measured = ff.select(vectors, 5, metric, method="full")
    monkeypatch.setattr("farflung.core.thresholds.FEW_NUMBERS", 0)
    assert ff.select(vectors, 5, metric, method="full").value == pytest.approx(measured.value)


@pytest.mark.parametrize("kind", brute.KINDS)
def test_a_confirming_search_ends_by_itself_at_the_optimum_and_claims_nothing_when_cut_short(kind):
    for seed in range(5):
        random, count, k = np.random.default_rng(seed), 18, 4
        vectors, rules = random.normal(size=(count, 5)), brute.random_rules(kind, random, count)
        problem = Problem(k, distance_for("euclidean"), rules.matroid)
        candidates = Candidates(problem, as_points(problem, vectors, None, rules.categories))
        start, matrix = farthest_first(candidates), brute.distances("euclidean", vectors)
        feasible = [ids for ids in map(list, combinations(range(count), len(start))) if rules.allows(ids, k)]
        with candidates.independent_set() as chosen:
            members, confirmations = search_by_tabu(matrix, chosen, start, 10**9, seed=50, confirms=True)
            assert confirmations == CONFIRMATIONS
            assert not search_by_tabu(matrix, chosen, start, 1, seed=50, confirms=True)[1]
        assert brute.value("sum", matrix, members) == pytest.approx(brute.values("sum", matrix, feasible).max())


@pytest.mark.parametrize("count", [150, 1500])
def test_an_easy_case_of_sum_needs_no_rounds_and_is_as_good_as_with_them(count, monkeypatch):
    random = np.random.default_rng(0)
    vectors, options = random.normal(size=(count, 40)), {"scores": 10 * random.random(count), "relevance": 0.5}
    with monkeypatch.context() as patch:
        patch.delattr("farflung.core.search.strategy.Strategy.search_in_rounds")
        brief = ff.select(vectors, 20, objective="sum", **options)
    monkeypatch.setattr("farflung.core.thresholds.MAX_K_TO_CONFIRM", 0)
    assert brief == ff.select(vectors, 20, objective="sum", **options)


def test_a_shortlist_measures_only_the_pairs_that_the_last_one_lacks():
    random, calls = np.random.default_rng(0), []
    vectors = random.normal(size=(60, 3))

    def counted(one, other):
        calls.append((one, other))
        return np.linalg.norm(one - other)

    problem, matrix = Problem(5, distance_for(counted), ff.Uniform()), brute.distances("euclidean", vectors)
    candidates = Candidates(problem, as_points(problem, vectors, None, None))
    for first, stop, new in [(0, 20, 20), (3, 23, 3), (5, 15, 0), (40, 60, 20), (39, 60, 1)]:
        rows = random.permutation(np.arange(first, stop))
        calls.clear()
        assert candidates.shortlisted(rows).matrix == pytest.approx(matrix[np.ix_(rows, rows)])
        assert len(calls) <= new * len(rows)


def test_frank_wolfe_steps_towards_the_best_point_of_each_of_the_best_categories():
    random, count, k = np.random.default_rng(0), 300, 10
    problem = Problem(k, distance_for("euclidean"), ff.Partition(cap=1))
    for categories, is_known in product((12, 100), (False, True)):
        labels = np.append(np.arange(k), random.integers(0, categories, count - k))
        gradients = random.random(count) + labels  # each category's points come together, so most do not fit
        order = np.arange(count)
        with Candidates(problem, as_points(problem, gradients[:, None], None, labels)).independent_set() as chosen:
            assert _take_heaviest(chosen, k, gradients, order, is_known) == k
        best = [gradients[labels == label].max() for label in np.unique(labels)[::-1][:k]]
        assert (gradients[order[:k]].tolist(), sorted(order)) == (best, list(range(count)))
