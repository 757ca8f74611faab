"""What the tasks compute, and the tree that joins them, without Spark."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import farflung as ff
from benchmarks import shapes
from benchmarks.data import load, references
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.distances import distance_for
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.problem import Problem, as_points
from farflung.spark.rounds import Summarizing, decode
from farflung.spark.tree import FAN_IN, Node, _root


def root(settings, parts, method="stream"):
    rounds = Summarizing(settings, method, Query())
    values = [rounds.leaf([part]) for part in parts]
    while len(values) > 1:
        values = [rounds.merge(values[start : start + FAN_IN]) for start in range(0, len(values), FAN_IN)]
    return decode(settings, values[0])


def cut(points, count):
    edges = np.linspace(0, len(points), count + 1).astype(int)
    return [points.between(start, stop) for start, stop in pairwise(edges)]


@pytest.mark.parametrize(("name", "partitions"), [("glosses", 256), ("emotions", 4), ("cities", 16)])
def test_the_lift_holds_when_partitions_are_runs_of_a_file_sorted_by_category(data, name, partitions):
    task = load(name)
    (reference,) = (one for one in references() if (one.data, one.objective) == (name, "sum"))
    problem = Problem(reference.k, distance_for(task.metric), task.matroid)
    summary = root(CoresetSettings(problem), cut(as_points(problem, task.vectors, None, task.categories), partitions))
    assert summary.seen == len(task.vectors)
    assert reference.lift(solve(problem, summary.view, Query(objective="sum"), lambda: 0).value) >= 0.98


@pytest.mark.parametrize("method", ["stream", "sequential"])
def test_the_root_stays_small_and_its_radii_cover_every_point(method):
    settings = CoresetSettings(
        Problem(3, distance_for("euclidean"), ff.Uniform()), clusters=6, block_size=16, contenders=2
    )
    vectors = np.random.default_rng(0).normal(size=(3000, 2))
    summary = root(settings, cut(as_points(settings.problem, vectors, None, None), 70), method)
    clustering = summary.sketch.clustering
    gaps = np.linalg.norm(vectors[:, None] - clustering.centers.vectors, axis=2)
    assert len(summary.view.points) <= settings.max_held < 100
    assert set(np.flatnonzero((gaps > clustering.radii + 1e-9).all(axis=1))) <= set(summary.view.points.ids)


def test_the_last_task_merges_any_number_of_nodes_eight_at_a_time_and_in_order():
    def merge(values):
        return b"(%b)" % b" ".join(values)

    nodes = [Node(place, b"%d" % place, accepted=1) for place in [*range(10), 70]]
    (batch,) = _root(merge, (batch for node in nodes for batch in node.as_table().to_batches()))
    assert Node(**batch.to_pylist()[0]) == Node(0, b"(((0 1 2 3 4 5 6 7) (8 9)) 70)", accepted=11)


def test_of_two_partitions_that_keep_one_id_the_later_wins():
    settings = CoresetSettings(Problem(2, distance_for("euclidean"), ff.Uniform()), block_size=2)
    earlier = as_points(settings.problem, [[0], [100], [1]], ["a", "b", "c"], None)
    kept = root(settings, [earlier, replace(earlier.between(1, 2), vectors=np.array([[5.0]]))]).view.points
    assert dict(zip(kept.ids, kept.vectors[:, 0], strict=True)) == {"a": 0, "b": 5, "c": 1}


@pytest.mark.parametrize("method", ["stream", "sequential"])
def test_partitions_that_are_strips_of_a_raster_spread_as_well_as_the_plain_loop(method):
    vectors, problem = (
        shapes.raster(50_000, 2, np.random.default_rng(0)),
        Problem(40, distance_for("euclidean"), ff.Uniform()),
    )
    summary = root(CoresetSettings(problem), cut(as_points(problem, vectors, None, None), 10), method)
    for objective in ("min", "tree"):
        plain = shapes.value(vectors[shapes.greedy(vectors, 40, objective)], objective)
        assert solve(problem, summary.view, Query(objective=objective), lambda: 0).value >= 0.97 * plain
