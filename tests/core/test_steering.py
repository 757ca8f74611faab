"""include, exclude, avoid, min_distance and relevance, against brute force on the documented formula."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

import farflung as ff
from tests.support import brute

LINE = np.arange(101.0)[:, None]


def bent(matrix, to_avoided, scores, relevance, included):
    clearances = to_avoided.min(axis=1, initial=np.inf)
    clearances[included] = np.inf
    capped = np.minimum(matrix, np.minimum.outer(clearances, clearances))
    lengths = (1 - relevance) * capped + relevance * np.add.outer(scores, scores) / 2
    np.fill_diagonal(lengths, 0)
    return lengths, clearances


@pytest.mark.parametrize("objective", brute.OBJECTIVES)
@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.sweep
def test_any_mix_of_conditions_gives_the_best_set_that_meets_them(kind, objective):
    partial = 0
    for seed in range(14):
        random, count, k = np.random.default_rng(seed), 12, 4
        vectors, rules = brute.random_vectors("euclidean", random, count + 2), brute.random_rules(kind, random, count)
        everything, scores, uses = brute.distances("euclidean", vectors), random.normal(size=count), random.random(5)
        plain = rules.largest_sets(count, k)
        gap = 1.2 * (uses[0] < 0.5)
        included = list(plain[random.integers(len(plain))][: 1 if gap else 2]) if uses[1] < 0.6 else []
        excluded = [one for one in random.permutation(count)[:3].tolist() if one not in included and uses[2] < 0.6]
        avoided, relevance = np.arange(count, count + 2 * (uses[3] < 0.5)), 0.4 * (uses[4] < 0.5)
        matrix = everything[:count, :count]
        lengths, clearances = bent(matrix, everything[:count, avoided], scores, relevance, included)
        allowed = [
            some
            for size in range(k + 1)
            for some in combinations(set(np.flatnonzero(clearances >= gap).tolist()) - set(excluded), size)
            if set(included) <= set(some)
            and rules.allows(some, k)
            and all(matrix[pair] >= gap for pair in combinations(some, 2))
        ]
        largest = [tuple(sorted(some)) for some in allowed if len(some) == len(allowed[-1])]

        conditions = {"include": included, "exclude": excluded, "avoid": vectors[avoided], "min_distance": gap}
        answer = ff.select(
            vectors[:count],
            k,
            categories=rules.categories,
            scores=scores,
            matroid=rules.matroid,
            objective=objective,
            relevance=relevance,
            **conditions,
        )
        assert tuple(sorted(answer.ids)) in largest
        best = brute.values(objective, lengths, largest).max()
        assert brute.value(objective, lengths, answer.ids) == pytest.approx(best)
        assert answer.value == pytest.approx(brute.value(objective, matrix, answer.ids))
        if kind == "oracle" and len(answer.ids) < k:  # unless it is a matroid, a larger set may be feasible
            assert answer.upper_bound is None
        else:
            assert answer.upper_bound >= max(answer.value, brute.values(objective, matrix, plain).max())
        assert answer.status == ("ok" if len(answer.ids) == k else "partial")
        partial += len(answer.ids) < len(plain[0])
    assert partial


@pytest.mark.parametrize("objective", brute.OBJECTIVES)
@pytest.mark.parametrize("method", ["stream", "full"])
@pytest.mark.sweep
def test_conditions_hold_where_there_are_too_many_points_for_exact_search(method, objective):
    random = np.random.default_rng(0)
    vectors, categories = random.random((3000, 2)), random.integers(0, 6, 3000)
    first = ff.select(vectors, 10, categories=categories, matroid=ff.Partition(cap=2))
    answer = ff.select(
        vectors,
        10,
        categories=categories,
        matroid=ff.Partition(cap=2),
        objective=objective,
        method=method,
        include=[1500, "7"],
        exclude=first.ids,
        avoid=[[0, 0]],
        min_distance=0.2,
    )
    assert {1500, 7} <= set(answer.ids)
    assert not set(first.ids) & set(answer.ids)
    assert (len(answer.ids), np.bincount(categories[answer.ids]).max()) == (10, 2)
    assert brute.value("min", brute.distances("euclidean", [*answer.vectors, [0, 0]]), range(11)) >= 0.2


def test_min_distance_gives_as_many_points_as_fit():
    answer = ff.select(LINE, 10, min_distance=25)
    assert (answer.ids, answer.status) == ([0, 25, 50, 75, 100], "partial")
    assert "the request's conditions" in answer.message


def test_two_close_pins_do_not_stop_min_from_spreading_the_rest():
    assert sorted(ff.select(LINE, 4, objective="min", include=[1, 2]).ids) == [1, 2, 51, 100]


def test_avoided_vectors_take_no_place():
    assert ff.select(LINE, 2, avoid=[[100]]).ids == [0, 50]
    assert ff.select(LINE, 1, avoid=[[0], [100]]).ids == [50]


def test_a_summary_keeps_the_best_scores_that_the_quotas_allow():
    random = np.random.default_rng(0)
    vectors, categories, scores = random.normal(size=(5000, 3)), random.integers(0, 5, 5000), random.random(5000)
    summary = ff.StreamCoreset(5, matroid=ff.Partition(cap=1), clusters=4, block_size=50, contenders=0)
    summary.update(vectors, categories=categories, scores=scores)
    answer = ff.StreamCoreset.from_bytes(summary.to_bytes()).solve(relevance=1)
    assert len(summary) <= 20
    assert sorted(answer.scores) == sorted(scores[categories == name].max() for name in range(5))


def test_relevance_without_scores_says_so():
    assert "No point has a score" in ff.select(LINE, 2, relevance=0.5).message


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_dropped_point_is_an_error_unless_it_comes_whole(form):
    summary = ff.StreamCoreset(2, clusters=1, block_size=1, contenders=0)
    summary.update(form(LINE))
    with pytest.raises(ff.InputError, match=r"include names 60, which is not held.*whole point"):
        summary.solve(include=[60])
    before = summary.to_bytes()
    for vector in ([60], {"indices": [0], "values": [60]}):
        answer = summary.solve(include=[{"id": 60, "vector": vector, "payload": "kept"}], avoid=form([[500.0]]))
        assert (answer.ids, answer.value, answer.payloads) == ([0, 60], 60, [None, "kept"])
    assert summary.to_bytes() == before


@pytest.mark.parametrize(
    ("conditions", "complaint"),
    [
        ({"include": [1], "exclude": ["1"]}, "both included and excluded"),
        ({"include": [1, 2, 3, 4]}, "include names 4 points, but k is 3"),
        ({"include": [0, 2]}, "no place for '2'"),
        ({"include": [0, 1], "min_distance": 2}, "'0' and '1' are 1 apart"),
        ({"include": "a1"}, r"such as \['a1'\]"),
        ({"include": [{"vector": [1]}]}, r"include\[0\]: the id is None"),
        ({"include": [{"id": "x", "vector": [1]}]}, "'x': the point has no category"),
        ({"exclude": [1.5]}, r"exclude\[0\]"),
        ({"avoid": [[1, 2]]}, r"avoid\[0\] has 2 numbers, but the points have 1"),
        ({"avoid": [1, 2]}, r"avoid\[0\] is not a vector"),
        ({"avoid": [[np.nan]]}, r"avoid\[0\]: the vector holds NaN"),
        ({"relevance": 1.5}, "between 0 and 1"),
        ({"min_distance": -1}, "min_distance must be"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(conditions, complaint):
    with pytest.raises(ff.InputError, match=complaint):
        ff.select(LINE, 3, categories=np.arange(101) % 2, matroid=ff.Partition(cap=1), **conditions)


def test_a_worn_summary_claims_no_bound_for_an_answer_that_conditions_made_smaller():
    summary = ff.StreamCoreset(10)
    summary.update(np.arange(3000.0)[:, None] % 1000)
    summary.remove([summary.delegates[0][1]])
    answer = summary.solve(objective="min", min_distance=900)
    assert (len(answer.ids), answer.upper_bound) == (2, None)


def test_an_excluded_score_has_no_say():
    scores = np.isin(np.arange(101), [40, 41, 42]) - 1e18 * (np.arange(101) == 7)
    assert ff.select(LINE, 3, scores=scores, relevance=1, exclude=[7]).ids == [40, 41, 42]


@pytest.mark.parametrize(
    "avoid", [sparse.coo_matrix([[100.0]]), sparse.dia_array([[100.0]]), sparse.coo_array([100.0])]
)
def test_avoid_takes_any_sparse_format(avoid):
    assert ff.select(LINE, 2, avoid=avoid).ids == [0, 50]


def test_an_empty_summary_takes_whole_points_that_agree_in_length():
    whole = [{"id": n, "vector": {"indices": [n], "values": [n]}} for n in (3, 4)]
    assert ff.StreamCoreset(2).solve(include=whole).value == 5
    with pytest.raises(ff.InputError, match="differ in length"):
        ff.StreamCoreset(2).solve(include=[{"id": 1, "vector": [1, 2]}], avoid=[[1]])
