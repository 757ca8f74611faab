"""The architecture page's promise: a metric or an objective from outside gets every method, large k and the streams."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import farflung as ff
from farflung.core.distances import DISTANCES
from farflung.core.engine.plan import METHODS
from farflung.core.objectives import OBJECTIVES
from farflung.core.objectives.dispersion import Dispersion
from tests.support import brute
from tests.support.toys.chebyshev import Chebyshev
from tests.support.toys.neighbours import NearestNeighbours
from tests.support.toys.squared_error import SquaredError

RANDOM = np.random.default_rng(0)
CLUMPS = (RANDOM.normal(size=(1200, 3)) + 30 * RANDOM.normal(size=(4, 3))[np.arange(1200) % 4]).round(3)
SMALL = {"clusters": 8, "block_size": 128, "contenders": 2}


@pytest.fixture(autouse=True)
def _toys(monkeypatch):
    monkeypatch.setitem(DISTANCES, "chebyshev", Chebyshev())
    for objective in (SquaredError(), Dispersion(NearestNeighbours())):
        monkeypatch.setitem(OBJECTIVES, objective.name, objective)


def squared_error(vectors, picks):
    return cdist(vectors, picks, "sqeuclidean").min(axis=1).mean()


def to_neighbours(picks):
    return np.sort(cdist(picks, picks), axis=1)[:, 1].sum()


def streams(k, metric, **options):
    """An answer of each kind of stream, after a round trip through bytes."""
    ids, settings = np.arange(len(CLUMPS)), SMALL | options
    plain, other = (ff.StreamCoreset(k, metric, **settings) for _ in range(2))
    plain.update(CLUMPS[:700], ids=ids[:700])
    other.update(CLUMPS[700:], ids=ids[700:])
    plain.merge(other)
    window, groups = ff.WindowedCoreset(k, metric, window_s=1e6, **settings), ff.GroupedCoreset(k, metric, **settings)
    window.update(CLUMPS, times=ids)
    groups.update(CLUMPS, groups={"parity": ids % 2})
    return [type(one).from_bytes(one.to_bytes()).solve() for one in (plain, window, groups)]


class TestAMetric:
    @pytest.mark.parametrize("objective", brute.OBJECTIVES)
    def test_reaches_the_optimum_of_every_objective(self, objective):
        matrix, sets = (
            cdist(CLUMPS[:12], CLUMPS[:12], "chebyshev"),
            brute.random_rules("uniform", RANDOM, 12).largest_sets(12, 4),
        )
        answer = ff.select(CLUMPS[:12], 4, "chebyshev", objective=objective)
        assert answer.value == pytest.approx(brute.values(objective, matrix, sets).max())

    @pytest.mark.parametrize(("method", "k"), [*((one, 4) for one in METHODS), ("auto", 450), ("greedy", 1100)])
    def test_has_every_method_and_large_k(self, method, k):
        answer = ff.select(CLUMPS, k, "chebyshev", method=method)
        assert len({one % 4 for one in answer.ids}) == 4
        assert (len(answer.ids), answer.value) == (k, pytest.approx(pdist(CLUMPS[answer.ids], "chebyshev").min()))
        assert answer.upper_bound is None  # it is not of negative type

    def test_has_the_streams(self):
        for answer in streams(4, "chebyshev"):
            assert {one % 4 for one in answer.ids} == {0, 1, 2, 3}
            assert answer.value == pytest.approx(pdist(answer.vectors, "chebyshev").min())


class TestADiversity:
    @pytest.mark.parametrize(("method", "k"), [*((one, 6) for one in METHODS), ("greedy", 1100)])
    def test_has_every_method_large_k_and_bounds(self, method, k):
        answer = ff.select(CLUMPS, k, objective="neighbours", method=method)
        assert (len(answer.ids), answer.value) == (k, pytest.approx(to_neighbours(answer.vectors)))
        assert answer.upper_bound >= answer.value > to_neighbours(CLUMPS[:k])

    def test_has_the_streams(self):
        for answer in streams(6, "euclidean", objective="neighbours"):
            assert answer.value == pytest.approx(to_neighbours(answer.vectors))
            assert answer.value > to_neighbours(CLUMPS[:6])


class TestAMinimizedObjectiveOfAllPoints:
    @pytest.mark.parametrize("method", METHODS)
    def test_has_every_method(self, method):
        answer = ff.select(CLUMPS, 4, objective="squared_error", method=method)
        assert {one % 4 for one in answer.ids} == {0, 1, 2, 3}
        assert answer.value == pytest.approx(squared_error(CLUMPS, answer.vectors)) or not answer.value_exact
        assert (answer.lower_bound, answer.upper_bound) == (0, None)

    def test_swaps_reach_the_best_point_of_each_clump(self):
        answer = ff.select(CLUMPS, 4, objective="squared_error")
        clumps = [CLUMPS[one::4] for one in range(4)]
        assert answer.value == pytest.approx(
            sum(cdist(one, one, "sqeuclidean").mean(axis=1).min() for one in clumps) / 4
        )
        assert answer.value < ff.select(CLUMPS, 4, objective="squared_error", method="greedy").value

    def test_has_large_k(self):
        answer = ff.select(CLUMPS[:300], 60, objective="squared_error")
        assert answer.value == pytest.approx(squared_error(CLUMPS[:300], answer.vectors))
        assert answer.value < squared_error(CLUMPS[:300], CLUMPS[:60])

    def test_keeps_quotas_and_conditions(self):
        options = {"categories": np.arange(300) % 4 // 2, "matroid": ff.Partition(caps={0: 1, 1: 5})}
        free = ff.select(CLUMPS[:300], 5, objective="squared_error", **options).ids
        named = {"include": [299], "exclude": [one for one in free if one != 299], "min_distance": 3}
        answer = ff.select(CLUMPS[:300], 5, objective="squared_error", **options, **named)
        assert (len(answer.ids), sum(one % 4 < 2 for one in answer.ids)) == (5, 1)
        assert (299 in answer.ids, set(answer.ids) & set(named["exclude"])) == (True, set())
        assert pdist(answer.vectors).min() >= 3
        with pytest.raises(ff.InputError, match="neither avoid nor relevance"):
            ff.select(CLUMPS, 5, objective="squared_error", avoid=[[0, 0, 0]])

    def test_weighs_the_points_that_a_stream_has_dropped(self):
        answers = streams(4, "euclidean", objective="squared_error", sample=200)
        assert all({one % 4 for one in answer.ids} == {0, 1, 2, 3} for answer in answers)
        assert not answers[0].value_exact
        crowd = ff.StreamCoreset(1, objective="squared_error", sample=200, **SMALL)
        crowd.update(np.vstack([CLUMPS, np.repeat(CLUMPS[:1], 20_000, axis=0)]))
        assert cdist(crowd.solve(objective="squared_error").vectors, CLUMPS[:1]) < 5
