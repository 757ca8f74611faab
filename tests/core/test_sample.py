"""Summaries that keep a sample, for the objectives whose picks stand for all the points."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import farflung as ff
from farflung.core.storage import encoding
from tests.support import brute

RANDOM = np.random.default_rng(0)
SHARES = np.array([0.6, 0.25, 0.1, 0.05])
CLUMP = np.repeat(np.arange(4), (8000 * SHARES).astype(int))
POINTS, IDS = RANDOM.normal(size=(8000, 3)) + 40 * RANDOM.normal(size=(4, 3))[CLUMP], np.arange(8000)
SMALL = {"k": 4, "objective": "medoids", "clusters": 8, "block_size": 128, "contenders": 2, "sample": 800}


def summary_of(rows, ids=IDS, weights=None, **options):
    summary = ff.StreamCoreset(**SMALL | options)
    summary.update(POINTS[rows], ids[rows], weights=None if weights is None else weights[rows])
    return summary


def sampled(summary):
    return sorted(encoding.from_bytes(encoding.to_bytes(summary._state)).current_sample.points.keys())


def about(counts):
    """Within three standard deviations, for a sample of one point in ten."""
    return [pytest.approx(count, abs=3 * np.sqrt(10 * count)) for count in counts]


def by_clump(answer):
    return np.bincount(CLUMP[list(map(int, answer.ids))], answer.counts, 4)


@pytest.mark.parametrize("order", [IDS, IDS[::-1], RANDOM.permutation(8000)], ids=["sorted", "reversed", "shuffled"])
def test_one_pass_in_any_order_gives_the_clumps_with_their_sizes_and_claims_no_proof(order):
    answer = summary_of(order).solve()
    assert by_clump(answer).tolist() == about(8000 * SHARES)
    assert answer.value == pytest.approx(cdist(POINTS, answer.vectors).min(axis=1).mean(), rel=0.05)
    assert (answer.value_exact, answer.lower_bound, answer.best_on_summary) == (False, None, False)


def test_it_answers_for_every_objective_and_for_the_old_ones_as_without_a_sample():
    summary, plain = summary_of(IDS), summary_of(IDS, objective="min", sample=None)
    assert all(summary.solve(objective=one) == plain.solve(objective=one) for one in brute.OBJECTIVES)
    assert sorted(CLUMP[summary.solve(objective="center").ids]) == [0, 1, 2, 3]
    assert np.bincount(CLUMP[summary.solve(objective="energy").ids])[0] in (2, 3)
    assert len(plain) + 700 < len(summary) <= len(plain) + 800


@pytest.mark.parametrize("objective", brute.REPRESENTING)
def test_a_summary_without_a_sample_refuses_with_the_remedy(objective):
    window, groups = ff.WindowedCoreset(2, window_s=10), ff.GroupedCoreset(2)
    window.update(POINTS[:9], times=0)
    groups.update(POINTS[:9], groups={"kind": "a"})
    for summary, where in ((ff.StreamCoreset(2), {}), (window, {}), (groups, {}), (groups, {"where": "kind=a"})):
        with pytest.raises(ff.InputError, match=f'keeps none. Build one with objective="{objective}"'):
            summary.solve(objective=objective, **where)


def test_while_the_sample_holds_every_point_the_answer_is_that_of_select():
    rows = IDS[::20]
    answer, full = summary_of(rows).solve(), ff.select(POINTS[rows], 4, ids=rows, objective="medoids")
    assert (sorted(answer.ids), answer.value_exact, answer.best_on_summary) == (full.ids, True, True)
    assert answer.lower_bound == pytest.approx(full.value)


@pytest.mark.parametrize("k", [1, 3])
def test_the_usual_sample_has_4000_points_and_40_for_each_pick(k):
    assert len(sampled(summary_of(IDS, k=k, sample=None))) == 4000 + 40 * k


@pytest.mark.parametrize(("count", "is_exact"), [(1000, True), (1500, False)])
def test_a_groups_sample_is_a_quarter_as_large(count, is_exact):
    """A group stays whole until it has more points than its summary could hold, sample and all."""
    groups = ff.GroupedCoreset(**SMALL | {"sample": 4000})
    groups.update(POINTS, IDS, groups={"kind": np.where(count > IDS, "a", "b")})
    assert groups.solve(where="kind=a").value_exact == is_exact


def test_the_sample_depends_on_neither_order_batches_merging_nor_the_spelling_of_ids():
    merged, pieces = summary_of(IDS[:3000]), ff.StreamCoreset(**SMALL)
    merged.merge(summary_of(IDS[3000:]))
    for rows in np.array_split(IDS, 37):
        pieces.update(POINTS[rows], rows)
    assert pieces.to_bytes() == summary_of(IDS).to_bytes()
    assert sampled(merged) == sampled(summary_of(IDS[::-1], IDS.astype(str))) == sampled(pieces)


def test_weights_and_text_ids_give_the_weight_of_each_clump():
    weights, names = RANDOM.pareto(1.5, 8000) * (1 + 9 * (CLUMP == 3)), np.char.add("0", IDS.astype(str))
    summary = ff.StreamCoreset.from_bytes(summary_of(IDS, names, weights).to_bytes())
    assert by_clump(summary.solve()) == pytest.approx(np.bincount(CLUMP, weights), rel=0.2)


def test_points_that_are_sent_again_moved_or_deleted_count_as_they_are_now():
    summary = summary_of(IDS)
    summary.update(POINTS[CLUMP == 2], IDS[CLUMP == 2])
    summary.update(POINTS[CLUMP == 3] - POINTS[-1] + POINTS[0], IDS[CLUMP == 3])
    summary.remove(gone := IDS[CLUMP == 1])
    answer = summary.solve(2)
    assert sorted(answer.counts) == about([800, 5200])
    assert not set(sampled(summary)) & set(map(str, gone))


def test_a_sample_that_deletes_have_emptied_says_so_and_heals():
    summary, live = summary_of(IDS), IDS[::10]
    summary.remove(np.setdiff1d(IDS, live))
    assert (summary.solve().status, summary._state.needs_healing) == ("partial", True)
    summary.heal([(POINTS[live], live)])
    assert (summary.solve().status, by_clump(summary.solve()).tolist()) == ("ok", list(800 * SHARES))


def test_a_sample_asks_for_healing_below_a_half_and_its_answers_are_partial_below_a_fifth():
    summary, states = summary_of(IDS), []
    for left in (400, 399, 160, 159):
        summary.remove(sampled(summary)[left:])
        states.append((summary._state.current_sample.needs_healing, summary.solve().status))
    assert states == [(False, "ok"), (True, "ok"), (True, "ok"), (True, "partial")]


def test_a_replay_refills_a_live_sample_only_if_it_is_whole_and_is_not_asked_for_twice():
    summary, live = summary_of(IDS), IDS[::5]
    summary.remove(np.setdiff1d(IDS, live))
    replayed = summary_of(live)._state
    whole, partial = (summary._state.healed(replayed, lambda one: one, is_whole=one) for one in (True, False))
    assert sorted(whole.current_sample.points.keys()) == sampled(summary_of(live))
    assert partial.sample.cutoff == summary._state.sample.cutoff
    assert not encoding.from_bytes(encoding.to_bytes(partial)).sample.needs_healing


def test_a_rebuild_keeps_the_sample_and_says_if_there_was_none():
    blank = ff.StreamCoreset(**SMALL | {"k": 3})._state
    assert sorted(blank.rebuilt_from(summary_of(IDS)._state).sample.points.keys()) == sampled(summary_of(IDS))
    view = blank.rebuilt_from(summary_of(IDS, objective="min", sample=None)._state).view
    assert (view.is_whole, view.sample_worn_out) == (False, True)


def test_a_window_forgets_what_has_expired():
    window = ff.WindowedCoreset(window_s=3000, **SMALL | {"sample": 200})
    window.update(POINTS, IDS, times=IDS)
    restored = ff.WindowedCoreset.from_bytes(window.to_bytes())
    assert by_clump(restored.solve(3)) == pytest.approx([0, 1800, 800, 400], rel=0.15)


def test_a_filter_stands_for_its_groups_large_or_small():
    groups = ff.GroupedCoreset(**SMALL | {"sample": 2000})
    groups.update(POINTS, IDS, groups={"part": np.where(IDS % 100, IDS % 2, 2)}, weights=np.full(8000, 2))
    groups = ff.GroupedCoreset.from_bytes(groups.to_bytes())
    assert by_clump(groups.solve(where={"part": 1})) == pytest.approx(8000 * SHARES, rel=0.15, abs=150)
    small = groups.solve(where={"part": 2})
    assert (by_clump(small).tolist(), small.value_exact) == (list(160 * SHARES), True)


def test_outliers_in_the_sample_do_not_pull_the_centers():
    summary, junk = ff.StreamCoreset(**SMALL | {"objective": "center", "outliers": 0.02}), IDS % 200 == 199
    order = RANDOM.permutation(8000)
    summary.update(np.where(junk[:, None], 900 * RANDOM.normal(size=(8000, 3)), POINTS)[order], IDS[order])
    assert summary.solve().value < 6
