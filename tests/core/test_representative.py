"""`medoids`, `center` and `energy`, against brute force and an integer program."""

from bisect import bisect_left

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import eye, hstack, kron
from scipy.spatial.distance import cdist, pdist

import farflung as ff
from farflung.core import thresholds
from tests.support import brute

RANDOM = np.random.default_rng(0)
SIZES = [1500, 800, 400, 200, 100]
CLUMP = np.repeat(np.arange(5), SIZES)
CLUMPS = RANDOM.normal(size=(3000, 3)) + 40 * RANDOM.normal(size=(5, 3))[CLUMP]
each_objective = pytest.mark.parametrize("objective", brute.REPRESENTING)
each_location = pytest.mark.parametrize("objective", ["medoids", "center"])


def cost(objective, vectors, ids, weights=None):
    return brute.costs(objective, cdist(vectors, vectors), [ids], weights)[0]


@pytest.fixture
def _small_networks(monkeypatch):
    monkeypatch.setattr(thresholds, "LINKS_PER_NETWORK", 2**17)
    monkeypatch.setattr(thresholds, "WORK_PER_REFERENCE", 2**25)


@each_objective
@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.parametrize("seed", range(5))
def test_small_cases_are_optimal_under_every_matroid_and_metric(objective, kind, seed):
    random, metric, k = np.random.default_rng(seed), brute.METRICS[seed], 2 + seed % 3
    vectors, rules = brute.random_vectors(metric, random, 13), brute.random_rules(kind, random, 13)
    weights, matrix = random.integers(0, 4, 13) * 1.5 if seed % 2 else None, brute.distances(metric, vectors)
    sets = rules.largest_sets(13, k)
    options = {"categories": rules.categories, "matroid": rules.matroid, "weights": weights}
    answer = ff.select(vectors, k, metric, objective=objective, **options)
    assert tuple(answer.ids) in sets
    assert answer.value == pytest.approx(brute.costs(objective, matrix, [answer.ids], weights)[0], abs=1e-9)
    assert answer.value == pytest.approx(brute.costs(objective, matrix, sets, weights).min(), abs=1e-9)
    assert (answer.upper_bound, answer.value_exact) == (None, True)
    assert 0 <= answer.lower_bound <= answer.value
    assert sum(answer.counts) == pytest.approx(13 if weights is None else weights.sum())


@each_objective
@pytest.mark.parametrize("seed", range(8))
def test_conditions_hold_and_the_best_set_that_meets_them_is_found(objective, seed):
    random = np.random.default_rng(seed)
    vectors, rules = random.random((14, 2)), brute.random_rules(["uniform", "partition"][seed % 2], random, 14)
    first = next(row for row in range(14) if rules.allows((row,), 3))
    matrix, named = cdist(vectors, vectors), {"include": [first], "exclude": [12, 13], "min_distance": 0.3}
    sets = [one for one in rules.largest_sets(12, 3) if first in one and pdist(vectors[list(one)]).min() >= 0.3]
    options = {"categories": rules.categories, "matroid": rules.matroid, "exact": objective != "energy"}
    answer = ff.select(vectors, 3, objective=objective, **named, **options)
    assert tuple(answer.ids) in sets
    assert answer.value == pytest.approx(brute.costs(objective, matrix, sets).min())
    assert answer.best_on_summary == (objective != "energy")


def integer_optimum(objective, matrix, k, categories):
    """With one pick to a category. For `medoids` the variables are the open sites, and each client's use of each."""
    n, quotas = len(matrix), np.vstack([np.ones(len(matrix)), categories == np.unique(categories)[:, None]])
    caps = [k] + [1] * (len(quotas) - 1)

    def has_cover(radius):
        rules = [LinearConstraint(matrix <= radius, 1), LinearConstraint(quotas, 0, caps)]
        return milp(np.zeros(n), integrality=np.ones(n), bounds=Bounds(0, 1), constraints=rules).success

    if objective == "center":
        return np.unique(matrix)[bisect_left(np.unique(matrix), True, key=has_cover)]
    rules = [
        LinearConstraint(hstack([np.zeros((n, n)), kron(eye(n), np.ones((1, n)))]), 1, 1),
        LinearConstraint(hstack([-kron(np.ones((n, 1)), eye(n)), eye(n * n)]), -1, 0),
        LinearConstraint(np.pad(quotas, [(0, 0), (0, n * n)]), 0, caps),
    ]
    costs, is_whole = np.append(np.zeros(n), matrix / n), np.arange(n + n * n) < n
    return milp(costs, integrality=is_whole, bounds=Bounds(0, 1), constraints=rules, options={"mip_rel_gap": 0}).fun


@each_location
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_uses_the_quotas_and_is_below_an_integer_programs_optimum(objective, seed):
    vectors = np.random.default_rng(seed).random((36, 2))
    categories = np.where(vectors[:, 0] < 0.7, 0, 1 + np.arange(36) % 4)  # most of the square gets one pick
    best = integer_optimum(objective, cdist(vectors, vectors), 5, categories)
    options = {"objective": objective, "categories": categories, "matroid": ff.Partition(cap=1)}
    answer, proven = ff.select(vectors, 5, **options), ff.select(vectors, 5, exact=True, **options)
    assert answer.value == pytest.approx(best)
    assert ff.select(vectors, 5, objective=objective).value < answer.lower_bound <= best * (1 + 1e-9)
    assert (proven.best_on_summary, proven.lower_bound) == (True, pytest.approx(best))


@each_objective
def test_a_weight_counts_as_so_many_copies(objective):
    vectors, weights = CLUMPS[::150], np.arange(20) % 4
    answer = ff.select(vectors, 3, objective=objective, weights=weights)
    copied = np.vstack([answer.vectors, np.repeat(vectors, weights, axis=0)])
    matrix, is_copy = cdist(copied, copied), np.arange(len(copied)) >= 3
    assert answer.value == pytest.approx(brute.costs(objective, matrix, [range(3)], is_copy)[0])
    assert answer.counts == ff.assign(copied[3:], answer.vectors).counts.tolist()


@pytest.mark.parametrize(("weight", "reason"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "above 1e100")])
def test_a_bad_weight_is_refused_with_its_row(weight, reason):
    with pytest.raises(ff.InputError, match=f"1.*the weight is.*{reason}"):
        ff.select([[0], [1], [2]], 2, objective="medoids", weights=[1, weight, 1])


def test_weights_under_a_diversity_are_said_to_have_no_effect():
    with pytest.warns(ff.InputWarning, match="no effect under min"):
        ff.select([[0], [1], [2]], 2, weights=[1, 2, 1])


@each_objective
def test_avoid_and_relevance_are_refused_with_the_remedy(objective):
    with pytest.raises(ff.InputError, match=r"neither avoid nor relevance.*use include"):
        ff.select(CLUMPS, 5, objective=objective, avoid=[[0, 0, 0]])


@each_objective
def test_points_that_cannot_be_picked_are_still_stood_for(objective):
    vectors, options = [[0], [1], [2], [9], [10], [10], [11]], {"objective": objective, "k": 1}
    quotas = {"categories": list("aaabbbb"), "matroid": ff.Partition(caps={"a": 1, "b": 0})}
    streamed = ff.select(vectors, exclude=[3], method="stream", **quotas, **options)
    for answer in (
        ff.select(vectors, **quotas, **options),
        ff.select(vectors, exclude=[3, 4, 5, 6], **options),
        streamed,
    ):
        assert (answer.ids, answer.counts) == ([2], [7])


@each_location
def test_a_site_that_exists_serves_points_but_is_none(objective):
    depot = {"id": "depot", "vector": [1.5]}
    answer = ff.select([[0], [1], [2], [9], [10], [11]], 2, objective=objective, include=[depot])
    assert (answer.ids, answer.counts) == ([4, "depot"], [3, 3])
    assert answer.value == pytest.approx(4.5 / 6 if objective == "medoids" else 1.5)


def test_a_center_ignores_outliers_and_points_of_no_weight():
    vectors = np.vstack([CLUMPS[:1000], 500 * RANDOM.normal(size=(5, 3))])
    assert ff.select(vectors, 3, objective="center").value > 100
    assert ff.select(vectors, 3, objective="center", outliers=0.02).value < 4
    assert ff.select(vectors, 3, objective="center", weights=np.arange(1005) < 1000).value < 5


@each_objective
@pytest.mark.parametrize(
    ("vectors", "k", "picked"),
    [(np.empty((0, 2)), 3, 0), ([[1, 2]], 3, 1), (np.ones((50, 2)), 3, 3), ([[0], [1]], 2, 2)],
)
@pytest.mark.parametrize("method", ["auto", "greedy", "stream", "sequential"])
def test_few_points_and_copies_cost_nothing(objective, vectors, k, picked, method):
    answer = ff.select(vectors, k, objective=objective, method=method, ranked=True)
    assert (len(answer.ids), answer.value, sum(answer.counts)) == (picked, pytest.approx(0), len(vectors))


@pytest.mark.parametrize("objective", ["medoids", "energy"])
def test_the_method_greedy_and_a_ranking_are_the_plain_loop(objective):
    vectors = CLUMPS[::20]
    matrix = cdist(vectors, vectors)

    def loop(among):
        picks = []
        for _ in range(8):
            rest = [row for row in among if row not in picks]
            picks.append(rest[brute.costs(objective, matrix, [[*picks, row] for row in rest]).argmin()])
        return picks

    assert ff.select(vectors, 8, objective=objective, method="greedy").ids == loop(range(150))
    ranked = ff.select(vectors, 8, objective=objective, ranked=True)
    assert ranked.ids == loop(sorted(ranked.ids))
    assert ranked.gaps[1:] == pytest.approx([matrix[ranked.ids[at], ranked.ids[:at]].min() for at in range(1, 8)])


@each_objective
def test_a_matrix_a_function_sparse_rows_and_bits_give_the_same_value(objective):
    vectors = brute.random_vectors("jaccard", np.random.default_rng(1), 30)
    matrix = brute.distances("jaccard", vectors)
    forms = [
        (matrix, "precomputed"),
        (np.arange(30)[:, None], lambda one, other: matrix[int(one[0]), int(other[0])]),
        (brute.as_sparse(vectors, 100), "jaccard"),
        (vectors, "jaccard"),
    ]
    values = [ff.select(points, 4, metric, objective=objective).value for points, metric in forms]
    assert values == pytest.approx([values[0]] * 4)


def test_a_thinning_is_scored_and_counted():
    answer = ff.select(CLUMPS[::10], None, min_distance=20, objective="medoids")
    assert (sorted(answer.counts), answer.lower_bound) == ([10, 20, 40, 80, 150], None)
    assert answer.value == pytest.approx(cost("medoids", CLUMPS[::10], answer.ids))


@pytest.mark.usefixtures("_small_networks")
class TestTooManyPointsForOneNetwork:
    @pytest.mark.parametrize(("objective", "slack"), [("medoids", 1.02), ("center", 1.15)])
    def test_the_value_is_exact_and_near_that_of_the_whole_search(self, objective, slack, monkeypatch):
        answer = ff.select(CLUMPS, 12, objective=objective)
        assert (answer.value, answer.value_exact) == (pytest.approx(cost(objective, CLUMPS, answer.ids)), True)
        monkeypatch.undo()
        whole = ff.select(CLUMPS[::2], 12, objective=objective)
        assert answer.value < slack * cost(objective, CLUMPS, 2 * np.array(whole.ids))
        assert not answer.best_on_summary
        assert answer.lower_bound is None if objective == "medoids" else 0 < answer.lower_bound < whole.value

    def test_energy_says_that_it_is_from_a_sample_and_keeps_the_shares(self):
        answer = ff.select(CLUMPS, 30, objective="energy")
        assert (answer.value_exact, answer.lower_bound) == (False, None)
        assert np.bincount(CLUMP[answer.ids]) == pytest.approx(np.array(SIZES) / 100, abs=1)

    @each_objective
    @pytest.mark.parametrize("method", ["auto", "greedy"])
    def test_quotas_and_conditions_hold_on_any_number_of_threads(self, objective, method):
        categories = np.where(np.arange(3000) == 7, 9, np.arange(3000) % 8)
        options = {"matroid": ff.Quotas({9: 1}, 2), "include": [2999], "exclude": range(100, 1500), "min_distance": 1}
        one, other = (
            ff.select(CLUMPS, 15, objective=objective, method=method, categories=categories, threads=count, **options)
            for count in (1, 3)
        )
        assert (one, len(one.ids), np.bincount(categories[one.ids]).max()) == (other, 15, 2)
        assert {7, 2999} <= set(one.ids) - set(range(100, 1500)) == set(one.ids)
        assert pdist(one.vectors).min() >= 1 - 1e-9

    @each_objective
    @pytest.mark.slow
    def test_a_tenth_beats_random_sets_and_reports_progress(self, objective):
        reports = []
        answer = ff.select(CLUMPS, 0.1, objective=objective, progress=lambda *done: reports.append(done))
        chance = min(cost(objective, CLUMPS, RANDOM.choice(3000, 300, replace=False)) for _ in range(3))
        assert cost(objective, CLUMPS, answer.ids) < 0.9 * chance
        assert (len(set(answer.ids)), reports[-1]) == (300, (300, 300))
        assert (reports, len(set(reports)) > 3) == (sorted(reports), True)


class TestEvaluate:
    VECTORS, WEIGHTS = CLUMPS[::25], np.arange(120) % 3

    def test_every_objective_has_its_value(self):
        picks, matrix = [3, 70, 100, 110, 119], cdist(self.VECTORS, self.VECTORS)
        found = ff.evaluate(self.VECTORS, picks, weights=self.WEIGHTS)
        expected = {name: brute.value(name, matrix, picks) for name in brute.OBJECTIVES}
        expected |= {name: brute.costs(name, matrix, [picks], self.WEIGHTS)[0] for name in brute.REPRESENTING}
        assert (found.values, found.estimated) == (pytest.approx(expected), [])
        assert found.counts == np.bincount(matrix[picks].argmin(axis=0), self.WEIGHTS).tolist()
        assert found.beaten["medoids"] == found.random_sets == 20
        assert "20 of 20" in str(found)

    def test_random_sets_have_the_mean_of_chance(self):
        matrix = cdist(self.VECTORS, self.VECTORS)
        sets = [RANDOM.choice(120, 10, replace=False) for _ in range(500)]
        found = ff.evaluate(self.VECTORS, range(10))
        assert found.random["sum"] == pytest.approx(brute.values("sum", matrix, sets).mean(), rel=0.1)
        assert found.beaten["sum"] == 0

    def test_the_curve_bends_at_the_number_of_clumps(self):
        answer = ff.select(self.VECTORS, 20, objective="medoids")
        curve = ff.evaluate(self.VECTORS, answer).by_k
        assert (list(curve), curve[20]) == ([1, 2, 5, 10, 20], pytest.approx(answer.value))
        assert curve[2] > 5 * curve[5] < 10 * curve[20]

    def test_ids_vectors_and_a_matrix_name_the_same_picks(self):
        names, matrix = [f"p{row}" for row in range(120)], cdist(self.VECTORS, self.VECTORS)
        values = ff.evaluate(self.VECTORS, np.array([5, 99])).values
        assert ff.evaluate(self.VECTORS, ["p5", "p99"], ids=names).values == values
        assert ff.evaluate(self.VECTORS, self.VECTORS[[5, 99]]).values == values
        assert ff.evaluate(matrix, [5, 99], "precomputed").values == pytest.approx(values)

    @pytest.mark.parametrize(
        ("picks", "reason"), [([1, 500], "'500', but no row"), ([1, 1], "'1' twice"), ([], "no picks")]
    )
    def test_wrong_picks_are_named(self, picks, reason):
        with pytest.raises(ff.InputError, match=reason):
            ff.evaluate(self.VECTORS, picks)
