"""A stream's whole summary, as an immutable value: a sketch, behind a buffer and a screen for outliers.

Every change returns a new summary that shares most of the old one's arrays. So a failed update leaves nothing half
done, and a search or a checkpoint can work on one while the stream goes on.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset import screening, wear
from farflung.core.coreset.blocks import Buffered
from farflung.core.coreset.outliers import Outliers
from farflung.core.coreset.sample import Sample
from farflung.core.coreset.settings import CoresetSettings, first_difference
from farflung.core.coreset.sketch import Sketch
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points, objects, rows_with, shared_ids
from farflung.core.errors import InputError
from farflung.core.matroids.caps import count_categories
from farflung.core.search.view import CoresetView


@dataclass(frozen=True, eq=False)
class Summary(Buffered):
    """Implements `Coreset`."""

    sketch: Sketch
    pending: tuple[Points, ...] = ()
    seen: int = 0
    dim: int | None = None
    sparse: bool = False
    numbered: bool = False
    """Some ids are positions in this stream, which mean nothing in another."""
    outliers: Outliers | None = None
    """With that setting, from the first block on."""
    sample: Sample | None = None
    """With that setting. It is offered the outliers too, and the points that can be in no answer."""

    @classmethod
    def blank(cls, settings: CoresetSettings) -> Self:
        return cls(Sketch(settings), sample=Sample(settings.sample) if settings.sample else None)

    @classmethod
    def sequential(cls, settings: CoresetSettings, points: Points, *, is_high_dimensional: bool = False) -> Self:
        """The summary that SeqCoreset makes of checked points that are all at hand."""
        if not len(points):
            return cls.blank(settings)
        summary, usual = (
            cls.blank(settings)._receiving(points)._sampling(points)._screened(settings.problem.eligible(points))
        )
        return replace(summary, sketch=Sketch.sequential(settings, usual, is_high_dimensional=is_high_dimensional))

    @property
    def settings(self) -> CoresetSettings:
        return self.sketch.settings

    def with_settings(self, settings: CoresetSettings) -> Self:
        """The same points, under other settings that give them the same distances, k and quotas.

        The net is dropped if the new metric does not promise the triangle inequality.
        """
        sketch = self.sketch if settings.keeps_net else self.sketch.without_net()
        return replace(self, sketch=replace(sketch, settings=settings))

    def removed(self, ids: NDArray[Any]) -> Self:
        if not (keys := list(filter(self.held_keys.__contains__, map(str, ids.tolist())))):
            return self
        ids, pending = objects(keys), Points.concat(self.pending)
        pending, outliers = pending.where(~shared_ids([pending], ids)[0]), self.outliers and self.outliers.without(ids)
        sample = self.sample and self.sample.without(ids)
        return replace(self, sketch=self.sketch.deleted(ids), pending=(pending,), outliers=outliers, sample=sample)

    def superseded(self, ids: NDArray[Any]) -> Self:
        """Without the absorbed points that have these ids. Their vectors may stay as centers."""
        sketch, outliers = self.sketch.superseded(ids), self.outliers and self.outliers.without(ids)
        sample = self.sample and self.sample.without(ids)
        is_same = sketch is self.sketch and outliers is self.outliers and sample is self.sample
        return self if is_same else replace(self, sketch=sketch, outliers=outliers, sample=sample)

    def merged(self, other: Self) -> Self:
        """A summary of both streams, no larger than one of either."""
        self.check_mergeable(other)
        if not self.seen or not other.seen:
            return self if self.seen else other.with_settings(self.settings)
        self.view.check_disjoint(other.view)
        sketch, outliers, theirs = (
            self.sketch.merged(other.sketch),
            self.outliers or other.outliers,
            Points.concat(other.pending),
        )
        if self.outliers and other.outliers:
            sketch, outliers = screening.refitted(sketch, self.outliers.union(other.outliers))
        sample = self.sample and other.sample and self.sample.union(other.sample)
        both = replace(self, sketch=sketch, outliers=outliers, sample=sample)
        return both.having_seen(other.seen - len(theirs)).extended(theirs)

    def healed(self, replayed: Self, current: Callable[[Points], Points], *, is_whole: bool) -> Self:
        summary = self.resampled(replayed.current_sample if is_whole else None, current)
        if not self._current.sketch.lost:
            return summary
        return summary.reinsert(current(replayed.held()), are_enough=is_whole or replayed.sketch.has_dropped)

    def resampled(self, replayed: Sample | None, current: Callable[[Points], Points]) -> Self:
        """With the sample of a whole replay, if its own has lost points. `current` leaves out what has changed."""
        if not (sample := self.sample):
            return self
        if not (replayed and (sample.has_missed or sample.cutoff < replayed.cutoff)):
            return replace(self, sample=replace(sample, unhealed=len(sample.points))) if sample.needs_healing else self
        points = current(replayed.points).with_layout(sparse=self.sparse)
        return replace(self, sample=sample.refilled(points, replayed.cutoff))

    def reinsert(self, points: Points, *, are_enough: bool) -> Self:
        """As `Sketch.reinserted`, for those of the points that it does not hold and that are no outliers."""
        current, outliers = self._current, self._current.outliers
        points = points.where(~shared_ids([points], current.held().ids)[0]).with_layout(sparse=self.sparse)
        if self.outliers:
            points = points.where(~self.outliers.screen.isolated(points.vectors))
        if not (len(points) or are_enough):
            return self
        if outliers:
            outliers = replace(outliers, latest=outliers.latest.where(~shared_ids([outliers.latest], points.ids)[0]))
        return replace(current, sketch=current.sketch.reinserted(points, are_enough=are_enough), outliers=outliers)

    def rebuilt_from(self, old: Self) -> Self:
        return replace(self.extended(old.held()).flushed().covering(old), seen=old.seen)

    def absorbing(self, points: Points) -> Self:
        """With these eligible points, whose ids are new to it, absorbed at once, however many they are."""
        return (
            replace(self._receiving(points)._sampling(points), sketch=self.sketch.updated(points))
            if len(points)
            else self
        )

    def flushed(self) -> Self:
        """With the unfinished block absorbed."""
        pending = Points.concat(self.pending)
        return replace(self._absorb(pending), pending=()) if len(pending) else self

    def covering(self, old: Self) -> Self:
        """After a rebuild from the points that `old` holds: with bounds and a sample that cover those it dropped."""
        sample, theirs = self.sample, old.current_sample
        if sample and theirs:
            sample = replace(theirs, size=sample.size).union(sample)
        elif sample:
            sample = replace(sample, has_missed=old.sketch.has_dropped)
        return replace(self, sketch=self.sketch.covering(old.view), sample=sample)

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
        return self.sketch.wear

    @cached_property
    def needs_healing(self) -> bool:
        if self.sample and self.sample.needs_healing:
            return True
        if not (current := self._current.sketch).lost:
            return False
        has_scores = bool(current.clustering.delegates.score_column().any())
        limit = wear.wear_to_heal(has_net=bool(self.sketch.net), has_scores=has_scores)
        return current.wear >= limit or self._decline > wear.DECLINE_TO_HEAL

    @cached_property
    def _decline(self) -> float:
        now = self._current.sketch
        return wear.decline(self.settings, now.peaks, now.pools, now.clustering.delegates, self._eligible_pending)

    @cached_property
    def kept(self) -> int:
        return len({key for points in (*self.sketch.batches, *self.sampled) for key in points.keys()})  # noqa: SIM118

    @property
    def is_empty(self) -> bool:
        """It holds nothing, and has dropped nothing."""
        return not (self.held_keys or self.sketch.has_dropped)

    def held(self) -> Points:
        return Points.concat([*self._current.sketch.batches, self._eligible_pending]).latest()

    def servable(self) -> Iterator[Points]:
        yield from (*self.sampled, *self.sketch.batches, *self.pending)
        yield from [self.outliers.latest] if self.outliers else []

    def holding(self, keys: Collection[str]) -> set[str]:
        return set(self.held_keys.intersection(keys))

    def point(self, key: str) -> Points:
        batches = (*self._current.sampled, self.view.points) if key in self.held_keys else ()
        return Points.concat(points.take(rows_with(points, objects([key]))) for points in batches).latest()

    @cached_property
    def held_ids(self) -> NDArray[Any]:
        """Of all the points that it keeps anything of, each once."""
        batches = [self.sketch.clustering.centers, *self.sketch.batches, *self.pending, *self.sampled]
        batches += [self.outliers.sample, self.outliers.latest] if self.outliers else []
        ids = np.concatenate([points.ids for points in batches])
        return objects(dict.fromkeys(map(str, ids.tolist()))) if ids.dtype == object else np.unique(ids)

    @cached_property
    def held_keys(self) -> frozenset[str]:
        return frozenset(map(str, self.held_ids.tolist()))

    @cached_property
    def as_queried(self) -> tuple[Self, Points]:
        """Itself without what pending points replace or expose as outliers; and the pending ones that may be picked."""
        current, pending = self._current._screened(self._eligible_pending)
        return replace(current), pending  # a copy: one that cached itself would stay until the garbage collector ran

    @cached_property
    def current_sample(self) -> Sample | None:
        """With the pending points."""
        return self.sample and self._current._sampling(Points.concat(self.pending)).sample

    @cached_property
    def view(self) -> CoresetView:
        (current, pending), outliers = self.as_queried, Points.empty()
        view = current.sketch.view(self.seen)
        points = Points.concat([view.points, pending]).latest()
        if current.outliers:
            is_spared = current.outliers.spared(count_categories([points]), latest := current.outliers.latest)
            points, outliers = Points.concat([points, latest.where(is_spared)]).latest(), latest.where(~is_spared)
        if sample := self.current_sample:
            usual = sample.standing_for_all
            usual = usual.where(~current.outliers.screen.isolated(usual.vectors)) if current.outliers else usual
            view = replace(view, samples=(usual,), is_whole=sample.is_whole, sample_worn_out=sample.is_worn_out)
        wear_limit, decline_limit = wear.limits_of_answers(has_net=bool(self.sketch.net))
        return replace(
            view,
            points=points,
            outliers=outliers,
            worn_out=self._current.wear >= wear_limit and self._decline > decline_limit,
            scores_worn_out=self._current.wear >= wear.MAX_WEAR_WITH_SCORES,
        )

    def with_each_batch(self, change: Callable[[Points], Points]) -> Self:
        """With `change` applied to each batch of points that can be in an answer, for instance to add payloads."""
        return replace(
            self,
            sketch=self.sketch.with_each_batch(change),
            pending=tuple(map(change, self.pending)),
            outliers=self.outliers and replace(self.outliers, latest=change(self.outliers.latest)),
            sample=self.sample and replace(self.sample, points=change(self.sample.points)),
        )

    def shaped_like(self, points: Points) -> Self:
        if self.dim not in (None, points.dim):
            raise InputError(f"These vectors have {points.dim} numbers, but those before them had {self.dim}.")
        return self if self.dim else replace(self, dim=points.dim, sparse=points.is_sparse)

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

    @property
    def _current(self) -> Self:
        """Without the points that pending ones replace."""
        return self.superseded(np.concatenate([points.ids for points in self.pending])) if self.pending else self

    @property
    def _eligible_pending(self) -> Points:
        return self.settings.problem.eligible(Points.concat(self.pending))

    @property
    def sampled(self) -> tuple[Points, ...]:
        return (self.sample.points,) if self.sample else ()

    def _sampling(self, points: Points) -> Self:
        """With these points offered to the sample, which holds none of their ids."""
        return replace(self, sample=self.sample.offered(points.latest())) if self.sample else self

    def _receiving(self, points: Points) -> Self:
        return self.shaped_like(points).having_seen(len(points))

    def _with_pending(self, pending: tuple[Points, ...]) -> Self:
        return replace(self, pending=pending)

    def _screened(self, points: Points) -> tuple[Self, Points]:
        """The summary having sampled these eligible points and noted their outliers; and the other points."""
        sketch, outliers, usual = screening.split(self.sketch, self.outliers, points)
        return self if outliers is None else replace(self, sketch=sketch, outliers=outliers), usual

    def _absorb(self, blocks: Points) -> Self:
        """Blocks are absorbed together, unless one of their points replaces another or can be in no answer."""
        summary, points = self.superseded(blocks.ids), self.settings.problem.eligible(blocks)
        is_plain = summary is self and points is blocks and not self.settings.outliers
        if len(blocks) > self.settings.block_size and not is_plain:
            return reduce(type(self)._absorb, self._singly(blocks), self)
        summary = summary._sampling(blocks)
        if self.settings.outliers and len(points):
            sketch, outliers = screening.absorb_usual(summary.sketch, summary.outliers, points)
            return replace(summary, sketch=sketch, outliers=outliers)
        return replace(summary, sketch=summary.sketch.updated(points))
