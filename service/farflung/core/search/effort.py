"""How hard each part of the search tries, and in which order they run."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from farflung.core.arrays import Ints
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.points import Points
from farflung.core.search import coarse_to_fine
from farflung.core.search.exact import search_exactly
from farflung.core.search.field import Field
from farflung.core.search.greedy import farthest_first, greatest_sum_first
from farflung.core.search.local import best_of, improve, is_small, narrowed, polish_sum, restarted
from farflung.core.search.request import Search
from farflung.core.search.steered import SteeredField

Clock = Callable[[], float]
Incumbents = Sequence[Points]

_ROUNDS = 2
_MOST_STEPS = 4 * 10**8
_STEPS_PER_MEMBER = 250_000
_STEPS_PER_TIMED_ROUND = 10**8
_FEW = 20
"""A set of fewer gets the effort of one of so many."""
_THOROUGH_REPEATS = 3
_FIRST_TIMED_SEED = 100


@dataclass(frozen=True)
class Effort:
    """Without `search_s`, all of it is counted in steps, so the same field gives the same answer."""

    search: Search
    clock: Clock
    thorough: bool
    """The answer is asked for once, so it is worth a second. A service's is asked for again and again."""
    low_dimensional: bool
    """The field is, and the search is one to which that matters."""

    def search_plainly(self, field: Field, incumbents: Incumbents) -> tuple[Ints, bool]:
        """The best set found, and whether it is proven to be the field's best."""
        return self._climb(field, self._starts(field, incumbents), polish=True)

    def search_steered(self, field: SteeredField, incumbents: Incumbents) -> tuple[Ints, bool]:
        if self._objective is MIN:
            field = field.for_bottleneck()
        if not (gap := self.search.min_distance):
            return self._climb(field, [field.by_merit(), *self._starts(field, incumbents)], polish=True)
        found = self._most_that_keep_apart(field.unbent().for_bottleneck())
        starts = [found, *self._greedy_sets(field, gap)]
        size = max(map(len, starts))
        starts = [start for start in starts if len(start) == size] if size > 1 else [replace(field, size=1).by_merit()]
        return self._climb(replace(field, gap=gap, size=size), starts, polish=False)

    @property
    def _objective(self) -> Objective:
        return OBJECTIVES[self.search.objective]

    def _greedy_sets(self, field: Field, gap: float = 0.0) -> list[Ints]:
        builders = [farthest_first, greatest_sum_first] if self._objective.guide is SUM else [farthest_first]
        return [build(field, field.first_members, gap) for build in builders]

    def _starts(self, field: Field, incumbents: Incumbents) -> list[Ints]:
        small_enough = [points for points in incumbents if len(points) <= field.problem.k]
        completed = [
            farthest_first(field, np.concatenate([field.pins, np.setdiff1d(rows, field.pins, assume_unique=True)]))
            for rows in field.rows_of(small_enough)
        ]
        return completed + self._greedy_sets(field)

    def _climb(self, field: Field, starts: list[Ints], *, polish: bool) -> tuple[Ints, bool]:
        objective, search = self._objective, self.search
        members = self._search_locally(field, objective, starts, rounds=_ROUNDS if polish else 3 * _ROUNDS)
        members, proven = search_exactly(field, objective, members, demanded=search.exact)
        if search.search_s and not proven:
            seeds = _seeds_for(search.search_s, self.clock)
            if self._descends(field, objective, members):
                members = self._descend(field, objective, members, seeds)
            elif objective is SUM and is_small(field):
                members = restarted(field, objective, members, _STEPS_PER_TIMED_ROUND, seeds)
            else:
                members = improve(field, objective, members, _STEPS_PER_TIMED_ROUND, seeds)
        if polish and objective is SUM and not proven:
            members = polish_sum(field, members, search.gamma)
        return members, proven

    def _search_locally(self, field: Field, objective: Objective, starts: list[Ints], rounds: int = _ROUNDS) -> Ints:
        guide, steps = objective.guide, _steps(field, starts[0])
        if guide is not objective:
            starts = [*starts, self._improve(field, guide, best_of(field, guide, starts), steps, 1)]
            steps *= min(8, 1 + len(starts[0]) // 16)
        steps = min(steps, _MOST_STEPS) * _ROUNDS // rounds
        return self._improve(field, objective, best_of(field, objective, starts), steps, rounds)

    def _improve(self, field: Field, objective: Objective, members: Ints, steps: int, rounds: int) -> Ints:
        if not 2 <= len(members) < len(field):
            return members
        is_large = len(members) > coarse_to_fine.MOST_MEMBERS
        rounds, search = 1 if is_large else rounds, partial(improve, objective=objective, steps=steps)
        if self.low_dimensional and objective.guide.is_local:
            net = _net_for(field, objective, members)
            if objective is MIN and not field.is_bent:
                members = _within(field, net, members, coarse_to_fine.sweep)
            if self._descends(field, objective, members):
                restarts = coarse_to_fine.affordable_restarts(field, len(members)) if self.thorough else 1
                members = self._descend(field, objective, members, range(1, 1 + restarts))
            return _within(field, net, members, partial(search, seeds=range(1, 1 + rounds)))
        if self.low_dimensional:  # all the points of most promise may lie in a few spots
            members = _within(field, _net_for(field, objective, members), members, partial(search, seeds=[1]))
        repeats = _THOROUGH_REPEATS if self.thorough and not is_large and not is_small(field) else 1
        for seed in range(1, 1 + repeats * rounds, rounds):
            rows = narrowed(field, objective.guide, members)
            members = _within(field, rows, members, partial(search, seeds=range(seed, seed + rounds)))
        return members

    def _descends(self, field: Field, objective: Objective, members: Ints) -> bool:
        fitting = self.low_dimensional and objective.guide.is_local and len(members) > 1 and not is_small(field)
        return fitting and coarse_to_fine.affordable_restarts(field, len(members)) > 0

    def _descend(self, field: Field, objective: Objective, members: Ints, seeds: Iterable[int]) -> Ints:
        thorough = self.thorough or self.search.search_s > 0
        steps = _steps(field, members) if thorough else _steps(field, members) * 2 // 3
        search = partial(coarse_to_fine.descend, objective=objective, steps=steps, seeds=seeds, thorough=thorough)
        # Bent distances have no tree, so nets of a whole large field would take long.
        rows = _net_for(field, objective, members) if field.is_bent else np.arange(len(field))
        return _within(field, rows, members, search)

    def _most_that_keep_apart(self, field: SteeredField) -> Ints:
        """The largest set found with no two closer than `min_distance`: a search for `min`, bisected by size."""
        gap, order, quick = self.search.min_distance, farthest_first(field, field.pins), replace(self, thorough=False)
        crowded = np.tril(field.among(order) < gap, -1).any(axis=1)
        best = order[: int(np.append(crowded, True).argmax())]

        def fails(size: int) -> bool:
            nonlocal best
            sized = replace(field, size=size)
            members = quick._search_locally(sized, MIN, [order[:size]])
            members = search_exactly(sized, MIN, members, demanded=self.search.exact)[0]
            if failed := MIN.value(sized.among(members)) < gap:
                return failed
            best = members
            return False

        if len(best) < len(order) and fails(len(order)):
            bisect_left(range(len(best) + 1, len(order)), True, key=fails)
        return best


def _net_for(field: Field, objective: Objective, members: Ints) -> Ints:
    """A net knows only places. Where a request values points for more than that, the best of those come with it."""
    net = coarse_to_fine.fine_net(field, len(members))
    return np.union1d(net, narrowed(field, objective.guide, members)) if field.is_bent else net


def _within(field: Field, rows: Ints, members: Ints, search: Callable[..., Ints]) -> Ints:
    """What a search makes of the members among only these rows."""
    rows = np.union1d(rows, members)
    return rows[search(field.subset(rows), members=np.searchsorted(rows, members))]


def _steps(field: Field, members: Ints) -> int:
    """Of one round. A tiny field needs few."""
    return _STEPS_PER_MEMBER * min(max(len(members), _FEW), len(field) // 16 + 1)


def _seeds_for(seconds: float, clock: Clock) -> Iterator[int]:
    deadline = clock() + seconds
    for seed in count(_FIRST_TIMED_SEED):
        yield seed
        if clock() >= deadline:
            return
