"""What the tasks of MRCoreset compute, as functions from points or bytes to bytes. Nothing here knows Spark."""

import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain

import numpy as np

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.batches import in_large_batches
from farflung.core.data.points import Points
from farflung.core.engine.plan import Plan, Reduction
from farflung.core.engine.query import Query
from farflung.core.engine.reduce import set_aside, summary_of
from farflung.core.engine.solve import seeded, task_for
from farflung.core.problem import Problem
from farflung.core.search.view import CoresetView, PointFilter
from farflung.core.storage import encoding
from farflung.core.storage.transit import points_from_bytes, points_to_bytes
from farflung.files.spool import hold

METHODS = ("stream", "sequential", "greedy")
_LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Summarizing:
    """The first round makes a summary of each partition; the second merges them and reduces the result."""

    settings: CoresetSettings
    reduction: Reduction
    query: Query

    def leaf(self, batches: Iterable[Points]) -> bytes:
        rest = (set_aside(self.query, points)[0] for points in in_large_batches(batches))
        return encoding.to_bytes(summary_of(self.settings, self.reduction, rest))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return encoding.to_bytes(reduce(_merged, (decode(self.settings, value) for value in values)))


@dataclass(frozen=True)
class Filtering:
    """A pass in which each task keeps a few of its points."""

    problem: Problem
    keep: PointFilter

    def leaf(self, batches: Iterable[Points]) -> bytes:
        return points_to_bytes(self.problem, self.keep(batches))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return self.leaf(map(self.points, values))

    def points(self, value: bytes) -> Points:
        return points_from_bytes(self.problem, value)


@dataclass(frozen=True)
class GreedyPicks:
    """A filter that keeps the greedy set. Those of the parts are a composable coreset (Indyk et al., 2014)."""

    problem: Problem
    plan: Plan
    query: Query
    included: Points
    """The rows that the query includes by id, wherever they lie."""

    def __call__(self, batches: Iterable[Points]) -> Points:
        points = hold(map(self.problem.compact, filter(len, chain(batches, [self.included]))))
        view = CoresetView(points, len(points), is_raw=True)
        search = seeded(task_for(self.problem, view, self.query, time.monotonic, self.plan), self.query)
        return points.take(np.sort(search.members[search.members < len(points)]))  # later rows came with the query


def decode(settings: CoresetSettings, value: bytes) -> Summary:
    """Bytes hold no functions, so any metric function or oracle comes from `settings`."""
    return encoding.from_bytes(value, getattr(settings.problem.distance, "measure", None), settings.problem.matroid)


def joined(*parts: bytes) -> bytes:
    return b"".join(_LENGTH.pack(len(part)) + part for part in parts)


def parts_of(value: bytes) -> Iterator[bytes]:
    end = 0
    while end < len(value):
        start = end + _LENGTH.size
        end = start + _LENGTH.unpack_from(value, end)[0]
        yield value[start:end]


def _merged(earlier: Summary, later: Summary) -> Summary:
    """Of two points with one id, the later stays, as in a stream."""
    return earlier.removed(later.view.with_samples.ids).merged(later)
