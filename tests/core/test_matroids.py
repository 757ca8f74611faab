"""One contract for every matroid, through the tracker that all algorithms use."""

from itertools import combinations

import numba
import numpy as np
import pytest

import farflung as ff
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.matroids import MATROIDS
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import add, drop, fits
from tests.support import brute

COUNT, K = 8, 4


def case(kind, seed, count=COUNT):
    rules = brute.random_rules(kind, np.random.default_rng(seed), count)
    return rules, Points(np.zeros((count, 1)), np.arange(count), Categories.from_lists(rules.categories))


def independent_sets(rules, points):
    subsets = [ids for size in range(COUNT + 1) for ids in combinations(range(COUNT), size)]
    with rules.matroid.independent_set(points, K) as chosen:
        return {frozenset(ids) for ids in subsets if len(greedy(chosen, np.array(ids, np.int64))) == len(ids)}, subsets


@numba.njit
def toggle(chosen, point, is_member):
    if is_member:
        drop(chosen, point)
    elif fits(chosen, point):
        add(chosen, point)
        return True
    return False


def test_the_contract_covers_the_table():
    assert set(MATROIDS) - set(brute.KINDS) == {"intersection"}  # it is no matroid, and has tests of its own


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", brute.KINDS)
class TestContract:
    def test_accepts_just_the_sets_of_its_definition(self, kind, seed):
        rules, points = case(kind, seed)
        found, subsets = independent_sets(rules, points)
        assert found == {frozenset(ids) for ids in subsets if len(ids) <= K and rules.allows(ids, K)}

    def test_obeys_the_axioms(self, kind, seed):
        found, _ = independent_sets(*case(kind, seed))
        assert frozenset() in found
        assert all(ids - {one} in found for ids in found for one in ids)
        pairs = [(small, large) for small in found for large in found if len(small) < len(large)]
        assert all(any(small | {one} in found for one in large - small) for small, large in pairs)

    def test_stays_right_through_any_adds_and_drops(self, kind, seed):
        rules, points = case(kind, seed, count=20)
        members = set()
        with rules.matroid.independent_set(points, 5) as chosen:
            for point in np.random.default_rng(seed).integers(0, 20, 400).tolist():
                expected = point not in members and len(members) < 5 and rules.allows([*members, point], 5)
                assert toggle(chosen, point, point in members) == expected
                members = members | {point} if expected else members - {point}


LINE = np.arange(12.0)[:, None]


def test_a_category_with_cap_zero_is_never_picked_and_one_without_a_cap_is_free():
    answer = ff.select(
        LINE, 4, objective="sum", categories=["far"] + ["a"] * 10 + ["far"], matroid=ff.Partition(caps={"far": 0})
    )
    assert answer.ids == [1, 2, 9, 10]


def test_assigned_seats_each_point_in_a_category_of_its_own():
    categories = [["a", "b"], ["a"], ["b", "c"]]
    answer = ff.select(LINE[:3], 3, categories=categories, matroid=ff.Transversal())
    assert dict(zip(answer.ids, answer.assigned, strict=True)) == {0: "b", 1: "a", 2: "c"}


def test_unmet_minimums_are_named():
    quotas = ff.Quotas(at_least={"poetry": 3, "drama": 1})
    answer = ff.select(LINE, 5, categories=["prose"] * 11 + ["poetry"], matroid=quotas)
    assert answer.status == "partial"
    assert "needs 3 of poetry, saw 1" in answer.message
    assert "needs 1 of drama, saw 0" in answer.message


def test_laminar_wildcards_give_way_to_longer_paths():
    paths = ["eu/fr"] * 4 + ["eu/de"] * 4 + ["as/jp"] * 4
    answer = ff.select(LINE, 12, categories=paths, matroid=ff.Laminar({"*": 4, "*/*": 1, "eu/*": 2, "eu/fr": 3}))
    chosen = [path for (path,) in answer.categories]
    assert (len(chosen), chosen.count("as/jp")) == (5, 1)
    assert chosen.count("eu/de") <= 2


@pytest.mark.parametrize("caps", [{0: 1, "1": 2}, {0.0: 1, b"1": 2}, {"*": 1, 1: 2}])
@pytest.mark.parametrize("kind", [int, float, "S1"])
def test_categories_and_caps_are_compared_as_text(kind, caps):
    answer = ff.select(LINE, 5, categories=(np.arange(12) % 2).astype(kind), matroid=ff.Partition(caps=caps))
    assert sorted(answer.categories) == [["0"], ["1"], ["1"]]


def test_an_oracle_can_look_at_categories_and_vectors():
    def independent(members):
        return np.linalg.matrix_rank(members.vectors) == len(members) and ["x"] not in members.categories

    answer = ff.select([[1, 0], [9, 0], [0, 1], [0, 50]], 3, categories=list("aaax"), matroid=ff.Oracle(independent))
    assert (answer.ids, answer.status) == ([1, 2], "partial")
