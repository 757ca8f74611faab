"""Whatever an answer claims to have proven, brute force agrees, for every kind of request."""

from itertools import combinations

import numpy as np
import pytest

import farflung as ff
from tests.support import brute

COUNT = 9
METHODS = ["auto", "greedy", "stream", "sequential", "full"]


def no_matroid(random):
    """A budget and some pairs that exclude each other: sets that cannot grow differ in size."""
    costs, rivals = random.integers(1, 5, COUNT), random.integers(0, COUNT, (4, 2)).tolist()

    def allows(ids, k=None):
        return costs[list(ids)].sum() <= 8 and not any(a != b and {a, b} <= set(ids) for a, b in rivals)

    return brute.Rules(ff.Oracle(allows), [["a"]] * COUNT, allows)


def random_steering(random, vectors, matrix):
    fields = {
        "include": [int(random.integers(0, 4))],
        "exclude": random.integers(4, COUNT, 2).tolist(),
        "avoid": [vectors[random.integers(COUNT)].tolist()],
        "min_distance": float(np.quantile(matrix, random.uniform(0.2, 0.8))) * 1.0001,
        "relevance": float(random.choice([0.3, 1.0])),
        "ranked": True,
    }
    return {name: value for name, value in fields.items() if random.random() < 0.3}


def allowed_sets(rules, steering, vectors, metric, k):
    """By size."""
    matrix, gap = brute.distances(metric, [*vectors, *steering.get("avoid", [])]), steering.get("min_distance", 0)
    included, excluded = set(steering.get("include", [])), set(steering.get("exclude", []))
    rows = [i for i in range(COUNT) if i in included or (i not in excluded and (matrix[i, COUNT:] >= gap).all())]

    def is_allowed(ids):
        return (
            included <= set(ids) and rules.allows(ids, k) and all(matrix[pair] >= gap for pair in combinations(ids, 2))
        )

    return {size: list(filter(is_allowed, combinations(rows, size))) for size in range(k + 1)}


@pytest.mark.parametrize("kind", [*brute.KINDS, "no matroid"])
@pytest.mark.parametrize("method", METHODS)
def test_no_bound_and_no_claim_of_the_best_is_false(method, kind):
    for seed in range(60):
        random = np.random.default_rng([seed, METHODS.index(method), len(kind)])
        metric, objective = random.choice(brute.METRICS), random.choice([*brute.OBJECTIVES, "min", "min", "sum"])
        vectors = brute.random_vectors(metric, random, COUNT, clumps=random.choice([None, 4]))
        matrix = brute.distances(metric, vectors)
        rules = no_matroid(random) if kind == "no matroid" else brute.random_rules(kind, random, COUNT)
        steering = random_steering(random, vectors, matrix)
        thins = "min_distance" in steering and method in ("auto", "greedy") and random.random() < 0.5
        k = COUNT + len(steering.get("include", [])) if thins else int(random.integers(2, 7))
        sets = allowed_sets(rules, steering, vectors, metric, k)
        if not any(sets.values()):
            continue
        given = {"categories": rules.categories, "scores": random.random(COUNT) if "relevance" in steering else None}
        how = {"objective": str(objective), "method": method, "clusters": 2, "contenders": 0}
        if method != "greedy" and not thins:
            how["exact"] = bool(random.integers(2))
        answer = ff.select(
            vectors, None if thins else k, str(metric), matroid=rules.matroid, **given, **how, **steering
        )

        size, case = len(answer.ids), f"seed {seed}: {metric}, k = {k}, {how}, {steering}"
        assert tuple(sorted(answer.ids)) in sets[size], case
        assert answer.value == pytest.approx(brute.value(objective, matrix, answer.ids), abs=1e-9), case
        best = max(brute.values(objective, matrix, sets[one]).max() for one in range(size, answer.k + 1) if sets[one])
        if answer.upper_bound is not None:
            assert answer.upper_bound >= best - 1e-7, case
        if answer.best_on_summary and method in ("auto", "full"):  # those keep all of so few points
            assert answer.value == pytest.approx(best, abs=1e-7), case
            assert not any(sets[larger] for larger in range(size + 1, answer.k + 1)), case


@pytest.mark.parametrize("request_", [{"k": None, "min_distance": 5}, {"k": 4, "method": "greedy", "objective": "min"}])
def test_a_set_that_the_quotas_cut_short_is_not_called_the_best(request_):
    answer = ff.select([[10], [100], [40], [0]], categories=list("pqrp"), matroid=ff.Partition(cap=1), **request_)
    assert answer.upper_bound >= 40
