"""The paper's local search for `sum`, over all the candidates."""

from functools import partial

import numpy as np

from farflung.core import thresholds
from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Floats, Ints, slices
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits
from farflung.core.search.candidates import Candidates
from farflung.core.search.local import with_members

_POINTS_PER_NEAR_MISS = 64  # one point in so many is tried for a swap, though its bound shows no gain yet
_MIN_GAIN, _MIN_GAIN_FOR_LARGE_K = 1e-9, 1e-6  # as shares of the sum; on a sphere, smaller swaps go on for minutes


def polish_sum(candidates: Candidates, members: Ints, gamma: float) -> Ints:
    """Swap until no swap with any point raises the sum by more than gamma of it."""
    before, least_gain = -np.inf, _MIN_GAIN if len(members) <= thresholds.LARGE_K else _MIN_GAIN_FOR_LARGE_K
    # The sum stops rising when no swap was made, or when a user's function is not symmetric and misled one.
    while len(members) > 1 and (total := (among := candidates.among(members)).sum() / 2) > before:
        before, needed = total, max(gamma, least_gain) * total
        contributions = among.sum(axis=1)
        weakest = contributions.min()
        bounds = candidates.upper_bounds(partial(_best_offer, (contributions - weakest)[:, None]), members)
        may_gain = ~(bounds <= weakest + needed)  # an infinite bound on a distance gives NaN
        may_gain[members] = False
        if not may_gain.any():
            break
        # One swap opens up others, mostly with the points that just failed. Trying those now saves a pass over all.
        near_misses = len(bounds) // _POINTS_PER_NEAR_MISS
        may_gain[np.argpartition(-bounds, near_misses)[:near_misses]] = True
        rows = with_members(candidates, np.flatnonzero(may_gain), members)
        members = rows[_swap_through(candidates.take(rows), np.searchsorted(rows, members), among, needed)]
    return members


def _best_offer(handicaps: Floats, to_members: Floats) -> Floats:
    """For each point: its summed distance to all members but one, less the handicap of that one, at best."""
    margin = (len(handicaps) + 4) * np.finfo(to_members.dtype).eps
    with np.errstate(invalid="ignore", over="ignore"):
        least = (to_members + handicaps.astype(to_members.dtype)).min(axis=0)
        return np.asarray(to_members.sum(axis=0) * (1 + margin) - least * (1 - margin))


def _swap_through(candidates: Candidates, members: Ints, among: Floats, needed: float) -> Ints:
    """One pass over the candidates, a run of points at a time, making every swap that gains more than `needed`."""
    contributions = among.sum(axis=1)
    with candidates.independent_set() as chosen:
        greedy(chosen, members)
        for run in slices(len(candidates), 8 * len(members)):
            to_members = candidates.between(members, run)
            for _ in range(to_members.size):
                totals = to_members.sum(axis=0)
                if (slot := _make_best_swap(chosen, members, contributions, to_members, totals, run.start, needed)) < 0:
                    break
                newcomer = members[slot : slot + 1]
                to_members[slot], to_others = (
                    candidates.between(newcomer, run)[0],
                    candidates.between(newcomer, members)[0],
                )
                contributions += to_others - among[slot]
                among[slot], among[:, slot], contributions[slot] = to_others, to_others, to_others.sum()
    return members


@in_place_kernel
def _make_best_swap(
    chosen: IndependentSet,
    members: Ints,
    contributions: Floats,
    to_members: Floats,
    totals: Floats,
    first: int,
    gain: float,
) -> int:
    """Make the best swap with the points from `first` on, if it beats `gain`. Returns its slot, or -1."""
    count = to_members.shape[1]
    for member in members:
        if first <= member < first + count:
            totals[member - first] = -np.inf
    best_slot = best_point = -1
    for slot in range(len(members)):
        member = members[slot]
        drop(chosen, member)
        for column in range(count):
            gained = totals[column] - to_members[slot, column] - contributions[slot]
            if gained > gain and fits(chosen, first + column):
                best_slot, best_point, gain = slot, first + column, gained
        add(chosen, member)
    if best_slot >= 0:
        drop(chosen, members[best_slot])
        add(chosen, best_point)
        members[best_slot] = best_point
    return best_slot
