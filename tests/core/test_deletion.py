"""Adds, updates, deletes, merges and restarts in any order, against a dictionary of the live points."""

from itertools import combinations

import numpy as np
import pytest

import farflung as ff
from tests.support import brute


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", brute.KINDS[:5])
@pytest.mark.sweep
def test_no_answer_has_a_deleted_or_outdated_point_a_broken_quota_or_a_beaten_bound(kind, metric):
    bounded = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        vectors, rules = brute.random_vectors(metric, random, 60, clumps=4), brute.random_rules(kind, random, 60)
        size = {"epsilon": 0.9} if seed % 4 == 0 else {"clusters": seed % 4}
        settings = size | {"block_size": 1 + seed % 3, "contenders": seed % 2}
        summary, live, matrix = (
            ff.StreamCoreset(3, metric, rules.matroid, **settings),
            {},
            brute.distances(metric, vectors),
        )
        for row in range(60):
            target = ff.StreamCoreset(3, metric, rules.matroid, **settings) if row % 20 == 19 else summary
            point_id = int(random.integers(14)) if target is summary else 100 + row
            target.update(vectors[[row]], [point_id], [rules.categories[row]])
            if target is not summary:
                summary.merge(target)
            live[point_id] = row
            if row % 4:
                continue
            gone = [*summary.solve().ids[: random.integers(4)], int(random.integers(14))]
            summary.remove(map(str, gone))
            stored = summary.to_bytes()
            assert not [one for one in gone if one in live and vectors[live.pop(one)].tobytes() in stored]
            summary = ff.StreamCoreset.from_bytes(stored)
            answer = summary.solve(objective=brute.OBJECTIVES[row // 4 % 6])
            rows = [live[point_id] for point_id in answer.ids]
            assert rules.allows(rows, 3)
            assert np.array_equal(answer.vectors.reshape(-1, 3), vectors[rows])
            if answer.upper_bound is not None:
                sets = [some for some in combinations(live.values(), len(rows)) if rules.allows(some, 3)]
                assert brute.values(answer.objective, matrix, sets).max() <= answer.upper_bound
                bounded += answer.kept < len(live)
    assert bounded > 10


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sweep
def test_the_state_does_not_depend_on_how_deletions_are_grouped(seed):
    random = np.random.default_rng(seed)
    vectors, gone = random.normal(size=(100, 2)), random.permutation(100)[:70]
    together, singly = (ff.StreamCoreset(3, clusters=4, block_size=16, contenders=2) for _ in range(2))
    for summary, groups in [(together, [gone]), (singly, gone[:, None])]:
        summary.update(vectors)
        for group in groups:
            summary.remove(group)
    assert together.to_bytes() == singly.to_bytes()


def test_once_the_last_center_is_deleted_there_is_no_bound():
    summary = ff.StreamCoreset(2, clusters=1, block_size=1, contenders=0)
    summary.update([[0], [100], [-100], [50]])
    summary.remove(summary.delegates[0])
    summary.update([[1], [2]])
    assert (summary.solve().value, summary.solve().upper_bound) == (1, None)


def test_an_answer_that_deletions_made_partial_says_so_and_claims_no_bound():
    summary = ff.StreamCoreset(2, matroid=ff.Partition(cap=1), clusters=1, block_size=1, contenders=0)
    summary.update([[0], [0], [0]], categories=["a", "b", "b"])
    summary.remove([1])
    answer = summary.solve()
    assert (answer.ids, answer.upper_bound) == ([0], None)
    assert "after deletions" in answer.message


def test_one_id_must_come_in_a_collection():
    with pytest.raises(ff.InputError, match=r"such as \['a1'\]"):
        ff.StreamCoreset(2).remove("a1")


def test_no_mean_gives_away_a_deleted_vector_that_came_many_times():
    summary = ff.StreamCoreset(30, block_size=100)
    summary.update(np.tile([[48.125, 2.375]], (500, 1)))
    summary.remove(range(500))
    assert b"48.125" not in summary.to_bytes()


def test_wear_does_not_depend_on_grouping_when_the_last_center_goes():
    vectors = np.random.default_rng(0).normal(size=(64, 2))
    together, singly = (ff.StreamCoreset(2, clusters=1, block_size=16) for _ in range(2))
    for summary, groups in [(together, [range(40)]), (singly, np.arange(40)[:, None])]:
        summary.update(vectors)
        for group in groups:
            summary.remove(group)
    assert together._state.sketch.clustering.uncovered
    assert together.to_bytes() == singly.to_bytes()
