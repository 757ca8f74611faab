"""Quotas on several columns, against brute force and an integer program."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import cdist, pdist

import farflung as ff
from tests.support import brute

EVERY_OBJECTIVE = brute.OBJECTIVES + brute.REPRESENTING


def holds(ids, columns, quotas):
    for name, quota in quotas.items():
        cells = [columns[name][row] for row in ids]
        used = Counter(str(one) for cell in cells for one in (cell if isinstance(cell, list) else [cell]))
        most = quota.at_most if isinstance(quota, ff.Quotas) else {"*": quota.cap}
        if any(count > most.get(value, most.get("*", 99)) for value, count in used.items()):
            return False
        if any(used[value] < least for value, least in getattr(quota, "at_least", {}).items()):
            return False
    return True


def small_case(seed):
    random = np.random.default_rng(seed)
    tags = [random.choice(list("xyz"), random.integers(0, 3), replace=False).tolist() for _ in range(12)]
    columns = {"sex": random.integers(0, 2, 12), "age": random.integers(0, 4, 12), "tags": tags}
    by_age = ff.Partition(cap=1) if seed % 2 else ff.Quotas({3: 1, 2: 1}, 2)
    return random.random((12, 2)), columns, {"sex": ff.Partition(cap=2), "age": by_age, "tags": ff.Quotas({"x": 2}, 2)}


def balanced_case(count, k, dim, seed=0):
    """Every quota is full in a set of k, and the rare values lie at one side."""
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(count, dim))
    is_rare = vectors[:, 0] + random.normal(size=count) > 1
    columns = {"sex": 1 * is_rare, "age": random.integers(0, 6, count), "zone": random.geometric(0.5, count).clip(1, 3)}
    return vectors, columns, {name: ff.Partition(cap=k // len(set(one))) for name, one in columns.items()}


@pytest.mark.parametrize("objective", EVERY_OBJECTIVE)
@pytest.mark.parametrize("seed", range(8))
def test_the_best_set_is_found_if_any_exists_and_bounds_hold(objective, seed):
    vectors, columns, quotas = small_case(seed)
    sets, matrix = [one for one in combinations(range(12), 4) if holds(one, columns, quotas)], cdist(vectors, vectors)
    answer = ff.select(vectors, 4, categories=columns, quotas=quotas, objective=objective)
    if not sets:
        assert (answer.status, "meet these quotas together" in answer.message) == ("partial", True)
    elif objective in brute.OBJECTIVES:
        assert (tuple(answer.ids) in sets, answer.status) == (True, "ok")
        assert answer.upper_bound >= answer.value == pytest.approx(brute.values(objective, matrix, sets).max())
    else:
        assert tuple(answer.ids) in sets
        assert answer.lower_bound <= answer.value == pytest.approx(brute.costs(objective, matrix, sets).min())


@pytest.mark.parametrize("method", ["greedy", "stream", "sequential", "full"])
@pytest.mark.parametrize("objective", ["min", "sum", "tree", *brute.REPRESENTING])
def test_every_method_fills_tight_quotas_around_steering(method, objective):
    vectors, columns, quotas = balanced_case(300, 12, 2)
    named = {"include": [5], "exclude": range(100, 140), "min_distance": 0.05, "ranked": True}
    answer = ff.select(vectors, 12, categories=columns, quotas=quotas, objective=objective, method=method, **named)
    assert (len(answer.ids), answer.ids[0], holds(answer.ids, columns, quotas)) == (12, 5, True)
    assert (pdist(answer.vectors).min() >= 0.05, set(answer.ids) & set(range(100, 140))) == (True, set())


@pytest.mark.slow
@pytest.mark.parametrize(("count", "k", "dim"), [(30_000, 24, 2), (6000, 24, 30), (9000, 600, 30), (20_000, 2400, 2)])
@pytest.mark.parametrize("objective", ["min", "sum"])
def test_many_points_and_large_k_fill_tight_quotas(count, k, dim, objective):
    vectors, columns, quotas = balanced_case(count, k, dim)
    answer = ff.select(vectors, k, categories=columns, quotas=quotas, objective=objective)
    assert all(set(np.bincount(one[answer.ids])) - {0} == {quotas[name].cap} for name, one in columns.items())
    assert (len(set(answer.ids)), answer.status) == (k, "ok")
    assert answer.upper_bound >= answer.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_integer_program_finds_no_set_that_is_a_hundredth_better(seed):
    vectors, columns, quotas = balanced_case(70, 12, 3, seed)
    answer = ff.select(vectors, 12, categories=columns, quotas=quotas)
    close = np.argwhere(np.triu(cdist(vectors, vectors) < 1.01 * answer.value, 1))
    rules = [LinearConstraint(np.ones(70), 12, 12), LinearConstraint(np.eye(70)[close].sum(axis=1), 0, 1)]
    rules += [LinearConstraint(one == np.unique(one)[:, None], 0, quotas[name].cap) for name, one in columns.items()]
    assert (len(answer.ids), milp(np.zeros(70), integrality=1, bounds=(0, 1), constraints=rules).status) == (12, 2)


def test_a_conflict_names_only_the_quotas_that_are_part_of_it():
    columns = {"sex": list("ffffmmmm"), "age": list("ooyyyyyy"), "zone": list("abcdefgh")}
    quotas = {"sex": ff.Quotas(at_most={"f": 1}), "age": ff.Quotas({"o": 2}), "zone": ff.Partition(cap=1)}
    answer = ff.select(np.arange(8)[:, None], 4, categories=columns, quotas=quotas)
    assert "together: age=o at least 2, sex=f at most 1." in answer.message
    assert (answer.status, sum(row < 4 for row in answer.ids)) == ("partial", 1)


def test_a_frames_columns_get_their_shares_and_an_empty_cell_has_no_cap():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.random(100), "sex": ["f"] * 30 + ["m"] * 70, "job": [None, "cook"] * 50})
    rows = ff.select(frame, 10, quotas={"sex": "proportional", "job": ff.Partition(cap=1)}).rows()
    assert (rows.sex.value_counts().to_dict(), rows.job.count() <= 1) == ({"m": 7, "f": 3}, True)


def test_one_column_gives_the_answer_of_its_matroid():
    vectors, columns, _ = balanced_case(2000, 12, 8)
    for objective in ("min", "sum"):
        plain = ff.select(vectors, 12, categories=columns["age"], matroid=ff.Partition(cap=2), objective=objective)
        answer = ff.select(vectors, 12, categories=columns, quotas={"age": ff.Partition(cap=2)}, objective=objective)
        assert (answer.ids, answer.upper_bound) == (plain.ids, pytest.approx(plain.upper_bound))


@pytest.mark.parametrize("objective", ["min", "medoids"])
def test_summaries_keep_a_late_rare_value_through_merging_storing_and_filters(objective):
    vectors, columns, quotas = balanced_case(4000, 12, 3)
    columns["age"][-2:], quotas["age"] = 9, ff.Quotas({9: 2}, 2)
    frame = pd.DataFrame({"id": range(4000), "vector": list(vectors), "half": np.arange(4000) // 2000} | columns)
    settings = {
        "quotas": quotas,
        "objective": objective,
        "clusters": 8,
        "block_size": 200,
        "contenders": 2,
        "sample": 300,
    }
    one, other, groups = (
        ff.StreamCoreset(12, **settings),
        ff.StreamCoreset(12, **settings),
        ff.GroupedCoreset(12, **settings),
    )
    one.update(vectors[:2000], range(2000), {name: column[:2000] for name, column in columns.items()})
    other.update(frame[2000:])
    one.merge(other)
    groups.update(frame, groups="half")
    for answer in (ff.StreamCoreset.from_bytes(one.to_bytes()).solve(), groups.solve(where="half=1")):
        assert (len(answer.ids), holds(answer.ids, columns, quotas)) == (12, True)
    assert len(one) < 800


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quotas": {"a": 2}}, "Give a Partition, Quotas or"),
        ({"quotas": {"a": ff.Partition(cap=1)}}, "Pass categories as a mapping"),
        ({"quotas": {"a": ff.Partition(cap=1)}, "matroid": ff.Partition(cap=1)}, "Give one of them"),
        ({"quotas": {"a": ff.Partition(cap=1)}, "categories": {"a": [1]}}, r"categories\['a'\]"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.select([[0], [1]], 1, **options)
