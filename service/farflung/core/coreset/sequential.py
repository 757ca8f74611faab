"""The paper's SeqCoreset: farthest-first clustering, then delegates. On merged clusters, it is the second round."""

from dataclasses import replace

import numpy as np

from farflung.core.coreset.clustering import Clustering, check_size
from farflung.core.coreset.settings import CoresetSettings


def reduce(settings: CoresetSettings, clustering: Clustering) -> Clustering:
    """Pick centers farthest first, until there are `clusters` of them or all is within the reach that epsilon sets.

    Whole clusters are merged, and their radii count, so the result has true radii and loses no accuracy in a
    second round.
    """
    if not len(clustering.centers):
        return clustering
    distance, radii = settings.problem.distance, clustering.radii
    prepared = distance.prepare(clustering.centers.vectors)
    survivors, new_owners, gaps = [0], np.zeros(len(radii), np.int64), distance.between(prepared[:1], prepared)[0]
    waiting = np.arange(len(radii)) > 0
    gaps[0] = 0.0
    scale = clustering.scale if settings.epsilon is None else max(clustering.scale, float(gaps.max()))
    reach = 0.0 if settings.epsilon is None else settings.reach(scale)

    while len(survivors) != settings.clusters:
        extents = np.where(waiting & (gaps > 0), gaps + radii, 0.0)
        farthest = int(extents.argmax())
        if extents[farthest] <= reach:
            break
        to_farthest = distance.between(prepared[farthest : farthest + 1], prepared)[0]
        closer = waiting & (to_farthest < gaps)
        new_owners[closer], gaps[closer] = len(survivors), to_farthest[closer]
        new_owners[farthest], gaps[farthest], waiting[farthest] = len(survivors), 0.0, False
        survivors.append(farthest)
        check_size(settings, len(survivors))

    if settings.epsilon is None:
        scale = max(scale, float(gaps.max()))
    return replace(clustering, scale=scale).regrouped(settings, np.array(survivors), new_owners, gaps)
