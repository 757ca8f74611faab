"""The paper's StreamCoreset, a block at a time. The result is that of taking the points one by one."""

from dataclasses import replace

import numpy as np

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Floats, Ints, Vectors, rows_of
from farflung.core.data.points import Points
from farflung.core.distances import Distance

_MIN_RADIUS = 1e-300  # a subnormal number times 1.02 may round back to itself
_BAND = 128  # centers measured at once: with epsilon there are too many for one matrix


def absorb(settings: CoresetSettings, clustering: Clustering, points: Points, owners: Ints, gaps: Floats) -> Clustering:
    """Add points, given their prefiltered `owners` and `gaps`, which are valid until a point becomes a center."""
    distance, reach, settled = settings.problem.distance, settings.reach(clustering.scale), 0
    if len(clustering.centers) and settings.epsilon is None:
        # Skip the exact distance if its upper bound is within both the cluster's radius and the reach.
        doubtful = np.flatnonzero((owners < 0) | (gaps > np.minimum(clustering.radii, reach)[owners]))
        space = distance.prepare(points.vectors[doubtful])
        owners[doubtful], gaps[doubtful] = distance.nearest(distance.prepare(clustering.centers.vectors), space)
        settled = int(doubtful[gaps[doubtful] > reach].min(initial=len(points)))
        clustering = clustering.with_members(settings, points, np.arange(settled), owners[:settled], gaps[:settled])
    if settled == len(points):
        return clustering
    return _absorb_exactly(settings, clustering, points.between(settled, len(points)))


def _absorb_exactly(settings: CoresetSettings, clustering: Clustering, block: Points) -> Clustering:
    """Add points with exact distances, in runs that end wherever the radius estimate R must grow."""
    start, space = 0, settings.problem.distance.prepare(block.vectors)
    while start < len(block):
        rest = rows_of(space, slice(start, None)) if start else space
        length, diameter = _until_diameter_doubles(settings, clustering, rest)
        new_centers, owners, gaps = _place(settings, clustering, rest if diameter is None else rest[:length])
        if len(new_centers):
            clustering = clustering.with_centers(block.take(start + new_centers))
        clustering = clustering.with_members(settings, block, start + np.arange(len(owners)), owners, gaps)
        if diameter is not None:
            clustering = _merge_close_centers(settings, replace(clustering, scale=diameter))
        elif settings.clusters is not None and len(clustering.centers) > settings.clusters:
            clustering = _merge_close_centers(settings, replace(clustering, scale=_next_radius(settings, clustering)))
        start += len(owners)
    return clustering


def _until_diameter_doubles(
    settings: CoresetSettings, clustering: Clustering, space: Vectors
) -> tuple[int, float | None]:
    """With epsilon: the count of points up to the first that is over 2R from the stream's first, and the new R."""
    if settings.epsilon is not None:
        distance = settings.problem.distance
        first = distance.prepare(clustering.centers.vectors[:1]) if len(clustering.centers) else space[:1]
        from_first = distance.between(first, space)[0]
        if len(beyond := np.flatnonzero(from_first > 2 * clustering.scale)):
            return int(beyond[0]) + 1, float(from_first[beyond[0]])
    return space.shape[0], None


def _place(settings: CoresetSettings, clustering: Clustering, space: Vectors) -> tuple[Ints, Ints, Floats]:
    """Give each point its nearest center, making a center of each that is out of reach, until there is one too many.

    Returns the rows that became centers, and for every point placed its center and the distance to it.
    """
    distance, reach, known = settings.problem.distance, settings.reach(clustering.scale), len(clustering.centers)
    if known:
        owners, gaps = distance.nearest(distance.prepare(clustering.centers.vectors), space)
    else:
        owners, gaps = np.zeros(space.shape[0], np.int64), np.full(space.shape[0], np.inf)
    new_centers: list[int] = []
    for row in np.flatnonzero(gaps > reach).tolist():
        if gaps[row] <= reach:
            continue
        owners[row], gaps[row] = known + len(new_centers), 0.0
        new_centers.append(row)
        if known + len(new_centers) - 1 == settings.clusters:
            return np.array(new_centers), owners[: row + 1], gaps[: row + 1]
        later = slice(row + 1, None)
        to_center = distance.between(space[row : row + 1], rows_of(space, later))[0]
        owners[later][to_center < gaps[later]] = owners[row]
        np.minimum(gaps[later], to_center, out=gaps[later])
    return np.array(new_centers, np.int64), owners, gaps


def _next_radius(settings: CoresetSettings, clustering: Clustering) -> float:
    """Grow R by steps of `growth` until two centers are within it. It starts as the distance of the closest two."""
    distance = settings.problem.distance
    centers = distance.prepare(clustering.centers.vectors)
    closest = float(distance.between(centers, centers)[np.triu_indices(len(clustering.centers), 1)].min())
    radius = max(clustering.scale * settings.growth or closest, _MIN_RADIUS)
    while radius < closest:
        radius *= settings.growth
    return radius


def _merge_close_centers(settings: CoresetSettings, clustering: Clustering) -> Clustering:
    """Keep a maximal set of centers that lie more than the separation apart; the rest hand over their delegates."""
    distance = settings.problem.distance
    centers = distance.prepare(clustering.centers.vectors)
    survivors = _spread_out(distance, centers, settings.separation(clustering.scale))
    new_owners, gaps = distance.nearest(centers[survivors], centers)
    new_owners[survivors], gaps[survivors] = np.arange(len(survivors)), 0.0
    return clustering.regrouped(settings, survivors, new_owners, gaps)


def _spread_out(distance: Distance, centers: Vectors, separation: float) -> Ints:
    """The centers that are more than `separation` from every earlier one kept."""
    is_kept = np.ones(centers.shape[0], bool)
    for start in range(0, len(is_kept), _BAND):
        apart = distance.between(centers[start : start + _BAND], centers[start:]) > separation
        for row in range(len(apart)):
            if is_kept[start + row]:
                is_kept[start + row + 1 :] &= apart[row, row + 1 :]
    return np.flatnonzero(is_kept)
