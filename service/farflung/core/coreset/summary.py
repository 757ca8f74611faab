"""A stream's whole summary, as an immutable value.

Every change returns a new summary that shares most of the old one's arrays. So a failed update leaves nothing half
done, and a search or a checkpoint can work on one while the stream goes on.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import is_sparse
from farflung.core.ball import Ball
from farflung.core.coreset import sequential, stream
from farflung.core.coreset.changes import Change, take_commuting
from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool, race
from farflung.core.coreset.deletion import without_center
from farflung.core.coreset.net import Net
from farflung.core.coreset.plan import Plan, first_difference
from farflung.core.coreset.survey import Survey, survey
from farflung.core.errors import InputError
from farflung.core.objectives import GUIDES, Guide
from farflung.core.points import Points, objects, rows_with, shared_ids
from farflung.core.search.evidence import Balls, Evidence

_MOST_PENDING_PARTS = 64
_MOST_AT_ONCE = 2**16
_GROWTH_TO_LOOK_AGAIN = 1.25


@dataclass(frozen=True, eq=False)
class Summary:
    plan: Plan
    clustering: Clustering = field(default_factory=Clustering)
    pools: tuple[Pool, ...] = tuple(Pool() for _ in GUIDES)
    pending: tuple[Points, ...] = ()
    """The unfinished block. Only whole blocks are absorbed, so the state does not depend on how the input was cut."""
    seen: int = 0
    dim: int | None = None
    sparse: bool = False
    """Like `dim`, set by the first point. Later vectors are converted."""
    numbered: bool = False
    """Some ids are positions in this stream, which mean nothing in another."""
    ball: Ball | None = None
    """Around all that was absorbed, if the vectors are dense and Euclidean."""
    lost: int = 0
    """How many kept points were deleted or replaced after others had been dropped in their favour."""
    net: Net | None = None
    """While the stream is low-dimensional. The pool for `min` is then empty."""
    high_dimensional_at: float | None = None
    """The clustering's scale when the stream was last found not to be."""

    @classmethod
    def sequential(cls, plan: Plan, points: Points) -> Self:
        """The summary that SeqCoreset makes of checked points that are all at hand, with contenders beside it."""
        if not len(points):
            return cls(plan)
        candidates, distance = plan.problem.candidates(points), plan.problem.distance
        clustering = sequential.reduce(plan, Clustering.of_singletons(candidates))
        ball = Ball.around(distance.prepare(candidates.vectors)) if distance.has_ball(candidates.vectors) else None
        summary = cls(plan, clustering, seen=len(points), dim=points.dim, sparse=is_sparse(points.vectors), ball=ball)
        net = (
            Net.of(plan.problem, candidates.take(np.arange(len(candidates))))
            if plan.keeps_net and len(candidates)
            else None
        )
        return replace(summary, net=net)._raced(candidates, [], [summary])._within_room()

    def extended(self, points: Points) -> Self:
        """With these points, which have passed `Problem.check`, at the end of the stream. It copies what it keeps."""
        if not len(points):
            return self
        self.check_dim(points)
        sparse = self.sparse if self.dim else is_sparse(points.vectors)
        summary = replace(self, seen=self.seen + len(points), dim=points.dim, sparse=sparse)
        pending, start, size = self.pending, 0, self.plan.block_size
        room = size - sum(map(len, pending))
        while start + room <= len(points):
            further = 0 if pending else min(len(points) - start - room, _MOST_AT_ONCE) // size * size
            stop = start + room + further
            summary = summary._absorb(Points.concat([*pending, points.between(start, stop).laid_out(sparse=sparse)]))
            pending, start, room = (), stop, size
        if start < len(points):
            pending = (*pending, points.take(np.arange(start, len(points))).laid_out(sparse=sparse))
        return replace(summary, pending=(Points.concat(pending),) if len(pending) > _MOST_PENDING_PARTS else pending)

    def removed(self, ids: NDArray[Any]) -> Self:
        """With nothing left of the points of these ids. Those that it does not hold need no removing."""
        if self.held_keys.isdisjoint(map(str, ids.tolist())):
            return self
        pending = Points.concat(self.pending)
        of_pending, of_centers, of_delegates = shared_ids(
            [pending, self.clustering.centers, self.clustering.delegates], ids
        )
        summary = replace(self, pending=(pending.where(~of_pending),))._without_net_points(ids)
        if of_centers.any():
            # One at a time: a center's heir may be the next to go, and the state must not depend on the grouping.
            in_clusters = {
                *self.clustering.centers.where(of_centers).keys(),
                *self.clustering.delegates.where(of_delegates).keys(),
            }
            for key in filter(in_clusters.__contains__, map(str, ids.tolist())):
                summary = summary._without(objects([key]))
                while key in (keys := summary.clustering.centers.keys()):
                    summary = replace(
                        summary, clustering=without_center(self.plan, summary.clustering, keys.index(key))
                    )
        return summary._without(ids)

    def changed(self, changes: Sequence[Change]) -> Self:
        """The same as making each change in turn, but quick where deletes and points alternate."""
        summary, waiting = self, deque(changes)
        while waiting:
            gone, added = take_commuting(waiting, self.plan.block_size - sum(map(len, summary.pending)))
            summary = (summary.removed(gone) if len(gone) else summary).extended(added)
        return summary

    def merged(self, other: Self) -> Self:
        """A summary of both streams, no larger than one of either."""
        self.check_mergeable(other)
        if not self.seen or not other.seen:
            return self if self.seen else replace(other, plan=self.plan)
        self.evidence.check_disjoint(other.evidence)
        clustering = sequential.reduce(self.plan, self.clustering.beside(other.clustering))
        delegates = Points.concat([self.clustering.delegates, other.clustering.delegates])
        entrants = [points for part in (self, other) for points in part._chosen[1:]]
        nets = [net for part in (self, other) if (self.net or other.net) and (net := part.net or part._first_net())]
        theirs = Points.concat(other.pending)
        ball = Ball.around_all([part.ball for part in (self, other) if part.ball or len(part.clustering.centers)])
        both = replace(self, clustering=clustering, ball=ball, seen=self.seen + other.seen - len(theirs))
        both = replace(both, net=Net.union(self.plan.problem, nets) if len(nets) == 2 else None)
        both = both._raced(delegates, entrants, [self, other])._within_room()
        return replace(both, lost=self.lost + other.lost).extended(theirs)

    # To those who hold either, a summary is a window of one pane that never expires.
    seconds: ClassVar[None] = None
    most_parts: ClassVar[int] = 1

    @property
    def parts(self) -> list[Self]:
        return [self]

    def at(self, now: float) -> Self:
        return self

    def latest_allowed(self, now: float) -> None:
        return None

    def evidences(self, now: float | None = None, seconds: float | None = None) -> list[Evidence]:
        return [self.evidence]

    @property
    def wear(self) -> float:
        """The share of all its delegates, contenders and points of the net, past and present, that are lost."""
        return self.lost / max(1, self.lost + sum(map(len, self._chosen)))

    @cached_property
    def held_keys(self) -> frozenset[str]:
        batches = [self.clustering.centers, *self._chosen, *self.pending]
        return frozenset(chain.from_iterable(points.keys() for points in batches))

    @cached_property
    def evidence(self) -> Evidence:
        clustering, problem = self.clustering, self.plan.problem
        pending = Points.concat(self.pending)
        current = self._without(pending.ids)
        held = [*current._chosen, problem.candidates(pending)]
        lossy, net = clustering.dropped > 0, current.net
        return Evidence(
            points=Points.concat(held).latest(),
            seen=self.seen,
            incumbents=tuple(pool.leaders for pool in current.pools if len(pool.points)),
            centers=clustering.centers.where(lossy),
            radii=clustering.radii[lossy],
            dropped=clustering.dropped[lossy],
            intact=not current.clustering.worn,
            covered=not clustering.uncovered,
            ball=self.ball,
            nets=(Balls(net.points.vectors, net.radii, np.full(len(net.radii), self.seen)),)
            if net and lossy.any()
            else (),
        )

    def with_each_batch(self, change: Callable[[Points], Points]) -> Self:
        """With another form of the same points wherever one can be in an answer, such as one with payloads."""
        return replace(
            self,
            clustering=replace(self.clustering, delegates=change(self.clustering.delegates)),
            pools=tuple(replace(pool, points=change(pool.points)) for pool in self.pools),
            pending=tuple(map(change, self.pending)),
            net=self.net and self.net.with_points(change(self.net.points)),
        )

    def check_dim(self, points: Points) -> None:
        if self.dim not in (None, points.dim):
            raise InputError(f"These vectors have {points.dim} numbers, but those before them had {self.dim}.")

    @property
    def _chosen(self) -> list[Points]:
        in_net = self.net.points if self.net else Points.empty()
        return [self.clustering.delegates, *(pool.points for pool in self.pools), in_net]

    def _absorb(self, blocks: Points) -> Self:
        """Several blocks go together only if none of their points replaces another or is left out."""
        summary, points, size = self._without(blocks.ids), self.plan.problem.candidates(blocks), self.plan.block_size
        if len(blocks) > size and (summary is not self or points is not blocks):
            singly = (blocks.between(start, start + size) for start in range(0, len(blocks), size))
            return reduce(type(self)._absorb, singly, self)
        while len(points):
            summary = summary._with_net_if_of_use()
            seen = survey(self.plan, summary.clustering, summary.pools, summary.ball, points)
            summary = summary._absorb_surveyed(points.between(0, seen.length), seen)
            points = points.between(seen.length, len(points))
        return summary

    def _absorb_surveyed(self, points: Points, seen: Survey) -> Self:
        plan, distance, pools = self.plan, self.plan.problem.distance, self.pools
        clustering = stream.absorb(plan, self.clustering, points, seen.owners, seen.gaps)
        if plan.contenders:
            races = zip(pools, GUIDES, seen.hopefuls, strict=True)
            pools = tuple(
                pool if self._has_net_for(guide) else pool.absorb(plan, guide, points, rows, clustering.delegates)
                for pool, guide, rows in races
            )
        ball = self.ball and self.ball.covering(points.vectors, seen.from_ball)
        if distance.has_ball(points.vectors) and not (ball or len(self.clustering.centers)):
            ball = Ball.around(distance.prepare(points.vectors))
        # With a net these points are one block: the pool for `min` is then empty, which ends a survey after a block.
        summary = replace(self, clustering=clustering, pools=pools, ball=ball, net=self.net and self.net.absorb(points))
        grown = any(len(new) and new is not old for old, new in zip(self._chosen, summary._chosen, strict=True))
        return summary._within_room() if grown else summary

    def _has_net_for(self, guide: Guide) -> bool:
        return guide.is_local and self.net is not None

    def _raced(self, delegates: Points, entrants: Sequence[Points], rivals: Sequence[Self]) -> Self:
        """With new pools out of these points, starting from the leaders of `rivals`."""
        pools = tuple(
            race(self.plan, guide, delegates, entrants, [rival.pools[at] for rival in rivals])
            if self.plan.contenders and not self._has_net_for(guide)
            else Pool()
            for at, guide in enumerate(GUIDES)
        )
        return replace(self, pools=pools)

    def _first_net(self) -> Net | None:
        return Net.covering(self.plan.problem, Points.concat(self._chosen).latest(), self.clustering)

    def _with_net_if_of_use(self) -> Self:
        """A stream starts with a net. One that lost it can turn low-dimensional only by growing to a larger scale."""
        scale, last = self.clustering.scale, self.high_dimensional_at
        if self.net or not self.plan.keeps_net or (last is not None and scale <= _GROWTH_TO_LOOK_AGAIN * last):
            return self
        net = self._first_net()
        if not net or (self.clustering.dropped.any() and not net.is_low_dimensional):
            return replace(self, high_dimensional_at=scale)
        pools = tuple(Pool() if guide.is_local else pool for guide, pool in zip(GUIDES, self.pools, strict=True))
        return replace(self, net=net, pools=pools, high_dimensional_at=None)

    def _within_room(self) -> Self:
        """A crowded net is thinned. In high dimension, where none of its size is fine enough, a pool takes over."""
        plan, clustering, net = self.plan, self.clustering, self.net
        if not net or not net.is_crowded(plan, clustering):
            return self
        if net.is_low_dimensional:
            net, clustering = net.within_room(plan, clustering)
            return replace(self, clustering=clustering, net=net)
        pools = tuple(
            race(plan, guide, clustering.delegates, [net.points], [pool]) if guide.is_local else pool
            for guide, pool in zip(GUIDES, self.pools, strict=True)
        )
        return replace(self, net=None, pools=pools, high_dimensional_at=clustering.scale)

    def _without(self, ids: NDArray[Any]) -> Self:
        """Without the delegates, contenders and points of the net that have these ids."""
        of_delegates, *of_pools, of_net = masks = shared_ids(self._chosen, ids)
        if not any(mask.any() for mask in masks):
            return self
        summary = self._without_net_points(ids) if of_net.any() else self
        pools = tuple(pool.without(withdrawn) for pool, withdrawn in zip(self.pools, of_pools, strict=True))
        summary = summary._having_lost(sum(map(np.count_nonzero, [of_delegates, *of_pools])))
        return replace(summary, clustering=self.clustering.without(of_delegates), pools=pools)

    def _without_net_points(self, ids: NDArray[Any]) -> Self:
        """In the order of `ids`, so that the state does not depend on how they were grouped."""
        if not self.net or not len(rows := rows_with(self.net.points, ids)):
            return self
        return replace(self._having_lost(len(rows)), net=self.net.without(rows))

    def _having_lost(self, count: int) -> Self:
        has_dropped = self.clustering.uncovered or bool(self.clustering.dropped.any())
        return replace(self, lost=self.lost + int(count) * has_dropped)

    def check_mergeable(self, other: Self) -> None:
        if difference := first_difference(self.plan.describe(), other.plan.describe()):
            raise InputError(f"The other summary has {difference}. Only summaries with equal settings can be merged.")
        if not (self.dim and other.dim):
            return
        if not self.plan.problem.distance.streams:
            raise InputError("Summaries of two precomputed matrices cannot be merged: no distance joins their points.")
        if self.numbered or other.numbered:
            raise InputError("Only summaries whose points all came with ids can be merged. Pass ids to update.")
        if (self.dim, self.sparse) != (other.dim, other.sparse):
            ours, theirs = (f"{'sparse' if s.sparse else 'dense'} vectors of {s.dim} numbers" for s in (self, other))
            raise InputError(f"The other summary holds {theirs}, and this one {ours}. They cannot be merged.")
