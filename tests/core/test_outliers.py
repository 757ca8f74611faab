"""Outliers: the screen against SciPy, and junk of several kinds in several orders."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import farflung as ff
from farflung.core.coreset.outliers import SAMPLE_SIZE

RANDOM = np.random.default_rng(0)
TOPICS = RANDOM.normal(size=(30, 24))
CLEAN = TOPICS[RANDOM.integers(0, 30, 8000)] + 0.3 * RANDOM.normal(size=(8000, 24))
JUNK = {
    "noise": 3 * RANDOM.normal(size=(40, 24)),
    "huge": 1e9 * RANDOM.normal(size=(40, 24)),
    "all alike": np.full((40, 24), 9.0),
}
SMALL = {"block_size": 256, "clusters": 16, "contenders": 4}


def mixed(junk, order):
    """Junk has negative ids."""
    places = {"spread": np.arange(len(junk)) * 199, "first": [0] * len(junk), "burst": [5000] * len(junk)}[order]
    return np.insert(CLEAN, places, junk, 0), np.insert(np.arange(len(CLEAN)), places, -1 - np.arange(len(junk)))


def summary_of(vectors, ids, categories=None, matroid=None):
    summary = ff.StreamCoreset(10, matroid=matroid, outliers=0.02, **SMALL)
    summary.update(vectors, ids, categories)
    return summary


def lift(answer):
    chance = pdist(CLEAN[:400]).mean() * 45
    return (answer.value - chance) / (ff.select(CLEAN, 10, method="greedy").value - chance)


@pytest.mark.parametrize("order", ["spread", "first", "burst"])
@pytest.mark.parametrize("kind", JUNK)
def test_junk_does_not_take_over_a_stream(kind, order):
    summary = summary_of(*mixed(JUNK[kind], order))
    answer = summary.solve()
    assert min(answer.ids) >= 0
    assert answer.upper_bound >= answer.value
    assert lift(answer) > 0.85
    assert summary.wear == 0
    assert min(summary.solve(objective="min").ids) >= 0


@pytest.mark.parametrize("method", ["auto", "full", "greedy", "stream", "sequential"])
def test_every_method_leaves_junk_out_unless_it_is_included(method):
    vectors, ids = mixed(JUNK["noise"], "spread")
    assert min(ff.select(vectors, 10, ids=ids, method="greedy").ids) < 0
    answer = ff.select(vectors, 10, ids=ids, method=method, outliers=0.02, include=[-3])
    assert ([one for one in answer.ids if one < 0], answer.seen) == ([-3], len(ids))
    assert -40 in answer.outliers


def test_the_screen_is_what_its_definition_says():
    outliers = summary_of(CLEAN[:256], None)._state.outliers
    among = cdist(CLEAN[:256], CLEAN[:256]) + np.diag(np.full(256, np.inf))
    core = np.sort(np.argsort(np.sort(among)[:, 3])[:-5])  # 5 are 2% of 256, and m is 4
    threshold = np.sort(among[:, core].min(axis=1))[-6]
    assert (outliers.screen.core.ids.tolist(), outliers.screen.threshold) == (core.tolist(), pytest.approx(threshold))
    assert (outliers.screen.isolated(CLEAN[256:]) == (cdist(CLEAN[256:], CLEAN[core]).min(axis=1) > threshold)).all()


def test_the_state_does_not_depend_on_the_cuts_or_on_being_stored():
    vectors, ids = mixed(JUNK["noise"], "spread")
    pieces = summary_of(vectors[:0], ids[:0])
    for rows in np.array_split(np.arange(len(ids)), 7):
        pieces.update(vectors[rows], ids[rows])
        pieces.solve()
        pieces = ff.StreamCoreset.from_bytes(pieces.to_bytes())
    assert pieces.to_bytes() == summary_of(vectors, ids).to_bytes()
    assert len(pieces._state.outliers.sample) <= 2 * SAMPLE_SIZE + 256


def test_a_merge_exposes_junk_that_filled_one_of_its_parts():
    summary = summary_of(CLEAN, np.arange(8000))
    summary.merge(
        summary_of(np.tile(JUNK["noise"], (8, 1))[:256] + RANDOM.normal(size=(256, 24)) * 3, -1 - np.arange(256))
    )
    summary.update(CLEAN + 0.01, 8000 + np.arange(8000))
    summary.update(CLEAN - 0.01, 16_000 + np.arange(8000))
    assert min(summary.solve().ids) >= 0


def test_a_deleted_point_leaves_the_sample_and_the_list():
    vectors, ids = mixed(JUNK["noise"], "spread")
    summary = summary_of(vectors.astype(np.float32), ids)
    gone = [*summary._state.outliers.screen.core.ids[:5].tolist(), -40]
    traces = [vectors[ids == one].astype(np.float32).tobytes() for one in gone]
    assert all(trace in summary.to_bytes() for trace in traces)
    assert -40 in summary.solve(include=[-40]).ids
    summary.remove(gone)
    assert not any(trace in summary.to_bytes() for trace in traces)
    assert -40 not in summary.outliers


def test_a_new_kind_is_admitted_by_the_time_that_it_is_twice_the_share():
    summary, new = summary_of(CLEAN, np.arange(8000)), 6 + 0.3 * RANDOM.normal(size=(340, 24))
    summary.update(new[:20], 8000 + np.arange(20))
    assert max(summary.solve().ids) < 8000
    summary.update(new[20:], 8020 + np.arange(320))
    assert max(summary.solve().ids) >= 8000


@pytest.mark.parametrize("method", ["stream", "full"])
def test_a_small_remote_category_stays_and_a_minimum_is_met_but_a_category_of_junk_goes(method):
    remote, lone = 6 + 0.3 * RANDOM.normal(size=(8, 24)), -9 * np.ones((1, 24))
    vectors = np.concatenate([CLEAN[:3000], remote, lone, JUNK["noise"], CLEAN[3000:]])
    categories = ["a"] * 3000 + ["remote"] * 8 + ["lone"] + ["junk"] * 40 + ["b"] * 5000
    quotas = ff.Quotas(at_least={"lone": 1}, at_most={"remote": 1})
    answer = ff.select(vectors, 10, categories=categories, matroid=quotas, method=method, outliers=0.02, **SMALL)
    assert {name for (name,) in answer.categories} - {"a", "b"} == {"remote", "lone"}


def test_windows_and_groups_leave_junk_out():
    vectors, ids = mixed(JUNK["noise"], "spread")
    window = ff.WindowedCoreset(10, window_s=8000, outliers=0.02, **SMALL)
    window.update(vectors, ids, times=np.arange(len(ids)))
    groups = ff.GroupedCoreset(10, outliers=0.02, **SMALL)
    groups.update(vectors, ids, groups={"g": np.where(ids % 2, 0, ids % 200)})
    groups.update(6 + 0.3 * RANDOM.normal(size=(10, 24)), 9000 + np.arange(10), groups={"g": "own topic"})
    for answer in (
        window.solve(),
        groups.solve(),
        groups.solve(where={"g": 0}),
        groups.solve(where={"g": range(150, 200)}),
    ):
        assert min(answer.ids) >= 0
    assert groups.solve(where={"g": "own topic"}).status == "ok"


@pytest.mark.parametrize("share", [-0.1, 0.0001, 2, "0.02"])
def test_a_share_out_of_range_is_refused(share):
    with pytest.raises(ff.InputError, match="outliers"):
        ff.StreamCoreset(2, outliers=share)


def test_a_broken_point_that_was_sent_again_mended_stays():
    summary = ff.StreamCoreset(2, outliers=0.02, block_size=16, clusters=100)
    summary.update([[1e6], *np.linspace(0.01, 1, 15)[:, None]], np.arange(16))
    summary.update([[0], *np.linspace(0.005, 0.995, 63)[:, None]], [0, *range(16, 79)])
    assert (sorted(summary.solve().ids), summary.solve().upper_bound >= 1) == ([0, 15], True)


@pytest.mark.parametrize("window", [{}, {"window_s": 80}])
def test_a_small_group_far_from_the_rest_is_served_and_a_lone_outlier_is_named(window):
    summary = ff.GroupedCoreset(3, outliers=0.02, **window)
    usual = np.random.default_rng(0).normal(size=(3000, 2))
    for time in (1, 21, 41):
        vectors = [[100 + time, 0], [200, time], usual[time], *usual]
        groups = ["far", "mixed" if time == 1 else f"alone {time}", "mixed", *["all"] * len(usual)]
        ids = 10**4 * time + np.arange(len(vectors))
        summary.update(vectors, ids, groups={"g": groups}, **({"times": time} if window else {}))
    assert [len(summary.solve(where={"g": name}).ids) for name in ("far", "alone 21")] == [3, 1]
    mixed = summary.solve(3, where={"g": "mixed"})
    assert (mixed.ids, mixed.outliers) == ([10_002, 210_002, 410_002], [10_001])
    summary.remove([410_002])
    assert "left out as outliers" in summary.solve(where={"g": "mixed"}).message
