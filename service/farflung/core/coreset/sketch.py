"""The coreset of Ceccarello, Pietracaprina and Pucci (2020), for the points absorbed so far, as an immutable value.

The *clustering* is theirs and carries the guarantee: centers, a radius estimate, and for each center a few *delegates*
that stand in for the points that it dropped. `stream.py` and `sequential.py` are their two algorithms that build it.

The rest is kept beside it to make answers good. For each *surrogate*, `sum` and `min`, a *pool* holds the best set so
far, its *incumbent*, and the *contenders* that might improve that. In low dimension an evenly spaced *net* replaces the
pool for `min`. A ball around all points tightens the bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset import sequential, stream, wear
from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool, reoptimize
from farflung.core.coreset.net import Net
from farflung.core.coreset.prefilter import Prefiltered, prefilter
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.points import Points, objects, rows_with, shared_ids
from farflung.core.objectives import SURROGATES
from farflung.core.search.diversity import Surrogate
from farflung.core.search.view import Balls, CoresetView
from farflung.core.space.ball import Ball

_GROWTH_TO_TEST_AGAIN = 1.25  # testing the dimension is costly, and the outcome changes only with the scale


@dataclass(frozen=True, eq=False)
class Sketch:
    settings: CoresetSettings
    clustering: Clustering = field(default_factory=Clustering)
    pools: tuple[Pool, ...] = tuple(Pool() for _ in SURROGATES)
    ball: Ball | None = None
    """Around all that was absorbed, if the vectors are dense and Euclidean."""
    lost: int = 0
    """How many delegates, contenders and points of the net went after others had been dropped in their favour."""
    net: Net | None = None
    """Kept while the stream is low-dimensional, in place of the pool for `min`."""
    high_dimensional_at: float | None = None
    """The clustering's scale when the stream was last found to be high-dimensional."""
    peaks: tuple[float, ...] = tuple(0.0 for _ in SURROGATES)
    """For each pool, the highest value of an incumbent that then lost a point; 0 if none has."""

    @classmethod
    def sequential(cls, settings: CoresetSettings, points: Points, *, is_high_dimensional: bool) -> Self:
        """SeqCoreset, of eligible points that are all at hand."""
        distance, keeps_net = settings.problem.distance, settings.keeps_net and len(points) > 0
        clustering = sequential.reduce(settings, Clustering.of_singletons(points))
        ball = Ball.around(distance.prepare(points.vectors)) if distance.has_ball(points.vectors) else None
        sketch = cls(settings, clustering, ball=ball)
        if is_high_dimensional or (keeps_net and Net.of(settings.problem, points).is_of_no_use(settings, clustering)):
            return replace(sketch, high_dimensional_at=clustering.scale)._reoptimized(points, [], [sketch])
        net = Net.of(settings.problem, points.take(np.arange(len(points)))) if keeps_net else None  # of its own copy
        return replace(sketch, net=net)._reoptimized(points, [], [sketch])._with_net_in_limit()

    def updated(self, points: Points) -> Self:
        """StreamCoreset, for eligible points with new ids. A prefilter first rules out the many that change nothing."""
        sketch = self
        while len(points):
            sketch = sketch.with_net_if_of_use()
            bounds = prefilter(self.settings, sketch.clustering, sketch.pools, sketch.ball, points)
            sketch = sketch.updated_within(points.between(0, bounds.length), bounds)
            points = points.between(bounds.length, len(points))
        return sketch

    def updated_within(self, points: Points, bounds: Prefiltered) -> Self:
        """As `updated`, for points whose bounds the prefilter has given."""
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
        # A net must get one block at a time. It does: the prefilter stops after each block while any pool is empty.
        sketch = replace(self, clustering=clustering, pools=pools, ball=ball, net=self.net and self.net.absorb(points))
        grown = any(len(new) and new is not old for old, new in zip(self.batches, sketch.batches, strict=True))
        return sketch._with_net_in_limit() if grown else sketch

    def superseded(self, ids: NDArray[Any]) -> Self:
        """Without the points of these ids, as when newer ones replace them. Their vectors may stay as centers."""
        of_delegates, *of_pools, of_net = masks = shared_ids(self.batches, ids)
        if not any(mask.any() for mask in masks):
            return self
        sketch = self._without_net_points(ids) if of_net.any() else self
        if self.has_dropped:
            peaks = wear.peaks_before(self.settings.problem, self.peaks, self.pools, of_pools)
            sketch = replace(sketch, peaks=tuple(peaks))
        pools = tuple(pool.without(deleted) for pool, deleted in zip(self.pools, of_pools, strict=True))
        sketch = sketch._having_lost(sum(map(np.count_nonzero, [of_delegates, *of_pools])))
        return replace(sketch, clustering=self.clustering.without(of_delegates), pools=pools)

    def deleted(self, ids: NDArray[Any]) -> Self:
        """With nothing left of the points of these ids, not even a center."""
        centers, delegates = self.clustering.centers, self.clustering.delegates
        sketch, (of_centers, of_delegates) = self._without_net_points(ids), shared_ids([centers, delegates], ids)
        if of_centers.any():
            # One at a time: a center's successor may go next, and the state must not depend on the grouping.
            in_clusters = {*centers.where(of_centers).keys(), *delegates.where(of_delegates).keys()}
            for key in filter(in_clusters.__contains__, map(str, ids.tolist())):
                sketch = sketch.superseded(objects([key]))
                # An id that was updated may be a center several times, with each of its vectors.
                while key in (keys := sketch.clustering.centers.keys()):
                    sketch = replace(
                        sketch, clustering=sketch.clustering.without_center(self.settings, keys.index(key))
                    )
        return sketch.superseded(ids)

    def merged(self, other: Self) -> Self:
        """The second round of the paper's MapReduce construction: a sketch of both, no larger than one of either."""
        parts, problem = (self, other), self.settings.problem
        # If either has a net, the other needs one too, so that their union covers every point.
        nets = [net for part in parts if (net := part.net or part._first_net())] if self.net or other.net else []
        both = replace(
            self,
            clustering=sequential.reduce(self.settings, self.clustering.union(other.clustering)),
            ball=Ball.around_all([part.ball for part in parts if part.ball or len(part.clustering.centers)]),
            net=Net.union(problem, nets) if len(nets) == 2 else None,
            lost=self.lost + other.lost,
            peaks=tuple(map(max, self.peaks, other.peaks)),
        )
        delegates = Points.concat(part.clustering.delegates for part in parts)
        entrants = [points for part in parts for points in part.batches[1:]]
        return both._reoptimized(delegates, entrants, parts)._with_net_in_limit()

    def reinserted(self, points: Points, *, are_enough: bool) -> Self:
        """With these live points of its stream, which it had dropped, offered again.

        If they `are_enough` to make up for all that was lost, the wear is 0 again; otherwise each makes up for one. A
        cluster then counts such a point twice, and too high a count leaves every bound valid.
        """
        sketch, entrants = self.updated(points), [*(pool.points for pool in self.pools), points]
        if len(sketch.clustering.delegates):
            sketch = sketch._reoptimized(sketch.clustering.delegates, entrants, [sketch, self])
        lost = 0 if are_enough else max(0, self.lost - len(points))
        return replace(sketch, lost=lost, peaks=self.peaks if lost else Sketch.peaks)

    def covering(self, view: CoresetView) -> Self:
        """With its balls widened to hold the dropped points of another summary as well."""
        if not view.covered or (len(view.dropped) and not len(self.clustering.centers)):
            return replace(self, clustering=replace(self.clustering, uncovered=True, worn=True))
        if not len(view.dropped):
            return self
        clustering = self.clustering.covering(self.settings, view.centers, view.radii, view.dropped)
        net = self.net and Net.covering(self.settings.problem, self.net.points, clustering)
        return replace(self, clustering=clustering, net=net, ball=Ball.around_all([self.ball, view.ball]))

    def view(self, seen: int) -> CoresetView:
        """Its points may repeat, since a delegate is often a contender too."""
        clustering, net, lossy = self.clustering, self.net, self.clustering.dropped > 0
        return CoresetView(
            points=Points.concat(self.batches),
            seen=seen,
            incumbents=tuple(pool.incumbent for pool in self.pools if len(pool.points)),
            centers=clustering.centers.where(lossy),
            radii=clustering.radii[lossy],
            dropped=clustering.dropped[lossy],
            intact=not clustering.worn,
            covered=not clustering.uncovered,
            ball=self.ball,
            samples=None,
            nets=(Balls(net.points.vectors, net.radii, counts=np.full(len(net.radii), seen)),)
            if net and lossy.any()
            else (),
        )

    @property
    def batches(self) -> list[Points]:
        """The points that it keeps: the delegates, each pool, and the net."""
        in_net = self.net.points if self.net else Points.empty()
        return [self.clustering.delegates, *(pool.points for pool in self.pools), in_net]

    @property
    def has_dropped(self) -> bool:
        return self.clustering.uncovered or bool(self.clustering.dropped.any())

    @property
    def wear(self) -> float:
        """The share of all its delegates, contenders and points of the net, past and present, that are lost."""
        return self.lost / max(1, self.lost + sum(map(len, self.batches)))

    def with_each_batch(self, change: Callable[[Points], Points]) -> Self:
        return replace(
            self,
            clustering=replace(self.clustering, delegates=change(self.clustering.delegates)),
            pools=tuple(replace(pool, points=change(pool.points)) for pool in self.pools),
            net=self.net and self.net.with_points(change(self.net.points)),
        )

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
        return self.without_net()

    def without_net(self) -> Self:
        """With a pool for `min` in place of the net."""
        settings, clustering, net = self.settings, self.clustering, self.net
        if not net:
            return self
        pools = tuple(
            reoptimize(settings, surrogate, clustering.delegates, [net.points], [pool]) if surrogate.is_local else pool
            for surrogate, pool in zip(SURROGATES, self.pools, strict=True)
        )
        return replace(self, net=None, pools=pools, high_dimensional_at=clustering.scale)

    def _first_net(self) -> Net | None:
        return Net.covering(self.settings.problem, Points.concat(self.batches).latest(), self.clustering)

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

    def _without_net_points(self, ids: NDArray[Any]) -> Self:
        """Without these points of the net, taken in the order of `ids`, so that their grouping does not matter."""
        if not self.net or not len(rows := rows_with(self.net.points, ids)):
            return self
        return replace(self._having_lost(len(rows)), net=self.net.without(rows))

    def _having_lost(self, count: int) -> Self:
        return replace(self, lost=self.lost + int(count) * self.has_dropped)
