"""What a search sees of a coreset: the points kept, and balls that cover the dropped ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Vectors
from farflung.core.data.points import Points, shared_ids
from farflung.core.errors import InputError
from farflung.core.problem import Problem
from farflung.core.space.ball import Ball

PointFilter = Callable[[Iterable[Points]], Points]
"""Keeps the few points that matter to a bound. Filtering what it kept of each part equals filtering the whole."""
Reread = Callable[[PointFilter], Points]
"""Reads the whole stream again, through a filter."""


class Balls(NamedTuple):
    centers: Vectors
    radii: Floats
    counts: Ints
    """The most dropped points that each may hold."""


@dataclass(frozen=True)
class CoresetView:
    points: Points
    """Unless the view `is_raw`, no two share an id, and each is feasible on its own."""
    seen: int
    incumbents: tuple[Points, ...] = ()
    """Earlier good answers, from which the search starts."""
    centers: Points = field(default_factory=Points.empty)
    """Those of the clusters that dropped something: `dropped[i]` points, all within `radii[i]` of center i."""
    radii: Floats = field(default_factory=lambda: np.empty(0))
    dropped: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    intact: bool = True
    """Every dropped point still has a stand-in among its cluster's delegates."""
    covered: bool = True
    """Every dropped point is within one of the radii."""
    worn_out: bool = False
    """So many of the best points were deleted that dropped ones might now give a much better answer."""
    scores_worn_out: bool = False
    """The same, for an answer that weighs the scores."""
    ball: Ball | None = None
    """Around every dropped point."""
    nets: tuple[Balls, ...] = ()
    """Finer balls around every dropped point: each stream's net, or else its clusters. Empty without any net."""
    outliers: Points = field(default_factory=Points.empty)
    """The latest, the newest last. A query may include them by id."""
    is_raw: bool = False
    """The points are a whole input as it was read, since it may be too large to copy. The last of each id counts."""
    samples: tuple[Points, ...] | None = ()
    """With `points`, they stand for all the live points, by their weights. None if a summary keeps no sample."""
    is_whole: bool = True
    """The points and the samples are all the live points."""
    sample_worn_out: bool = False
    """Deletes have left too little of a sample."""

    @property
    def covers(self) -> list[tuple[Balls, ...]]:
        """The sets of balls that each cover every dropped point, the finest last. Either may give the better bound."""
        clusters = (Balls(self.centers.vectors, self.radii, self.dropped),) if len(self.radii) else ()
        return [clusters, self.nets] if self.nets else [clusters]

    @classmethod
    def of_all(cls, problem: Problem, points: Points, seen: int) -> Self:
        """Those that can be in no answer are no candidates, but representative picks must still stand for them."""
        return cls(problem.eligible(points), seen, samples=(points,))

    @classmethod
    def union(cls, parts: Sequence[Self]) -> Self:
        """Coresets compose, so this is a view of all their streams together. Where ids clash, the later part wins."""
        view = cls.of_disjoint(parts)
        points = view.points.latest()
        return replace(view, points=points, intact=view.intact and points is view.points)

    @classmethod
    def of_disjoint(cls, parts: Sequence[Self]) -> Self:
        return cls(
            points=Points.concat(part.points for part in parts),
            seen=sum(part.seen for part in parts),
            incumbents=tuple(incumbent for part in parts for incumbent in part.incumbents),
            centers=Points.concat(part.centers for part in parts),
            radii=np.concatenate([np.empty(0), *(part.radii for part in parts)]),
            dropped=np.concatenate([np.empty(0, np.int64), *(part.dropped for part in parts)]),
            intact=all(part.intact for part in parts),
            covered=all(part.covered for part in parts),
            worn_out=any(part.worn_out for part in parts),
            scores_worn_out=any(part.scores_worn_out for part in parts),
            ball=Ball.around_all([part.ball for part in parts if len(part.centers)]),
            nets=tuple(balls for part in parts for balls in part.covers[-1]) if any(p.nets for p in parts) else (),
            outliers=Points.concat(part.outliers for part in parts),
            samples=None
            if any(part.samples is None for part in parts)
            else tuple(sample for part in parts for sample in part.samples or ()),
            sample_worn_out=any(part.sample_worn_out for part in parts),
            is_whole=all(part.is_whole for part in parts),
        )

    def since(self, time: float) -> Self:
        """Without the points older than this. A dropped point may outlive the delegate that stood in for it."""
        points, outliers, *samples = (
            one if one.times is None else one.where(one.times >= time)
            for one in (self.points, self.outliers, *(self.samples or ()))
        )
        intact = self.intact and (points is self.points or not len(self.dropped))
        return replace(self, points=points, outliers=outliers, intact=intact, samples=self.samples and tuple(samples))

    @property
    def with_samples(self) -> Points:
        """A sampled point that is kept anyway stands only for itself."""
        return Points.concat([*self.samples, self.points]).latest() if self.samples else self.points

    def representing(self, objective: str) -> Self:
        """With the samples among its points."""
        if self.samples is None:
            raise InputError(
                f"The objective {objective} needs a sample of all the points, and this summary keeps none. Build one "
                f'with objective="{objective}"; for the service, pass --objective {objective}.'
            )
        return replace(self, points=self.with_samples, incumbents=(), is_raw=True, worn_out=self.sample_worn_out)

    def of_own_topic(self) -> Self:
        """For what a filter chose: if most of it is isolated in the whole stream, that is no reason to leave it out.

        Groups judge their own points, but a small one may have a single point in each partition or pane.
        """
        if len(self.outliers) <= len(self.points):
            return self
        return replace(self, points=Points.concat([self.points, self.outliers]).latest(), outliers=Points.empty())

    def check_disjoint(self, other: Self) -> None:
        (shared,) = shared_ids([self.points], other.points.ids)
        if shared.any():
            clash = self.points.ids[shared].tolist()[0]
            raise InputError(f"Both summaries hold the id {clash!r}. Only summaries of disjoint streams can be merged.")
