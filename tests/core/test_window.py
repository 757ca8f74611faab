"""Adds, updates, deletes, clock steps, merges and restarts in any order, against a dictionary of the live points."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import farflung as ff
from farflung.core.coreset.blocks import Delete
from farflung.core.problem import as_points
from farflung.core.storage.encoding import to_bytes
from tests.support import brute

WINDOW = 16


@pytest.mark.parametrize("kind", brute.KINDS[:5])
@pytest.mark.sweep
def test_no_answer_has_an_expired_deleted_excluded_or_outdated_point_a_broken_quota_or_a_beaten_bound(kind):
    bounded = expired = 0
    for seed in range(8):
        random, metric = np.random.default_rng(seed), ["euclidean", "cosine"][seed % 2]
        vectors, rules = brute.random_vectors(metric, random, 90, clumps=3), brute.random_rules(kind, random, 90)
        settings = {"window_s": WINDOW, "clusters": 1, "block_size": 1 + seed % 3, "contenders": seed % 4 // 3}
        window, matrix = ff.WindowedCoreset(2, metric, rules.matroid, **settings), brute.distances(metric, vectors)
        live, now = {}, 0.0
        for row in range(90):
            now += random.choice([0, 0.3, 12], p=[0.6, 0.37, 0.03])
            time = now - random.choice([0, 5, 20], p=[0.8, 0.15, 0.05])
            target = ff.WindowedCoreset(2, metric, rules.matroid, **settings) if row % 20 == 19 else window
            point_id = int(random.integers(40)) if target is window else 100 + row
            target.update(vectors[[row]], [point_id], [rules.categories[row]], times=time, now=now)
            if target is not window:
                window.merge(target)
            live[point_id] = row, time
            if row % 5:
                continue
            gone = [*window.solve().ids[: random.integers(2)], int(random.integers(40))]
            window.remove(gone)
            stored = window.to_bytes()
            assert not [one for one in gone if one in live and vectors[live.pop(one)[0]].tobytes() in stored]
            window = ff.WindowedCoreset.from_bytes(stored)
            later, span, excluded = now + random.choice([0, 3]), random.uniform(1, WINDOW), window.solve().ids[:1]
            answer = window.solve(objective=brute.OBJECTIVES[row // 5 % 6], now=later, window_s=span, exclude=excluded)
            current = {one: row for one, (row, time) in live.items() if time >= later - span}
            rows = [current[point_id] for point_id in answer.ids]
            assert rules.allows(rows, 2)
            assert not set(excluded) & set(answer.ids)
            assert np.array_equal(answer.vectors.reshape(-1, 3), vectors[rows])
            expired += len(current) < len(live)
            if answer.upper_bound is not None:
                sets = [some for some in combinations(current.values(), len(rows)) if rules.allows(some, 2)]
                assert brute.values(answer.objective, matrix, sets).max() <= answer.upper_bound
                bounded += answer.kept < len(current)
    assert min(bounded, expired) > 10


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.sweep
def test_the_state_does_not_depend_on_how_changes_are_grouped(seed, windowed):
    random, settings = np.random.default_rng(seed), {"clusters": 2, "block_size": 3 + 2 * seed, "contenders": 1}
    blank = (ff.WindowedCoreset(2, window_s=WINDOW, **settings) if windowed else ff.StreamCoreset(2, **settings))._state
    changes = []
    for count in random.integers(1, 9, 80):
        ids, times = random.integers(0, 120, count), random.uniform(0, 6, count)
        points = as_points(blank.settings.problem, random.normal(size=(count, 2)), ids, None, scores=times, times=times)
        changes.append(Delete(ids[:2]) if random.random() < 0.4 else points)
    singly = blank
    for change in changes:
        for row in range(len(change)):
            singly = singly.changed(
                [Delete(change.ids[[row]]) if isinstance(change, Delete) else change.between(row, row + 1)]
            )
    assert to_bytes(blank.changed(changes)) == to_bytes(singly)
    assert any(part.sketch.lost for part in (singly.panes.values() if windowed else [singly]))


def test_memory_stays_bounded_and_a_quiet_stream_empties():
    window, random = (
        ff.WindowedCoreset(2, window_s=10, clusters=2, block_size=8, contenders=0),
        np.random.default_rng(0),
    )
    sizes = []
    for second in range(100):
        window.update(random.normal(size=(40, 2)), times=second)
        sizes.append(len(window.to_bytes()))
    assert max(sizes[50:]) < 1.1 * max(sizes[:20])
    assert (window.seen, len(window.solve(now=109).ids), window.solve(now=109.01).ids) == (4000, 2, [])
    window.advance(200)
    assert len(window.to_bytes()) < sizes[0]


def test_times_may_be_dates():
    window = ff.WindowedCoreset(2, window_s=3600)
    window.update(
        [[0], [1], [2]], times=np.array(["2026-01-01T10:00", "2026-01-01T11:30", "2026-01-01T12:00"], "M8[s]")
    )
    assert window.solve().ids == [1, 2]


@pytest.mark.parametrize(("times", "row"), [([5, 500], 1), ([None, 5], 0), ([5, np.inf], 1)])
def test_a_time_that_is_missing_or_far_ahead_is_refused_and_changes_nothing(times, row):
    window = ff.WindowedCoreset(2, window_s=60)
    window.update([[7]], times=0)
    before = window.to_bytes()
    with pytest.raises(ff.InputError, match=f"row {row}: the time"):
        window.update([[0], [1]], times=times, now=100)
    assert window.to_bytes() == before


def test_a_longer_window_than_is_kept_is_refused():
    with pytest.raises(ff.InputError, match="the window is 60 seconds"):
        ff.WindowedCoreset(2, window_s=60).solve(window_s=61)


@pytest.mark.parametrize("now", [2, np.int64(2), np.datetime64(2, "s")])
def test_any_kind_of_now_is_stored_alike_and_a_quiet_window_says_why_it_is_empty(now):
    window = ff.WindowedCoreset(2, window_s=60)
    window.update([[0], [1]], times=[1, 2], now=now)
    assert b'"now": 2.0' in window.to_bytes()
    assert window.solve(now=100).message.endswith("there are no more points.")


def test_a_stored_window_of_version_1_opens_whole():
    stored = (Path(__file__).parent.parent / "stored" / "window-1.bin").read_bytes()
    window = ff.WindowedCoreset.from_bytes(stored)
    assert (window.seen, len(window), window.solve().ids) == (5, 5, ["a", "c"])
    assert window.solve(now=100, relevance=1).scores == [4, 5]
