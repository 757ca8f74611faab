"""Centers, their true radii, and their delegate sets: the part of a summary that carries the guarantee."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from farflung.core.arrays import Floats, Ints, Mask, ascending, descending
from farflung.core.coreset.plan import MOST_KEPT_BY_EPSILON, Plan
from farflung.core.errors import InputError
from farflung.core.matroids.greedy import greedy_per_run
from farflung.core.points import Points, shared_ids


def _no_counts() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Clustering:
    centers: Points = field(default_factory=Points.empty)
    radii: Floats = field(default_factory=lambda: np.empty(0))
    """No point of a cluster, kept or dropped, is farther than this from its center."""
    sizes: Ints = field(default_factory=_no_counts)
    """How many points each cluster stands for."""
    delegates: Points = field(default_factory=Points.empty)
    owners: Ints = field(default_factory=_no_counts)
    """Each delegate's cluster. They are sorted by it, and within it by the order in which they were admitted."""
    scale: float = 0.0
    """The paper's R."""
    worn: bool = False
    """A delegate was withdrawn from a cluster that had dropped points, which may have lost their stand-in."""
    uncovered: bool = False
    """The last center was deleted, so nothing says any more where the points that it had dropped lie."""

    @classmethod
    def of_singletons(cls, points: Points) -> Self:
        count = len(points)
        return cls(points, np.zeros(count), np.ones(count, np.int64), points, np.arange(count))

    @property
    def delegate_counts(self) -> Ints:
        return np.bincount(self.owners, minlength=len(self.centers))

    @property
    def dropped(self) -> Ints:
        return self.sizes - self.delegate_counts

    def with_centers(self, points: Points) -> Self:
        """With a new, still empty cluster around each of these points."""
        return replace(
            self,
            centers=Points.concat([self.centers, points.bare()]),
            radii=np.append(self.radii, np.zeros(len(points))),
            sizes=np.append(self.sizes, np.zeros(len(points), np.int64)),
        )

    def with_members(self, plan: Plan, points: Points, rows: Ints, owners: Ints, gaps: Floats) -> Self:
        """The paper's Handle, for these rows in order: each joins its owner, and is offered as a delegate."""
        radii = self.radii.copy()
        np.maximum.at(radii, owners, gaps)
        grown = replace(self, radii=radii, sizes=self.sizes + np.bincount(owners, minlength=len(radii)))
        if plan.delegate_rule != "paper":
            hopeful = points.score_column()[rows] > self._scores_to_beat(plan)[owners]
            rows, owners = rows[hopeful], owners[hopeful]
        if not len(rows):
            return grown

        touched = np.zeros(len(radii), bool)
        touched[owners] = True
        standing = np.flatnonzero(touched[self.owners])
        seen_as = plan.problem.matroid.essentials
        offered = Points.concat([seen_as(self.delegates).take(standing), seen_as(points).take(rows)])
        stays = _choose_delegates(plan, offered, np.concatenate([self.owners[standing], owners]))
        admitted = stays[len(standing) :]
        if not admitted.any():
            return grown
        keep = np.ones(len(self.owners) + admitted.sum(), bool)
        keep[standing] = stays[: len(standing)]
        return grown._with_delegates(
            plan,
            Points.concat([self.delegates, points.take(rows[admitted])]),
            np.concatenate([self.owners, owners[admitted]]),
            keep,
        )

    def regrouped(self, plan: Plan, survivors: Ints, heirs: Ints, gaps: Floats) -> Self:
        """Keep only the centers `survivors`. Center i hands over to `survivors[heirs[i]]`, which is `gaps[i]` away."""
        radii, sizes = np.zeros(len(survivors)), np.zeros(len(survivors), np.int64)
        np.maximum.at(radii, heirs, gaps + self.radii)
        np.add.at(sizes, heirs, self.sizes)
        centers = self.centers.take(survivors).bare()
        owners = heirs[self.owners]
        own_first = np.argsort(survivors[owners] != self.owners, kind="stable")
        delegates, owners = self.delegates.take(own_first), owners[own_first]
        merged = replace(self, centers=centers, radii=radii, sizes=sizes)
        return merged._with_delegates(plan, delegates, owners, _choose_delegates(plan, delegates, owners))

    def preferring(self, plan: Plan, points: Points) -> Self:
        """With these absorbed points as delegates in place of others, as far as the scores and the quotas allow.

        Any order of offering gives the guarantee. Only clusters that have dropped k or more trade: bounds take at most
        k dropped points of a cluster, so it then does not matter in which one a point was once counted.
        """
        if plan.epsilon is not None or plan.delegate_rule == "paper" or not len(self.centers):
            return self
        (preferred,), (held,) = shared_ids([self.delegates], points.ids), shared_ids([points], self.delegates.ids)
        distance, points = plan.problem.distance, points.where(~held)
        if not len(points):
            return self
        owners, gaps = distance.nearest(*map(distance.prepare, (self.centers.vectors, points.vectors)))
        trades = (gaps <= self.radii[owners]) & (self.dropped >= plan.problem.k)[owners]
        offered = Points.concat(
            [self.delegates.where(preferred), points.where(trades), self.delegates.where(~preferred)]
        )
        owners = np.concatenate([self.owners[preferred], owners[trades], self.owners[~preferred]])
        traded = self._with_delegates(plan, offered, owners, _choose_delegates(plan, offered, owners))
        return replace(traded, sizes=traded.delegate_counts + self.dropped)

    def beside(self, other: "Clustering") -> "Clustering":
        return Clustering(
            Points.concat([self.centers, other.centers]),
            np.concatenate([self.radii, other.radii]),
            np.concatenate([self.sizes, other.sizes]),
            Points.concat([self.delegates, other.delegates]),
            np.concatenate([self.owners, other.owners + len(self.centers)]),
            max(self.scale, other.scale),
            self.worn or other.worn,
            self.uncovered or other.uncovered,
        )

    def without(self, withdrawn: Mask) -> Self:
        """Without these delegates. Centers stay, as landmarks."""
        if not withdrawn.any():
            return self
        losers = self.owners[withdrawn]
        return replace(
            self,
            sizes=self.sizes - np.bincount(losers, minlength=len(self.sizes)),
            delegates=self.delegates.where(~withdrawn),
            owners=self.owners[~withdrawn],
            worn=self.worn or bool(self.dropped[losers].any()),
        )

    def _scores_to_beat(self, plan: Plan) -> Floats:
        """For each cluster that is full, its weakest delegate's."""
        weakest = np.full(len(self.centers), np.inf)
        np.minimum.at(weakest, self.owners, self.delegates.score_column())
        return np.where(self.delegate_counts < plan.problem.matroid.delegate_limit(plan.problem.k), -np.inf, weakest)

    def _with_delegates(self, plan: Plan, points: Points, owners: Ints, keep: Mask) -> Self:
        rows = np.flatnonzero(keep)
        check_size(plan, len(rows))
        rows = rows[np.argsort(owners[rows], kind="stable")]
        return replace(self, delegates=points.take(rows), owners=owners[rows])


def check_size(plan: Plan, kept: int) -> None:
    if plan.epsilon is not None and kept > MOST_KEPT_BY_EPSILON:
        raise InputError(
            f"epsilon = {plan.epsilon:g} would keep more than {MOST_KEPT_BY_EPSILON:,} of these points, as it does "
            "with most real data. Set clusters instead (64 is the default), which bounds the size."
        )


def _choose_delegates(plan: Plan, points: Points, owners: Ints) -> Mask:
    """Offer the points to their clusters, starting from none: keep one if the delegates stay independent.

    Any order gives the guarantee. That of the scores also keeps each cluster's best, for requests with relevance.
    """
    k, matroid = plan.problem.k, plan.problem.matroid
    order = np.arange(len(points)) if points.scores is None else descending(points.score_column())
    order = order[ascending(owners[order])]
    clusters = owners[order]
    with matroid.tracking_delegates(points, k) as chosen:
        kept = greedy_per_run(chosen, order, clusters)
    if plan.delegate_rule == "paper":
        short_of_k = np.bincount(clusters, weights=kept)[clusters] < k
        kept |= short_of_k & matroid.paper_extras(points, order, clusters, k)
    stays = np.empty(len(points), bool)
    stays[order] = kept
    return stays
