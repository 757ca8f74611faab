"""Keeping outliers out of a summary without testing every point, which would cost ten times what absorbing it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.contenders import Pool
from farflung.core.coreset.outliers import Outliers, Screen
from farflung.core.coreset.prefilter import Prefiltered, prefilter
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.sketch import Sketch
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points, shared_ids
from farflung.core.objectives import SURROGATES


def split(sketch: Sketch, outliers: Outliers | None, points: Points) -> tuple[Sketch, Outliers | None, Points]:
    """Sample these eligible points, test them all, and note the outliers. The other points come back."""
    if sketch.settings.outliers and len(points):
        sketch, outliers = _sampling(sketch, outliers, points)
    return (sketch, *_tested(outliers, points)) if outliers else (sketch, None, points)


def absorb_usual(sketch: Sketch, outliers: Outliers | None, block: Points) -> tuple[Sketch, Outliers]:
    """Absorb one block but for its outliers. If possible, test only the points that would make a difference."""
    sketch, outliers = _sampling(sketch, outliers, block)
    sketch = sketch.with_net_if_of_use()
    settings, clustering, pools = sketch.settings, sketch.clustering, sketch.pools
    takes_any = sketch.net or settings.epsilon or (settings.contenders and any(pool.is_stale for pool in pools))
    if len(clustering.centers) and not takes_any:
        bounds = prefilter(settings, clustering, pools, sketch.ball, block)
        is_outlier = _outliers_that_matter(settings, clustering, pools, outliers.screen, block, bounds)
        if not is_outlier.all():
            after = sketch.updated_within(block.where(~is_outlier), _without_rows(bounds, is_outlier))
            if not _has_gained_outlier(clustering, after.clustering, block, outliers.screen):
                return after, outliers.noting(block.where(is_outlier))
    outliers, usual = _tested(outliers, block)
    return sketch.updated(usual), outliers


def refitted(sketch: Sketch, outliers: Outliers) -> tuple[Sketch, Outliers]:
    """Fit a new screen, and take out the kept points that fail it, such as junk that came before all else."""
    outliers, kept = outliers.fitted(), Points.concat(sketch.batches).latest()
    found = kept.where(outliers.screen.isolated(kept.vectors))
    clean = replace(sketch.superseded(found.ids), lost=sketch.lost, peaks=sketch.peaks)  # losing junk is no wear
    # Centers go by their place, since one may be the old vector of an id whose new one is fine. The last must stay.
    clustering, is_far = clean.clustering, outliers.screen.isolated(clean.clustering.centers.vectors)
    for cluster in np.flatnonzero(is_far)[::-1].tolist():
        if len(clustering.centers) > 1 or len(clustering.delegates):
            clustering = clustering.without_center(sketch.settings, cluster)
    if 2 * is_far.sum() > len(is_far) and sketch.settings.epsilon is None:
        clustering = replace(clustering, scale=0.0)  # junk had set it; it grows again to suit the rest
    return replace(clean, clustering=clustering), outliers.noting(found)


def _sampling(sketch: Sketch, outliers: Outliers | None, points: Points) -> tuple[Sketch, Outliers]:
    assert sketch.settings.outliers is not None
    outliers = (outliers or Outliers.none(sketch.settings.problem, sketch.settings.outliers)).sampling(points)
    return refitted(sketch, outliers) if outliers.is_stale else (sketch, outliers)


def _tested(outliers: Outliers, points: Points) -> tuple[Outliers, Points]:
    isolated = outliers.screen.isolated(points.vectors)
    return outliers.noting(points.where(isolated)), points.where(~isolated)


def _has_gained_outlier(before: Clustering, after: Clustering, block: Points, screen: Screen) -> bool:
    """Whether an outlier of this block has become a delegate or a center."""
    pairs = (after.delegates, before.delegates), (after.centers, before.centers)
    if not (changed := [new.ids for new, old in pairs if new is not old]):
        return False
    return bool(screen.isolated(block.vectors[shared_ids([block], np.concatenate(changed))[0]]).any())


def _outliers_that_matter(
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
    prepared = distance.prepare(block.vectors[rows])
    gaps = distance.between(distance.prepare(clustering.centers.vectors), prepared)
    is_outlier[rows] = gaps.min(axis=0) > limits[gaps.argmin(axis=0)]
    for surrogate, pool in zip(SURROGATES, pools, strict=True):
        if settings.contenders and len(others := np.flatnonzero(~is_outlier[rows])):
            scores = pool.score(surrogate, distance.between(distance.prepare(pool.landmarks), prepared[others]))
            is_outlier[rows[others]] = pool.passing(settings, block, rows[others], scores)
    return is_outlier


def _without_rows(bounds: Prefiltered, gone: Mask) -> Prefiltered:
    stays, new_rows = ~gone, np.cumsum(~gone) - 1
    return replace(
        bounds,
        length=int(stays.sum()),
        owners=bounds.owners[stays],
        gaps=bounds.gaps[stays],
        entrants=[new_rows[rows[stays[rows]]] for rows in bounds.entrants],
        from_ball=bounds.from_ball[stays],
    )
