"""What the tasks of MRCoreset compute, as functions from points or bytes to bytes. Nothing here knows Spark."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from farflung.core.coreset.methods import set_aside
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.points import Points
from farflung.core.search.frank_wolfe import PointFilter
from farflung.core.search.query import Query
from farflung.core.storage import encoding

METHODS = ("stream", "sequential")
_NEVER_FULL = 2**31 - 1  # as a block size


@dataclass(frozen=True)
class Summarizing:
    """The first round makes a summary of each partition; the second merges them and reduces the result."""

    settings: CoresetSettings
    method: str
    query: Query

    def leaf(self, batches: Iterable[Points]) -> bytes:
        rest = (set_aside(self.query, points)[0] for points in batches)
        if self.method == "stream":
            return encoding.to_bytes(reduce(Summary.extended, rest, Summary(self.settings)))
        return encoding.to_bytes(Summary.sequential(self.settings, Points.concat(rest)))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return encoding.to_bytes(reduce(_merged, (decode(self.settings, value) for value in values)))


@dataclass(frozen=True)
class Filtering:
    """The second pass, for a tighter bound. The few points that it keeps travel as a summary's unfinished block."""

    settings: CoresetSettings
    keep: PointFilter

    def leaf(self, batches: Iterable[Points]) -> bytes:
        return encoding.to_bytes(Summary(replace(self.settings, block_size=_NEVER_FULL)).extended(self.keep(batches)))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return self.leaf(map(self.points, values))

    def points(self, value: bytes) -> Points:
        return Points.concat(decode(self.settings, value).pending)


def decode(settings: CoresetSettings, value: bytes) -> Summary:
    """Bytes hold no functions, so any metric function or oracle comes from `settings`."""
    return encoding.from_bytes(value, getattr(settings.problem.distance, "measure", None), settings.problem.matroid)


def _merged(earlier: Summary, later: Summary) -> Summary:
    """Of two points with one id, the later stays, as in a stream."""
    return earlier.removed(later.view.points.ids).merged(later)
