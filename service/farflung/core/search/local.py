"""Local search over a field of any size, without its distance matrix.

Each round measures every point against the current set, shortlists the few hundred of most promise, and lets the
objective's own compiled search loose on their matrix.
"""

from collections.abc import Iterable

import numpy as np

from farflung.core.arrays import Floats, Ints, slices
from farflung.core.compiled import kernel
from farflung.core.distances.lens import choose_exactly
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.tracker import Tracker, add, drop, fits
from farflung.core.objectives import Guide, Objective
from farflung.core.objectives.sum import SUM
from farflung.core.search.field import Field

_SHORTLIST, _LONGEST_SHORTLIST = 400, 1200
_NARROWED = 3000
_LEAST_GAIN, _LEAST_GAIN_OF_MANY, _MANY = 1e-9, 1e-6, 400
"""As shares of the sum. On a sphere, thousands of members could go on for minutes with smaller ones."""


def best_of(field: Field, objective: Objective, sets: Iterable[Ints]) -> Ints:
    """Of equally large sets; among equals, the first."""
    best, *others = sets
    among = field.among(best) if others else np.empty((0, 0))
    for members in others:
        if objective.prefers(theirs := field.among(members), among):
            best, among = members, theirs
    return best


def climb(field: Field, objective: Objective, members: Ints, candidates: Ints, steps: int, seed: int) -> Ints:
    """One round among these few candidates."""
    rows = np.union1d(members, candidates)
    near = field.take(rows)
    with near.tracking() as chosen:
        return rows[objective.climb(near.matrix, chosen, np.searchsorted(rows, members), steps, seed)]


def shortlist(field: Field, scores: Floats, members: Ints) -> Ints:
    """The members, then the best-scored other points that the quotas leave a chance."""
    others, _ = field.layers(scores, members, _depth(len(members)))
    return np.concatenate([members, others])


def narrowed(field: Field, guide: Guide, members: Ints) -> Ints:
    """The rows, in order, to which a large field's next few rounds can keep: the members, and those of most promise."""
    depth = max(2, _NARROWED // field.problem.k)
    if len(field) <= 2 * depth * field.problem.k:
        return np.arange(len(field))
    others = choose_exactly(
        field.promise_ceilings(guide, members),
        lambda rows: field.promise(guide, members, rows),
        lambda scores: field.layers(scores, members, depth)[0],
    )
    return np.union1d(members, others)


def is_small(field: Field) -> bool:
    return len(field) <= max(_SHORTLIST * 3 // 2, (1 + _depth(field.problem.k)) * field.problem.k)


def _depth(k: int) -> int:
    """Four candidates for each place if the matrix allows, and never fewer than one."""
    return max(1, min(4, _LONGEST_SHORTLIST // k), _SHORTLIST // k)


def improve(field: Field, objective: Objective, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """One round of so many steps for each seed. The set never gets worse."""
    if not 2 <= len(members) < len(field):
        return members
    small, rows, near, listed_for = is_small(field), np.arange(len(field)), field, members[:0]
    for seed in seeds:
        if not small and (objective.guide.is_local or not np.array_equal(listed_for, members)):
            scores = field.promise(objective.guide, members)
            if objective.guide.is_local and seed % 2:
                scores = _fair_to_each_member(field, scores, members)
            rows = np.sort(shortlist(field, scores, members))
            near, listed_for = field.take(rows), members
        with near.tracking() as chosen:
            members = rows[objective.climb(near.matrix, chosen, np.searchsorted(rows, members), steps, seed)]
    return members


def restarted(field: Field, objective: Objective, members: Ints, steps: int, seeds: Iterable[int]) -> Ints:
    """As `improve`, but every other round starts from a random set, since a search may keep to one region."""
    for seed in seeds:
        with field.tracking() as chosen:
            fresh = greedy(chosen, np.random.default_rng(seed).permutation(len(field)))
        start = fresh if seed % 2 and len(fresh) == len(members) else members
        members = best_of(field, objective, [members, improve(field, objective, start, steps, [seed])])
    return members


def _fair_to_each_member(field: Field, scores: Floats, members: Ints) -> Floats:
    """Ranks among the neighbours of one member. In low dimension the best scores all lie around a few members."""
    owners = field.problem.distance.nearest(field.space[members], field.space)[0]
    order, ranks = np.lexsort((-scores, owners)), np.empty(len(scores))
    ranks[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return -ranks


def polish_sum(field: Field, members: Ints, gamma: float) -> Ints:
    """The paper's local search: swap until no swap with any point raises the sum by more than gamma of it."""
    before, least_gain = -np.inf, _LEAST_GAIN if len(members) <= _MANY else _LEAST_GAIN_OF_MANY
    # A sum that fails to rise after a swap means that the gain was an illusion: a user's function is not symmetric.
    while len(members) > 1 and (total := (among := field.among(members)).sum() / 2) > before:
        before, needed = total, max(gamma, least_gain) * total
        # Swapping m for p gains pull(p) - d(p, m) - pull(m). Few points could gain enough even at best.
        to_beat, ceilings = among.sum(axis=1).min() + needed, field.promise_ceilings(SUM, members)
        if not len(rows := np.setdiff1d(np.flatnonzero(ceilings > to_beat), members)):
            break
        gaps = field.gaps_to(members, rows)
        if not (hopeful := ceilings[rows] - gaps > to_beat).any():
            break
        rows, gaps = rows[hopeful], gaps[hopeful]
        rows = np.union1d(members, rows[field.promise(SUM, members, rows) - gaps > to_beat])
        members = rows[_swap_through(field.take(rows), np.searchsorted(rows, members), among, needed)]
    return members


def _swap_through(field: Field, members: Ints, among: Floats, needed: float) -> Ints:
    """One pass over the field, a run of points at a time, making every swap that gains more than `needed`."""
    pulls = among.sum(axis=1)
    with field.tracking() as chosen:
        greedy(chosen, members)
        for run in slices(len(field), 8 * len(members)):
            to_members = field.between(members, run)
            for _ in range(to_members.size):
                if (slot := _make_best_swap(chosen, members, pulls, to_members, run.start, needed)) < 0:
                    break
                newcomer = members[slot : slot + 1]
                to_members[slot], to_others = field.between(newcomer, run)[0], field.between(newcomer, members)[0]
                pulls += to_others - among[slot]
                among[slot], among[:, slot], pulls[slot] = to_others, to_others, to_others.sum()
    return members


@kernel
def _make_best_swap(chosen: Tracker, members: Ints, pulls: Floats, to_members: Floats, first: int, gain: float) -> int:
    """Make the best swap with the points from `first` on, if it beats `gain`. Returns its slot, or -1."""
    count = to_members.shape[1]
    totals = np.zeros(count)
    for slot in range(len(members)):
        for column in range(count):
            totals[column] += to_members[slot, column]
    for member in members:
        if first <= member < first + count:
            totals[member - first] = -np.inf
    best_slot = best_point = -1
    for slot, member in enumerate(members):
        drop(chosen, member)
        for column in range(count):
            gained = totals[column] - to_members[slot, column] - pulls[slot]
            if gained > gain and fits(chosen, first + column):
                best_slot, best_point, gain = slot, first + column, gained
        add(chosen, member)
    if best_slot >= 0:
        drop(chosen, members[best_slot])
        add(chosen, best_point)
        members[best_slot] = best_point
    return best_slot
