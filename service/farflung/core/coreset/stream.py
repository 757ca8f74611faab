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
        prepared = distance.prepare(points.vectors[doubtful])
        owners[doubtful], gaps[doubtful] = distance.nearest(distance.prepare(clustering.centers.vectors), prepared)
        settled = int(doubtful[gaps[doubtful] > reach].min(initial=len(points)))
        clustering = clustering.with_members(settings, points, np.arange(settled), owners[:settled], gaps[:settled])
    elif settings.clusters is not None:
        # The first points become centers, unless they are copies. One matrix product then places the rest.
        settled = min(settings.clusters + 1, len(points))
        clustering = _absorb_exactly(settings, clustering, points.between(0, settled))
    if settled == len(points):
        return clustering
    return _absorb_exactly(settings, clustering, points.between(settled, len(points)))


def _absorb_exactly(settings: CoresetSettings, clustering: Clustering, block: Points) -> Clustering:
    """Add points with exact distances, in runs that end wherever the radius estimate R must grow."""
    distance, start = settings.problem.distance, 0
    prepared, owners, gaps = distance.prepare(block.vectors), np.full(len(block), -1), np.full(len(block), np.inf)
    while start < len(block):
        if len(clustering.centers) and len(rows := np.flatnonzero(owners < 0)):
            ownerless = prepared if len(rows) == len(owners) else prepared[rows]
            owners[rows], gaps[rows] = distance.nearest(distance.prepare(clustering.centers.vectors), ownerless)
        length, scale = _until_diameter_doubles(settings, clustering, prepared)
        new_centers, length = _place(settings, clustering, prepared, owners, gaps, length)
        if len(new_centers):
            clustering = clustering.with_centers(block.take(start + new_centers))
        clustering = clustering.with_members(settings, block, start + np.arange(length), owners[:length], gaps[:length])
        start, prepared, owners, gaps = (
            start + length,
            rows_of(prepared, slice(length, None)),
            owners[length:],
            gaps[length:],
        )
        if settings.clusters is not None and len(clustering.centers) > settings.clusters:
            scale = _next_radius(settings, clustering)
        if scale is not None:
            clustering, places = _merge_close_centers(settings, replace(clustering, scale=scale))
            owners = places[owners]  # only the points whose center was merged away are measured again
    return clustering


def _until_diameter_doubles(
    settings: CoresetSettings, clustering: Clustering, prepared: Vectors
) -> tuple[int, float | None]:
    """With epsilon: the count of points up to the first that is over 2R from the stream's first, and the new R."""
    if settings.epsilon is not None:
        distance = settings.problem.distance
        first = distance.prepare(clustering.centers.vectors[:1]) if len(clustering.centers) else prepared[:1]
        from_first = distance.between(first, prepared)[0]
        if len(beyond := np.flatnonzero(from_first > 2 * clustering.scale)):
            return int(beyond[0]) + 1, float(from_first[beyond[0]])
    return prepared.shape[0], None


def _place(
    settings: CoresetSettings, clustering: Clustering, prepared: Vectors, owners: Ints, gaps: Floats, length: int
) -> tuple[Ints, int]:
    """Of the first `length` points, make a center of each that is out of reach, until there is one too many.

    Returns the rows that became centers, and how many were placed. All `owners` and `gaps` are kept up to date.
    """
    distance, reach, known = settings.problem.distance, settings.reach(clustering.scale), len(clustering.centers)
    new_centers: list[int] = []
    for row in np.flatnonzero(gaps[:length] > reach).tolist():
        if gaps[row] <= reach:
            continue
        owners[row], gaps[row], later = known + len(new_centers), 0.0, slice(row + 1, None)
        new_centers.append(row)
        to_center = distance.between(prepared[row : row + 1], rows_of(prepared, later))[0]
        owners[later][to_center < gaps[later]] = owners[row]
        np.minimum(gaps[later], to_center, out=gaps[later])
        if owners[row] == settings.clusters:
            return np.array(new_centers), row + 1
    return np.array(new_centers, np.int64), length


def _next_radius(settings: CoresetSettings, clustering: Clustering) -> float:
    """Grow R by steps of `growth` until two centers are within it. It starts as the distance of the closest two."""
    distance = settings.problem.distance
    centers = distance.prepare(clustering.centers.vectors)
    closest = float(distance.between(centers, centers)[np.triu_indices(len(clustering.centers), 1)].min())
    radius = max(clustering.scale * settings.growth or closest, _MIN_RADIUS)
    while radius < closest:
        radius *= settings.growth
    return radius


def _merge_close_centers(settings: CoresetSettings, clustering: Clustering) -> tuple[Clustering, Ints]:
    """Keep a maximal set of centers that lie more than the separation apart; the rest hand over their delegates.

    Also returns each former center's new number, or -1.
    """
    distance = settings.problem.distance
    centers = distance.prepare(clustering.centers.vectors)
    survivors = _spread_out(distance, centers, settings.separation(clustering.scale))
    places, gaps = np.full(centers.shape[0], -1), np.zeros(centers.shape[0])
    places[survivors] = np.arange(len(survivors))
    new_owners, gone = places.copy(), np.flatnonzero(places < 0)
    if len(gone):
        new_owners[gone], gaps[gone] = distance.nearest(centers[survivors], centers[gone])
    return clustering.regrouped(settings, survivors, new_owners, gaps), places


def _spread_out(distance: Distance, centers: Vectors, separation: float) -> Ints:
    """The centers that are more than `separation` from every earlier one kept."""
    is_kept = np.ones(centers.shape[0], bool)
    for start in range(0, len(is_kept), _BAND):
        apart = distance.between(centers[start : start + _BAND], centers[start:]) > separation
        for row in range(len(apart)):
            if is_kept[start + row]:
                is_kept[start + row + 1 :] &= apart[row, row + 1 :]
    return np.flatnonzero(is_kept)
