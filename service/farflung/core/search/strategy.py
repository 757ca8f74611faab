"""Which searches run for a query, in which order, and with how many steps."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.data.points import Points, shared_ids
from farflung.core.matroids.greedy import greedy
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import CONFIRMATIONS, SUM
from farflung.core.search import coarse_to_fine
from farflung.core.search.candidates import Candidates
from farflung.core.search.exact import may_be_easy, search_exactly, search_min_briefly
from farflung.core.search.greedy import farthest_first, greedy_sets_for_sum
from farflung.core.search.local import (
    LARGE_K,
    best_of,
    confirmed,
    improve,
    is_small,
    narrowed,
    polish_sum,
    restarted,
    within,
)
from farflung.core.search.query import Query
from farflung.core.search.steering import SteeredCandidates

Clock = Callable[[], float]
Incumbents = Sequence[Points]

_ROUNDS = 2  # of local search, each on a new shortlist; a third seldom gains
_STEPS_PER_MEMBER, _MAX_STEPS = 250_000, 4 * 10**8  # of a round: a few milliseconds at k = 25, and well under a second
_MIN_MEMBERS_BUDGETED = 20  # a smaller set gets the steps of one this large, which are still quick
_STEPS_PER_TIMED_ROUND = 10**8  # `search_s` looks at the clock between rounds
_CANDIDATES_PER_MEMBER_BUDGETED = 16  # with fewer for each member, the search ends sooner
_BRIEF_STEPS_PER_MEMBER_AND_SWAP = 50  # a move looks at every swap; some dozens for each member solve an easy case
_MIN_SAVING = 2  # a brief search for `sum` is at least so many times shorter than a round
_MAX_K_TO_CONFIRM = 50  # random starts seldom lead to one and the same larger set
_BRIEF_LOCAL, _BRIEF_EXACT = 8, 3  # the two parts of a brief search for `min` are so many times shorter than a round
_BRIEF_SEED = 60  # unlike those of the rounds that may follow
_THOROUGH_REPEATS = 3  # each narrows the candidates anew around the improved set
_FIRST_TIMED_SEED = 100  # above the seeds of the untimed rounds, which it would only repeat


@dataclass(frozen=True)
class Strategy:
    """Work is counted in steps, each a few machine instructions, so that no answer depends on a clock."""

    query: Query
    clock: Clock
    thorough: bool
    """The answer is asked for once, unlike a service's, so it is worth up to a second more."""
    low_dimensional: bool
    """The candidates are low-dimensional, and the query is one that gains from nets."""

    def search_plainly(self, candidates: Candidates, incumbents: Incumbents) -> tuple[Ints, bool]:
        """The best set found, and whether it is proven to be the best among the candidates."""
        return self._search_from(candidates, self._starts(candidates, incumbents), polish=True)

    def search_steered(self, candidates: SteeredCandidates, incumbents: Incumbents) -> tuple[Ints, bool]:
        """As `search_plainly`, under the conditions of the query, such as `avoid` and `min_distance`."""
        if self._objective is MIN:
            candidates = candidates.for_bottleneck()
        if not (gap := self.query.min_distance):
            starts = [candidates.best_singly, *self._starts(candidates, incumbents)]
            return self._search_from(candidates, starts, polish=True)
        found = self._most_that_keep_apart(candidates.unadjusted().for_bottleneck())
        starts = [found, *self._greedy_sets(candidates, gap)]
        size = max(map(len, starts))
        starts = starts if size > 1 else [replace(candidates, size=1).best_singly]
        return self._search_from(replace(candidates, gap=gap, size=size), starts, polish=False)

    @property
    def _objective(self) -> Objective:
        return OBJECTIVES[self.query.objective]

    def _greedy_sets(self, candidates: Candidates, gap: float = 0.0) -> list[Ints]:
        if self._objective.surrogate is SUM:
            return greedy_sets_for_sum(candidates, candidates.first_members, gap)
        return [farthest_first(candidates, candidates.first_members, gap)]

    def _starts(self, candidates: Candidates, incumbents: Incumbents) -> list[Ints]:
        measure_if_few(candidates, self._objective)
        usable = [points for points in incumbents if len(points) <= candidates.problem.k]
        return (_completed(candidates, usable) if usable else []) + self._greedy_sets(candidates)

    def _search_from(self, candidates: Candidates, starts: list[Ints], *, polish: bool) -> tuple[Ints, bool]:
        """Local search, then exact search, then any timed search.

        With `polish`, `sum` ends in a local optimum. Without, the steps are split over more rounds instead.
        """
        objective, query, size = self._objective, self.query, max(map(len, starts))
        starts = [one for one in starts if len(one) == size]  # under rules that are no matroid, greedy sets differ
        members, proven = self._search_untimed(candidates, objective, starts, _ROUNDS if polish else 3 * _ROUNDS)
        if query.search_s and not proven:
            seeds = _seeds_for(query.search_s, self.clock)
            if self._suits_coarse_to_fine(candidates, objective, members):
                members = self._coarse_to_fine(candidates, objective, members, seeds)
            elif objective is SUM and is_small(candidates):
                members = restarted(candidates, objective, members, _STEPS_PER_TIMED_ROUND, seeds)
            else:
                members = improve(candidates, objective, members, _STEPS_PER_TIMED_ROUND, seeds)
        if polish and objective is SUM and not proven:
            members = polish_sum(candidates, members, query.gamma)
        return members, proven

    def _search_untimed(
        self, candidates: Candidates, objective: Objective, starts: list[Ints], rounds: int = _ROUNDS
    ) -> tuple[Ints, bool]:
        """A brief search; then, unless the case is easy, the whole one; and then an exact one, if it is in reach."""
        if not 2 <= len(starts[0]) < len(candidates):
            return best_of(candidates, objective, starts), True
        surrogate, steps = objective.surrogate, _steps(candidates, starts[0])
        if surrogate is not objective:
            best = best_of(candidates, surrogate, starts)
            starts = [*starts, self._search_in_rounds(candidates, surrogate, best, steps, 1)]
            steps *= min(8, 1 + len(starts[0]) // 16)  # scoring a swap for these objectives costs more as k grows
        start, steps = best_of(candidates, objective, starts), min(steps, _MAX_STEPS) * _ROUNDS // rounds
        members, is_easy = self._search_briefly(candidates, objective, start, steps)
        if not is_easy:  # `members` is `start` itself if no brief search was tried
            found = self._search_in_rounds(candidates, objective, start, steps, rounds)
            members = found if members is start else best_of(candidates, objective, [found, members])
        members, proven = search_exactly(candidates, objective, members, demanded=self.query.exact)
        return members, proven or (is_easy and objective is MIN)

    def _search_briefly(
        self, candidates: Candidates, objective: Objective, members: Ints, steps: int
    ) -> tuple[Ints, bool]:
        """A set at least as good, and whether it is proven for `min`, or confirmed for `sum`."""
        k, steps = len(members), steps * self._repeats(candidates, members)
        if objective is MIN and may_be_easy(candidates, k):
            start = improve(candidates, MIN, members, steps // _BRIEF_LOCAL, [_BRIEF_SEED])
            return search_min_briefly(candidates, start, steps // _BRIEF_EXACT)
        if objective is SUM:
            ample, affordable = _BRIEF_STEPS_PER_MEMBER_AND_SWAP * k**2 * len(candidates), steps // _MIN_SAVING
            if is_small(candidates) and ample <= affordable:  # so long a search that one confirmation will do
                return confirmed(candidates, members, ample, times=1)
            if self.thorough and k <= _MAX_K_TO_CONFIRM:  # a request should not wait for an attempt that often fails
                return confirmed(candidates, members, min(ample, affordable), times=CONFIRMATIONS)
        return members, False

    def _search_in_rounds(
        self, candidates: Candidates, objective: Objective, members: Ints, steps: int, rounds: int
    ) -> Ints:
        rounds, repeats = 1 if len(members) > LARGE_K else rounds, self._repeats(candidates, members)
        method = partial(improve, objective=objective, steps=steps)
        if self.low_dimensional and objective.surrogate.is_local:
            net = _net_for(candidates, objective, members)
            if objective is MIN and not candidates.is_adjusted:
                members = within(candidates, net, members, coarse_to_fine.sweep)
            if self._suits_coarse_to_fine(candidates, objective, members):
                restarts = coarse_to_fine.affordable_restarts(candidates, len(members)) if self.thorough else 1
                members = self._coarse_to_fine(candidates, objective, members, range(1, 1 + restarts))
            return within(candidates, net, members, partial(method, seeds=range(1, 1 + rounds)))
        if self.low_dimensional:  # the points of the highest gain may all lie in a few spots
            members = within(candidates, _net_for(candidates, objective, members), members, partial(method, seeds=[1]))
        if not objective.surrogate.is_local:
            return method(candidates, members=members, seeds=range(1, 1 + repeats * rounds))
        for seed in range(1, 1 + repeats * rounds, rounds):
            rows = narrowed(candidates, objective.surrogate, members)
            members = within(candidates, rows, members, partial(method, seeds=range(seed, seed + rounds)))
        return members

    def _repeats(self, candidates: Candidates, members: Ints) -> int:
        return _THOROUGH_REPEATS if self.thorough and len(members) <= LARGE_K and not is_small(candidates) else 1

    def _suits_coarse_to_fine(self, candidates: Candidates, objective: Objective, members: Ints) -> bool:
        if not (self.low_dimensional and objective.surrogate.is_local) or len(members) < 2 or is_small(candidates):
            return False
        return coarse_to_fine.affordable_restarts(candidates, len(members)) > 0

    def _coarse_to_fine(
        self, candidates: Candidates, objective: Objective, members: Ints, seeds: Iterable[int]
    ) -> Ints:
        thorough = self.thorough or self.query.search_s > 0
        steps = _steps(candidates, members) if thorough else _steps(candidates, members) * 2 // 3  # a request waits
        method = partial(coarse_to_fine.descend, objective=objective, steps=steps, seeds=seeds, thorough=thorough)
        # Adjusted distances have no tree, so nets of all the candidates would take long.
        rows = _net_for(candidates, objective, members) if candidates.is_adjusted else np.arange(len(candidates))
        return within(candidates, rows, members, method)

    def _most_that_keep_apart(self, candidates: SteeredCandidates) -> Ints:
        """The largest set found with no two closer than `min_distance`: a search for `min`, bisected by size."""
        gap, quick = self.query.min_distance, replace(self, thorough=False)
        order = farthest_first(candidates, candidates.included)
        crowded = np.tril(candidates.among(order) < gap, -1).any(axis=1)
        best = order[: int(np.append(crowded, True).argmax())]  # the longest prefix that keeps the gap

        def fails(size: int) -> bool:
            nonlocal best
            sized = replace(candidates, size=size)
            members = quick._search_untimed(sized, MIN, [order[:size]])[0]
            if failed := MIN.value(sized.among(members)) < gap:
                return failed
            best = members
            return False

        if len(best) < len(order) and fails(len(order)):
            bisect_left(range(len(best) + 1, len(order)), True, key=fails)  # each success is recorded in `best`
        return best


def measure_if_few(candidates: Candidates, objective: Objective) -> None:
    """Make the whole matrix now if the search will need it, so that no pair is measured twice."""
    k = candidates.problem.k
    if (is_small(candidates) and 1 < k < len(candidates)) or (objective is MIN and may_be_easy(candidates, k)):
        candidates.matrix  # noqa: B018


def _completed(candidates: Candidates, incumbents: Incumbents) -> list[Ints]:
    """What is left of each, made a largest feasible set. Only one that falls short needs all the candidates."""
    (is_named,) = shared_ids([candidates.points], np.concatenate([points.ids for points in incumbents]))
    known = np.union1d(np.flatnonzero(is_named), candidates.included)
    few, completed = candidates.take(known), []
    included = set(few.included.tolist())
    row_of = {key: row for row, key in enumerate(few.points.keys()) if row not in included}
    with few.independent_set() as chosen:
        for points in incumbents:
            rows = np.array([row_of[key] for key in points.keys() if key in row_of], np.int64)  # noqa: SIM118
            begin = known[greedy(chosen, np.concatenate([few.included, rows]))]
            completed.append(begin if len(begin) == candidates.problem.k else farthest_first(candidates, begin))
    return completed


def _net_for(candidates: Candidates, objective: Objective, members: Ints) -> Ints:
    """The rows of a fine net. A net ignores scores and avoided vectors, so for those it adds the best points."""
    net = coarse_to_fine.fine_net(candidates, len(members))
    return np.union1d(net, narrowed(candidates, objective.surrogate, members)) if candidates.is_adjusted else net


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
