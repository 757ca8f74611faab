"""Outliers: the most isolated share of the points, told by a uniform sample of the stream.

The *core* of the sample is all but the share whose m-th nearest neighbour is farthest, much as in DBSCAN. So a clump of
fewer than m, such as junk that is all alike, cannot vouch for itself. A point's *isolation* is its distance to the
nearest core point, and the sample's own isolations give the threshold.
"""

import math
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats, Ints, Mask, Vectors, ascending, descending, slices
from farflung.core.data.points import Points, shared_ids
from farflung.core.data.sampling import uniforms
from farflung.core.distances import Distance
from farflung.core.distances.approximate import ApproximateDistance, choose_exactly
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem

SAMPLE_SIZE = 1024
LATEST, OF_SMALL_CATEGORIES = 64, 256  # how many outliers are remembered
_NEIGHBOURS = 0.6  # m, as a share of the sample's outliers. Junk of a quarter of their number then has fewer
_DRIFT_PER_DELETE = 4  # a core point that goes leaves others more isolated, which an arrival never does
_FIRST_TRIED = 128  # most points have a neighbour among so many core points
_MEASURED_AT_ONCE = 64
_MAX_JUDGED_TOGETHER = 1024  # isolated points of one group, whose distances to each other are all measured


@dataclass(frozen=True, eq=False)
class Screen:
    """The test of isolation. Matrix products only save work: every verdict is that of the exact distances."""

    distance: Distance
    core: Points = field(default_factory=Points.empty)
    threshold: float = math.inf

    def isolated(self, vectors: Vectors) -> Mask:
        verdicts = np.zeros(vectors.shape[0], bool)
        if self.threshold < math.inf and len(self.core):
            for run in slices(len(verdicts), len(self.core)):
                verdicts[run.start + self._isolated_rows(vectors[run])] = True
        return verdicts

    def gaps_among(self, points: Points) -> Floats:
        """Each one's distance to the nearest other of them. An exact copy does not count."""
        prepared = self.distance.prepare(points.vectors)
        distances = self.distance.between(prepared, prepared)
        return np.asarray(distances.min(axis=1, initial=np.inf, where=distances > 0))

    def _isolated_rows(self, vectors: Vectors) -> Ints:
        rows = np.arange(vectors.shape[0])
        if len(rows) > _FIRST_TRIED:
            rows = rows[self._in_doubt(self._of_first.estimate(vectors)[0].min(axis=0))]
        estimates, error_bounds = self._of_all.estimate(vectors[rows])
        least, isolated = estimates.min(axis=0), np.zeros(len(rows), bool)
        doubtful = np.flatnonzero(self._in_doubt(least))
        for start in range(0, len(doubtful), _MEASURED_AT_ONCE):
            some = doubtful[start : start + _MEASURED_AT_ONCE]
            nearest = np.flatnonzero((estimates[:, some] <= (least + error_bounds)[some]).any(axis=1))
            gaps = self.distance.between(self._of_all.landmarks[nearest], self.distance.prepare(vectors[rows[some]]))
            isolated[some] = gaps.min(axis=0) > self.threshold
        return rows[isolated]

    def _in_doubt(self, estimates: NDArray[Any]) -> Mask:
        return np.asarray(self._of_all.upper_bounds(estimates[None].copy())[0].astype(np.float64) > self.threshold)

    @cached_property
    def _of_all(self) -> ApproximateDistance:
        return self.distance.approximation(self.distance.prepare(self.core.vectors))

    @cached_property
    def _of_first(self) -> ApproximateDistance:
        return self.distance.approximation(self._of_all.landmarks[:_FIRST_TRIED])


@dataclass(frozen=True, eq=False)
class Outliers:
    """What a stream knows of its outliers: the sample, the screen that was last fitted to it, and the latest found."""

    problem: Problem
    share: float
    screen: Screen
    sample: Points = field(default_factory=Points.empty)
    priorities: Floats = field(default_factory=lambda: np.empty(0))
    """A hash of each point's position in its stream, from 0 to 1. The sample is the live points below `cutoff`."""
    cutoff: float = 1.0
    offered: int = 0
    """The position of the next point, counted from a start that the first id sets."""
    fitted_to: int = 0
    """The sample's size at the last fit."""
    drift: int = 0
    """How much it has changed since."""
    surprises: int = 0
    """How many of its new points were isolated. Many more than `share` of them show a new kind of point."""
    latest: Points = field(default_factory=Points.empty)
    """The newest last. Those of small categories stay for longer."""
    count: int = 0

    @classmethod
    def none(cls, problem: Problem, share: float) -> Self:
        return cls(problem, share, Screen(problem.distance))

    def sampling(self, points: Points) -> Self:
        """With these points offered to the sample. Their ids must not be in it."""
        if not self.offered and len(points):  # streams that will be merged must not share their priorities
            return replace(self, offered=1 + (zlib.crc32(ascii(points.keys()[0]).encode()) << 24)).sampling(points)
        priorities = uniforms(self.offered + np.arange(len(points)))
        rows = np.flatnonzero(priorities < self.cutoff)
        if not len(rows):
            return replace(self, offered=self.offered + len(points))
        entrants = points.take(rows).stripped()
        return replace(
            self,
            sample=Points.concat([self.sample, entrants]),
            priorities=np.append(self.priorities, priorities[rows]),
            offered=self.offered + len(points),
            drift=self.drift + len(rows),
            surprises=self.surprises + int(self.screen.isolated(entrants.vectors).sum()),
        )

    def surveying(self, points: Points) -> Self:
        """As `sampling`, for any rows of a pass that only samples. Nothing is fitted, so it thins the sample itself."""
        sampled = self.without(points.ids).sampling(self.problem.eligible(points))
        return sampled.thinned() if len(sampled.sample) > 2 * SAMPLE_SIZE else sampled

    @property
    def is_stale(self) -> bool:
        is_surprised = self.surprises >= _neighbours(self.share, SAMPLE_SIZE) + 1.5 * self.share * self.drift
        return self.drift >= max(1, self.fitted_to) or is_surprised

    def thinned(self) -> Self:
        """With a sample of at most its size. One that deletes have left smaller takes more of the points to come."""
        if len(self.sample) <= SAMPLE_SIZE:
            return replace(self, cutoff=min(1.0, self.cutoff * SAMPLE_SIZE / max(1, len(self.sample))))
        order = np.argsort(self.priorities, kind="stable")
        rows, cutoff = np.sort(order[:SAMPLE_SIZE]), float(self.priorities[order[SAMPLE_SIZE]])
        return replace(self, sample=self.sample.take(rows), priorities=self.priorities[rows], cutoff=cutoff)

    def fitted(self) -> Self:
        thinned = self.thinned()
        screen = _fit(self.problem.distance, thinned.sample, self.share)
        return replace(thinned, screen=screen, fitted_to=len(thinned.sample), drift=0, surprises=0)

    def without(self, ids: NDArray[Any]) -> Self:
        of_sample, of_latest = shared_ids([self.sample, self.latest], ids)
        if not of_sample.any():
            return replace(self, latest=self.latest.where(~of_latest)) if of_latest.any() else self
        (of_core,) = shared_ids([self.screen.core], self.sample.ids[of_sample])
        return replace(
            self,
            screen=replace(self.screen, core=self.screen.core.where(~of_core)) if of_core.any() else self.screen,
            sample=self.sample.where(~of_sample),
            priorities=self.priorities[~of_sample],
            drift=self.drift + _DRIFT_PER_DELETE * int(of_sample.sum()),
            latest=self.latest.where(~of_latest),
        )

    def union(self, other: Self) -> Self:
        """Of both streams, and not yet fitted."""
        cutoff, priorities = min(self.cutoff, other.cutoff), np.append(self.priorities, other.priorities)
        both = replace(
            self.noting(other.latest),
            sample=Points.concat([self.sample, other.sample]).where(priorities < cutoff),
            priorities=priorities[priorities < cutoff],
        )
        return replace(both, cutoff=cutoff, offered=max(self.offered, other.offered), count=self.count + other.count)

    def noting(self, found: Points) -> Self:
        if not len(found):
            return self
        latest = Points.concat([self.latest, found.take(np.arange(len(found)))]).latest()
        keep = np.arange(len(latest)) >= len(latest) - LATEST
        if self.problem.matroid.has_quotas and not keep.all():
            keep[self._of_small_categories(latest)] = True
        return replace(self, latest=latest.where(keep), count=self.count + len(found))

    def found_in_groups(self, points: Points) -> Mask:
        """Those isolated in the whole stream. A group that is mostly so has its own topic, and is judged by itself."""
        is_outlier, keys = self.screen.isolated(points.vectors), points.group_keys()
        sizes, rows_by_group = Counter(keys), defaultdict(list)
        for row in np.flatnonzero(is_outlier).tolist():
            rows_by_group[keys[row]].append(row)
        for key, own in rows_by_group.items():
            if not 2 * len(own) > sizes[key] > 1:
                continue
            for start in range(0, len(own), _MAX_JUDGED_TOGETHER):
                rows = np.array(own[start : start + _MAX_JUDGED_TOGETHER])
                gaps = self.screen.gaps_among(points.take(rows))
                is_outlier[rows] = gaps > max(self.screen.threshold, 2 * np.median(gaps))
        is_outlier[is_outlier] = ~self.spared(count_categories([points.where(~is_outlier)]), points.where(is_outlier))
        return is_outlier

    def spared(self, held: Counter[str], isolated: Points) -> Mask:
        """The isolated points that answers may hold all the same, because their category is not `held` otherwise.

        Those are the ones with a neighbour of their category, as junk seldom has, and any that a minimum needs.
        """
        spared, names = np.zeros(len(isolated), bool), _first_categories(isolated)
        if not (self.problem.matroid.has_quotas and len(isolated)):
            return spared
        for name in sorted(set(names.tolist()) - {""}):
            rows, lacking = np.flatnonzero(names == name)[-OF_SMALL_CATEGORIES:], self._minimums[name] - held[name]
            if lacking > 0 or not (held[name] or name in self._common_categories):
                spared[rows] = self.screen.gaps_among(isolated.take(rows)) <= self.screen.threshold
                spared[rows[~spared[rows]][: max(0, lacking - spared[rows].sum())]] = True
        return spared

    def _of_small_categories(self, points: Points) -> Ints:
        """Rows to remember, shared out among the categories two at a time, so that each may have a neighbour."""
        names, taken, turns = _first_categories(points).tolist(), Counter[str](), {}
        for row in reversed(range(len(points))):
            if (name := names[row]) in self._minimums or name not in self._common_categories:
                turns[row] = 0 if taken[name] < self._minimums[name] else 1 + taken[name] // 2
                taken[name] += 1
        rows = np.fromiter(turns, np.int64)[ascending(np.fromiter(turns.values(), np.int64))]
        return rows[: OF_SMALL_CATEGORIES + self._minimums.total()]

    @cached_property
    def _minimums(self) -> Counter[str]:
        return Counter({name: least for name, _, _, least in self.problem.matroid.usage(Points.empty())})

    @cached_property
    def _common_categories(self) -> set[str]:
        return set(+count_categories([self.screen.core]))


def _fit(distance: Distance, sample: Points, share: float) -> Screen:
    outliers = int(share * len(sample))
    if not outliers:
        return Screen(distance)
    prepared, everyone = distance.prepare(sample.vectors), np.arange(len(sample))
    approximation = distance.approximation(prepared)
    upper_bounds = np.ascontiguousarray(approximation.upper_bounds(approximation.estimate(sample.vectors)[0]).T)
    np.fill_diagonal(upper_bounds, np.inf)

    def most_remote(neighbours: Ints, nth: int, count: int) -> tuple[Ints, Floats]:
        """The points whose nth nearest of these neighbours is farthest, and the distances to it."""

        def measure(rows: Ints) -> Floats:
            distances = distance.between(prepared[rows], prepared)
            distances[np.arange(len(rows)), rows] = np.inf
            return nth_least(distances)

        def nth_least(distances: NDArray[Any]) -> Floats:
            own = distances if len(neighbours) == len(sample) else distances.take(neighbours, axis=1)
            return np.asarray(own.min(axis=1) if nth == 1 else np.partition(own, nth - 1)[:, nth - 1], np.float64)

        bounds = nth_least(upper_bounds)
        rows = choose_exactly(bounds, measure, lambda scores: descending(scores)[:count])
        return rows, measure(rows)

    core = np.setdiff1d(everyone, most_remote(everyone, _neighbours(share, len(sample)), outliers)[0])
    return Screen(distance, sample.take(core), float(most_remote(core, 1, outliers + 1)[1].min()))


def _neighbours(share: float, size: int) -> int:
    return math.ceil(_NEIGHBOURS * share * size)


def _first_categories(points: Points) -> NDArray[Any]:
    categories = points.categories
    codes = np.where(categories.counts > 0, np.append(categories.codes, -1)[categories.starts[:-1]], -1)
    return np.array([*categories.names, ""], object)[codes]
