"""The net: quality in any order of the stream, its room, and the balls that bounds rest on."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import farflung as ff
from benchmarks import shapes
from benchmarks.sweep import WAYS
from tests.support import brute

SHAPES = [
    ("raster", 2),
    ("raster", 3),
    ("line", 2),
    ("spiral", 40),
    ("walk", 3),
    ("sorted_table", 10),
    ("clusters", 30),
]


@pytest.mark.parametrize(("seed", "shape", "dim"), [(seed, *shape) for seed, shape in enumerate(SHAPES)])
@pytest.mark.parametrize("k", [5, 60])
@pytest.mark.sweep
def test_one_pass_comes_close_to_the_plain_loop_over_all_the_data_in_any_order(k, seed, shape, dim):
    vectors = getattr(shapes, shape)(40_000 if k == 5 else 20_000, dim, np.random.default_rng(seed))
    solve = WAYS[["stream", "merged", "window"][seed % (3 if k == 5 else 2)]](vectors, k)
    for objective in ("min", "tree", "sum"):
        answer, plain = (
            solve(objective=objective),
            shapes.value(vectors[shapes.greedy(vectors, k, objective)], objective),
        )
        assert answer.value == pytest.approx(shapes.value(vectors[answer.ids], objective))
        assert 0.97 * plain <= answer.value
        assert plain <= answer.upper_bound
    assert answer.kept < len(vectors)


def test_a_stream_sorted_by_category_keeps_each_of_them_everywhere():
    random, quotas = np.random.default_rng(0), ff.Partition(cap=10)
    vectors = np.tile(shapes.raster(5000, 2, random), (4, 1))
    categories = np.arange(len(vectors)) * 4 // len(vectors)
    vectors = vectors + random.normal(0, 0.1, vectors.shape)
    answer = ff.select(vectors, 40, categories=categories, matroid=quotas, objective="min", method="stream")
    assert answer.value >= shapes.value(vectors[shapes.greedy(vectors, 40, "min")], "min")


@pytest.mark.parametrize("scored", [False, True])
def test_at_25_a_summary_keeps_under_5000_at_every_moment(scored):
    vectors, summary, most = shapes.raster(60_000, 2, np.random.default_rng(0)), ff.StreamCoreset(25), 0
    for start in range(0, len(vectors) - 2048, 2048):
        summary.update(vectors[start : start + 2048], scores=np.sin(np.arange(2048)) if scored else None)
        most = max(most, len(summary) + 2047)
    assert 3500 < most < 5000


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.parametrize("kind", brute.KINDS[:5])
@pytest.mark.sweep
def test_every_live_point_is_kept_or_in_a_ball_through_deletes_updates_merges_and_restarts(kind, metric):
    random, settings = np.random.default_rng(len(kind)), {"clusters": 3, "block_size": 24, "contenders": 2}
    vectors = brute.random_vectors(metric, random, 600, clumps=3, spread=0.002 if metric == "jaccard" else 0.1)
    rules, matrix = brute.random_rules(kind, random, 600), brute.distances(metric, vectors)
    summary, live, covered = ff.StreamCoreset(3, metric, rules.matroid, **settings), {}, 0
    for step, rows in enumerate(np.split(np.arange(600), 12)):
        target = ff.StreamCoreset(3, metric, rules.matroid, **settings) if step % 4 == 3 else summary
        ids = rows if target is not summary else random.integers(1000, 1400, len(rows))
        target.update(vectors[rows], ids, [rules.categories[row] for row in rows])
        if target is not summary:
            summary.merge(target)
        live |= dict(zip(ids.tolist(), rows.tolist(), strict=True))
        summary.remove(gone := random.choice(list(live), 8, replace=False).tolist())
        live = {one: row for one, row in live.items() if one not in gone}
        summary = ff.StreamCoreset.from_bytes(summary.to_bytes())
        view = summary._state.view
        kept = view.points.ids.tolist()
        assert np.array_equal(view.points.vectors, vectors[[live[one] for one in kept]])
        dropped = [row for one, row in live.items() if one not in kept and rules.allows([row], 3)]
        for balls in view.nets:
            centers = cdist(balls.centers, vectors).argmin(axis=1)
            assert (matrix[np.ix_(centers, dropped)] <= balls.radii[:, None] * (1 + 1e-9) + 1e-9).any(axis=0).all()
            covered += len(dropped)
    assert covered > 200


def test_a_stream_has_a_net_just_while_it_is_low_dimensional():
    random, summary = np.random.default_rng(0), ff.StreamCoreset(10)
    summary.update(random.normal(size=(5000, 30)))
    assert not summary._state.sketch.net
    summary.update(100 * shapes.spiral(20_000, 30, random))
    assert summary._state.sketch.net
    summary.update(10_000 * random.normal(size=(10_000, 30)))
    assert not summary._state.sketch.net
    assert len(summary._state.sketch.pools[1].points) > 100


@pytest.mark.parametrize("zeros", [0, 100])
def test_a_sparse_stream_has_a_net_too(zeros):
    vectors = shapes.raster(6000, 2, np.random.default_rng(0))
    answer = ff.select(
        brute.as_sparse(vectors, zeros), 30, objective="min", method="stream", block_size=256, clusters=8
    )
    assert answer.value >= 0.97 * shapes.value(vectors[shapes.greedy(vectors, 30, "min")], "min")


def test_the_state_does_not_depend_on_cuts_or_restarts_once_the_net_is_thinned():
    random = np.random.default_rng(0)
    vectors, categories = shapes.walk(9000, 2, random), random.integers(0, 5, 9000)
    whole, pieces = (ff.StreamCoreset(6, matroid=ff.Partition(cap=2), block_size=200, clusters=8) for _ in "ab")
    whole.update(vectors, categories=categories)
    for rows in np.split(np.arange(9000), np.sort(random.integers(0, 9000, 20))):
        pieces.update(vectors[rows], categories=categories[rows])
        pieces = ff.StreamCoreset.from_bytes(pieces.to_bytes())
    assert whole._state.sketch.net.separation
    assert pieces.to_bytes() == whole.to_bytes()
