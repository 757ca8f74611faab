"""Brute force over all the points, against exact search, the (1 - epsilon) guarantee and the upper bounds."""

import numpy as np
import pytest

import farflung as ff
from farflung.core.distances import distance_for
from farflung.core.objectives.min.cliques import search_cliques
from farflung.core.objectives.sum.frank_wolfe import _Tangent
from farflung.core.problem import Problem, as_points
from farflung.core.search.candidates import Candidates
from tests.support import brute


def check_feasible(answer, rules, matrix, k, size):
    assert len(set(answer.ids)) == len(answer.ids) == size
    assert rules.allows(answer.ids, k)
    assert answer.status == ("ok" if size == k else "partial")
    assert answer.value == pytest.approx(brute.value(answer.objective, matrix, answer.ids), abs=1e-9)


@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.parametrize("objective", brute.OBJECTIVES)
def test_exact_search_equals_brute_force(objective, kind, no_local_search):
    for seed in range(10):  # without local search, which would find these optima alone
        random, metric, k = np.random.default_rng(seed), brute.METRICS[seed % 5], 2 + seed % 4
        vectors, rules = brute.random_vectors(metric, random, 12), brute.random_rules(kind, random, 12)
        matrix, sets = brute.distances(metric, vectors), rules.largest_sets(12, k)
        answer = ff.select(
            vectors, k, metric, categories=rules.categories, matroid=rules.matroid, objective=objective, exact=True
        )
        check_feasible(answer, rules, matrix, k, len(sets[0]))
        assert answer.value == pytest.approx(brute.values(objective, matrix, sets).max())
        if kind != "oracle" or answer.status == "ok":
            assert answer.best_on_summary
            assert answer.upper_bound == pytest.approx(answer.value)


@pytest.mark.parametrize("kind", brute.KINDS)
def test_the_search_for_cliques_proves_the_optimum_from_a_poor_start(kind):
    for seed in range(10):
        random, metric, k = np.random.default_rng(seed), brute.METRICS[seed % 5], 2 + seed % 4
        vectors, rules = brute.random_vectors(metric, random, 14), brute.random_rules(kind, random, 14)
        matrix, sets = brute.distances(metric, vectors), rules.largest_sets(14, k)
        problem, values = Problem(k, distance_for(metric), rules.matroid), brute.values("min", matrix, sets)
        candidates = Candidates(problem, as_points(problem, vectors, None, rules.categories))
        worst = np.array(sets[values.argmin()])
        members, proven = search_cliques(candidates, worst, steps=10**8)
        assert proven
        assert rules.allows(members.tolist(), k)
        assert brute.value("min", matrix, members) == pytest.approx(values.max())
        assert not search_cliques(candidates, worst, steps=1)[1]


@pytest.mark.parametrize("delegate_rule", ["independent", "paper"])
@pytest.mark.parametrize("method", ["stream", "sequential", "merged"])
@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.sweep
def test_the_coreset_holds_an_answer_within_epsilon_of_the_best(kind, method, delegate_rule):
    epsilon, count, dropped = 0.2, 24, 0
    settings = {"epsilon": epsilon, "block_size": 2, "contenders": 0, "delegate_rule": delegate_rule}
    for seed in range(4):
        random, k = np.random.default_rng(seed), 3
        vectors = brute.random_vectors("euclidean", random, count, clumps=2 + seed % 2, spread=0.001)
        rules, matrix = brute.random_rules(kind, random, count), brute.distances("euclidean", vectors)
        sets = rules.largest_sets(count, k)
        summary = summarize(vectors, rules, k, "euclidean", 2 if method == "merged" else 1, settings)
        for objective in brute.PAPER_OBJECTIVES:
            if method == "sequential":
                problem = {"categories": rules.categories, "matroid": rules.matroid, "objective": objective}
                answer = ff.select(vectors, k, method=method, exact=True, **problem, **settings)
            else:
                answer = summary.solve(objective=objective, exact=True)
            check_feasible(answer, rules, matrix, k, len(sets[0]))
            assert answer.value >= (1 - epsilon) * brute.values(objective, matrix, sets).max()
        dropped += count - answer.kept
    assert dropped >= 24


@pytest.mark.parametrize("kind", brute.KINDS)
def test_every_feasible_set_of_any_smaller_k_has_stand_ins_in_its_own_clusters(kind):
    """The lemma behind the guarantee, checked directly: coincident points make the clusters plain to see."""
    for seed in range(6):
        random, count = np.random.default_rng(seed), 14
        sites, rules = random.integers(0, 2, count), brute.random_rules(kind, random, count)
        summary = summarize(sites[:, None], rules, 4, "euclidean", 1, {"block_size": 1, "contenders": 0})
        kept = {point for delegates in summary.delegates for point in delegates}
        assert len(kept) < count
        for k in (2, 3, 4):
            sets = rules.largest_sets(count, k)
            assert {sites[list(ids)].sum() for ids in sets} == {
                sites[list(ids)].sum() for ids in sets if kept >= set(ids)
            }


def summarize(vectors, rules, k, metric, parts, settings):
    summaries = []
    for rows in np.array_split(np.arange(len(vectors)), parts):
        summaries.append(ff.StreamCoreset(k, metric, rules.matroid, **settings))
        summaries[-1].update(vectors[rows], rows, [rules.categories[row] for row in rows])
    for other in summaries[1:]:
        summaries[0].merge(other)
    return summaries[0]


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.sweep
def test_brute_force_never_beats_the_upper_bound(kind, metric):
    """30 x 20 x 6 = 3,600 cases."""
    beaten_answers = lossy = 0
    for seed in range(20):
        random, count = np.random.default_rng([seed, len(kind), len(metric)]), 14
        vectors = brute.random_vectors(metric, random, count, clumps=[None, 3, 5][seed % 3], spread=0.1)
        rules, matrix = brute.random_rules(kind, random, count), brute.distances(metric, vectors)
        k = int(random.integers(2, 5))
        settings = {
            "clusters": int(random.integers(1, 4)),
            "block_size": int(random.integers(1, 5)),
            "contenders": int(seed % 4 == 0),
            "growth": [1.02, 2][seed % 2],
        }
        summary = summarize(vectors, rules, k + seed % 2, metric, 1 + seed % 3, settings)
        sets = rules.largest_sets(count, k)
        for objective in brute.OBJECTIVES:
            if seed % 5:
                answer = summary.solve(k, objective)
            else:  # with a second pass
                problem = {"categories": rules.categories, "matroid": rules.matroid, "objective": objective}
                answer = ff.select(vectors, k, metric, method=["stream", "sequential"][seed % 2], **problem, **settings)
            check_feasible(answer, rules, matrix, k, len(sets[0]))
            best = brute.values(objective, matrix, sets).max()
            assert best <= answer.upper_bound
            beaten_answers += best > answer.value * (1 + 1e-9)
            lossy += answer.kept < count
    assert lossy > 100
    assert beaten_answers > 10  # else the bound was never needed


@pytest.mark.parametrize("kind", brute.KINDS[:5])
def test_the_bound_holds_for_the_live_points_after_ids_were_replaced(kind):
    checked = lossy = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        vectors, rules = brute.random_vectors("euclidean", random, 20, clumps=3), brute.random_rules(kind, random, 20)
        ids = random.integers(0, 12, 20)
        summary = ff.StreamCoreset(3, matroid=rules.matroid, clusters=3, block_size=1 + seed % 4, contenders=seed % 2)
        summary.update(vectors, ids, rules.categories)
        live = {point_id: row for row, point_id in enumerate(ids.tolist())}
        answer, matrix = summary.solve(objective="sum"), brute.distances("euclidean", vectors)
        assert answer.value == pytest.approx(brute.value("sum", matrix, [live[point_id] for point_id in answer.ids]))
        sets = [rows for rows in rules.largest_sets(20, 3) if set(rows) <= set(live.values())]
        if sets and len(sets[0]) == len(answer.ids):
            assert brute.values("sum", matrix, sets).max() <= answer.upper_bound
            checked, lossy = checked + 1, lossy + (answer.kept < len(live))
    assert checked >= 15
    assert lossy >= 8  # else the bound never had to cover a dropped point


@pytest.mark.parametrize("method", ["stream", "full"])
def test_the_bound_among_many_candidates_is_tight_and_holds(method):
    vectors = np.random.default_rng(0).normal(size=(6000, 8))
    answer = ff.select(vectors, 10, objective="sum", method=method)
    assert 0.95 * answer.upper_bound <= answer.value
    assert ff.select(vectors, 10, objective="sum", method="full", search_s=0.3).value <= answer.upper_bound


@pytest.mark.parametrize("parts", [1, 3])
def test_one_pass_over_euclidean_points_far_from_the_origin_proves_much(parts):
    vectors = 1000 + np.random.default_rng(0).normal(size=(9000, 64))
    rules = brute.Rules(ff.Uniform(), [[]] * len(vectors), None)
    answer = summarize(vectors, rules, 10, "euclidean", parts, {}).solve()
    assert ff.select(vectors, 10, method="full").value <= answer.upper_bound <= answer.value / 0.85


def test_there_is_no_bound_where_the_triangle_inequality_is_unknown():
    assert ff.select(1 - np.eye(4), 2, "precomputed").upper_bound is None
    assert ff.select(np.eye(4), 2, lambda a, b: ((a - b) ** 2).sum()).upper_bound is None


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.parametrize("kind", ["partition", "transversal"])
def test_the_filter_of_the_second_pass_loses_no_heavy_point(kind, metric):
    random, count, k = np.random.default_rng(0), 400, 4
    vectors, rules = brute.random_vectors(metric, random, count, 5, 1e-6), brute.random_rules(kind, random, count)
    problem, weights = ff.StreamCoreset(k, metric, rules.matroid)._state.settings.problem, random.random(6)
    points = as_points(problem, vectors, None, rules.categories, 0)
    tangent = _Tangent(problem, k, problem.distance.prepare(points.vectors[:6]), weights, 0)
    kept = tangent.filter(problem.eligible(points.between(start, start + 40)) for start in range(0, count, 40))

    gradients, heaviest = weights @ brute.distances(metric, vectors)[:6], []
    for row in np.argsort(-gradients).tolist():
        heaviest += [row] * (len(heaviest) < k and rules.allows([*heaviest, row], k))
    assert gradients[kept.ids].sum() == pytest.approx(gradients[heaviest].sum(), rel=1e-12)
