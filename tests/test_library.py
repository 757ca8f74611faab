"""The Python interface, with input that is odd or wrong."""

import numpy as np
import pytest
from scipy import sparse

import farflung as ff
from tests.support import brute

SQUARE = [[0, 0], [0, 1], [1, 0], [1, 1]]
METHODS = ["auto", "stream", "sequential", "full"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", brute.OBJECTIVES)
class TestEdges:
    def test_one_point_has_no_diversity(self, objective, method):
        answer = ff.select(SQUARE, 1, objective=objective, method=method)
        assert (len(answer.ids), answer.value, answer.upper_bound, answer.status) == (1, 0, 0, "ok")

    def test_k_above_the_number_of_points_is_partial(self, objective, method):
        answer = ff.select(SQUARE, 9, objective=objective, method=method)
        assert (sorted(answer.ids), answer.status) == ([0, 1, 2, 3], "partial")
        assert "no more points" in answer.message

    def test_k_above_the_rank_is_partial(self, objective, method):
        answer = ff.select(
            SQUARE, 3, categories=list("aabb"), matroid=ff.Partition(cap=1), objective=objective, method=method
        )
        assert (sorted(answer.categories), answer.status) == ([["a"], ["b"]], "partial")
        assert "quotas" in answer.message

    @pytest.mark.sweep
    def test_equal_points_are_not_repeated(self, objective, method):
        answer = ff.select(np.ones((5000, 3)), 6, objective=objective, method=method)
        assert (len(set(answer.ids)), answer.value, answer.upper_bound) == (6, 0, 0)

    def test_no_points_or_none_allowed_is_partial(self, objective, method):
        nothing = ff.select([], 3, "haversine", objective=objective, method=method)
        barred = ff.select(SQUARE, 2, categories=["a"] * 4, matroid=ff.Partition(0), objective=objective, method=method)
        assert [(answer.ids, answer.status) for answer in (nothing, barred)] == [([], "partial")] * 2


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"k": 0}, "k must be a whole number, at least 1"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"metric": "cosin"}, "one of euclidean"),
        ({"objective": "max"}, "one of sum"),
        ({"method": "fast"}, "one of auto"),
        ({"matroid": "partition"}, "farflung.Partition"),
        ({"clusters": 3, "epsilon": 0.5}, "not both"),
        ({"epsilon": 1}, "between 0 and 1"),
        ({"growth": 1}, "growth must be"),
        ({"gamma": float("nan")}, "gamma must be"),
        ({"matroid": ff.Quotas(at_least={"a": 3})}, "add up to 3, but k is 2"),
        ({"matroid": ff.Partition(cap=1)}, "row 0: the point has no category"),
        ({"matroid": ff.Partition(cap=1), "categories": ["a", "b", float("nan"), "c"]}, "row 2: .* no category"),
        ({"matroid": ff.Partition(cap=1), "categories": ["a", ["a", "b"], "a", "a"]}, "row 1: .* 2 categories"),
        ({"ids": [1, 2]}, "4 vectors but 2 ids"),
        ({"ids": [1, 2, 3.5, 4]}, "row 2: the id is 3.5"),
        ({"categories": "abcd"}, "one entry for each"),
        ({"metric": "cosine"}, "row 0: the vector is zero"),
        ({"vectors": [[0, 1], [np.inf, 0]]}, "row 1: .*infinity"),
        ({"vectors": sparse.csr_array([[0, 1], [0, 0], [np.nan, 0]])}, "row 2: .*NaN"),
        ({"vectors": [[0, 1], [2]]}, "row 1: the vector has 1 numbers"),
        ({"vectors": [1, 2, 3]}, "one row of numbers for each point"),
        ({"vectors": [["a", "b"]]}, "real numbers"),
        ({"vectors": [[0, 0], [91, 0]], "metric": "haversine"}, "row 1: latitude 91"),
        ({"vectors": np.ones((3, 3)), "metric": "haversine"}, "2 numbers, not 3"),
        ({"metric": "precomputed"}, "square; this one is 4 x 2"),
        ({"vectors": [[0, 1], [2, 0]], "metric": "precomputed"}, r"symmetric, but \[0, 1\] is 1 and \[1, 0\] is 2"),
        ({"vectors": [[1, 0.2], [0.2, 1]], "metric": "precomputed"}, "not similarities"),
        ({"metric": lambda a, b: -1}, "returned -1"),
        ({"metric": lambda a, b: 1 / 0}, "ZeroDivisionError"),
        ({"matroid": ff.Oracle(lambda ids: {}["x"])}, "oracle raised KeyError"),
    ],
)
def test_bad_arguments_raise_a_value_error_that_names_the_cause(arguments, says):
    with pytest.raises(ValueError, match=says):
        ff.select(**{"vectors": SQUARE, "k": 2} | arguments)


@pytest.mark.parametrize("objective", brute.OBJECTIVES)
def test_an_oracle_that_fails_at_any_call_gives_its_error_and_no_hang(objective):
    vectors = np.random.default_rng(0).normal(size=(30, 2))
    for last_good_call in (0, 35, 70, 150, 400):
        calls = iter(range(last_good_call))
        with pytest.raises(ff.InputError, match="StopIteration"):
            ff.select(vectors, 5, matroid=ff.Oracle(lambda ids, calls=calls: next(calls) >= 0), objective=objective)


def test_a_failed_update_leaves_the_summary_as_it_was():
    summary = ff.StreamCoreset(2, matroid=ff.Oracle(lambda ids: 1 / (13 not in ids)), block_size=2)
    summary.update(SQUARE)
    before = summary.to_bytes()
    for vectors in ([[0, 0], [np.nan, 0]], [[1, 2, 3]], np.ones((20, 2))):
        with pytest.raises(ff.InputError):
            summary.update(vectors)
        assert summary.to_bytes() == before


@pytest.mark.parametrize("count", [3, 8, 11])
def test_the_caller_may_reuse_its_arrays(count):
    vectors, ids = np.random.default_rng(0).normal(size=(count, 2)), np.arange(count)
    original, summary = vectors.copy(), ff.StreamCoreset(8, "cosine", block_size=8)
    summary.update(vectors, ids)
    assert np.array_equal(vectors, original)
    before = summary.to_bytes()
    vectors[:], ids[:] = 1, 0
    summary.solve().vectors[:] = 1
    assert summary.to_bytes() == before


def test_ids_come_back_as_given():
    ids = [7, "007", 2**70, np.str_("x")]
    assert ff.select(SQUARE, 4, ids=ids).ids == [7, "007", 2**70, "x"]


def test_solve_refuses_a_larger_k_than_the_summary_has():
    with pytest.raises(ff.InputError, match="built for at most 2"):
        ff.StreamCoreset(2).solve(k=3)


def filled(ids=None, vectors=SQUARE, **settings):
    summary = ff.StreamCoreset(**{"k": 2} | settings)
    summary.update(vectors, ids)
    return summary


@pytest.mark.parametrize(
    ("other", "says"),
    [
        (lambda: filled(range(4, 8), k=3), "k = 3, not 2"),
        (lambda: filled(range(4, 8), metric="manhattan"), "metric = manhattan"),
        (lambda: filled(["3", "4", "5", "6"]), "Both summaries hold the id 3"),
        (lambda: filled(), "came with ids"),
        (lambda: filled([9], [[1, 2, 3]]), "vectors of 3 numbers"),
        (lambda: "summary", "Only another StreamCoreset"),
    ],
)
def test_merge_refuses_what_it_cannot_join(other, says):
    summary = filled(range(4))
    before = summary.to_bytes()
    with pytest.raises(ff.InputError, match=says):
        summary.merge(other())
    assert summary.to_bytes() == before


def test_a_merged_summary_counts_both_streams_stays_small_and_goes_on():
    random, settings = np.random.default_rng(0), {"clusters": 4, "block_size": 16, "contenders": 2}
    total = ff.StreamCoreset(2, **settings)
    for part in range(10):
        other = filled(range(100 * part, 100 * part + 100), random.normal(part, 1, (100, 2)), **settings)
        before = other.to_bytes()
        total.merge(other)
        assert other.to_bytes() == before
    total.update([[99, 99]], ids=["far"])
    assert (total.seen, len(total.centers)) == (1001, 4)
    assert len(total) <= total._state.settings.max_held
    assert "far" in total.solve().ids
