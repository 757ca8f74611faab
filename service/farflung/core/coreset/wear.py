"""Whether deletes and updates have made a summary's answers worse.

Wear alone does not tell: deleting half of the points at random costs next to nothing, and deleting a few answers much.
So a summary notes its incumbents' values when they first lose a member, and a new search is compared with those peaks.
"""

from collections.abc import Sequence

import numpy as np

from farflung.core.coreset.contenders import Pool, reoptimize
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points
from farflung.core.objectives import SURROGATES
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Surrogate

MAX_WEAR = 0.5  # whatever the peaks say: they know nothing of rare categories or a stream that has drifted
MAX_WEAR_OF_NET = 0.05  # a net has no incumbent to compare, and each point that it loses leaves a hole
MAX_WEAR_WITH_SCORES = 0.2  # no incumbent tells what the best scores have lost; at 0.3 it can be 0.15 of the lift
DECLINE_TO_HEAL = 0.025
_RANDOM_SETS = 8


def peaks_before(
    problem: Problem, peaks: Sequence[float], pools: Sequence[Pool], deleted: Sequence[Mask]
) -> list[float]:
    """The peaks, raised to the value of each incumbent that is about to lose its first member."""
    return [
        max(peak, _value(problem, surrogate, pool.incumbent))
        if gone.any() and not pool.is_stale and pool.without(gone).is_stale
        else peak
        for peak, surrogate, pool, gone in zip(peaks, SURROGATES, pools, deleted, strict=True)
    ]


def decline(
    settings: CoresetSettings, peaks: Sequence[float], pools: Sequence[Pool], delegates: Points, pending: Points
) -> float:
    """How far the best set of the points at hand falls short of a peak, as a share of that peak's lead over chance."""
    worst = 0.0
    for peak, surrogate, pool in zip(peaks, SURROGATES, pools, strict=True):
        if not peak:
            continue
        if not len(delegates):
            return 1.0
        best = reoptimize(settings, surrogate, delegates, [pool.points, pending], [pool]).incumbent
        sets = (np.random.default_rng(seed).permutation(len(delegates))[: len(best)] for seed in range(_RANDOM_SETS))
        chance = np.mean([_value(settings.problem, surrogate, delegates.take(rows)) for rows in sets])
        if (short := peak - _value(settings.problem, surrogate, best)) > 1e-9 * peak:
            worst = max(worst, short / max(short, float(peak - chance)))
    return worst


def wear_to_heal(*, has_net: bool, has_scores: bool) -> float:
    if has_net:
        return MAX_WEAR_OF_NET
    return MAX_WEAR_WITH_SCORES if has_scores else MAX_WEAR


def limits_of_answers(*, has_net: bool) -> tuple[float, float]:
    """The wear and the decline that, together, may cost an answer more than 0.15 of its lift.

    With less wear the next best points are still at hand, so the live optimum has declined too. The decline is under
    0.15 because it is measured for only one k and two objectives, or beside a net for `sum` alone.
    """
    return (0.02, 0.07) if has_net else (0.2, 0.12)


def _value(problem: Problem, surrogate: Surrogate, points: Points) -> float:
    return surrogate.value(Candidates(problem, points).matrix)
