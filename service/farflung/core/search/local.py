"""Local search among any number of candidates, without their matrix of distances.

Each round estimates every point's gain for the current set, shortlists the few hundred best, and runs the objective's
own compiled search on their matrix.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Floats, Ints, slices
from farflung.core.distances.approximate import CHOOSING_OVERHEAD, choose_exactly
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits
from farflung.core.objectives import Objective, Surrogate
from farflung.core.objectives.sum import SUM, search_by_tabu
from farflung.core.search.candidates import Candidates

LARGE_K = 400  # a shortlist then holds few candidates for each member, and more search hardly changes the value
_SHORTLIST, _LONGEST_SHORTLIST = 400, 1200  # the usual length, and that for a large k; its matrix must stay in cache
_NARROWED = 3000  # the shortlists of several rounds in a row seldom leave this many best points
_MANY_TIMES = 8  # bounds save time only among so many times as many candidates as are wanted
_CONFIRMING_SEED = 50  # unlike those of the rounds that may follow
_POINTS_PER_NEAR_MISS = 64  # one point in so many is tried for a swap, though its bound shows no gain yet
_MIN_GAIN, _MIN_GAIN_FOR_LARGE_K = 1e-9, 1e-6  # as shares of the sum; on a sphere, smaller swaps go on for minutes


def best_of(candidates: Candidates, objective: Objective, sets: Iterable[Ints]) -> Ints:
    """The best of these equally large sets; among equals, the first."""
    best, *others = sets
    among = candidates.among(best) if others else np.empty((0, 0))
    for members in others:
        if objective.prefers(theirs := candidates.among(members), among):
            best, among = members, theirs
    return best


def within(candidates: Candidates, rows: Ints, members: Ints, method: Callable[..., Ints]) -> Ints:
    """The result of `method(candidates, members=...)` when only these rows and the members are candidates."""
    rows = _with_members(candidates, rows, members)
    return rows[method(candidates.subset(rows), members=np.searchsorted(rows, members))]


def _with_members(candidates: Candidates, rows: Ints, members: Ints) -> Ints:
    """The union, in ascending order, with no sorting."""
    is_listed = np.zeros(len(candidates), bool)
    is_listed[rows] = is_listed[members] = True
    return np.flatnonzero(is_listed)


def search_among(
    candidates: Candidates, objective: Objective, members: Ints, rows: Ints, steps: int, seed: int
) -> Ints:
    """One round of local search among these few rows."""
    return within(candidates, rows, members, partial(_search_round, objective=objective, steps=steps, seed=seed))


def _search_round(candidates: Candidates, objective: Objective, members: Ints, steps: int, seed: int) -> Ints:
    with candidates.independent_set() as chosen:
        return objective.local_search(candidates.matrix, chosen, members, steps, seed)


def shortlist(candidates: Candidates, scores: Floats, members: Ints) -> Ints:
    """The members, then the best-scored other points that the quotas leave a chance."""
    others, _ = candidates.layers(scores, members, _depth(len(members)))
    return np.concatenate([members, others])


def narrowed(candidates: Candidates, surrogate: Surrogate, members: Ints) -> Ints:
    """The sorted rows that the next few rounds can keep to: the members, and those of the highest estimated gain."""
    depth = max(2, _NARROWED // candidates.problem.k)
    if len(candidates) <= 2 * depth * candidates.problem.k:
        return np.arange(len(candidates))
    return _most_promising(candidates, surrogate, members, depth)


def _most_promising(candidates: Candidates, surrogate: Surrogate, members: Ints, depth: int) -> Ints:
    """The sorted rows of the members, and of so many layers by estimated gain."""

    def layered(scores: Floats) -> Ints:
        return candidates.layers(scores, members, depth)[0]

    are_many = len(candidates) > _MANY_TIMES * depth * len(members)
    if are_many and candidates.has_quick_bounds(len(members) / CHOOSING_OVERHEAD):
        measure = partial(candidates.estimated_gain, surrogate, members)
        others = choose_exactly(candidates.gain_upper_bounds(surrogate, members), measure, layered)
    else:
        others = layered(candidates.estimated_gain(surrogate, members))
    return _with_members(candidates, others, members)


def is_small(candidates: Candidates) -> bool:
    """Whether the candidates are so few that they need no shortlist."""
    return len(candidates) <= max(_SHORTLIST * 3 // 2, (1 + _depth(candidates.problem.k)) * candidates.problem.k)


def _depth(k: int) -> int:
    """The shortlist's candidates for each member: at least four if its length allows, and never fewer than one."""
    return max(1, min(4, _LONGEST_SHORTLIST // k), _SHORTLIST // k)


def improve(candidates: Candidates, objective: Objective, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """One round of so many steps for each seed. The set never gets worse."""
    if not 2 <= len(members) < len(candidates):
        return members
    small, rows, near, listed_for = is_small(candidates), np.arange(len(candidates)), candidates, members[:0]
    for seed in seeds:
        if not small and (objective.surrogate.is_local or not np.array_equal(listed_for, members)):
            if objective.surrogate.is_local and seed % 2:
                scores = candidates.estimated_gain(objective.surrogate, members)
                rows = np.sort(shortlist(candidates, _fair_to_each_member(candidates, scores, members), members))
            else:
                rows = _most_promising(candidates, objective.surrogate, members, _depth(len(members)))
            near, listed_for = candidates.shortlisted(rows), members
        members = rows[_search_round(near, objective, np.searchsorted(rows, members), steps, seed)]
    return members


def restarted(candidates: Candidates, objective: Objective, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """As `improve`, but every other round starts from a random set, since a search may keep to one region."""
    for seed in seeds:
        start = _random_set(candidates, members, seed) if seed % 2 else members
        members = best_of(candidates, objective, [members, improve(candidates, objective, start, steps, [seed])])
    return members


def confirmed(candidates: Candidates, members: Ints, steps: int, times: int) -> tuple[Ints, bool]:
    """A brief search for `sum`; and whether so many random starts in the result's own shortlist have led back to it."""

    def search(near: Candidates, start: Ints) -> tuple[Ints, bool]:
        with near.independent_set() as chosen:
            best, count = search_by_tabu(near.matrix, chosen, start, steps, _CONFIRMING_SEED, confirms=True)
        return best, count >= times

    if is_small(candidates):
        return search(candidates, members)
    while True:  # every turn but the last raises the sum
        rows = _most_promising(candidates, SUM, members, _depth(len(members)))
        found, is_confirmed = search(candidates.shortlisted(rows), np.searchsorted(rows, members))
        if not is_confirmed or np.array_equal(rows[found], members):
            return rows[found], is_confirmed
        members = rows[found]


def _random_set(candidates: Candidates, members: Ints, seed: int) -> Ints:
    """A feasible one as large as `members`, or else those."""
    with candidates.independent_set() as chosen:
        fresh = greedy(chosen, np.random.default_rng(seed).permutation(len(candidates)))
    return fresh if len(fresh) == len(members) else members


def _fair_to_each_member(candidates: Candidates, scores: Floats, members: Ints) -> Floats:
    """Rescore each point by its rank among those nearest the same member, so that every member gets candidates."""
    owners = candidates.problem.distance.nearest(candidates.space[members], candidates.space)[0]
    order, ranks = np.lexsort((-scores, owners)), np.empty(len(scores))
    ranks[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return -ranks


def polish_sum(candidates: Candidates, members: Ints, gamma: float) -> Ints:
    """The paper's local search: swap until no swap with any point raises the sum by more than gamma of it."""
    before, least_gain = -np.inf, _MIN_GAIN if len(members) <= LARGE_K else _MIN_GAIN_FOR_LARGE_K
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
        rows = _with_members(candidates, np.flatnonzero(may_gain), members)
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
