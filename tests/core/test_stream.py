"""The streaming construction: the paper's invariants, the point-by-point rules, and independence of the cut."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import farflung as ff
from tests.support import brute
from tests.support.point_by_point import PointByPoint

MODES = [{"clusters": 5}, {"clusters": 4, "growth": 2}, {"epsilon": 0.9}]


def clumped(metric, kind, seed, count=90):
    random = np.random.default_rng(seed)
    vectors = brute.random_vectors(metric, random, count, clumps=9, spread=0.004)
    return vectors, brute.random_rules(kind, random, count)


@pytest.mark.parametrize("delegate_rule", ["independent", "paper"])
@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("kind", brute.KINDS)
@pytest.mark.sweep
def test_blocks_give_what_points_one_by_one_give(kind, mode, delegate_rule):
    dropped = 0
    for seed, metric in enumerate(["euclidean", "cosine", "haversine", "manhattan"]):
        vectors, rules = clumped(metric, kind, seed)
        plain = PointByPoint(brute.distances(metric, vectors), rules, 3, delegate_rule=delegate_rule, **mode)
        for point in range(len(vectors)):
            plain.add(point)
        for block_size in (1, 9, 90):
            summary = ff.StreamCoreset(
                3, metric, rules.matroid, block_size=block_size, delegate_rule=delegate_rule, contenders=0, **mode
            )
            summary.update(vectors, categories=rules.categories)
            assert np.array_equal(summary.centers, vectors[list(plain.delegates)])
            assert summary.delegates == list(plain.delegates.values())
            assert summary.radius == pytest.approx(plain.separation)
            true_radii = [plain.d[center, members].max() for center, members in plain.members.items()]
            assert (summary._state.sketch.clustering.radii >= np.array(true_radii) * (1 - 1e-9) - 1e-9).all()
        dropped += sum(map(len, plain.members.values())) - sum(map(len, plain.delegates.values()))
    assert dropped > 40


@given(seed=st.integers(0, 10**6), metric=st.sampled_from(brute.METRICS[:4]), block_size=st.integers(1, 12))
@settings(max_examples=40)
def test_epsilon_mode_keeps_the_papers_three_invariants(seed, metric, block_size):
    k, epsilon = 2, 0.8
    vectors = brute.random_vectors(metric, np.random.default_rng(seed), 96, clumps=6, spread=0.004)
    vectors = vectors[np.argsort(brute.distances(metric, vectors)[0])]  # outwards, so that R grows many times
    matrix = brute.distances(metric, vectors)
    summary = ff.StreamCoreset(k, metric, epsilon=epsilon, block_size=block_size, contenders=0)
    for seen in range(block_size, len(vectors) + 1, block_size):
        summary.update(vectors[seen - block_size : seen])
        if seen < 2:
            continue
        estimate, diameter = summary.radius * 32 * k / epsilon, matrix[:seen, :seen].max()
        centers = [delegates[0] for delegates in summary.delegates]
        assert diameter / 4 <= estimate <= diameter * (1 + 1e-9)
        assert (matrix[np.ix_(centers, centers)] + np.eye(len(centers)) * 1e9 > summary.radius).all()
        assert matrix[centers, :seen].min(axis=0).max() <= 2 * summary.radius
        assert summary._state.sketch.clustering.radii.max() <= 2 * summary.radius
    assert len(summary) < summary.seen / 2


@given(
    kind=st.sampled_from(brute.KINDS),
    metric=st.sampled_from(brute.METRICS),
    mode=st.sampled_from(MODES),
    cuts=st.lists(st.integers(0, 150), max_size=12),
    repeats=st.booleans(),
)
@settings(max_examples=60)
@pytest.mark.sweep
def test_state_depends_on_neither_cuts_nor_queries_nor_restarts(kind, metric, mode, cuts, repeats):
    vectors, rules = clumped(metric, kind, len(cuts), count=150)
    ids = np.arange(150) % (110 if repeats else 150)

    def new():
        return ff.StreamCoreset(3, metric, rules.matroid, block_size=16, contenders=2, **mode)

    whole, pieces = new(), new()
    whole.update(vectors, ids, rules.categories)
    for start, stop in pairwise([0, *sorted(cuts), 150]):
        pieces.update(vectors[start:stop], ids[start:stop].tolist(), rules.categories[start:stop])
        if stop % 3 == 0:
            pieces.solve()
        if stop % 2 == 0:
            pieces = ff.StreamCoreset.from_bytes(pieces.to_bytes(), matroid=rules.matroid)
    assert pieces.to_bytes() == whole.to_bytes()
    assert pieces.solve() == whole.solve()
    assert len(whole) < 150


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
def test_a_contender_gets_the_same_score_alone_as_beside_others(metric):
    """NumPy adds up eight or more numbers in another order if they are a matrix's only column."""
    vectors = np.random.default_rng(0).normal(size=(1600, 20))
    whole, singly = (ff.StreamCoreset(12, metric, clusters=5, block_size=16, contenders=4) for _ in "ab")
    for part in np.split(vectors, 10):
        whole.update(part)
        for block in np.split(part, 10):
            singly.update(block)
        assert whole.to_bytes() == singly.to_bytes()


@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.sweep
def test_many_blocks_at_once_give_what_an_exact_look_at_each_block_gives(metric, scored, monkeypatch):
    random = np.random.default_rng(0)
    vectors, rules = brute.random_vectors(metric, random, 4000), brute.random_rules("transversal", random, 4000)
    columns = [
        vectors,
        np.arange(4000),
        [[name for name in names if name != "e"] or ["a"] for names in rules.categories],
    ]
    columns += [random.integers(0, 50, 4000)] * scored
    whole, singly = (
        ff.StreamCoreset(3, metric, ff.Transversal(), clusters=5, block_size=20, contenders=4) for _ in "ab"
    )
    whole.update(*columns)
    monkeypatch.setattr("farflung.core.coreset.prefilter._UpperBounds._fill_tile", lambda *_: None)
    for start in range(0, 4000, 20):
        singly.update(*(column[start : start + 20] for column in columns))
    assert whole.to_bytes() == singly.to_bytes()


def test_state_does_not_depend_on_the_type_or_layout_of_equal_numbers():
    numbers = np.random.default_rng(0).integers(1, 100, (300, 6))
    states = set()
    for vectors in (numbers, numbers.astype(np.float32), np.asfortranarray(numbers, np.float16), numbers.tolist()):
        summary = ff.StreamCoreset(4, "cosine", clusters=5, block_size=32)
        summary.update(vectors)
        states.add(summary.to_bytes())
    assert len(states) == 1


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_a_stream_that_starts_with_equal_points_still_finds_its_scale(mode):
    summary = ff.StreamCoreset(2, block_size=4, contenders=0, **mode)
    summary.update(np.zeros((20, 1)))
    assert (summary.radius, len(summary)) == (0, 2)
    summary.update(np.arange(1.0, 41)[:, None])
    assert summary.radius > 0
    assert len(summary.centers) <= mode.get("clusters", 41)


def test_a_radius_that_starts_subnormal_still_grows():
    summary = ff.StreamCoreset(2, "manhattan", clusters=2, block_size=4, contenders=0)
    summary.update([[0], [5e-324], [1], [3]])
    assert summary.radius >= 1


def test_small_steps_keep_the_centers_that_doubling_loses_in_high_dimension():
    vectors = np.random.default_rng(0).normal(size=(2048, 200))
    vectors[1:32] *= 0.9
    counts = []
    for growth in ({}, {"growth": 2}):
        summary = ff.StreamCoreset(2, clusters=32, contenders=0, **growth)
        summary.update(vectors * np.linspace(1, 2.2, 2048)[:, None])
        counts.append(len(summary.centers))
    assert counts[0] >= 16 > counts[1]


def test_equal_vectors_of_different_categories_are_both_delegates():
    summary = ff.StreamCoreset(2, matroid=ff.Partition(cap=1), block_size=1, contenders=0)
    summary.update([[1], [1], [1]], categories=["a", "a", "b"])
    assert summary.delegates == [[0, 2]]


def test_epsilon_mode_stops_at_its_cap_and_points_to_clusters():
    summary = ff.StreamCoreset(5, epsilon=0.1, contenders=0)
    with pytest.raises(ff.InputError, match=r"more than 20,000.*Set clusters"):
        summary.update(np.random.default_rng(0).random((23_000, 3)))
    assert summary.seen == 0


def test_a_summary_never_outgrows_its_plan_even_with_ever_new_categories():
    random = np.random.default_rng(0)
    summary = ff.StreamCoreset(4, matroid=ff.Partition(cap=1), clusters=6, block_size=50, contenders=3)
    for step in range(60):
        summary.update(random.normal(size=(70, 5)) * (1 + step), categories=step * 70 + np.arange(70))
        assert len(summary) <= summary._state.settings.max_held
    assert len(summary._state.sketch.clustering.delegates.categories.names) <= 128


@pytest.mark.parametrize("block_size", [1, 3, 100])
def test_a_known_id_replaces_the_earlier_point(block_size):
    summary = ff.StreamCoreset(3, block_size=block_size)
    summary.update([[0], [100], [1], [2], [3], [4]], ids=[1, 7, 2, 3, 4, 5])
    summary.update([[9]], ids=["7"])
    answer = summary.solve(k=2)
    assert (sorted(map(str, answer.ids)), answer.value) == (["1", "7"], 9)
    assert len(set(map(str, summary.solve().ids))) == 3


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
@pytest.mark.parametrize("method", ["auto", "stream", "sequential"])
def test_a_one_hot_encoding_gets_a_sparse_answer_with_the_value_of_its_rows(method, metric):
    random = np.random.default_rng(0)
    vectors = np.hstack([*(np.eye(size)[random.integers(0, size, 900)] for size in (3, 8)), random.random((900, 1))])
    settings = {"block_size": 64, "clusters": 4, "contenders": 2}
    answer = ff.select(
        sparse.csr_array(vectors), 5, metric, objective="sum", method=method, avoid=vectors[:2], **settings
    )
    assert np.array_equal(answer.vectors.toarray(), vectors[answer.ids])
    assert answer.value == pytest.approx(brute.value("sum", brute.distances(metric, vectors), answer.ids))


def test_sparse_vectors_stay_sparse_and_answer_as_dense_ones_do():
    vectors = sparse.random_array((300, 400), density=0.03, format="csr", rng=0) + sparse.eye_array(300, 400)
    answers = []
    for given_as in (vectors, vectors.toarray()):
        summary = ff.StreamCoreset(3, "cosine", clusters=4, block_size=32, contenders=0)
        summary.update(given_as)
        summary = ff.StreamCoreset.from_bytes(summary.to_bytes())
        answers.append(summary.solve())
        assert sparse.issparse(summary.centers) == sparse.issparse(given_as)
    assert answers[0].value == pytest.approx(answers[1].value)
