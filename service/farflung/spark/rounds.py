"""What the tasks of MRCoreset compute, as functions from points or bytes to bytes. Nothing here knows Spark."""

import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain

from farflung.core.coreset.methods import set_aside
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.batches import in_large_batches
from farflung.core.data.points import Points, id_column, shared_ids
from farflung.core.large.selection import Greedy
from farflung.core.objectives import OBJECTIVES
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.frank_wolfe import PointFilter
from farflung.core.search.query import Query
from farflung.core.storage import encoding
from farflung.files.spool import hold

METHODS = ("stream", "sequential", "greedy")
_NEVER_FULL = 2**31 - 1  # as a block size
_LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Summarizing:
    """The first round makes a summary of each partition; the second merges them and reduces the result."""

    settings: CoresetSettings
    method: str
    query: Query

    def leaf(self, batches: Iterable[Points]) -> bytes:
        rest = (set_aside(self.query, points)[0] for points in in_large_batches(batches))
        if self.method == "stream":
            return encoding.to_bytes(reduce(Summary.extended, rest, Summary(self.settings)))
        return encoding.to_bytes(Summary.sequential(self.settings, Points.concat(rest)))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return encoding.to_bytes(reduce(_merged, (decode(self.settings, value) for value in values)))


@dataclass(frozen=True)
class Filtering:
    """A pass in which each task keeps a few of its points."""

    settings: CoresetSettings
    keep: PointFilter

    def leaf(self, batches: Iterable[Points]) -> bytes:
        return points_to_bytes(self.settings, self.keep(batches))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return self.leaf(map(self.points, values))

    def points(self, value: bytes) -> Points:
        return points_from_bytes(self.settings, value)


@dataclass(frozen=True)
class GreedyPicks:
    """A filter that keeps the greedy set. Those of the parts are a composable coreset (Indyk et al., 2014)."""

    problem: Problem
    query: Query
    included: Points
    """The rows that the query includes by id, wherever they lie."""

    def __call__(self, batches: Iterable[Points]) -> Points:
        points = hold(map(self.problem.compact, filter(len, chain(batches, [self.included]))))
        # Only the picks are wanted, and other objectives take long to score.
        query = replace(self.query, objective=OBJECTIVES[self.query.objective].surrogate.name, ranked=False)
        (is_picked,) = shared_ids([points], id_column(self.answer(points, query).ids))
        return points.where(is_picked & points.is_latest())

    def answer(self, points: Points, query: Query) -> Answer:
        greedy = Greedy(query, Workers(), time.monotonic, improves=False, thins=query.k is None)
        return greedy.select(self.problem, points)


def decode(settings: CoresetSettings, value: bytes) -> Summary:
    """Bytes hold no functions, so any metric function or oracle comes from `settings`."""
    return encoding.from_bytes(value, getattr(settings.problem.distance, "measure", None), settings.problem.matroid)


def points_to_bytes(settings: CoresetSettings, points: Points) -> bytes:
    """They travel as a summary's unfinished block."""
    return encoding.to_bytes(Summary(replace(settings, block_size=_NEVER_FULL)).extended(points))


def points_from_bytes(settings: CoresetSettings, value: bytes) -> Points:
    return Points.concat(decode(settings, value).pending)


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
    return earlier.removed(later.view.points.ids).merged(later)
