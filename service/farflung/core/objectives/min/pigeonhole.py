"""Bounds for `min`, `tree` and `cycle` in low dimension.

Split all the points into k - 1 parts. Two of any k points share a part, so the largest diameter of a part bounds `min`.
Any split gives a valid bound, so only its measuring must be exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from farflung.core.data.arrays import Floats, Ints, Mask, descending, slices, stack
from farflung.core.matroids.greedy import greedy
from farflung.core.objectives.min.colouring import recolour
from farflung.core.search.candidates import Candidates
from farflung.core.search.view import CoresetView
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.core.space.traversal import traverse

_MAX_PARTS = 200  # with more, each part would have too few balls for a good split
_BALLS_PER_PART, _MIN_BALLS, _MAX_BALLS = 600, 4000, 10_000  # more balls are smaller, and so add less to the bound
_FINEST = 0.015  # balls smaller than this share of the bound would hardly improve it
_SEARCHED, _SEARCHED_PER_PART, _ADDED_PER_ROUND = 150, 8, 100  # the search for a split is quadratic in its balls
_ROUNDS, _THOROUGH_ROUNDS = 3, 6  # each adds the balls that widened the last split; later ones gain little
_STEPS_PER_BALL = 8000  # some milliseconds a round
_TREE_SIZES, _BALLS_FOR_TREE = 10, 1500  # `tree` needs splits into many numbers of parts, so each must be cheap
_QUOTA_CASES = 2  # the most sets of categories that get a split of their own, which costs as much as the first
_HOPELESS = 1.1  # such a set cannot give a lower bound if its farthest-first gap exceeds that of all by this factor


def pigeonhole_bound(view: CoresetView, candidates: Candidates, members: Ints, *, thorough: bool) -> float:
    """A bound on `min`, for sets as large as `members`."""
    k, rounds = len(members), _THOROUGH_ROUNDS if thorough else _ROUNDS
    bound = np.inf
    for rows, needed in [
        (np.arange(len(candidates)), k),
        *([] if len(view.dropped) else _forced_subsets(candidates, members)),
    ]:
        if needed <= _MAX_PARTS:
            size = min(max(_BALLS_PER_PART * needed, _MIN_BALLS), _MAX_BALLS)
            cover = Cover.of(candidates.subset(rows), view, size, needed)
            bound = min(bound, cover.min_bound(needed, rounds))
    return bound


def tree_bound(view: CoresetView, candidates: Candidates, k: int) -> float:
    """A bound on `tree`. Order any set farthest first, and join each point to the nearest before it.

    That is a spanning tree, in which the edge of the jth point is the `min` of the first j. So bound each of those.
    """
    cover = Cover.of(candidates, view, _BALLS_FOR_TREE)
    finer = Cover.of(candidates, view, 8 * k) if 8 * k > _BALLS_FOR_TREE else cover
    edges = 2 * (np.append(finer.gaps, np.zeros(k))[1:k] + finer.radii.max())  # the parts are j - 1 balls
    for size in np.unique(np.geomspace(2, min(k, _MAX_PARTS // 2), _TREE_SIZES).round().astype(np.int64)).tolist():
        edges[size - 2] = min(edges[size - 2], cover.min_bound(size, rounds=1))
    return float(np.minimum.accumulate(edges).sum())


@dataclass(frozen=True, eq=False)
class Cover:
    """Balls that together hold all the points in question, in the order of farthest-first."""

    centers: Space
    radii: Floats
    gaps: Floats
    """Each center's distance to the nearest before it."""

    @classmethod
    def of(cls, candidates: Space, view: CoresetView, size: int, k: int | None = None) -> Self:
        """Up to `size` balls around the candidates and the dropped points. Given k, none finer than it needs."""
        dropped = view.covers[-1]
        radii = np.concatenate([np.zeros(len(candidates)), *(balls.radii for balls in dropped)])
        if dropped:
            prepared = stack([candidates.prepared, *(candidates.distance.prepare(balls.centers) for balls in dropped)])
            candidates = Space.of_prepared(candidates.distance, prepared)
        traversal = traverse(candidates, size, low_dimensional=True)
        rows, gaps = traversal.pick_freely(k or size, 0.0)
        finer, finer_gaps = traversal.pick_freely(size - len(rows), _FINEST * gaps[-1] if len(rows) > 1 else 0.0)
        rows = np.append(rows, finer)
        (owners, to_owners), widened = traversal.nearest_picks(rows), np.zeros(len(rows))
        np.maximum.at(widened, owners, to_owners + radii)
        return cls(candidates.take(rows), widened, np.append(gaps, finer_gaps))

    def min_bound(self, k: int, rounds: int) -> float:
        """A bound on `min`. Split a sample of the balls, extend that to all, and add to the sample what widened it."""
        count, parts, bound = len(self.radii), k - 1, np.inf
        if count <= parts:
            return 2 * float(self.radii.max())
        searched = np.arange(min(count, _SEARCHED + _SEARCHED_PER_PART * parts))
        colours = self.centers.between(np.arange(parts), searched).argmin(axis=0)
        for seed in range(1, 1 + rounds):
            spans = self.centers.among(searched) + np.add.outer(self.radii[searched], self.radii[searched])
            colours, diameter = recolour(spans, colours, parts, _STEPS_PER_BALL * len(searched), seed)
            every_colour = self._extended(searched, colours)
            widths = self._widths_beyond(diameter, searched, every_colour)
            bound = min(bound, float(widths.max()))
            widths[searched] = diameter
            widest = descending(widths)[: min(np.count_nonzero(widths > diameter), 8 * _ADDED_PER_ROUND)]
            added = widest[traverse(self.centers.take(widest), _ADDED_PER_ROUND).pick_freely(_ADDED_PER_ROUND)[0]]
            searched, colours = np.append(searched, added), np.append(colours, every_colour[added])
        return bound

    def cycle_bound(self, k: int, tour: Callable[[Floats], float]) -> float:
        """A bound on `cycle`: a tour of the first centers, plus a detour to each point from the nearest of them."""
        bound = np.inf
        for count in (max(1, k // 2), k, 2 * k if k <= _MAX_PARTS else k):
            stops = np.arange(min(count, len(self.radii)))
            detour = 2 * float((self.centers.gaps_to(stops) + self.radii).max())
            bound = min(bound, tour(self.centers.among(stops)) + k * detour)
        return bound

    def _extended(self, searched: Ints, colours: Ints) -> Ints:
        """A colour for every ball, given those of the `searched`: that of the part which it widens least."""
        everyone = np.arange(len(self.radii))
        every_colour, least = np.zeros(len(everyone), np.int64), np.full(len(everyone), np.inf)
        parts = {colour: searched[colours == colour] for colour in np.unique(colours).tolist()}
        # The part of the nearest searched ball goes first. After that, most others are ruled out by one of their balls.
        likely = colours[nearest(self.centers.take(searched), self.centers, low_dimensional=True)[0]]
        for colour, part in parts.items():
            rows = np.flatnonzero(likely == colour)
            every_colour[rows], least[rows] = colour, self._widths(part, rows)
        for colour, part in parts.items():
            rows = np.flatnonzero((self._spans(part[:1], everyone)[0] < least) & (likely != colour))
            for ball in part[1:4]:
                rows = rows[self._spans(np.array([ball]), rows)[0] < least[rows]]
            widths = self._widths(part, rows)
            every_colour[rows[widths < least[rows]]], least[rows] = colour, np.minimum(least[rows], widths)
        every_colour[searched] = colours
        return every_colour

    def _widths_beyond(self, diameter: float, searched: Ints, colours: Ints) -> Floats:
        """For each ball its largest span to any of its colour, or `diameter` if that is more."""
        widths = np.full(len(colours), diameter)
        for colour in np.unique(colours).tolist():
            part = np.flatnonzero(colours == colour)
            # With each ball seen as within reach of a searched one, only those at the rim can be too far from any.
            pivots = searched[colours[searched] == colour]
            to_pivots, reaches = self.centers.between(pivots, part) + self.radii[part], np.zeros(len(pivots))
            np.maximum.at(reaches, to_pivots.argmin(axis=0), to_pivots.min(axis=0))
            rim = part[(to_pivots + reaches[:, None]).max(axis=0) > diameter]
            widths[rim] = np.maximum(diameter, self._widths(rim, rim))
        return widths

    def _widths(self, part: Ints, rows: Ints) -> Floats:
        runs = slices(len(rows), 8 * len(part))
        return np.concatenate([np.empty(0), *(self._spans(part, rows[run]).max(axis=0) for run in runs)])

    def _spans(self, rows: Ints, columns: Ints) -> Floats:
        """How far a point of one ball can be from a point of the other."""
        spans = self.centers.between(rows, columns)
        spans += self.radii[rows, None]
        spans += self.radii[columns]
        return spans


def _forced_subsets(candidates: Candidates, members: Ints) -> list[tuple[Ints, int]]:
    """Sets of rows from which the quotas force every answer to take many points, each with that number.

    The number is k less the rank of the other rows. The sets tried are each category that has several members, and
    all the categories but those of which farthest-first would take more than the quotas allow.
    """
    k, categories = len(members), candidates.points.categories
    owners = np.repeat(np.arange(len(candidates)), categories.counts)

    def of_categories(codes: Ints) -> Mask:
        return np.bincount(owners[np.isin(categories.codes, codes)], minlength=len(candidates)) > 0

    cases = []
    with candidates.independent_set() as chosen:
        free, gaps = traverse(candidates, k).pick_freely(k)
        if not len(refused := np.setdiff1d(free, greedy(chosen, free))):
            return []
        used, counts = np.unique(categories.codes[np.isin(owners, members)], return_counts=True)
        overused = of_categories(categories.codes[np.isin(owners, refused)])
        for others in [overused, *(~of_categories(code) for code in used[counts > 1, None])]:
            needed, rows = k - len(greedy(chosen, np.flatnonzero(others))), np.flatnonzero(~others)
            if 2 <= needed <= len(rows) < len(candidates):
                cases.append((traverse(candidates.take(rows), needed).pick_freely(needed)[1][-1], rows, needed))
    cases.sort(key=lambda case: case[0])
    return [(rows, needed) for gap, rows, needed in cases[:_QUOTA_CASES] if gap < _HOPELESS * gaps[-1]]
