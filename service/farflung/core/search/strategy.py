"""Which searches improve a diverse set, in which order, and with how many steps of a few machine instructions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Ints
from farflung.core.search import coarse_to_fine
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity, Outcome
from farflung.core.search.exact import search_exactly
from farflung.core.search.local import best_of, improve, is_small, narrowed, restarted, within
from farflung.core.search.task import Clock, Task

_ROUNDS = 2  # of local search, each on a new shortlist; a third seldom gains
_STEPS_PER_MEMBER, _MAX_STEPS = 250_000, 4 * 10**8  # of a round: a few milliseconds at k = 25, and well under a second
_STEPS_TO_TRADE = 10**8  # of a round under quotas on several columns, where a gain takes a chain of swaps
_MIN_MEMBERS_BUDGETED = 20  # a smaller set gets the steps of one this large, which are still quick
_STEPS_PER_TIMED_ROUND = 10**8  # `search_s` looks at the clock between rounds
_CANDIDATES_PER_MEMBER_BUDGETED = 16  # with fewer for each member, the search ends sooner
_THOROUGH_REPEATS = 3  # each narrows the candidates anew around the improved set
_FIRST_TIMED_SEED = 100  # above the seeds of the untimed rounds, which it would only repeat


@dataclass(frozen=True)
class Strategy:
    task: Task
    objective: Diversity
    thorough: bool
    uses_nets: bool
    """The candidates are low-dimensional, and the query is one that gains from nets."""

    def search(self, candidates: Candidates, starts: list[Ints], *, polish: bool) -> Outcome:
        """Local search, then exact search, then any timed search. The starts are equally large.

        Without `polish`, which would know nothing of `min_distance`, the steps are split over more rounds instead.
        """
        found = self.search_untimed(candidates, starts, _ROUNDS if polish else 3 * _ROUNDS)
        if found.is_proven:
            return found
        members = self._search_timed(candidates, found.members) if self.task.search_s else found.members
        return Outcome(self.objective.polished(candidates, members, self.task.gamma) if polish else members)

    def search_untimed(self, candidates: Candidates, starts: list[Ints], rounds: int = _ROUNDS) -> Outcome:
        """A brief search; then, unless that settles the case, the whole one; and then an exact one, if in reach."""
        objective, surrogate, steps = self.objective, self.objective.surrogate, _steps(candidates, starts[0])
        if not 2 <= len(starts[0]) < len(candidates):
            return Outcome(best_of(candidates, objective, starts), is_proven=True)
        if overlaps := candidates.problem.matroid.overlaps(candidates.points.categories):
            steps = max(steps, _STEPS_TO_TRADE if self.thorough else _STEPS_TO_TRADE // 10)
        if surrogate is not objective:
            best = best_of(candidates, surrogate, starts)
            starts = [*starts, replace(self, objective=surrogate).search_in_rounds(candidates, best, steps, 1)]
            steps *= min(8, 1 + len(starts[0]) // 16)  # scoring a swap for these objectives costs more as k grows
        start, steps = best_of(candidates, objective, starts), min(steps, _MAX_STEPS) * _ROUNDS // rounds
        repeats = self._repeats(candidates, start)
        brief = objective.search_briefly(candidates, start, steps * repeats, thorough=self.thorough)
        found = [brief.members] if brief else []
        if not (brief and (brief.is_proven if overlaps else brief.is_settled)):
            found.insert(0, self.search_in_rounds(candidates, start, steps, rounds))
        exact = search_exactly(candidates, objective, best_of(candidates, objective, found), demanded=self.task.exact)
        return Outcome(exact.members, exact.is_proven or bool(brief and brief.is_proven))

    def search_in_rounds(self, candidates: Candidates, members: Ints, steps: int, rounds: int) -> Ints:
        """Local search: in nets if the candidates suit those, and else among the points of the highest gain."""
        objective, repeats = self.objective, self._repeats(candidates, members)
        rounds = 1 if len(members) > thresholds.LARGE_K else rounds
        method = partial(improve, objective=objective, steps=steps)
        if self.uses_nets and objective.surrogate.is_local:
            net = self._net(candidates, members)
            if not candidates.is_adjusted:
                members = within(candidates, net, members, objective.rearranged)
            if self._suits_coarse_to_fine(candidates, members):
                restarts = coarse_to_fine.affordable_restarts(candidates, len(members)) if self.thorough else 1
                members = self._coarse_to_fine(candidates, members, range(1, 1 + restarts))
            return within(candidates, net, members, partial(method, seeds=range(1, 1 + rounds)))
        if self.uses_nets:  # the points of the highest gain may all lie in a few spots
            members = within(candidates, self._net(candidates, members), members, partial(method, seeds=[1]))
        if not objective.surrogate.is_local:
            return method(candidates, members=members, seeds=range(1, 1 + repeats * rounds))
        for seed in range(1, 1 + repeats * rounds, rounds):
            rows = narrowed(candidates, objective.surrogate, members)
            members = within(candidates, rows, members, partial(method, seeds=range(seed, seed + rounds)))
        return members

    def _search_timed(self, candidates: Candidates, members: Ints) -> Ints:
        seeds = _seeds_for(self.task.search_s, self.task.clock)
        if self._suits_coarse_to_fine(candidates, members):
            return self._coarse_to_fine(candidates, members, seeds)
        method = restarted if self.objective.is_smooth and is_small(candidates) else improve
        return method(candidates, self.objective, members, _STEPS_PER_TIMED_ROUND, seeds)

    def _repeats(self, candidates: Candidates, members: Ints) -> int:
        has_room = len(members) <= thresholds.LARGE_K and not is_small(candidates)
        return _THOROUGH_REPEATS if self.thorough and has_room else 1

    def _suits_coarse_to_fine(self, candidates: Candidates, members: Ints) -> bool:
        if not (self.uses_nets and self.objective.surrogate.is_local) or len(members) < 2 or is_small(candidates):
            return False
        return coarse_to_fine.affordable_restarts(candidates, len(members)) > 0

    def _coarse_to_fine(self, candidates: Candidates, members: Ints, seeds: Iterable[int]) -> Ints:
        thorough = self.thorough or self.task.search_s > 0
        steps = _steps(candidates, members) if thorough else _steps(candidates, members) * 2 // 3  # a request waits
        method = partial(coarse_to_fine.descend, objective=self.objective, steps=steps, seeds=seeds, thorough=thorough)
        # Adjusted distances have no tree, so nets of all the candidates would take long.
        rows = self._net(candidates, members) if candidates.is_adjusted else np.arange(len(candidates))
        return within(candidates, rows, members, method)

    def _net(self, candidates: Candidates, members: Ints) -> Ints:
        """The rows of a fine net. A net ignores scores and avoided vectors, so for those it adds the best points."""
        net = coarse_to_fine.fine_net(candidates, len(members))
        if not candidates.is_adjusted:
            return net
        return np.union1d(net, narrowed(candidates, self.objective.surrogate, members))


def _steps(candidates: Candidates, members: Ints) -> int:
    """The steps of one round. Few candidates need few."""
    return _STEPS_PER_MEMBER * min(
        max(len(members), _MIN_MEMBERS_BUDGETED), len(candidates) // _CANDIDATES_PER_MEMBER_BUDGETED + 1
    )


def _seeds_for(seconds: float, clock: Clock) -> Iterator[int]:
    deadline = clock() + seconds
    for seed in count(_FIRST_TIMED_SEED):
        yield seed
        if clock() >= deadline:
            return
