"""One contract for every objective."""

import numpy as np
import pytest

import farflung as ff
from farflung.core.objectives import OBJECTIVES
from tests.support import brute


def matrix(seed, count, metric="euclidean"):
    return brute.distances(metric, brute.random_vectors(metric, np.random.default_rng(seed), count))


def test_the_contract_covers_the_table():
    assert list(OBJECTIVES) == brute.OBJECTIVES + brute.REPRESENTING


@pytest.mark.parametrize("name", brute.OBJECTIVES)
class TestContract:
    @pytest.mark.parametrize("k", [0, 1, 2, 3, 4, 7, 8])
    def test_value_is_that_of_its_definition(self, name, k):
        for metric in ("euclidean", "jaccard"):  # the second has ties
            among = matrix(k, 8, metric)[:k, :k].copy()
            assert OBJECTIVES[name].diversity.value(among) == pytest.approx(brute.value(name, among, range(k)))

    @pytest.mark.parametrize("k", [2, 5, 16, 19, 30])
    def test_terms_counts_its_edges_and_none_beats_the_mean(self, name, k):
        objective, among = OBJECTIVES[name].diversity, matrix(k, k)
        assert objective.value(1 - np.eye(k)) == objective.terms(k)
        assert objective.value(among) <= objective.terms(k) * among.sum() / (k * (k - 1)) * (1 + 1e-12)

    @pytest.mark.parametrize("kind", brute.KINDS)
    @pytest.mark.sweep
    def test_search_at_k_100_is_feasible_and_beats_random_sets(self, name, kind):
        random, count, k = np.random.default_rng(5), 700, 100
        vectors, labels = random.normal(size=(count, 4)), random.integers(0, 60, count)
        categories = [[f"{label % 6}/{label}"] for label in labels]
        matroid, cap = {
            "uniform": (ff.Uniform(), k),
            "partition": (ff.Partition(cap=2), 2),
            "transversal": (ff.Transversal(cap=2), 2),
            "laminar": (ff.Laminar({"*": 18, "*/*": 2}), 2),
            "quotas": (ff.Quotas(at_least={"0/0": 2}, at_most=2), 2),
            "oracle": (ff.Oracle(lambda ids: np.bincount(labels[ids]).max() <= 2), 2),
        }[kind]
        answer = ff.select(vectors, k, categories=categories, matroid=matroid, objective=name, method="full")
        assert len(set(answer.ids)) == k
        assert np.bincount(labels[answer.ids]).max() <= cap
        assert answer.value_exact == (name not in ("cycle", "bipartition"))
        full = brute.distances("euclidean", vectors)
        others = [random.choice(count, k, replace=False) for _ in range(3)]
        assert answer.value > 1.2 * max(OBJECTIVES[name].diversity.value(full[np.ix_(ids, ids)]) for ids in others)


def on_a_circle(k):
    """The shortest tour goes round, and the lightest cut parts every point from its neighbours."""
    angles = np.random.default_rng(k).permutation(k) * 2 * np.pi / k
    return brute.distances("euclidean", np.column_stack([np.cos(angles), np.sin(angles)]))


@pytest.mark.parametrize("k", [16, 17, 60])
def test_cycle_finds_the_way_round_a_circle(k):
    assert OBJECTIVES["cycle"].diversity.value(on_a_circle(k)) == pytest.approx(2 * k * np.sin(np.pi / k))


def test_cycle_is_exact_at_16():
    among = matrix(16, 16, "manhattan")
    shortest = np.full((1 << 16, 16), np.inf)
    shortest[1, 0] = 0
    for visited in range(1, 1 << 16, 2):
        onward = (shortest[visited][:, None] + among).min(axis=0)
        for end in range(1, 16):
            if not visited >> end & 1:
                shortest[visited | 1 << end, end] = onward[end]
    assert OBJECTIVES["cycle"].diversity.value(among) == pytest.approx((shortest[-1] + among[0]).min())


@pytest.mark.parametrize(("k", "tolerance"), [(16, 1e-12), (17, 1e-12), (19, 1e-3)])
def test_bipartition_is_exact_at_16_and_close_beyond(k, tolerance):
    among = matrix(k, k)
    assert OBJECTIVES["bipartition"].diversity.value(among) == pytest.approx(
        brute.value("bipartition", among, range(k)), rel=tolerance
    )


@pytest.mark.parametrize(("name", "limit"), [("cycle", 16), ("bipartition", 18)])
def test_a_value_is_said_to_be_exact_just_up_to_its_limit(name, limit):
    vectors = np.random.default_rng(0).normal(size=(limit + 1, 3))
    assert [ff.select(vectors[:k], k, objective=name).value_exact for k in (limit, limit + 1)] == [True, False]
