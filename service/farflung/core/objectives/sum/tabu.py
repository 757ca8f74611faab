"""Iterated tabu search for `sum`."""

from typing import NamedTuple

import numpy as np

from farflung.core.compiled import (
    LANES,
    differences_above,
    in_place_kernel,
    inlined_kernel,
    leaf_kernel,
    part_of_kernel,
    running_max,
    trailing_zeros,
)
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset
from farflung.core.search.moves import BETTER, perturb, random_below, swap

CONFIRMATIONS = 4  # so many restarts that all return to the record leave little chance of a better set
_MAX_TENURE_IN, _MAX_TENURE_OUT = 8, 20  # for how many moves a point that entered, or left, may stay tabu
_STALE_MOVES_PER_MEMBER = 20  # without a new record, before the search restarts from a perturbed best
_SWAPS_PER_MEMBER_TO_FORGET = 3  # random swaps, which leave about one member in twenty
_STEPS_PER_RUN = 8  # for comparing `LANES` points at once


def search_by_tabu(
    distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int, *, confirms: bool
) -> tuple[Ints, int]:
    """The best set found, and how often it was confirmed: reached again from a random set.

    Only a search that `confirms` restarts from random sets, and it ends once several have led to its best.
    """
    members, best, count = start.copy(), start.copy(), len(distances)
    scratch = _Scratch(
        np.empty(count), np.empty(count, np.int64), np.empty(count), np.zeros(count), np.empty(count, np.int64)
    )
    distances, random = np.ascontiguousarray(distances), np.array([seed])
    return best, _tabu_search(distances, chosen, members, best, steps, confirms, random, scratch)


class _Scratch(NamedTuple):
    """Each has an entry for every point."""

    contributions: Floats
    """The summed distance to the members."""
    free_from: Ints
    """The first move in which it is not tabu."""
    offers: Floats
    """Its contribution if it may enter in this move, and else -inf."""
    zeros: Floats
    runs: Ints
    """Where those runs of `LANES` points start that may hold the best swap."""


@in_place_kernel
def _tabu_search(
    distances: Floats,
    chosen: IndependentSet,
    members: Ints,
    best: Ints,
    steps: int,
    confirms: bool,
    random: Ints,
    scratch: _Scratch,
) -> int:
    """Always make the best swap, even a losing one, but leave recently moved points where they are.

    Returns how many restarts from random sets have confirmed the record.
    """
    k, count, contributions, free_from = len(members), len(distances), scratch.contributions, scratch.free_from
    reset(chosen, members)
    value = record = _begin(distances, members, contributions, free_from)
    move = stale = confirmations = 0
    may_confirm, patience = False, _STALE_MOVES_PER_MEMBER * k // (2 if confirms else 1)

    while steps > oracle_steps(chosen) and confirmations < CONFIRMATIONS:
        move, stale = move + 1, stale + 1
        slot, point, gain, scanned = _best_swap(distances, chosen, members, move, scratch)
        steps -= scanned
        if point >= 0:
            leaving = members[slot]
            swap(chosen, members, slot, point)
            for other in range(count):
                contributions[other] += distances[point, other] - distances[leaving, other]
            value += gain
            free_from[point] = move + 1 + random_below(random, 1 + min(k // 3, _MAX_TENURE_IN))
            free_from[leaving] = move + 2 + random_below(random, 1 + min((count - k) // 3, _MAX_TENURE_OUT))
        has_confirmed = may_confirm and record / BETTER <= value <= record * BETTER
        if has_confirmed or stale > patience:
            stale, may_confirm, confirmations = 0, confirms, confirmations + has_confirmed
            for slot in range(k):
                members[slot] = best[slot]
            swaps = _SWAPS_PER_MEMBER_TO_FORGET * k if confirms else 1 + k // 4 + random_below(random, k)
            perturb(chosen, members, count, swaps, random)
            value = _begin(distances, members, contributions, free_from)
        if value > record * BETTER:
            record, stale, may_confirm, confirmations = value, 0, False, 0
            for slot in range(k):
                best[slot] = members[slot]
    return confirmations


@leaf_kernel
def _begin(distances: Floats, members: Ints, contributions: Floats, free_from: Ints) -> float:
    """Set each point's contribution, its summed distance to the members, and clear the tabus. Returns the value."""
    for point in range(len(contributions)):
        contributions[point], free_from[point] = 0.0, 0
    for member in members:
        for point in range(len(contributions)):
            contributions[point] += distances[member, point]
    value = 0.0
    for member in members:
        value += contributions[member] / 2
    return value


@part_of_kernel
def _best_swap(
    distances: Floats, chosen: IndependentSet, members: Ints, move: int, scratch: _Scratch
) -> tuple[int, int, float, int]:
    """The best swap that is not tabu: its slot, point and gain, and the steps taken.

    Swapping member m for p gains contribution(p) - contribution(m) - d(p, m). The weakest member is tried first, and
    only the runs of points that could beat its best gain are tried for the others.
    """
    contributions, free_from, offers, zeros, runs = scratch
    weakest, strongest, run_count = 0, -np.inf, (len(offers) + LANES - 1) // LANES
    for point in range(len(offers)):
        offers[point] = contributions[point] if free_from[point] <= move else -np.inf
    for slot in range(len(members)):
        offers[members[slot]] = -np.inf
        if contributions[members[slot]] < contributions[members[weakest]]:
            weakest = slot
    for point in range(len(offers)):
        strongest = running_max(strongest, offers[point])
    for run in range(run_count):
        runs[run] = max(0, min(run * LANES, len(offers) - LANES))  # the last overlaps the one before it

    best_slot, best_point, best_gain, steps, narrowed = -1, -1, -np.inf, 100 + 2 * len(offers), False
    for turn in range(len(members)):
        slot = weakest + turn - len(members) * (weakest + turn >= len(members))
        member = members[slot]
        if free_from[member] > move or strongest - contributions[member] <= best_gain:
            continue
        needed, to_member, is_dropped = best_gain + contributions[member], distances[member], False
        for run in range(run_count):
            hopeful = _hopeful(offers, to_member, runs[run], needed)
            while hopeful:
                point = runs[run] + trailing_zeros(hopeful)
                hopeful &= hopeful - np.uint64(1)
                if offers[point] - to_member[point] > needed:
                    if not is_dropped:
                        drop(chosen, member)
                    steps, is_dropped = steps + 5, True
                    if fits(chosen, point):
                        needed = offers[point] - to_member[point]
                        best_slot, best_point, best_gain = slot, point, needed - contributions[member]
        if is_dropped:
            add(chosen, member)
        steps += 30 + _STEPS_PER_RUN * run_count
        if best_point >= 0 and not narrowed:
            kept, narrowed = 0, True
            for run in range(run_count):
                runs[kept] = runs[run]
                kept += _hopeful(offers, zeros, runs[run], best_gain + contributions[members[weakest]]) != 0
            run_count = kept
    return best_slot, best_point, best_gain, steps


@inlined_kernel
def _hopeful(offers: Floats, costs: Floats, first: int, needed: float) -> np.uint64:
    """A bit for each point of the run whose offer less its cost may exceed `needed`."""
    if len(offers) < LANES:
        return np.uint64((1 << len(offers)) - 1)
    return np.uint64(differences_above(offers, costs, first, needed))
