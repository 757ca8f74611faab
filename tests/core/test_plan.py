"""The plan, which can be made and read without any points; and the seams that keep the core to one engine."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from threadpoolctl import threadpool_info, threadpool_limits

import farflung as ff
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.distances import distance_for
from farflung.core.engine.plan import Reduction, Survey, plan_for
from farflung.core.engine.query import Query
from farflung.core.problem import ANY_K, Problem
from farflung.core.search.task import Effort

FEW, MANY = Survey(5000, 50_000), Survey(10**6, 10**8)


@pytest.mark.parametrize(
    ("method", "query", "survey", "reduction", "effort", "words"),
    [
        ("auto", Query(25), FEW, Reduction.NONE, Effort.THOROUGH, "few enough"),
        ("auto", Query(25), MANY, Reduction.STREAM, Effort.THOROUGH, "further readings"),
        ("auto", Query(25, "sum"), MANY, Reduction.STREAM, Effort.THOROUGH, "too many to hold"),
        ("auto", Query(25, exact=True), FEW, Reduction.NONE, Effort.THOROUGH, "failing a proof"),
        ("auto", Query(500), FEW, Reduction.NONE, Effort.POOL, "k is above 400"),
        ("auto", Query(500), FEW._replace(is_low_dimensional=True), Reduction.NONE, Effort.THOROUGH, "few enough"),
        ("auto", Query(500, "tree"), FEW, Reduction.NONE, Effort.THOROUGH, "few enough"),
        ("auto", Query(2500, "tree"), FEW, Reduction.NONE, Effort.NONE, "k is above 2,000"),
        ("auto", Query(min_distance=1), MANY, Reduction.NONE, Effort.POOL, "thinned"),
        ("full", Query(25), MANY, Reduction.NONE, Effort.THOROUGH, "the method is full"),
        ("greedy", Query(25), MANY, Reduction.NONE, Effort.NONE, "Improve: nothing"),
        ("stream", Query(25), FEW, Reduction.STREAM, Effort.QUICK, "StreamCoreset"),
        ("sequential", Query(25), FEW, Reduction.SEQUENTIAL, Effort.QUICK, "SeqCoreset"),
    ],
)
def test_the_plan_follows_from_the_request_and_the_size(method, query, survey, reduction, effort, words):
    settings = CoresetSettings(Problem(query.k or ANY_K, distance_for("euclidean"), ff.Uniform()))
    plan = plan_for(settings, method, query, survey)
    assert (plan.reduction, plan.effort) == (reduction, effort)
    assert words in plan.explained(has_bound=True)


@pytest.mark.parametrize(
    ("objective", "metric", "method", "has_bound"),
    [
        ("min", "euclidean", "auto", True),
        ("min", "euclidean", "greedy", True),
        ("min", "precomputed", "auto", False),
        ("medoids", "euclidean", "auto", True),
        ("medoids", "euclidean", "greedy", False),
    ],
)
def test_the_plan_speaks_of_a_bound_only_if_the_answer_has_one(objective, metric, method, has_bound):
    vectors = np.random.default_rng(0).normal(size=(200, 8))
    given = squareform(pdist(vectors)) if metric == "precomputed" else vectors
    answer = ff.select(given, 12, metric, objective=objective, method=method)
    assert ("a bound" in answer.plan) == bool(answer.upper_bound or answer.lower_bound) == has_bound


def test_an_answer_tells_the_plan_that_was_carried_out(monkeypatch):
    monkeypatch.setattr("farflung.core.thresholds.MAX_NUMBERS_HELD", 100)
    answer = ff.select(np.random.default_rng(0).normal(size=(9000, 3)), 3, objective="sum", outliers=0.01)
    assert answer.kept < 8000
    assert "two readings leave out the outliers; one pass into a summary" in answer.plan


@pytest.mark.parametrize(
    ("test", "homes"),
    [
        (r"\b(SUM|MIN)\b|objective(\.name)? *(==|!=|in) ", ("objectives",)),
        (
            r"is_sparse\(|distance\.name *(==|!=|in) |isinstance\([\w.]*distance",
            ("data", "distances", "space", "storage"),
        ),
    ],
)
def test_only_its_own_package_asks_which_objective_metric_or_layout_it_has(test, homes):
    core = Path(ff.__file__).parent / "core"
    asking = {one.relative_to(core).parts[0] for one in core.rglob("*.py") if re.search(test, one.read_text())}
    assert asking - {"warm_up.py"} <= set(homes)


def test_overlapping_selections_leave_the_threads_of_blas_as_they_were():
    """The first begins before the second and also ends before it, so each would restore what the other had set."""
    vectors, (first_runs, second_runs, first_ended) = np.eye(3), (threading.Event() for _ in range(3))

    def select(own, awaited):
        ff.select(vectors, 2, method="greedy", progress=lambda *_: (own.set(), awaited.wait(30)))

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = threads()
        first = threading.Thread(target=lambda: (select(first_runs, second_runs), first_ended.set()))
        first.start()
        assert first_runs.wait(30)
        select(second_runs, first_ended)
        first.join()
        assert threads() == before
        assert set(before) == {2}
