"""What a caller gets who names no option."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import farflung as ff

LINE = [[0], [0], [10], [10], [3], [5], [7]]


def test_the_objective_is_min_unless_the_summary_was_given_another():
    assert sorted(ff.select(LINE, 4).vectors.ravel()) == [0, 3, 7, 10]
    for objective, expected in ((None, [0, 3, 7, 10]), ("sum", [0, 0, 10, 10])):
        summary = ff.StreamCoreset(k=4, objective=objective)
        summary.update(LINE)
        for one in (summary, ff.StreamCoreset.from_bytes(summary.to_bytes())):
            assert sorted(one.solve().vectors.ravel()) == expected
            assert one.solve(objective="min").value == 3


def test_extras_of_format_1_open_whole():
    summary = ff.StreamCoreset.from_bytes((Path(__file__).parents[1] / "stored/extras-1.bin").read_bytes())
    with pytest.warns(ff.InputWarning, match="numbered from 71"):
        summary.update([[9, 9]])
    answer = summary.solve(k=1, avoid=[{"b": 9, "a": 0}], exclude=[71])
    assert (answer.objective, answer.ids, answer.vectors.tolist()) == ("sum", [2], [[5, 0]])


def test_a_batch_without_ids_replaces_no_point():
    summary = ff.StreamCoreset(k=4)
    summary.update([[0], [1]], ids=[2, "3"])
    with pytest.warns(ff.InputWarning, match="no ids"):
        summary.update([[7], [8]])
    assert sorted(summary.solve().vectors.ravel()) == [0, 1, 7, 8]


@pytest.mark.parametrize(
    "call",
    [
        lambda: ff.select(LINE, 2, min_distanse=1),
        lambda: ff.StreamCoreset(k=2).solve(min_distanse=1),
    ],
)
def test_an_unknown_keyword_gets_the_nearest_known_one(call):
    with pytest.raises(ff.InputError, match=r"min_distanse.*min_distance"):
        call()


def test_options_that_can_do_nothing_say_so():
    with pytest.warns(ff.InputWarning, match="relevance"):
        ff.select(LINE, 2, scores=range(7))
    assert "give 0.144" in ff.select(np.eye(3), 2, "cosine", min_distance=0.9).message


@pytest.mark.parametrize("seed", range(20))
def test_the_recipe_for_mmr_equals_the_usual_loop(seed):
    random = np.random.default_rng(seed)
    vectors, query, weight = random.normal(size=(40, 8)), random.normal(size=8), random.uniform(0.05, 0.95)
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    relevant = units @ query / np.linalg.norm(query)
    picks = [int(relevant.argmax())]
    while len(picks) < 8:
        gains = weight * relevant - (1 - weight) * (units @ units[picks].T).max(axis=1)
        gains[picks] = -np.inf
        picks.append(int(gains.argmax()))

    def dissimilarity(a, b):
        return max(0.0, 1 - a @ b / np.sqrt((a @ a) * (b @ b)))

    assert ff.select(vectors, 8, dissimilarity, query=query, relevance=weight, method="greedy").ids == picks


@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize(("dim", "law"), [(2, "uniform"), (2, "normal"), (32, "normal")])
@pytest.mark.slow
def test_a_worn_answer_is_partial_until_the_summary_is_healed(objective, dim, law):
    random, measure = np.random.default_rng(3), {"min": np.min, "sum": np.sum}[objective]
    points, live = getattr(random, law)(size=(4096, dim)), np.ones(4096, bool)
    summary = ff.StreamCoreset(k=5, objective=objective)
    summary.update(points)

    def lift(answer):
        chance = np.mean([measure(pdist(random.choice(points[live], 5, replace=False))) for _ in range(50)])
        return (answer.value - chance) / (ff.select(points[live], 5, objective=objective).value - chance)

    for turn in range(70):
        answer = summary.solve()
        assert answer.status == "ok" or turn > 1
        assert turn % 4 or answer.status == "partial" or lift(answer) > 0.85
        summary.remove(answer.ids)
        live[answer.ids] = False
    assert "worn" in summary.solve().message

    summary.heal([(points[rows], rows) for rows in np.array_split(np.flatnonzero(live), 3)])
    answer = summary.solve()
    assert (answer.status, answer.seen, summary.wear) == ("ok", 4096, 0)
    assert live[answer.ids].all()
    assert lift(answer) > 0.9


def test_wear_is_reported_in_time_on_sorted_places():
    random = np.random.default_rng(107)
    points, live = random.uniform(size=(30_000, 2)).astype(np.float32), np.ones(30_000, bool)
    points = points[points[:, 0].argsort()]
    summary = ff.StreamCoreset(k=5)
    summary.update(points)
    while (answer := summary.solve()).status == "ok":
        last_ok, rows = answer, points[live]
        summary.remove(answer.ids)
        live[answer.ids] = False
    chance = np.mean([pdist(random.choice(rows, 5, replace=False)).min() for _ in range(50)])
    assert (last_ok.value - chance) / (ff.select(rows, 5).value - chance) > 0.85


def test_deleting_a_third_at_random_leaves_the_answer_ok():
    random, summary = np.random.default_rng(0), ff.StreamCoreset(k=10)
    summary.update(random.normal(size=(20_000, 32)))
    summary.remove(random.choice(20_000, 6000, replace=False))
    assert summary.solve().status == "ok"
