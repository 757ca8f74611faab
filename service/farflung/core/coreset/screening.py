"""Keeping outliers out of a summary without testing every point, which would cost ten times what absorbing it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool
from farflung.core.coreset.outliers import Screen
from farflung.core.coreset.prefilter import Prefiltered
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points
from farflung.core.objectives import SURROGATES


def outliers_that_matter(
    settings: CoresetSettings,
    clustering: Clustering,
    pools: Sequence[Pool],
    screen: Screen,
    block: Points,
    bounds: Prefiltered,
) -> Mask:
    """The isolated points that would become a center, widen a cluster or enter a pool.

    The prefilter's bounds say which to test. Exact distances then decide, so that no rounding changes the state.
    """
    distance, limits = settings.problem.distance, np.minimum(clustering.radii, settings.reach(clustering.scale))
    is_suspect = (bounds.owners < 0) | (bounds.gaps > limits[bounds.owners])
    is_suspect[np.concatenate(bounds.entrants)] = True
    rows, is_outlier = np.flatnonzero(is_suspect), np.zeros(len(block), bool)
    if not len(rows := rows[screen.isolated(block.vectors[rows])]):
        return is_outlier
    space = distance.prepare(block.vectors[rows])
    gaps = distance.between(distance.prepare(clustering.centers.vectors), space)
    is_outlier[rows] = gaps.min(axis=0) > limits[gaps.argmin(axis=0)]
    for surrogate, pool in zip(SURROGATES, pools, strict=True):
        if settings.contenders and len(others := np.flatnonzero(~is_outlier[rows])):
            scores = pool.score(surrogate, distance.between(distance.prepare(pool.landmarks), space[others]))
            is_outlier[rows[others]] = pool.passing(settings, block, rows[others], scores)
    return is_outlier


def without_rows(bounds: Prefiltered, gone: Mask) -> Prefiltered:
    stays, new_rows = ~gone, np.cumsum(~gone) - 1
    return replace(
        bounds,
        length=int(stays.sum()),
        owners=bounds.owners[stays],
        gaps=bounds.gaps[stays],
        entrants=[new_rows[rows[stays[rows]]] for rows in bounds.entrants],
        from_ball=bounds.from_ball[stays],
    )
