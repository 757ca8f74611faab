"""All that a search knows of a stream: the points kept, and where the dropped ones lie."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Vectors
from farflung.core.ball import Ball
from farflung.core.errors import InputError
from farflung.core.points import Points, shared_ids


class Balls(NamedTuple):
    centers: Vectors
    radii: Floats
    counts: Ints
    """The most dropped points that each may hold."""


@dataclass(frozen=True)
class Evidence:
    points: Points
    """No two share an id, and each is feasible on its own."""
    seen: int
    incumbents: tuple[Points, ...] = ()
    """Sets that were good before."""
    centers: Points = field(default_factory=Points.empty)
    """Those of the clusters that dropped something: `dropped[i]` points, all within `radii[i]` of center i."""
    radii: Floats = field(default_factory=lambda: np.empty(0))
    dropped: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    intact: bool = True
    """Every dropped point still has a stand-in among its cluster's delegates."""
    covered: bool = True
    """Every dropped point is within one of the radii."""
    ball: Ball | None = None
    """Around every dropped point."""
    nets: tuple[Balls, ...] = ()
    """Finer balls around every dropped point: each stream's net, or else its clusters. Empty without any net."""

    @property
    def covers(self) -> list[tuple[Balls, ...]]:
        """Each holds every dropped point, the finest last. Either may bound better: updates widen a net's balls."""
        clusters = (Balls(self.centers.vectors, self.radii, self.dropped),) if len(self.radii) else ()
        return [clusters, self.nets] if self.nets else [clusters]

    @classmethod
    def union(cls, parts: Sequence[Self]) -> Self:
        """Coresets compose: this is evidence of all their streams. Where ids clash, the later part wins."""
        everything = Points.concat(part.points for part in parts)
        points = everything.latest()
        return cls(
            points=points,
            seen=sum(part.seen for part in parts),
            incumbents=tuple(incumbent for part in parts for incumbent in part.incumbents),
            centers=Points.concat(part.centers for part in parts),
            radii=np.concatenate([np.empty(0), *(part.radii for part in parts)]),
            dropped=np.concatenate([np.empty(0, np.int64), *(part.dropped for part in parts)]),
            intact=len(points) == len(everything) and all(part.intact for part in parts),
            covered=all(part.covered for part in parts),
            ball=Ball.around_all([part.ball for part in parts if len(part.centers)]),
            nets=tuple(balls for part in parts for balls in part.covers[-1]) if any(p.nets for p in parts) else (),
        )

    def having_seen(self, seen: int) -> Self:
        return replace(self, seen=seen)

    def since(self, time: float) -> Self:
        """Without the older points. A dropped point may outlive its stand-in."""
        if self.points.times is None or (live := self.points.times >= time).all():
            return self
        return replace(self, points=self.points.where(live), intact=self.intact and not len(self.dropped))

    def check_disjoint(self, other: Self) -> None:
        (shared,) = shared_ids([self.points], other.points.ids)
        for clash in self.points.ids[shared][:1].tolist():
            raise InputError(f"Both summaries hold the id {clash!r}. Only summaries of disjoint streams can be merged.")
