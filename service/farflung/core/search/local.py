"""Local search among any number of candidates, without their matrix of distances.

Each round estimates every point's gain for the current set, shortlists the few hundred best, and runs the objective's
own compiled search on their matrix.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from farflung.core.data.arrays import Floats, Ints, ranks_within
from farflung.core.distances.approximate import CHOOSING_OVERHEAD, choose_exactly
from farflung.core.matroids.greedy import greedy
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity, Surrogate
from farflung.core.search.trading import traded

_SHORTLIST, _LONGEST_SHORTLIST = 400, 1200  # the usual length, and that for a large k; its matrix must stay in cache
_NARROWED = 3000  # the shortlists of several rounds in a row seldom leave this many best points
_MANY_TIMES = 8  # bounds save time only among so many times as many candidates as are wanted


def best_of(candidates: Candidates, objective: Diversity, sets: Iterable[Ints]) -> Ints:
    """The best of these equally large sets; among equals, the first."""
    best, *others = sets
    among = candidates.among(best) if others else np.empty((0, 0))
    for members in others:
        if objective.prefers(theirs := candidates.among(members), among):
            best, among = members, theirs
    return best


def within(candidates: Candidates, rows: Ints, members: Ints, method: Callable[..., Ints]) -> Ints:
    """The result of `method(candidates, members=...)` when only these rows and the members are candidates."""
    rows = with_members(candidates, rows, members)
    return rows[method(candidates.subset(rows), members=np.searchsorted(rows, members))]


def with_members(candidates: Candidates, rows: Ints, members: Ints) -> Ints:
    """The union, in ascending order, with no sorting."""
    is_listed = np.zeros(len(candidates), bool)
    is_listed[rows] = is_listed[members] = True
    return np.flatnonzero(is_listed)


def search_among(
    candidates: Candidates, objective: Diversity, members: Ints, rows: Ints, steps: int, seed: int
) -> Ints:
    """One round of local search among these few rows."""
    return within(candidates, rows, members, partial(_search_round, objective=objective, steps=steps, seed=seed))


def _search_round(candidates: Candidates, objective: Diversity, members: Ints, steps: int, seed: int) -> Ints:
    with candidates.independent_set() as chosen:
        if chosen.state["overlaps"][0]:
            if objective is objective.surrogate:
                members = traded(candidates.matrix, chosen, members, steps, seed, by_least=objective.is_bottleneck)
            steps //= 8  # single swaps have little left to find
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
    return most_promising(candidates, surrogate, members, depth)


def most_promising(candidates: Candidates, surrogate: Surrogate, members: Ints, depth: int | None = None) -> Ints:
    """The sorted rows of the members, and of so many layers by estimated gain: by default those of a shortlist."""
    gain, depth = surrogate.estimated_gain, depth or _depth(len(members))

    def layered(scores: Floats) -> Ints:
        return candidates.layers(scores, members, depth)[0]

    are_many = len(candidates) > _MANY_TIMES * depth * len(members)
    if are_many and candidates.has_quick_bounds(len(members) / CHOOSING_OVERHEAD):
        measure = partial(candidates.estimated_gain, gain, members)
        others = choose_exactly(candidates.gain_upper_bounds(gain, members), measure, layered)
    else:
        others = layered(candidates.estimated_gain(gain, members))
    return with_members(candidates, others, members)


def is_small(candidates: Candidates) -> bool:
    """Whether the candidates are so few that they need no shortlist."""
    return len(candidates) <= max(_SHORTLIST * 3 // 2, (1 + _depth(candidates.problem.k)) * candidates.problem.k)


def _depth(k: int) -> int:
    """The shortlist's candidates for each member: at least four if its length allows, and never fewer than one."""
    return max(1, min(4, _LONGEST_SHORTLIST // k), _SHORTLIST // k)


def improve(candidates: Candidates, objective: Diversity, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """One round of so many steps for each seed. The set never gets worse."""
    if not 2 <= len(members) < len(candidates):
        return members
    small, rows, near, listed_for = is_small(candidates), np.arange(len(candidates)), candidates, members[:0]
    for seed in seeds:
        if not small and (objective.surrogate.is_local or not np.array_equal(listed_for, members)):
            if objective.surrogate.is_local and seed % 2:
                scores = candidates.estimated_gain(objective.surrogate.estimated_gain, members)
                rows = np.sort(shortlist(candidates, _fair_to_each_member(candidates, scores, members), members))
            else:
                rows = most_promising(candidates, objective.surrogate, members)
            near, listed_for = candidates.shortlisted(rows), members
        members = rows[_search_round(near, objective, np.searchsorted(rows, members), steps, seed)]
    return members


def restarted(candidates: Candidates, objective: Diversity, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """As `improve`, but every other round starts from a random set, since a search may keep to one region."""
    for seed in seeds:
        start = _random_set(candidates, members, seed) if seed % 2 else members
        members = best_of(candidates, objective, [members, improve(candidates, objective, start, steps, [seed])])
    return members


def _random_set(candidates: Candidates, members: Ints, seed: int) -> Ints:
    """A feasible one as large as `members`, or else those."""
    with candidates.independent_set() as chosen:
        fresh = greedy(chosen, np.random.default_rng(seed).permutation(len(candidates)))
    return fresh if len(fresh) == len(members) else members


def _fair_to_each_member(candidates: Candidates, scores: Floats, members: Ints) -> Floats:
    """Rescore each point by its rank among those nearest the same member, so that every member gets candidates."""
    owners = candidates.distance.nearest(candidates.prepared[members], candidates.prepared)[0]
    return -ranks_within(owners, -scores).astype(np.float64)
