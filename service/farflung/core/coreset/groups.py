"""A summary for each group of a stream, and one of them all. Like a summary, it is an immutable value.

Summaries compose, so the union of those that match a filter is a summary of the matching points. Most groups are
small: their points are all kept, *loose*, in arrays that they share. A group gets a `Summary` of its own only when it
outgrows its limit, and from then on its loose points are that summary's unfinished block.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.blocks import Buffered
from farflung.core.coreset.runs import Runs, size_in_bytes
from farflung.core.coreset.sample import Sample
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import NO_ROWS, Mask, fingerprints
from farflung.core.data.categories import Categories
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points, objects, rows_with, shared_ids
from farflung.core.errors import InputError
from farflung.core.search.view import CoresetView

_BYTES_PER_GROUP = 400  # of its entries in the tables


class GroupCounts(NamedTuple):
    seen: int
    """Points added since the group last was empty, or was rebuilt."""
    kept: int
    version: int
    """Within one process, it changes whenever the group's points do."""


@dataclass(frozen=True, eq=False)
class Absorbed:
    """For each group that holds or has dropped a point: how many it has absorbed, and where in the stream the last."""

    points: Counter[str] = field(default_factory=Counter)
    last_blocks: dict[str, int] = field(default_factory=dict)

    def with_block(self, keys: list[str], end: int) -> "Absorbed":
        points = self.points.copy()
        points.update(keys)
        return Absorbed(points, self.last_blocks | dict.fromkeys(keys, end))

    def without(self, keys: Collection[str]) -> "Absorbed":
        points, last_blocks = self.points.copy(), self.last_blocks.copy()
        for key in keys:
            del points[key]
            last_blocks.pop(key, None)
        return Absorbed(points, last_blocks)


def settings_of_group(settings: CoresetSettings) -> CoresetSettings:
    """Few clusters, since contenders make better use of little room: under 600 points at k = 10 and the defaults.

    Stored groups are checked against these, so a change needs a new format.
    """
    return replace(
        settings,
        clusters=settings.clusters and -(-settings.clusters // 16),
        contenders=-(-settings.contenders * 5 // 8),
        block_size=min(settings.block_size, 19 * max(10, settings.problem.k)),
        outliers=None,
        sample=settings.sample and -(-settings.sample // 4),
    )


@dataclass(frozen=True, eq=False)
class Groups(Buffered):
    """Implements `Coreset`."""

    overall: Summary
    """Of all the absorbed points. It answers when there is no filter, and its sample tells every group's outliers."""
    fields: tuple[str, ...]
    absorbed: Absorbed = field(default_factory=Absorbed)
    loose: Runs = field(default_factory=Runs)
    large: Mapping[str, Summary] = field(default_factory=dict)
    pending: tuple[Points, ...] = ()
    """The unfinished block, which all groups share."""
    known_ids: Runs | None = None
    """The ids that the large groups hold, as points without vectors. If None, they are gathered when needed."""

    @property
    def settings(self) -> CoresetSettings:
        return self.overall.settings

    @property
    def seen(self) -> int:
        return self.overall.seen + sum(map(len, self.pending))

    @property
    def dim(self) -> int | None:
        return self.overall.dim

    @property
    def summaries(self) -> list[Summary]:
        return [self.overall, *self.large.values()]

    @property
    def wear(self) -> float:
        return max(summary.wear for summary in self.summaries)

    @property
    def needs_healing(self) -> bool:
        return any(
            (summary.sketch.lost or summary.sample) and summary.needs_healing for summary in self._current.summaries
        )

    @property
    def nbytes(self) -> int:
        """About the memory that its points take. The large groups count as full, since they may become so."""
        per_point = size_in_bytes(sample := self.overall.sketch.clustering.delegates) // max(1, len(sample))
        of_summaries = per_point * (
            self.settings.max_held + (len(self.large) - len(self._emptied)) * self._of_group.max_held
        )
        of_keys = sum(map(len, self.absorbed.points)) + _BYTES_PER_GROUP * len(self.absorbed.points)
        return self.loose.nbytes + of_summaries + of_keys + sum(map(size_in_bytes, self.pending))

    @cached_property
    def counts(self) -> dict[str, GroupCounts]:
        """For each group that holds a point, or has dropped one that may be live."""
        current, pending, prints = self._current, self._pending, defaultdict[str, list[int]](list)
        columns = fingerprints(pending.vectors).tolist(), pending.payload_column(), pending.score_column().tolist()
        rows = zip(pending.keys(), *columns, map(tuple, pending.categories.lists()), strict=True)
        for key, point in zip(pending.group_keys(), rows, strict=True):
            prints[key].append(hash(point))
        kept = Counter(self._usable_pending.group_keys()) + current.loose.counts
        overfull = current._overfull(kept, prints.keys())
        kept.update({key: summary.kept for key, summary in current.large.items()})
        for key, own in _split(self._usable_pending, overfull).items():  # as a query would find them
            kept[key] = current._summary_with(key, Points.concat([current.loose.of_groups([key]), own])).kept
        counts, points, last_blocks = {}, current.absorbed.points, current.absorbed.last_blocks
        for key, count in kept.items():
            waiting = prints.get(key, ())
            counts[key] = GroupCounts(points[key] + len(waiting), count, hash((last_blocks.get(key), count, *waiting)))
        return counts

    @cached_property
    def keys(self) -> Mapping[str, object]:
        """Of the groups that hold or have dropped a point, and of any that a pending point has emptied."""
        return {**self.absorbed.points, **dict.fromkeys(self._pending.group_keys())}

    @cached_property
    def occupied(self) -> set[str]:
        return self.keys.keys() - (self._emptied - set(self._pending.group_keys()))

    def shaped_like(self, points: Points) -> Self:
        return replace(self, overall=self.overall.shaped_like(points))

    def held(self) -> Points:
        current = self._current
        of_large = (_in_group(key, summary.held()) for key, summary in sorted(current.large.items()))
        return Points.concat([*of_large, in_order_of_groups(current.loose.points()), self._usable_pending])

    def servable(self) -> Iterator[Points]:
        for summary in self.summaries:
            yield from summary.servable()
        for run in self.loose.runs:
            yield from run.live
        yield from self.pending

    def holding(self, keys: Collection[str]) -> set[str]:
        ids = objects(keys)
        absorbed = {*self.loose.groups_by_id(ids), *self._ids.groups_by_id(ids), *self.overall.holding(keys)}
        return absorbed | set(self._pending.keys()).intersection(keys)

    def point(self, key: str) -> Points:
        ids = objects([key])
        groups = [group for runs in (self._ids, self.loose) for group in runs.groups_by_id(ids).get(key, ())]
        absorbed = [_in_group(group, self.large[group].point(key)) for group in groups if group in self.large]
        absorbed += [self.loose.of_groups(groups)]
        points = Points.concat([self.overall.point(key), *absorbed, self._pending]).latest()
        return points.take(rows_with(points, ids))

    def having_seen(self, more: int) -> Self:
        return replace(self, overall=self.overall.having_seen(max(more, -self.overall.seen)))

    @property
    def sparse(self) -> bool:
        return self.overall.sparse

    def _receiving(self, points: Points) -> Self:
        return self.shaped_like(points)

    def _with_pending(self, pending: tuple[Points, ...]) -> Self:
        return replace(self, pending=pending)

    def _absorb(self, blocks: Points) -> Self:
        return reduce(type(self)._absorb_block, self._singly(blocks), self)

    def removed(self, ids: NDArray[Any]) -> Self:
        (of_pending,) = shared_ids([self._pending], ids)
        overall = self.overall.removed(ids).having_seen(int(of_pending.sum()))
        pending = (self._pending.where(~of_pending),) if of_pending.any() else self.pending
        return replace(self._without(ids, Summary.removed), overall=overall, pending=pending)

    def merged(self, other: Self) -> Self:
        self.check_mergeable(other)
        if not self.seen or not other.seen:
            return self if self.seen else other
        if clash := min(self.holding(other.held().keys()), default=None):
            raise InputError(f"Both summaries hold the id {clash!r}. Only summaries of disjoint streams can be merged.")
        shared = {key: summary.merged(other.large[key]) for key, summary in self.large.items() if key in other.large}
        both = replace(
            self,
            overall=self.overall.merged(other.overall) if self.overall.seen or other.overall.seen else self.overall,
            absorbed=Absorbed(self.absorbed.points + other.absorbed.points),
            loose=self.loose.extended(other.loose.points()),
            large={**self.large, **other.large, **shared},
            known_ids=None,
        )
        return both._within_limits(both.absorbed.points).extended(other._pending)

    def check_mergeable(self, other: Self) -> None:
        if self.fields and other.fields and self.fields != other.fields:
            theirs, ours = (", ".join(one.fields) for one in (other, self))
            raise InputError(
                f"The other summary is grouped by {theirs}, and this one by {ours}. They cannot be merged."
            )
        self.overall.check_mergeable(other.overall)

    def healed(self, replayed: Self, current: Callable[[Points], Points], *, is_whole: bool) -> Self:
        groups, healed = self._current, {}

        def again(points: Points) -> Points:
            points = current(points)
            return replace(points.where(~shared_ids([points], self._pending.ids)[0]), groups=None)

        def absorbed(key: str, points: Points) -> Points:
            return (points := again(points)).where(~shared_ids([points], groups.loose.of_groups([key]).ids)[0])

        for key, summary in groups.large.items():
            if summary.sample:
                sample = replayed._sample_of(key) if is_whole else None
                healed[key] = summary.resampled(sample, partial(absorbed, key))
            if summary.sketch.lost:
                points = absorbed(key, replayed._current._held_by(key, replayed._usable_pending))
                healed[key] = healed.get(key, summary).reinsert(
                    groups._usual(points, summary), are_enough=is_whole or key in replayed.large
                )
        # The replay may have found room for groups that intake rejected.
        strangers = [replayed._held_by(key, replayed._pending).ids for key in replayed.keys.keys() - self.keys.keys()]
        ids = np.concatenate([NO_ROWS, *strangers])
        overall = groups.overall.healed(
            replayed._overall_now, lambda own: again(own.where(~shared_ids([own], ids)[0])), is_whole=is_whole
        )
        return replace(groups, overall=overall, large={**groups.large, **healed}, known_ids=None)

    def rebuilt_from(self, old: Self) -> Self:
        points = old.held()
        groups = self.shaped_like(points)._absorb(points) if len(points) else self
        lossy = old._current.large
        groups = groups._summarizing(lossy)
        large = {
            key: groups.large[key].covering(one).having_seen(int(one.view.dropped.sum())) for key, one in lossy.items()
        }
        overall = groups.overall.flushed().covering(old._overall_now)
        absorbed = groups.absorbed.with_block([key for key in lossy if key not in groups.absorbed.points], 0)
        return replace(
            groups, overall=replace(overall, seen=old.seen), large={**groups.large, **large}, absorbed=absorbed
        )

    def views(
        self, now: float | None = None, seconds: float | None = None, where: Where | None = None
    ) -> list[CoresetView]:
        if where is None:
            return [self._overall_now.view]
        current, keys = self._current, where.among(self.keys)
        is_wanted = np.fromiter(map(set(keys).__contains__, self._pending.group_keys()), bool, len(self._pending))
        seen = sum(map(current.absorbed.points.__getitem__, keys)) + int(is_wanted.sum())
        loose = in_order_of_groups(
            Points.concat([current.loose.of_groups(keys), self._pending.where(is_wanted & self._is_usable)])
        )
        large = {key: current.large[key] for key in keys if key in current.large}
        overfull = current._overfull(Counter(loose.group_keys()), keys)
        for key, points in _split(loose, overfull).items():
            large[key] = current._summary_with(key, points)
        if overfull:
            loose = loose.where(~np.isin(objects(loose.group_keys()), objects(overfull)))
        parts = [replace(one.view, points=_in_group(key, one.view.points)) for key, one in sorted(large.items())]
        view = replace(
            CoresetView.of_disjoint([*parts, CoresetView(loose, 0, samples=() if self.settings.sample else None)]),
            seen=seen,
        )
        if outliers := self._overall_now.as_queried[0].outliers:
            is_outlier = outliers.found_in_groups(view.points)
            view = replace(view, points=view.points.where(~is_outlier), outliers=view.points.where(is_outlier))
        return [view]

    @cached_property
    def _of_group(self) -> CoresetSettings:
        return settings_of_group(self.settings)

    @cached_property
    def _emptied(self) -> set[str]:
        """Large groups that hold nothing. What they dropped may be live, so they stay for the sake of the bounds."""
        return {key for key, summary in self.large.items() if not len(summary.held_ids)} - self.loose.counts.keys()

    @cached_property
    def _pending(self) -> Points:
        return Points.concat(self.pending)

    @cached_property
    def _is_usable(self) -> Mask:
        """Which pending points can be in an answer."""
        problem = self.settings.problem
        return self._pending.is_latest() & problem.matroid.eligible(self._pending, problem.k)

    @cached_property
    def _usable_pending(self) -> Points:
        return self._pending.where(self._is_usable)

    @cached_property
    def _overall_now(self) -> Summary:
        return self.overall.extended(replace(self._pending, groups=None))

    @cached_property
    def _superseded(self) -> Self:
        ids = self._pending.ids
        return replace(self._without(ids, Summary.superseded), overall=self.overall.superseded(ids))

    @property
    def _current(self) -> Self:
        """Without the points that pending ones replace."""
        return self._superseded if len(self._pending) else self

    @cached_property
    def _ids(self) -> Runs:
        return self.known_ids or Runs().extended(_ids_in(self.large))

    def _held_by(self, key: str, pending: Points | None = None) -> Points:
        own = [_split(pending, [key])[key]] if pending else []
        summarized = [self.large[key].held()] if key in self.large else []
        return Points.concat([*summarized, self.loose.of_groups([key]), *own])

    def _sample_of(self, key: str) -> Sample | None:
        current = self._current
        waiting = Points.concat([current.loose.of_groups([key]), _split(self._usable_pending, [key])[key]])
        sample = current.large.get(key, Summary.blank(self._of_group)).sample
        return sample and sample.offered(replace(waiting, groups=None))

    def _absorb_block(self, block: Points) -> Self:
        groups, usable = self._without(block.ids, Summary.superseded), self.settings.problem.eligible(block)
        overall = self.overall.extended(replace(block, groups=None))
        loose, keys = groups.loose.extended(usable), block.group_keys()
        if usable is not block:  # a point that can be in no answer makes no group
            keys = [key for key in keys if key in loose.counts or key in groups.absorbed.points]
        groups = replace(groups, overall=overall, absorbed=groups.absorbed.with_block(keys, overall.seen), loose=loose)
        return groups._within_limits(dict.fromkeys(keys))

    def _within_limits(self, keys: Collection[str]) -> Self:
        return self._summarizing(self._overfull(self.loose.counts, keys))

    def _overfull(self, loose_counts: Counter[str], keys: Collection[str]) -> list[str]:
        limit, large = self._of_group.max_held, self.large
        small = [key for key in keys if loose_counts.get(key, 0) > limit and key not in large]
        return small + [key for key in large.keys() & keys if loose_counts[key] + len(large[key].held_ids) > limit]

    def _summarizing(self, keys: Collection[str]) -> Self:
        """With the loose points of these groups absorbed by their summaries."""
        if not keys:
            return self
        grown = {
            key: self._summary_with(key, points) for key, points in _split(self.loose.of_groups(keys), keys).items()
        }
        known_ids = self._ids.without_groups(keys).extended(_ids_in(grown))
        return replace(self, loose=self.loose.without_groups(keys), large={**self.large, **grown}, known_ids=known_ids)

    def _summary_with(self, key: str, points: Points) -> Summary:
        summary = self.large.get(key)
        points = self._usual(points, summary)
        if summary:
            return summary.absorbing(points)
        # Testing its dimension would cost more than all the rest, so it is taken to be that of the whole stream.
        return Summary.sequential(
            self._of_group, points, is_high_dimensional=self.overall.sketch.high_dimensional_at is not None
        )

    def _usual(self, points: Points, summary: Summary | None) -> Points:
        """These points of one group, as its summary takes them: without their outliers, and without the group."""
        points = replace(points, groups=None)
        if not (self.overall.outliers and len(points)):
            return points
        everyone = _in_group("", Points.concat([points, *([summary.held()] if summary else [])]))
        return points.where(~self.overall.outliers.found_in_groups(everyone)[: len(points)])

    def _without(self, ids: NDArray[Any], remove: Callable[[Summary, NDArray[Any]], Summary]) -> Self:
        """With these ids gone from every group. A group that is left with nothing goes too."""
        loose, found, by_group = self.loose.without_ids(ids), self._ids.groups_by_id(ids), defaultdict(list)
        if loose is self.loose and not found:
            return replace(self, known_ids=self._ids)
        for point in filter(found.__contains__, map(str, ids.tolist())):
            for key in found[point]:
                by_group[key].append(point)
        large = dict(self.large)
        for key in by_group.keys() & large.keys():
            large[key] = remove(large[key], objects(by_group[key]))
            if large[key].is_empty:
                del large[key]
        shrunk = by_group.keys() | (() if len(loose.counts) == len(self.loose.counts) else self.loose.counts.keys())
        emptied = shrunk - loose.counts.keys() - large.keys()
        absorbed = self.absorbed.without(emptied) if emptied else self.absorbed
        # An id whose old vector is still a center stays known, so that a delete can erase that too.
        gone = [
            point
            for point, own in found.items()
            if not any(key in large and point in large[key].held_keys for key in own)
        ]
        return replace(
            self, absorbed=absorbed, loose=loose, large=large, known_ids=self._ids.without_ids(objects(gone))
        )


def _in_group(key: str, points: Points) -> Points:
    return replace(points, groups=np.full(len(points), key, object))


def in_order_of_groups(points: Points) -> Points:
    """In the order of their groups' keys, which unlike the order of a run is the same in every process."""
    keys = points.group_keys()
    if len(distinct := sorted(set(keys))) < 2:
        return points
    place_of = {key: place for place, key in enumerate(distinct)}
    return points.take(np.argsort(np.fromiter(map(place_of.__getitem__, keys), np.int64), kind="stable"))


def _split(points: Points, keys: Collection[str]) -> dict[str, Points]:
    rows: dict[str, list[int]] = {key: [] for key in keys}
    for row, key in enumerate(points.group_keys() if rows else ()):
        if key in rows:
            rows[key].append(row)
    return {key: points.take(np.array(own, np.int64)) for key, own in rows.items()}


def _ids_in(summaries: Mapping[str, Summary]) -> Points:
    each = [summary.held_ids for summary in summaries.values()]
    ids, groups = np.concatenate([NO_ROWS, *each]), np.repeat(objects(summaries.keys()), list(map(len, each)))
    return Points(np.empty((len(ids), 0)), ids, Categories.none(len(ids)), groups=groups)
