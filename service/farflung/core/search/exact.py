"""Branch and bound, for any objective and any matroid.

Two upper bounds prune a partial set. No objective exceeds its number of terms times the mean distance in the set,
which is bounded through the sum. And every objective grows with the distances, so it is at most its value when the
open places hold placeholders that are as far from everything as any candidate.
"""

import math

import numpy as np

from farflung.core import thresholds
from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints, descending
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity, Outcome
from farflung.core.search.moves import BETTER
from farflung.core.search.witnesses import Lightest

_DEFAULT_STEPS, _DEMANDED_STEPS = 3 * 10**7, 3 * 10**9  # some tens of milliseconds; with `exact`, some seconds


def search_exactly(candidates: Candidates, objective: Diversity, members: Ints, *, demanded: bool) -> Outcome:
    """The best set found within the step budget, starting from `members`."""
    k, count, steps = len(members), len(candidates), _DEMANDED_STEPS if demanded else _DEFAULT_STEPS
    is_likely = (
        count <= thresholds.MAX_POINTS_PROVEN_UNASKED and math.comb(count, k) <= thresholds.MAX_SETS_PROVEN_UNASKED
    )
    if not (demanded or is_likely):
        return Outcome(members)
    if own := objective.search_exactly(candidates, members, steps):
        return own
    if count > thresholds.MAX_POINTS_FOR_PROOF:
        return Outcome(members)
    farthest = np.array([np.sort(row)[:-k:-1] for row in candidates.matrix])
    reaches = np.column_stack([np.zeros(count), np.cumsum(farthest, axis=1)])
    with candidates.independent_set() as chosen:
        best, finished = _branch_and_bound(
            candidates.matrix,
            reaches,
            descending(reaches[:, -1]),
            chosen,
            members,
            objective.value(candidates.among(members)),
            objective.compiled,
            objective.terms(k),
            objective.work(k),
            steps,
        )
    return Outcome(best, is_proven=finished and k <= objective.exact_up_to)


@kernel
def _branch_and_bound(
    distances: Floats,
    reaches: Floats,
    order: Ints,
    chosen: IndependentSet,
    start: Ints,
    record: float,
    lightest: Lightest,
    terms: int,
    work: tuple[int, int],
    steps: int,
) -> tuple[Ints, bool]:
    """Depth first. `reaches[p, r]` is the sum of p's r largest distances; `record` is the value of `start`."""
    k, count = len(start), len(distances)
    best, members, edges, among = start.copy(), start.copy(), np.empty((terms, 2), np.int64), np.zeros((k, k))
    # At each depth: the candidates still to try, their summed distances to the members, and the members' own sum.
    remaining, cursor, end = np.empty((k + 1, count), np.int64), np.zeros(k + 1, np.int64), np.zeros(k + 1, np.int64)
    contributions, sums, potentials, tops = np.zeros((k + 1, count)), np.zeros(k + 1), np.empty(count), np.empty(k)
    for point in order:
        remaining[0, end[0]] = point
        end[0] += fits(chosen, point)
    depth = 0

    while steps > oracle_steps(chosen):
        if end[depth] - cursor[depth] < k - depth:
            if depth == 0:
                return best, True
            depth -= 1
            drop(chosen, members[depth])
            continue
        members[depth] = newest = remaining[depth, cursor[depth]]
        cursor[depth] += 1
        add(chosen, newest)
        _enter(among, distances, members, depth, newest)
        sums[depth + 1] = sums[depth] + contributions[depth, newest]
        inherited = remaining[depth, cursor[depth] : end[depth]]
        depth += 1
        open_places, listed, size = k - depth, remaining[depth], 0
        for point in inherited:
            if fits(chosen, point):
                contributions[depth, point] = contributions[depth - 1, point] + distances[newest, point]
                listed[size], potentials[size] = (
                    point,
                    contributions[depth, point] + reaches[point, open_places - 1] / 2,
                )
                size += 1
        steps -= 50 + (10 + depth) * len(inherited)

        needed = record * BETTER * (k * (k - 1) // 2) / terms - sums[depth]
        size = _keep_those_that_can_reach(needed, open_places, listed[:size], potentials, tops)
        _fill_with_placeholders(among, distances, reaches, members[:depth], listed[:size])
        kept = 0
        for point in listed[:size]:
            _enter(among, distances, members, depth, point)
            upper_bound = lightest(among, edges, False)
            steps -= work[0]
            if upper_bound > record * BETTER and open_places > 1:
                listed[kept] = point
                kept += 1
            elif upper_bound > record * BETTER:
                steps -= work[1]
                value = lightest(among, edges, True)
                if value > record * BETTER:
                    members[depth] = point
                    best, record = members.copy(), value
            if steps <= 0:
                return best, False
        cursor[depth], end[depth] = 0, kept
    return best, False


@leaf_kernel
def _enter(among: Floats, distances: Floats, members: Ints, slot: int, point: int) -> None:
    for earlier in range(slot):
        among[slot, earlier] = among[earlier, slot] = distances[point, members[earlier]]


@leaf_kernel
def _keep_those_that_can_reach(needed: float, places: int, listed: Ints, potentials: Floats, tops: Floats) -> int:
    """Keep at the front of `listed` the points that, with the best others, could add `needed` to the sum."""
    if len(listed) < places:
        return 0
    for rank in range(places):
        tops[rank] = -np.inf
    for potential in potentials[: len(listed)]:
        rank = places
        while rank and potential > tops[rank - 1]:
            rank -= 1
            tops[rank + 1], tops[rank] = tops[rank], potential
    for rank in range(places - 1):
        needed -= tops[rank]
    kept = 0
    for place, point in enumerate(listed):
        listed[kept] = point
        kept += min(potentials[place], tops[places - 1]) > needed
    return kept


@leaf_kernel
def _fill_with_placeholders(among: Floats, distances: Floats, reaches: Floats, members: Ints, listed: Ints) -> None:
    widest = 0.0
    for point in listed:
        widest = max(widest, reaches[point, 1])
    for slot in range(len(among)):
        gap = widest
        if slot < len(members):
            gap = 0.0
            for point in listed:
                gap = max(gap, distances[members[slot], point])
        for placeholder in range(max(slot + 1, len(members)), len(among)):
            among[slot, placeholder] = among[placeholder, slot] = gap
