"""The jobs with `outliers`, on partitions that lie in this process."""

from collections import Counter

import numpy as np
import pytest

import farflung as ff
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.points import Points, id_column, rows_with
from farflung.core.distances import distance_for
from farflung.core.engine.query import Query
from farflung.core.problem import Problem, as_points
from farflung.spark.job import run
from farflung.spark.rounds import METHODS
from farflung.spark.tree import Node

USUAL = np.random.default_rng(0).normal(size=(3000, 8))
JUNK = np.random.default_rng(1).normal(size=(15, 8)) * 50


class Partitions:
    """Stands in for a `PointFrame`."""

    is_dealt_by_id = False

    def __init__(self, parts):
        self.parts, self.whole, self.current = parts, Points.concat(parts), 0

    def count(self):
        return len(self.whole)

    def read_for(self, problem):
        pass

    def fold(self, leaf, merge):
        values = []
        for place, part in enumerate(self.parts):
            self.current = place
            values.append(leaf([part]))
        return Node(0, merge(values), accepted=len(self.whole))

    def repeated(self, ids):
        counts = Counter(self.whole.keys())
        return [one for one in ids if counts[str(one)] > 1]

    def points_of(self, ids):
        return self.whole.take(rows_with(self.whole, id_column(list(ids))))


@pytest.fixture
def answer(monkeypatch):
    def answer(method, matroid, *parts):
        problem = Problem(10, distance_for("euclidean"), matroid)
        source = Partitions([as_points(problem, vectors, ids, [kind] * len(ids)) for vectors, ids, kind in parts])
        monkeypatch.setattr("farflung.spark.tree.partition", lambda: source.current)
        return run(source, CoresetSettings(problem, outliers=0.02), method, Query(10)).answer(tighten=True)

    return answer


@pytest.mark.parametrize("method", METHODS)
def test_a_partition_of_junk_is_left_out_and_takes_with_it_the_rows_that_it_replaces(answer, method):
    first = answer(method, ff.Uniform(), (USUAL, range(3000), "a"))
    junk_ids = [*first.ids, *range(3000, 3005)]
    found = answer(method, ff.Uniform(), (USUAL, range(3000), "a"), (JUNK, junk_ids, "a"))
    assert set(junk_ids).isdisjoint(found.ids)
    assert set(junk_ids) <= set(found.outliers)


@pytest.mark.parametrize("method", METHODS)
def test_a_minimum_is_met_from_a_category_that_is_all_outliers(answer, method):
    found = answer(method, ff.Quotas({"rare": 2}), (JUNK, range(-15, 0), "rare"), (USUAL, range(3000), "a"))
    assert (found.status, found.categories.count(["rare"])) == ("ok", 2)
    assert set(found.ids).isdisjoint(found.outliers)
