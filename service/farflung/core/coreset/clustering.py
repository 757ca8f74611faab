"""Centers, their true radii, and their delegate sets: the part of a summary that carries the guarantee."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from farflung.core.coreset.settings import MAX_KEPT_BY_EPSILON, CoresetSettings
from farflung.core.data.arrays import Floats, Ints, Mask, ascending, descending
from farflung.core.data.points import Points, shared_ids
from farflung.core.errors import InputError
from farflung.core.matroids.greedy import greedy_per_run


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
    """A delegate was deleted from a cluster that had dropped points, which may now have none to stand in for them."""
    uncovered: bool = False
    """The last center was deleted, so the dropped points no longer lie within any known radius."""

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
            centers=Points.concat([self.centers, points.stripped()]),
            radii=np.append(self.radii, np.zeros(len(points))),
            sizes=np.append(self.sizes, np.zeros(len(points), np.int64)),
        )

    def with_members(self, settings: CoresetSettings, points: Points, rows: Ints, owners: Ints, gaps: Floats) -> Self:
        """The paper's Handle, for these rows in order: each joins its cluster, and is offered as a delegate."""
        radii = self.radii.copy()
        np.maximum.at(radii, owners, gaps)
        grown = replace(self, radii=radii, sizes=self.sizes + np.bincount(owners, minlength=len(radii)))
        if settings.delegate_rule != "paper":
            scores = 0.0 if points.scores is None else points.score_column()[rows]
            may_enter = np.flatnonzero(scores > self._scores_to_beat(settings)[owners])
            rows, owners = rows[may_enter], owners[may_enter]
        if not len(rows):
            return grown

        touched = np.zeros(len(radii), bool)
        touched[owners] = True
        current = np.flatnonzero(touched[self.owners])
        relevant = settings.problem.matroid.relevant_columns
        offered = Points.concat([relevant(self.delegates).take(current), relevant(points).take(rows)])
        stays = _choose_delegates(settings, offered, np.concatenate([self.owners[current], owners]))
        admitted = stays[len(current) :]
        if not admitted.any():
            return grown
        keep = np.ones(len(self.owners) + admitted.sum(), bool)
        keep[current] = stays[: len(current)]
        return grown._with_delegates(
            settings,
            Points.concat([self.delegates, points.take(rows[admitted])]),
            np.concatenate([self.owners, owners[admitted]]),
            keep,
        )

    def regrouped(self, settings: CoresetSettings, survivors: Ints, new_owners: Ints, gaps: Floats) -> Self:
        """Keep only the centers `survivors`. Cluster i joins that of `survivors[new_owners[i]]`, `gaps[i]` away."""
        radii, sizes = np.zeros(len(survivors)), np.zeros(len(survivors), np.int64)
        np.maximum.at(radii, new_owners, gaps + self.radii)
        np.add.at(sizes, new_owners, self.sizes)
        centers = self.centers.take(survivors).stripped()
        owners = new_owners[self.owners]
        own_first = np.argsort(survivors[owners] != self.owners, kind="stable")
        delegates, owners = self.delegates.take(own_first), owners[own_first]
        merged = replace(self, centers=centers, radii=radii, sizes=sizes)
        return merged._with_delegates(settings, delegates, owners, _choose_delegates(settings, delegates, owners))

    def preferring(self, settings: CoresetSettings, points: Points) -> Self:
        """With these absorbed points as delegates in place of others, as far as the scores and the quotas allow.

        The guarantee holds whichever points are offered first. Only clusters that have dropped k or more exchange any:
        a bound counts at most k dropped points of a cluster, so it is not affected if one was counted in another.
        """
        if settings.epsilon is not None or settings.delegate_rule == "paper" or not len(self.centers):
            return self
        (preferred,), (held,) = shared_ids([self.delegates], points.ids), shared_ids([points], self.delegates.ids)
        distance, points = settings.problem.distance, points.where(~held)
        if not len(points):
            return self
        owners, gaps = distance.nearest(*map(distance.prepare, (self.centers.vectors, points.vectors)))
        trades = (gaps <= self.radii[owners]) & (self.dropped >= settings.problem.k)[owners]
        offered = Points.concat(
            [self.delegates.where(preferred), points.where(trades), self.delegates.where(~preferred)]
        )
        owners = np.concatenate([self.owners[preferred], owners[trades], self.owners[~preferred]])
        traded = self._with_delegates(settings, offered, owners, _choose_delegates(settings, offered, owners))
        return replace(traded, sizes=traded.delegate_counts + self.dropped)

    def covering(self, settings: CoresetSettings, centers: Points, radii: Floats, dropped: Ints) -> Self:
        """Also covering the dropped points in these balls, which have no stand-ins here."""
        distance, widened, sizes = settings.problem.distance, self.radii.copy(), self.sizes.copy()
        owners, gaps = distance.nearest(*map(distance.prepare, (self.centers.vectors, centers.vectors)))
        np.maximum.at(widened, owners, gaps + radii)
        np.add.at(sizes, owners, dropped)
        return replace(self, radii=widened, sizes=sizes, worn=True)

    def union(self, other: "Clustering") -> "Clustering":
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

    def without(self, deleted: Mask) -> Self:
        """Without these delegates. A center stays even if it is one of them; see `without_center`."""
        if not deleted.any():
            return self
        affected = self.owners[deleted]
        return replace(
            self,
            sizes=self.sizes - np.bincount(affected, minlength=len(self.sizes)),
            delegates=self.delegates.where(~deleted),
            owners=self.owners[~deleted],
            worn=self.worn or bool(self.dropped[affected].any()),
        )

    def without_center(self, settings: CoresetSettings, cluster: int) -> "Clustering":
        """With the center replaced by its nearest delegate, or else the nearest center. The radius widens to suit."""
        distance, count = settings.problem.distance, len(self.centers)
        others = np.delete(np.arange(count), cluster)
        delegates = self.delegates.where(self.owners == cluster)
        choices = delegates if len(delegates) else self.centers.take(others)
        if not len(choices):
            return Clustering(scale=self.scale, worn=self.worn, uncovered=self.uncovered or bool(self.sizes[cluster]))

        center = distance.prepare(self.centers.vectors[cluster : cluster + 1])
        gaps = distance.between(center, distance.prepare(choices.vectors))[0]
        nearest, radii, sizes = int(gaps.argmin()), self.radii.copy(), self.sizes.copy()
        if len(delegates):
            radii[cluster] += gaps[nearest]
            successor = delegates.take(np.array([nearest])).stripped()
            centers = Points.concat([self.centers, successor]).take(np.insert(others, cluster, count))
            return replace(self, centers=centers, radii=radii)
        if sizes[cluster]:  # its dropped points are still live, and must stay covered
            radii[others[nearest]] = max(radii[others[nearest]], gaps[nearest] + radii[cluster])
            sizes[others[nearest]] += sizes[cluster]
        owners = self.owners - (self.owners > cluster)
        return replace(self, centers=choices, radii=radii[others], sizes=sizes[others], owners=owners)

    def _scores_to_beat(self, settings: CoresetSettings) -> Floats:
        """By cluster, the score that a new delegate needs: the weakest delegate's if it is full, else -inf."""
        weakest = np.full(len(self.centers), np.inf)
        np.minimum.at(weakest, self.owners, self.delegates.score_column())
        return np.where(
            self.delegate_counts < settings.problem.matroid.delegate_limit(settings.problem.k), -np.inf, weakest
        )

    def _with_delegates(self, settings: CoresetSettings, points: Points, owners: Ints, keep: Mask) -> Self:
        rows = np.flatnonzero(keep)
        check_size(settings, len(rows))
        rows = rows[np.argsort(owners[rows], kind="stable")]
        return replace(self, delegates=points.take(rows), owners=owners[rows])


def check_size(settings: CoresetSettings, kept: int) -> None:
    if settings.epsilon is not None and kept > MAX_KEPT_BY_EPSILON:
        raise InputError(
            f"epsilon = {settings.epsilon:g} would keep more than {MAX_KEPT_BY_EPSILON:,} of these points, as it does "
            "with most real data. Set clusters instead (64 is the default), which bounds the size."
        )


def _choose_delegates(settings: CoresetSettings, points: Points, owners: Ints) -> Mask:
    """Offer the points to their clusters, starting from none: keep one if the delegates stay independent.

    Any order gives the guarantee. That of the scores also keeps each cluster's best, for requests with relevance.
    """
    k, matroid = settings.problem.k, settings.problem.matroid
    order = np.arange(len(points)) if points.scores is None else descending(points.score_column())
    order = order[ascending(owners[order])]
    clusters = owners[order]
    with matroid.delegate_set(points, k) as chosen:
        kept = greedy_per_run(chosen, order, clusters)
    if settings.delegate_rule == "paper":
        short_of_k = np.bincount(clusters, weights=kept)[clusters] < k
        kept |= short_of_k & matroid.paper_extras(points, order, clusters, k)
    stays = np.empty(len(points), bool)
    stays[order] = kept
    return stays
