"""A stream's whole summary, as an immutable value.

Every change returns a new summary that shares most of the old one's arrays. So a failed update leaves nothing half
done, and a search or a checkpoint can work on one while the stream goes on.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset import screening, sequential, stream, wear
from farflung.core.coreset.base import Change, take_commuting
from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool, reoptimize
from farflung.core.coreset.net import Net
from farflung.core.coreset.outliers import Outliers
from farflung.core.coreset.prefilter import Prefiltered, prefilter
from farflung.core.coreset.settings import CoresetSettings, first_difference
from farflung.core.data.arrays import is_sparse
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points, objects, rows_with, shared_ids
from farflung.core.errors import InputError
from farflung.core.matroids.caps import count_categories
from farflung.core.objectives import SURROGATES, Surrogate
from farflung.core.search.ball import Ball
from farflung.core.search.view import Balls, CoresetView

_MAX_PENDING_PARTS = 64  # single points are joined into one batch now and then, not at every update
_MAX_AT_ONCE = 2**16  # bounds the memory of one pass of the prefilter
_MAX_NUMBERS_COPIED = 2**19  # to join more to the pending points takes longer than to absorb them apart
_GROWTH_TO_TEST_AGAIN = 1.25  # testing the dimension is costly, and the outcome changes only with the scale


@dataclass(frozen=True, eq=False)
class Summary:
    """Implements `Coreset`. The clustering carries the guarantee; the pools and the net make answers good."""

    settings: CoresetSettings
    clustering: Clustering = field(default_factory=Clustering)
    pools: tuple[Pool, ...] = tuple(Pool() for _ in SURROGATES)
    pending: tuple[Points, ...] = ()
    """The unfinished block. Only whole blocks are absorbed, so the state does not depend on how the input was cut."""
    seen: int = 0
    dim: int | None = None
    sparse: bool = False
    """Whether the first point was sparse. Later vectors are converted to its layout."""
    numbered: bool = False
    """Some ids are positions in this stream, which mean nothing in another."""
    ball: Ball | None = None
    """Around all that was absorbed, if the vectors are dense and Euclidean."""
    lost: int = 0
    """How many kept points were deleted or replaced after others had been dropped in their favour."""
    net: Net | None = None
    """Kept while the stream is low-dimensional, in place of the pool for `min`."""
    high_dimensional_at: float | None = None
    """The clustering's scale when the stream was last found to be high-dimensional."""
    peaks: tuple[float, ...] = tuple(0.0 for _ in SURROGATES)
    """For each pool, the highest value of an incumbent that then lost a point; 0 if none has."""
    outliers: Outliers | None = None
    """With that setting, from the first block on."""

    @classmethod
    def sequential(cls, settings: CoresetSettings, points: Points, *, is_high_dimensional: bool = False) -> Self:
        """The summary that SeqCoreset makes of checked points that are all at hand, with contenders beside it."""
        if not len(points):
            return cls(settings)
        eligible, distance = settings.problem.eligible(points), settings.problem.distance
        summary = cls(settings, seen=len(points), dim=points.dim, sparse=is_sparse(points.vectors))
        summary, eligible = screening.split_off_outliers(summary, eligible)
        clustering = sequential.reduce(settings, Clustering.of_singletons(eligible))
        ball = Ball.around(distance.prepare(eligible.vectors)) if distance.has_ball(eligible.vectors) else None
        summary = replace(summary, clustering=clustering, ball=ball)
        keeps_net = settings.keeps_net and len(eligible) > 0
        if is_high_dimensional or (keeps_net and Net.of(settings.problem, eligible).is_of_no_use(settings, clustering)):
            return replace(summary, high_dimensional_at=clustering.scale)._reoptimized(eligible, [], [summary])
        net = Net.of(settings.problem, eligible.take(np.arange(len(eligible)))) if keeps_net else None
        return replace(summary, net=net)._reoptimized(eligible, [], [summary])._with_net_in_limit()

    def extended(self, points: Points) -> Self:
        """With these points, which have passed `Problem.check`, at the end of the stream. It copies what it keeps."""
        if not len(points):
            return self
        summary, points = self.shaped_like(points).having_seen(len(points)), self.settings.problem.compact(points)
        sparse = summary.sparse
        pending, start, size = self.pending, 0, self.settings.block_size
        room = size - sum(map(len, pending))
        while start + room <= len(points):
            further = min(len(points) - start - room, _MAX_AT_ONCE) // size * size
            if pending and further * points.dim > _MAX_NUMBERS_COPIED:
                further = 0
            stop = start + room + further
            summary = summary._absorb(Points.concat([*pending, points.between(start, stop).with_layout(sparse=sparse)]))
            pending, start, room = (), stop, size
        if start < len(points):
            pending = (*pending, points.take(np.arange(start, len(points))).with_layout(sparse=sparse))
        return replace(summary, pending=(Points.concat(pending),) if len(pending) > _MAX_PENDING_PARTS else pending)

    def removed(self, ids: NDArray[Any]) -> Self:
        """With nothing left of the points of these ids. Those that it does not hold need no removing."""
        if not (keys := list(filter(self.held_keys.__contains__, map(str, ids.tolist())))):
            return self
        ids = objects(keys)
        pending = Points.concat(self.pending)
        of_pending, of_centers, of_delegates = shared_ids(
            [pending, self.clustering.centers, self.clustering.delegates], ids
        )
        summary = replace(self, pending=(pending.where(~of_pending),))._without_net_points(ids)
        if of_centers.any():
            # One at a time: a center's successor may go next, and the state must not depend on the grouping.
            in_clusters = {
                *self.clustering.centers.where(of_centers).keys(),
                *self.clustering.delegates.where(of_delegates).keys(),
            }
            for key in filter(in_clusters.__contains__, map(str, ids.tolist())):
                summary = summary.superseded(objects([key]))
                while key in (keys := summary.clustering.centers.keys()):
                    clustering = summary.clustering.without_center(self.settings, keys.index(key))
                    summary = replace(summary, clustering=clustering)
        return summary.superseded(ids)

    def changed(self, changes: Sequence[Change], now: float | None = None) -> Self:
        """As making each change in turn, but quick where deletes and points alternate. Nothing here expires."""
        summary, waiting = self, deque(changes)
        while waiting:
            gone, added = take_commuting(waiting, self.settings.block_size - sum(map(len, summary.pending)))
            summary = (summary.removed(gone) if len(gone) else summary).extended(added)
        return summary

    def merged(self, other: Self) -> Self:
        """A summary of both streams, no larger than one of either."""
        self.check_mergeable(other)
        if not self.seen or not other.seen:
            return self if self.seen else replace(other, settings=self.settings)
        self.view.check_disjoint(other.view)
        clustering = sequential.reduce(self.settings, self.clustering.union(other.clustering))
        delegates = Points.concat([self.clustering.delegates, other.clustering.delegates])
        entrants = [points for part in (self, other) for points in part._kept_batches[1:]]
        nets = [net for part in (self, other) if (self.net or other.net) and (net := part.net or part._first_net())]
        theirs = Points.concat(other.pending)
        ball = Ball.around_all([part.ball for part in (self, other) if part.ball or len(part.clustering.centers)])
        both = replace(self, clustering=clustering, ball=ball, seen=self.seen + other.seen - len(theirs))
        both = replace(both, net=Net.union(self.settings.problem, nets) if len(nets) == 2 else None)
        both = both._reoptimized(delegates, entrants, [self, other])._with_net_in_limit()
        if self.outliers and other.outliers:
            both = screening.refitted(both, self.outliers.union(other.outliers))
        peaks, outliers = tuple(map(max, self.peaks, other.peaks)), both.outliers or other.outliers
        return replace(both, lost=self.lost + other.lost, peaks=peaks, outliers=outliers).extended(theirs)

    def healed(self, replayed: Self, current: Callable[[Points], Points], *, is_whole: bool) -> Self:
        if not self._current.lost:
            return self
        return self.reinsert(current(replayed.held()), are_enough=is_whole or replayed._has_dropped)

    def reinsert(self, points: Points, *, are_enough: bool) -> Self:
        """With these live points of its stream, which it may have dropped, offered again.

        If they `are_enough` it is as if never worn, and otherwise each makes up for one that was lost. Each then counts
        twice among its cluster's points, which leaves every bound valid.
        """
        current = self._current
        (is_held,) = shared_ids([points], current.held().ids)
        points = points.where(~is_held).with_layout(sparse=self.sparse)
        if self.outliers:
            points = points.where(~self.outliers.screen.isolated(points.vectors))
        if not (len(points) or are_enough):
            return self
        summary = current.absorb_eligible(points)
        if outliers := summary.outliers:
            latest = outliers.latest.where(~shared_ids([outliers.latest], points.ids)[0])
            summary = replace(summary, outliers=replace(outliers, latest=latest))
        entrants = [*(pool.points for pool in current.pools), points]
        if len(summary.clustering.delegates):
            summary = summary._reoptimized(summary.clustering.delegates, entrants, [summary, current])
        lost = 0 if are_enough else max(0, current.lost - len(points))
        return replace(summary, lost=lost, peaks=current.peaks if lost else Summary.peaks)

    def rebuilt_from(self, old: Self) -> Self:
        return replace(self.extended(old.held()).flushed().covering(old.view), seen=old.seen)

    def absorbing(self, points: Points) -> Self:
        """With these eligible points, whose ids are new to it, absorbed at once, however many they are."""
        return self.shaped_like(points).having_seen(len(points)).absorb_eligible(points) if len(points) else self

    def flushed(self) -> Self:
        """With the unfinished block absorbed."""
        pending = Points.concat(self.pending)
        return replace(self._absorb(pending), pending=()) if len(pending) else self

    def covering(self, view: CoresetView) -> Self:
        """With its balls widened to hold the dropped points of another summary as well."""
        if not view.covered or (len(view.dropped) and not len(self.clustering.centers)):
            return replace(self, clustering=replace(self.clustering, uncovered=True, worn=True))
        if not len(view.dropped):
            return self
        clustering = self.clustering.covering(self.settings, view.centers, view.radii, view.dropped)
        net = self.net and Net.covering(self.settings.problem, self.net.points, clustering)
        return replace(self, clustering=clustering, net=net, ball=Ball.around_all([self.ball, view.ball]))

    def having_seen(self, more: int) -> Self:
        return replace(self, seen=self.seen + more)

    @property
    def summaries(self) -> list["Summary"]:
        return [self]

    def views(
        self, now: float | None = None, seconds: float | None = None, where: Where | None = None
    ) -> list[CoresetView]:
        return [self.view]

    @property
    def wear(self) -> float:
        """The share of all its delegates, contenders and points of the net, past and present, that are lost."""
        return self.lost / max(1, self.lost + sum(map(len, self._kept_batches)))

    @cached_property
    def needs_healing(self) -> bool:
        current = self._current
        if not current.lost:
            return False
        has_scores = bool(current.clustering.delegates.score_column().any())
        limit = wear.wear_to_heal(has_net=bool(self.net), has_scores=has_scores)
        return current.wear >= limit or self._decline > wear.DECLINE_TO_HEAL

    @cached_property
    def _decline(self) -> float:
        now = self._current
        return wear.decline(self.settings, now.peaks, now.pools, now.clustering.delegates, self._eligible_pending)

    @cached_property
    def kept(self) -> int:
        return len({key for points in self._kept_batches for key in points.keys()})  # noqa: SIM118

    @property
    def is_empty(self) -> bool:
        """It holds nothing, and has dropped nothing."""
        return not (self.held_keys or self._has_dropped)

    def held(self) -> Points:
        return Points.concat([*self._current._kept_batches, self._eligible_pending]).latest()

    def servable(self) -> Iterator[Points]:
        yield from (*self._kept_batches, *self.pending, *([self.outliers.latest] if self.outliers else []))

    def holding(self, keys: Collection[str]) -> set[str]:
        return set(self.held_keys.intersection(keys))

    def point(self, key: str) -> Points:
        points = self.view.points if key in self.held_keys else Points.empty()
        return points.take(rows_with(points, objects([key])))

    @cached_property
    def held_ids(self) -> NDArray[Any]:
        """Of all the points that it keeps anything of, each once."""
        batches = [self.clustering.centers, *self._kept_batches, *self.pending]
        batches += [self.outliers.sample, self.outliers.latest] if self.outliers else []
        ids = np.concatenate([points.ids for points in batches])
        return objects(dict.fromkeys(map(str, ids.tolist()))) if ids.dtype == object else np.unique(ids)

    @cached_property
    def held_keys(self) -> frozenset[str]:
        return frozenset(map(str, self.held_ids.tolist()))

    @cached_property
    def as_queried(self) -> tuple[Self, Points]:
        """As a query sees it: without what the pending points replace or expose as outliers; and the usual of those."""
        return screening.split_off_outliers(self._current, self._eligible_pending)

    @cached_property
    def view(self) -> CoresetView:
        current, pending = self.as_queried
        clustering, outliers = current.clustering, Points.empty()
        points = Points.concat([*current._kept_batches, pending]).latest()
        if current.outliers:
            is_spared = current.outliers.spared(count_categories([points]), latest := current.outliers.latest)
            points, outliers = Points.concat([points, latest.where(is_spared)]).latest(), latest.where(~is_spared)
        lossy, net = clustering.dropped > 0, current.net
        wear_limit, decline_limit = wear.limits_of_answers(has_net=bool(self.net))
        return CoresetView(
            points=points,
            outliers=outliers,
            seen=self.seen,
            incumbents=tuple(pool.incumbent for pool in current.pools if len(pool.points)),
            centers=clustering.centers.where(lossy),
            radii=clustering.radii[lossy],
            dropped=clustering.dropped[lossy],
            intact=not current.clustering.worn,
            covered=not clustering.uncovered,
            worn_out=self._current.wear >= wear_limit and self._decline > decline_limit,
            scores_worn_out=self._current.wear >= wear.MAX_WEAR_WITH_SCORES,
            ball=self.ball,
            nets=(Balls(net.points.vectors, net.radii, np.full(len(net.radii), self.seen)),)
            if net and lossy.any()
            else (),
        )

    def with_each_batch(self, change: Callable[[Points], Points]) -> Self:
        """With `change` applied to each batch of points that can be in an answer, for instance to add payloads."""
        return replace(
            self,
            clustering=replace(self.clustering, delegates=change(self.clustering.delegates)),
            pools=tuple(replace(pool, points=change(pool.points)) for pool in self.pools),
            pending=tuple(map(change, self.pending)),
            net=self.net and self.net.with_points(change(self.net.points)),
            outliers=self.outliers and replace(self.outliers, latest=change(self.outliers.latest)),
        )

    def shaped_like(self, points: Points) -> Self:
        """The first points set the dimension and the layout. Raises if these have another dimension."""
        if self.dim not in (None, points.dim):
            raise InputError(f"These vectors have {points.dim} numbers, but those before them had {self.dim}.")
        return self if self.dim else replace(self, dim=points.dim, sparse=is_sparse(points.vectors))

    @property
    def _current(self) -> Self:
        """Without the points that pending ones replace."""
        return self.superseded(np.concatenate([points.ids for points in self.pending])) if self.pending else self

    @property
    def _eligible_pending(self) -> Points:
        return self.settings.problem.eligible(Points.concat(self.pending))

    @property
    def _kept_batches(self) -> list[Points]:
        in_net = self.net.points if self.net else Points.empty()
        return [self.clustering.delegates, *(pool.points for pool in self.pools), in_net]

    def _absorb(self, blocks: Points) -> Self:
        """Absorb whole blocks: together, unless one of their points replaces another or can be in no answer."""
        size = self.settings.block_size
        if self._are_new_texts(blocks):
            summary, points = self, self.settings.problem.feasible(blocks)
        else:
            summary, points = self.superseded(blocks.ids), self.settings.problem.eligible(blocks)
        if len(blocks) > size and (self.settings.outliers or summary is not self or points is not blocks):
            singly = (blocks.between(start, start + size) for start in range(0, len(blocks), size))
            return reduce(type(self)._absorb, singly, self)
        if self.settings.outliers and len(points):
            return screening.absorb_usual(summary, points)
        return summary.absorb_eligible(points)

    def _are_new_texts(self, points: Points) -> bool:
        """Whether their ids are text, all different, and of no kept point. Text is slow to go through twice."""
        if points.ids.dtype != object or self.outliers:
            return False
        keys = set(points.keys())
        return len(keys) == len(points) and all(keys.isdisjoint(kept.keys()) for kept in self._kept_batches)

    def absorb_eligible(self, points: Points) -> Self:
        summary = self
        while len(points):
            summary = summary.with_net_if_of_use()
            bounds = prefilter(self.settings, summary.clustering, summary.pools, summary.ball, points)
            summary = summary.absorb_prefiltered(points.between(0, bounds.length), bounds)
            points = points.between(bounds.length, len(points))
        return summary

    def absorb_prefiltered(self, points: Points, bounds: Prefiltered) -> Self:
        settings, distance, pools = self.settings, self.settings.problem.distance, self.pools
        clustering = stream.absorb(settings, self.clustering, points, bounds.owners, bounds.gaps)
        if settings.contenders:
            pools = tuple(
                pool
                if self._has_net_for(surrogate)
                else pool.absorb(settings, surrogate, points, rows, clustering.delegates)
                for pool, surrogate, rows in zip(pools, SURROGATES, bounds.entrants, strict=True)
            )
        ball = self.ball and self.ball.covering(points.vectors, bounds.from_ball)
        if distance.has_ball(points.vectors) and not (ball or len(self.clustering.centers)):
            ball = Ball.around(distance.prepare(points.vectors))
        # With a net these points are one block, because the empty pool for `min` stops the prefilter after each.
        summary = replace(self, clustering=clustering, pools=pools, ball=ball, net=self.net and self.net.absorb(points))
        grown = any(
            len(new) and new is not old for old, new in zip(self._kept_batches, summary._kept_batches, strict=True)
        )
        return summary._with_net_in_limit() if grown else summary

    def _has_net_for(self, surrogate: Surrogate) -> bool:
        return surrogate.is_local and self.net is not None

    def _reoptimized(self, delegates: Points, entrants: Sequence[Points], sources: Sequence[Self]) -> Self:
        """With new pools out of these points, searched from the incumbents of `sources`."""
        pools = tuple(
            reoptimize(self.settings, surrogate, delegates, entrants, [source.pools[at] for source in sources])
            if self.settings.contenders and not self._has_net_for(surrogate)
            else Pool()
            for at, surrogate in enumerate(SURROGATES)
        )
        return replace(self, pools=pools)

    def _first_net(self) -> Net | None:
        return Net.covering(self.settings.problem, Points.concat(self._kept_batches).latest(), self.clustering)

    def with_net_if_of_use(self) -> Self:
        """With a net in place of the pool for `min`, if the stream is new, or has grown and turned low-dimensional."""
        scale, last = self.clustering.scale, self.high_dimensional_at
        if self.net or not self.settings.keeps_net or (last is not None and scale <= _GROWTH_TO_TEST_AGAIN * last):
            return self
        net = self._first_net()
        if not net or (self.clustering.dropped.any() and not net.is_low_dimensional):
            return replace(self, high_dimensional_at=scale)
        pools = tuple(
            Pool() if surrogate.is_local else pool for surrogate, pool in zip(SURROGATES, self.pools, strict=True)
        )
        return replace(self, net=net, pools=pools, high_dimensional_at=None)

    def _with_net_in_limit(self) -> Self:
        """With the net within its limit: thinned, or in high dimension replaced by a pool for `min`."""
        settings, clustering, net = self.settings, self.clustering, self.net
        if not net or not net.is_too_large(settings, clustering):
            return self
        if net.is_low_dimensional:
            net, clustering = net.shrunk(settings, clustering)
            return replace(self, clustering=clustering, net=net)
        pools = tuple(
            reoptimize(settings, surrogate, clustering.delegates, [net.points], [pool]) if surrogate.is_local else pool
            for surrogate, pool in zip(SURROGATES, self.pools, strict=True)
        )
        return replace(self, net=None, pools=pools, high_dimensional_at=clustering.scale)

    def superseded(self, ids: NDArray[Any]) -> Self:
        """Without the absorbed points that have these ids. Their vectors may stay as centers."""
        summary = self
        if self.outliers and (outliers := self.outliers.without(ids)) is not self.outliers:
            summary = replace(self, outliers=outliers)
        of_delegates, *of_pools, of_net = masks = shared_ids(self._kept_batches, ids)
        if not any(mask.any() for mask in masks):
            return summary
        summary = summary._without_net_points(ids) if of_net.any() else summary
        if self._has_dropped:
            summary = replace(
                summary, peaks=tuple(wear.peaks_before(self.settings.problem, self.peaks, self.pools, of_pools))
            )
        pools = tuple(pool.without(deleted) for pool, deleted in zip(self.pools, of_pools, strict=True))
        summary = summary._having_lost(sum(map(np.count_nonzero, [of_delegates, *of_pools])))
        return replace(summary, clustering=self.clustering.without(of_delegates), pools=pools)

    def _without_net_points(self, ids: NDArray[Any]) -> Self:
        """Without these points of the net, taken in the order of `ids`, so that their grouping does not matter."""
        if not self.net or not len(rows := rows_with(self.net.points, ids)):
            return self
        return replace(self._having_lost(len(rows)), net=self.net.without(rows))

    def _having_lost(self, count: int) -> Self:
        return replace(self, lost=self.lost + int(count) * self._has_dropped)

    @property
    def _has_dropped(self) -> bool:
        return self.clustering.uncovered or bool(self.clustering.dropped.any())

    def check_mergeable(self, other: Self) -> None:
        if difference := first_difference(self.settings.describe(), other.settings.describe()):
            raise InputError(f"The other summary has {difference}. Only summaries with equal settings can be merged.")
        if not (self.dim and other.dim):
            return
        if not self.settings.problem.distance.streams:
            raise InputError("Summaries of two precomputed matrices cannot be merged: no distance joins their points.")
        if self.numbered or other.numbered:
            raise InputError("Only summaries whose points all came with ids can be merged. Pass ids to update.")
        if (self.dim, self.sparse) != (other.dim, other.sparse):
            ours, theirs = (f"{'sparse' if s.sparse else 'dense'} vectors of {s.dim} numbers" for s in (self, other))
            raise InputError(f"The other summary holds {theirs}, and this one {ours}. They cannot be merged.")
