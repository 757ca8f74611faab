"""The greedy algorithms against the plain loops, and the promise that no answer is worse than those."""

from itertools import combinations

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist

import farflung as ff
from farflung.core.distances import distance_for
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.problem import Problem, as_points
from farflung.core.search.candidates import Candidates
from farflung.core.search.greedy import farthest_first, greatest_sum_first, greedy_sets_for_sum, is_low_dimensional
from farflung.core.search.view import CoresetView
from farflung.core.space.nearest import nearest
from farflung.core.space.traversal import traverse
from tests.support import brute


def field_of(vectors, k, metric="euclidean", rules=None):
    problem = Problem(k, distance_for(metric), rules.matroid if rules else ff.Uniform())
    return Candidates(problem, as_points(problem, vectors, None, rules and rules.categories))


def plain_loop(matrix, k, allows, combine=np.min, first=()):
    rows = list(first)
    while len(rows) < k:
        scores = combine(matrix[rows], axis=0) if rows else np.zeros(len(matrix))
        order = (row for row in np.argsort(-scores, kind="stable").tolist() if row not in rows)
        if (best := next((row for row in order if allows([*rows, row])), None)) is None:
            break
        rows.append(best)
    return rows


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("farflung.core.space.lazy.traversal._MIN_BATCH", 16)
    monkeypatch.setattr("farflung.core.space.lazy.traversal._SURVIVORS", 4)


@pytest.mark.parametrize("tree_from", [1, 10**9], ids=["tree", "lazy"])
@pytest.mark.parametrize("kind", brute.KINDS)
def test_both_traversals_pick_what_the_plain_loop_picks(kind, tree_from, monkeypatch, small_batches):
    monkeypatch.setattr("farflung.core.thresholds.MIN_PICKS_FOR_BALLS", tree_from)
    for seed, metric in enumerate(brute.METRICS):
        random = np.random.default_rng(seed)
        vectors, rules = brute.random_vectors(metric, random, 300), brute.random_rules(kind, random, 300)
        candidates, matrix = field_of(vectors, 40, metric, rules), brute.distances(metric, vectors)
        assert farthest_first(candidates).tolist() == plain_loop(matrix, 40, lambda ids, r=rules: r.allows(ids, 40))


@pytest.mark.parametrize("kind", brute.KINDS)
def test_a_traversal_of_a_known_matrix_picks_what_the_plain_loop_picks_and_stops_at_the_floor(kind):
    random = np.random.default_rng(0)
    vectors, rules = random.normal(size=(200, 9)), brute.random_rules(kind, random, 200)
    candidates, matrix = field_of(vectors, 20, rules=rules), brute.distances("euclidean", vectors)
    assert candidates.matrix == pytest.approx(matrix)
    expected = plain_loop(matrix, 20, lambda ids: rules.allows(ids, 20))
    gaps = [matrix[row, expected[:place]].min(initial=np.inf) for place, row in enumerate(expected)]
    with candidates.independent_set() as chosen:
        traversal = traverse(candidates, 20)
        first, rest = traversal.pick(chosen, 20, floor=(gaps[1] + gaps[2]) / 2), traversal.pick(chosen, 18)
    assert (first[0].tolist(), rest[0].tolist()) == (expected[:2], expected[2:])
    assert [*first[1], *rest[1]] == pytest.approx(gaps)


AWKWARD = {
    "plain": lambda vectors: vectors,
    "copies": lambda vectors: vectors[np.arange(len(vectors)) % 7],
    "far clusters": lambda vectors: vectors + 1e4 * (np.arange(len(vectors)) % 3)[:, None],
    "beyond float32": lambda vectors: vectors * np.where(np.arange(len(vectors)) % 100 == 50, 1e40, 1)[:, None],
}


@pytest.mark.parametrize("shape", AWKWARD)
@pytest.mark.parametrize("kind", brute.KINDS)
def test_picking_by_upper_bounds_picks_what_the_plain_loops_pick(kind, shape, monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.FEW_NUMBERS", 0)
    for seed, metric in enumerate(["euclidean", "cosine"]):
        random = np.random.default_rng(seed)
        vectors, rules = AWKWARD[shape](random.normal(size=(300, 9))), brute.random_rules(kind, random, 300)
        candidates = field_of(vectors, 6, metric, rules)
        assert candidates.has_quick_bounds(1)
        matrix = field_of(vectors, 6, metric).matrix  # SciPy would round ties otherwise
        assert (candidates.bounds_between(np.arange(300), slice(None)) >= matrix).all()
        expected = [plain_loop(matrix, 6, lambda ids, r=rules: r.allows(ids, 6), how) for how in (np.min, np.sum)]
        assert [rows.tolist() for rows in greedy_sets_for_sum(candidates, np.arange(0), 0)] == expected


@pytest.mark.parametrize("distinct", [40, 1000, 3000])
@pytest.mark.parametrize("kind", brute.KINDS)
def test_layers_are_the_same_whether_or_not_all_points_are_sorted(kind, distinct, monkeypatch):
    random = np.random.default_rng(0)
    vectors, rules = (
        random.normal(size=(distinct, 3))[np.arange(3000) % distinct],
        brute.random_rules(kind, random, 3000),
    )
    candidates, scores, members = field_of(vectors, 3, rules=rules), vectors[:, 0].round(2), np.arange(3)
    quickly = candidates.layers(scores, members, 20)
    monkeypatch.setattr("farflung.core.thresholds.SORTED_PER_LAYERED", 3000)
    np.testing.assert_array_equal(quickly, candidates.layers(scores, members, 20))


@pytest.mark.parametrize("dim", [2, 12])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_among_equals_and_copies_the_first_is_picked(metric, dim, small_batches):
    vectors = np.random.default_rng(0).integers(0, 8 if dim == 2 else 2, (400, dim))
    matrix, candidates = brute.distances(metric, vectors), field_of(vectors, 100, metric)
    assert farthest_first(candidates).tolist() == plain_loop(matrix, 100, lambda ids: True)
    if metric == "manhattan":  # whole numbers, whose sums tie whatever the order of adding
        assert greatest_sum_first(candidates).tolist() == plain_loop(matrix, 100, lambda ids: True, np.sum)


@pytest.mark.parametrize("metric", brute.METRICS[:4])
def test_the_tree_finds_the_nearest(metric):
    vectors = brute.random_vectors(metric, np.random.default_rng(0), 900, clumps=7)
    candidates, matrix = field_of(vectors[:500], 1, metric), brute.distances(metric, vectors)[:500, 500:]
    owners, gaps = nearest(candidates, field_of(vectors[500:], 1, metric), low_dimensional=True)
    assert np.array_equal(owners, matrix.argmin(axis=0))
    assert gaps == pytest.approx(matrix.min(axis=0))


def test_where_the_tree_cannot_prune_a_product_finds_the_nearest():
    vectors = np.random.default_rng(0).normal(size=(1500, 30))
    owners, gaps = nearest(field_of(vectors[:1000], 1), field_of(vectors[1000:], 1), low_dimensional=True)
    matrix = brute.distances("euclidean", vectors)[:1000, 1000:]
    assert np.array_equal(owners, matrix.argmin(axis=0))
    assert gaps == pytest.approx(matrix.min(axis=0))


def test_dimension_is_that_of_the_points_and_not_of_their_coordinates():
    random = np.random.default_rng(0)
    assert is_low_dimensional(field_of(random.normal(size=(2000, 3)) @ random.normal(size=(3, 200)), 10))
    assert not is_low_dimensional(field_of(random.normal(size=(2000, 20)), 10))


def score(objective, lengths, rows):
    among = lengths[np.ix_(rows, rows)]
    return minimum_spanning_tree(among).sum() if objective == "tree" else brute.value(objective, lengths, rows)


STEERING = {
    "none": {},
    "include": {"include": [5]},
    "exclude": {"exclude": list(range(40))},
    "avoid": {"avoid": [[0.0] * 3]},
    "min_distance": {"min_distance": 0.8},
    "relevance": {"relevance": 0.4},
}


@pytest.mark.parametrize("steering", STEERING)
@pytest.mark.parametrize("objective", brute.OBJECTIVES)
@pytest.mark.sweep
def test_no_answer_is_worse_than_the_plain_loop_even_with_no_search(objective, steering, monkeypatch, no_local_search):
    monkeypatch.setattr("farflung.core.objectives.sum.polish_sum", lambda candidates, members, gamma: members)
    count, k, options = 300, 7, STEERING[steering]
    for seed, kind in enumerate(brute.KINDS):
        random = np.random.default_rng(seed)
        vectors, rules, scores = (
            random.normal(size=(count, 3)),
            brute.random_rules(kind, random, count),
            random.random(count),
        )
        if steering == "include" and not rules.allows([5], k):
            continue
        matrix, relevance = brute.distances("euclidean", vectors), options.get("relevance", 0)
        clear = np.linalg.norm(vectors, axis=1) if steering == "avoid" else np.full(count, np.inf)
        lengths = (1 - relevance) * np.minimum(matrix, np.minimum.outer(clear, clear))
        lengths += relevance * np.add.outer(scores, scores) / 2 * (1 - np.eye(count))

        def allows(ids, rules=rules, matrix=matrix):
            apart = all(matrix[ids[-1], other] >= options.get("min_distance", 0) for other in ids[:-1])
            return apart and ids[-1] not in options.get("exclude", []) and rules.allows(ids, k)

        merit = {"avoid": clear, "relevance": scores}.get(steering)
        first = (
            options.get("include", [])
            if merit is None
            else [next(r for r in np.argsort(-merit).tolist() if allows([r]))]
        )
        combine = np.min if objective in ("min", "tree", "cycle") else np.sum
        plain = plain_loop(lengths, k, allows, combine, first)
        # A stream keeps its unfinished block whole, so each of these searches all the points.
        method = ["auto", "stream", "full"][seed % 3]
        problem = {"categories": rules.categories, "matroid": rules.matroid, "scores": scores, "method": method}
        ids = ff.select(vectors, k, objective=objective, **problem, **options).ids
        assert (len(ids), score(objective, lengths, ids)) >= (len(plain), score(objective, lengths, plain) * (1 - 1e-9))


@pytest.mark.parametrize("objective", ["min", "tree", "sum"])
def test_leaders_from_early_in_the_stream_do_not_hold_an_answer_back(objective):
    vectors = np.random.default_rng(0).normal(size=(1500, 40)) * np.linspace(0.2, 1, 1500)[:, None]
    summary = ff.StreamCoreset(450, block_size=800, contenders=1, clusters=1)
    summary.update(vectors)
    kept = vectors[summary._state.view.points.ids]
    matrix = brute.distances("euclidean", kept)
    plain = plain_loop(matrix, 450, lambda ids: True, np.sum if objective == "sum" else np.min)
    assert summary.solve(objective=objective).value >= score(objective, matrix, plain) * (1 - 1e-9)


@pytest.mark.parametrize("method", ["auto", "stream", "sequential"])
@pytest.mark.parametrize("dim", [2, 50])
@pytest.mark.sweep
def test_copies_that_an_answer_cannot_avoid_do_not_spoil_the_rest(dim, method):
    vectors = np.repeat(np.random.default_rng(0).normal(size=(30, dim)), 200, axis=0)
    for k in (31, 45):
        answer = ff.select(vectors, k, objective="min", method=method)
        assert np.unique(answer.vectors, axis=0, return_counts=True)[1].tolist().count(1) == 60 - k


@pytest.mark.parametrize("kind", brute.KINDS)
def test_among_sets_of_equal_min_the_one_with_the_larger_next_distances_wins(kind):
    tied = 0
    for seed in range(8):
        random, k = np.random.default_rng(seed), 5
        vectors, rules = random.integers(0, 4, (13, 2)), brute.random_rules(kind, random, 13)
        ranked = sorted(sorted(pdist(vectors[list(ids)], "cityblock")) for ids in rules.largest_sets(13, k))
        answer = ff.select(vectors, k, "manhattan", categories=rules.categories, matroid=rules.matroid, objective="min")
        assert sorted(pdist(answer.vectors, "cityblock")) == ranked[-1]
        tied += any(other[0] == ranked[-1][0] and other != ranked[-1] for other in ranked)
    assert tied > 4


def test_a_close_pair_that_the_quotas_force_does_not_spoil_the_rest():
    vectors = np.vstack([[[0.5, 0.5], [0.5, 0.501]], np.random.default_rng(0).random((5000, 2))])
    quotas = {"categories": ["rare"] * 2 + ["usual"] * 5000, "matroid": ff.Quotas(at_least={"rare": 2})}
    answer = ff.select(vectors, 12, objective="min", **quotas)
    plain = plain_loop(brute.distances("euclidean", vectors[:2000]), 12, lambda ids: True, first=[0, 1])
    assert sorted(pdist(answer.vectors))[1] >= 0.95 * sorted(pdist(vectors[plain]))[1]


def test_near_copies_are_counted_under_sum():
    vectors = [[0, 0], [0, 0.1], [10, 0], [10, 0], [5, 1], [5, 9]]
    answer = ff.select(vectors, 5, objective="sum")
    assert (answer.near_copies, answer.message) == (4, None)
    assert all(
        np.hypot(*(a - b)) > 1
        for a, b in combinations(ff.select(vectors, 4, objective="sum", min_distance=1).vectors, 2)
    )
    assert ff.select(np.eye(5), 4, objective="sum").near_copies == 0


@pytest.mark.parametrize(("share", "copies"), [(0.049, 2), (0.051, 0)])
def test_near_copies_are_within_a_twentieth_of_the_mean_distance(share, copies):
    mean = pdist([[0], [1], [3]]).mean()  # wherever the middle point lies
    assert ff.select([[0], [share * mean], [3]], 3, objective="sum").near_copies == copies


def test_a_poor_incumbent_does_not_keep_the_sum_below_that_of_farthest_first(
    monkeypatch, no_local_search, no_proof_unasked
):
    monkeypatch.setattr("farflung.core.objectives.sum.polish_sum", lambda candidates, members, gamma: members)
    count, k, wins_of_farthest_first = 40, 5, 0
    for seed in range(100):
        vectors = np.random.default_rng(seed).normal(size=(count, 6))
        field = field_of(vectors, k)
        farthest, greatest = (pdist(vectors[pick(field)]).sum() for pick in (farthest_first, greatest_sum_first))
        view = CoresetView(field.points, count, incumbents=(field.points.take(np.arange(k)),))
        assert solve(field.problem, view, Query(objective="sum"), float).value >= farthest * (1 - 1e-12)
        wins_of_farthest_first += farthest > greatest * (1 + 1e-9)
    assert wins_of_farthest_first
