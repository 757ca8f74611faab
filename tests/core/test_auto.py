"""`auto`, where the input is more than it holds."""

import numpy as np
import pytest

import farflung as ff
from benchmarks import shapes
from farflung.core.engine.query import Query
from farflung.core.engine.request import RequestResolver
from farflung.core.engine.selection import Resources, select
from farflung.core.parallel import Workers
from farflung.core.problem import as_points

SMALL = {"clusters": 4, "block_size": 128, "contenders": 4}


@pytest.fixture(autouse=True)
def _holds_little(monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.MAX_ROWS_HELD", 9000)


def test_it_searches_all_the_points_just_if_they_are_few_enough():
    vectors = np.random.default_rng(0).normal(size=(9001, 3))
    assert ff.select(vectors[:9000], 5).kept == 9000
    assert ff.select(vectors, 5).kept < 5000


@pytest.mark.parametrize(("shape", "dim"), [("square", 2), ("sorted_table", 40)])
def test_a_second_reading_makes_up_for_a_small_summary(shape, dim):
    vectors = getattr(shapes, shape)(20_000, dim, np.random.default_rng(0))
    settings = SMALL | {"objective": "min", "contenders": 4 if dim == 2 else 0}
    answer = ff.select(vectors, 9, **settings)
    assert answer.kept < 5000
    assert answer.value > ff.select(vectors, 9, method="stream", **settings).value
    assert answer.value >= 0.98 * shapes.value(vectors[shapes.greedy(vectors, 9, "min")], "min")


def test_the_answer_does_not_depend_on_how_the_input_is_cut():
    settings = RequestResolver.of(6, "euclidean", None, SMALL).for_stream()
    points = as_points(settings.problem, shapes.walk(20_000, 2, np.random.default_rng(0)), None, None)

    def answer(size):
        batches = [points.between(start, min(start + size, 20_000)) for start in range(0, 20_000, size)]
        return select(settings, "auto", lambda: batches, Query(6, "min"), Resources(float, Workers()))

    assert answer(700) == answer(20_000)


@pytest.mark.parametrize("dim", [2, 40])
def test_a_second_reading_brings_back_no_row_that_was_replaced_or_excluded(dim):
    random = np.random.default_rng(0)
    vectors = random.normal(size=(20_000, dim)) * np.repeat([3, 1], 10_000)[:, None]
    ids, banned = np.tile(np.arange(10_000), 2), list(range(0, 10_000, 2))
    answer = ff.select(vectors, 8, ids=ids, objective="min", exclude=banned, **SMALL)
    assert all(one % 2 for one in answer.ids)
    assert np.array_equal(answer.vectors, vectors[10_000 + np.array(answer.ids)])


def test_exact_falls_back_to_a_proof_for_the_points_of_a_summary():
    vectors = np.random.default_rng(0).normal(size=(7000, 20))
    answer = ff.select(vectors, 2, exact=True, **SMALL)
    assert (answer.best_on_summary, answer.message) == (True, None)
    assert ff.select(vectors, 2, **SMALL).value <= answer.value <= answer.upper_bound


def test_with_a_metric_function_it_keeps_to_a_summary():
    vectors = np.random.default_rng(0).normal(size=(1500, 1))
    answer = ff.select(vectors, 3, lambda a, b: abs(a[0] - b[0]), objective="min", **SMALL)
    assert answer.kept < 200
