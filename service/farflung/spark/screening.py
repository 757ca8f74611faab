"""The tasks' part in leaving outliers out. Nothing here knows Spark.

One pass samples the whole frame, and the next tests every row against that sample. A partition could not do so alone:
where it is all junk, junk looks usual.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.outliers import SAMPLE_SIZE, Outliers
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Id, Points, shared_ids
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem
from farflung.core.storage.transit import points_from_bytes, points_to_bytes
from farflung.spark.rounds import joined, parts_of

MAX_IDS_LISTED = 100_000  # so that the driver's memory does not grow with the frame
_POSITIONS_PER_PARTITION = 2**33


@dataclass(frozen=True)
class Sampling:
    problem: Problem
    share: float
    partition: Callable[[], int]

    def leaf(self, batches: Iterable[Points]) -> bytes:
        # Rows are sampled by position, so each partition needs positions of its own.
        first = self.partition() * _POSITIONS_PER_PARTITION
        blank = replace(Outliers.none(self.problem, self.share), offered=first)
        outliers = reduce(Outliers.surveying, map(self.problem.compact, batches), blank)
        return self._to_bytes(replace(outliers, offered=outliers.offered - first))

    def merge(self, values: Sequence[bytes]) -> bytes:
        return self._to_bytes(
            reduce(lambda ours, theirs: ours.without(theirs.sample.ids).union(theirs), map(self.outliers, values))
        )

    def outliers(self, value: bytes) -> Outliers:
        points, text = parts_of(value)
        sample, (priorities, cutoff, offered) = points_from_bytes(self.problem, points), json.loads(text)
        blank = Outliers.none(self.problem, self.share)
        return replace(
            blank, sample=sample, priorities=np.array(priorities, np.float64), cutoff=cutoff, offered=offered
        )

    def _to_bytes(self, outliers: Outliers) -> bytes:
        outliers = outliers.thinned() if len(outliers.sample) > SAMPLE_SIZE else outliers
        text = json.dumps([outliers.priorities.tolist(), outliers.cutoff, outliers.offered])
        return joined(points_to_bytes(self.problem, outliers.sample), text.encode())


@dataclass
class Findings:
    outliers: Outliers
    """With the latest of them, and their count."""
    ids: list[Id] = field(default_factory=list)
    """The first of them."""
    usual: Counter[str] = field(default_factory=Counter)
    """By category, the other rows."""

    def add(self, latest: Points, count: int, ids: Sequence[Id], usual: Counter[str]) -> None:
        self.outliers = replace(self.outliers.noting(latest), count=self.outliers.count + count)
        self.ids += ids[: MAX_IDS_LISTED - len(self.ids)]
        self.usual.update(usual)


@dataclass(frozen=True)
class Screening:
    """Wraps the steps of another pass, which then sees no outliers. The findings travel beside its values."""

    problem: Problem
    fitted: Outliers
    exempt: NDArray[Any]
    """Ids."""

    def is_outlier(self, points: Points) -> Mask:
        isolated = self.fitted.screen.isolated(self.problem.compact(points).vectors)
        return isolated & ~shared_ids([points], self.exempt)[0] if len(self.exempt) else isolated

    def leaf(self, inner: Callable[[Iterable[Points]], bytes], batches: Iterable[Points]) -> bytes:
        findings, problem = Findings(self.fitted), self.problem

        def usual() -> Iterator[Points]:
            for points in map(problem.compact, batches):
                is_outlier = self.is_outlier(points)
                found, others = points.where(is_outlier), points.where(~is_outlier)
                counts = count_categories([problem.matroid.relevant_columns(others)])
                findings.add(found, len(found), found.ids.tolist(), counts)
                yield others

        return self._to_bytes(inner(filter(len, usual())), findings)

    def merge(self, inner: Callable[[Sequence[bytes]], bytes], values: Sequence[bytes]) -> bytes:
        own, findings = [], Findings(self.fitted)
        for value, part in map(self.opened, values):
            own.append(value)
            findings.add(part.outliers.latest, part.outliers.count, part.ids, part.usual)
        return self._to_bytes(inner(own), findings)

    def opened(self, value: bytes) -> tuple[bytes, Findings]:
        own, latest, text = parts_of(value)
        count, ids, usual = json.loads(text)
        outliers = replace(self.fitted, latest=points_from_bytes(self.problem, latest), count=count)
        return own, Findings(outliers, ids, Counter(usual))

    def _to_bytes(self, own: bytes, findings: Findings) -> bytes:
        text = json.dumps([findings.outliers.count, findings.ids, findings.usual]).encode()
        return joined(own, points_to_bytes(self.problem, findings.outliers.latest), text)
