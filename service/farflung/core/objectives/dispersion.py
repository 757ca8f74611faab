"""A diversity function as an objective: the chosen points are to lie far from each other."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Ints
from farflung.core.data.points import Points, shared_ids
from farflung.core.matroids.greedy import greedy
from farflung.core.objectives.bounds import upper_bound
from farflung.core.objectives.min import MIN
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import SteeredCandidates
from farflung.core.search.diversity import Diversity
from farflung.core.search.greedy import farthest_first
from farflung.core.search.local import is_small
from farflung.core.search.objective import Objective, Score
from farflung.core.search.strategy import Strategy
from farflung.core.search.task import Effort, Search, Task


class Dispersion(Objective):
    def __init__(self, diversity: Diversity) -> None:
        self.diversity, self.name = diversity, diversity.name
        self.is_local, self.takes_gamma = diversity.surrogate.is_local, diversity.is_smooth
        self.improves_large_sets = diversity is diversity.surrogate

    def seed(self, task: Task) -> Search:
        if task.effort.searches:
            return _FromStarts(task, self.diversity)
        return self.diversity.surrogate.pick_greedily(task)

    def score(self, search: Search) -> Score:
        task, diversity, workers = search.task, self.diversity, search.task.workers.unreported()
        members = task.candidates.take(search.members)
        if self.name in search.values:
            value, is_exact = search.values[self.name], True
        elif task.effort.searches or len(members) <= thresholds.MAX_K_SCORED_BY_MATRIX:
            value, is_exact = diversity.value(members.matrix), len(members) <= diversity.exact_up_to
        else:
            value, is_exact = diversity.large_value(members, workers)
        near_copies = 0 if task.conditions.min_distance else diversity.near_copies(members, value, workers)
        return Score(value, is_exact, near_copies)

    def bound(self, search: Search, score: Score, largest: int) -> float | None:
        bound = upper_bound(search, self.diversity, score, largest)
        return bound if bound is None or score.is_exact else max(bound, score.value)

    def why_unproven(self, search: Search) -> str:
        count, limit = len(search.task.candidates), thresholds.MAX_POINTS_FOR_PROOF
        if not search.task.effort.searches:
            return "k is too large for exact search."
        if len(search.members) > self.diversity.exact_up_to:
            cause = f"{self.name} is scored exactly only up to k = {self.diversity.exact_up_to}"
        elif count <= limit:
            cause = "exact search ran out of steps"
        elif self.diversity.is_bottleneck:  # its search takes any number of points in low dimension
            cause = f"exact search could not finish on {count:,} points"
        else:
            cause = f"exact search takes at most {limit:,} points, not {count:,}"
        return f"{cause}. A smaller k or fewer clusters would help."


class _FromStarts(Search):
    """Starts from the greedy sets and the summary's earlier answers, among the candidates that the conditions allow."""

    def __init__(self, task: Task, diversity: Diversity) -> None:
        candidates, conditions, thorough = task.candidates, task.conditions, task.effort is Effort.THOROUGH
        _measure_if_few(candidates, diversity)
        may_use_nets = diversity.surrogate.is_local or conditions.min_distance or (thorough and not diversity.is_smooth)
        self.task = task
        self._strategy = Strategy(task, diversity, thorough, bool(may_use_nets) and task.is_low_dimensional)
        if task.is_steered:
            steered, self._rows = conditions.apply(candidates, task.workers)
            self._allowed, starts = self._steered_starts(
                steered.for_bottleneck() if diversity.is_bottleneck else steered
            )
        else:
            self._rows, self._allowed, starts = np.arange(len(candidates)), candidates, self._plain_starts(candidates)
        starts += self._given_start() if not conditions.min_distance else []
        size = max(map(len, starts))  # under rules that are no matroid, greedy sets differ in size
        self._starts = [one for one in starts if len(one) == size]
        super().__init__(task, self._rows[self._starts[0]])

    def improve(self) -> None:
        conditions = self.task.conditions
        found = self._strategy.search(self._allowed, self._starts, polish=not conditions.min_distance)
        # The included points always fit. Under rules that are no matroid, a search may have filled its size without.
        self.members = np.union1d(self._rows[found.members], conditions.included)
        self.is_proven = found.is_proven and len(self.members) == len(found.members)

    def _given_start(self) -> list[Ints]:
        return [np.searchsorted(self._rows, self.task.start)] if len(self.task.start) else []

    def _plain_starts(self, candidates: Candidates) -> list[Ints]:
        diversity = self._strategy.objective
        _measure_if_few(candidates, diversity)
        usable = [points for points in self.task.view.incumbents if len(points) <= candidates.problem.k]
        return (_completed(candidates, usable) if usable else []) + diversity.surrogate.greedy_sets(candidates, 0.0)

    def _steered_starts(self, candidates: SteeredCandidates) -> tuple[Candidates, list[Ints]]:
        """Under `min_distance` the candidates come back restricted to it, and to the largest size that was found."""
        if not (gap := self.task.conditions.min_distance):
            return candidates, [candidates.best_singly, *self._plain_starts(candidates)]
        apart = self._most_that_keep_apart(candidates.unadjusted().for_bottleneck(), gap)
        starts = [apart, *self._strategy.objective.surrogate.greedy_sets(candidates, gap), *self._given_start()]
        size = max(map(len, starts))
        return replace(candidates, gap=gap, size=size), starts if size > 1 else [
            replace(candidates, size=1).best_singly
        ]

    def _most_that_keep_apart(self, candidates: SteeredCandidates, gap: float) -> Ints:
        """The largest set found with no two closer than `gap`: a search for `min`, bisected by size."""
        quick, order = (
            replace(self._strategy, objective=MIN, thorough=False),
            farthest_first(candidates, candidates.included),
        )
        crowded = np.tril(candidates.among(order) < gap, -1).any(axis=1)
        best = order[: int(np.append(crowded, True).argmax())]  # the longest prefix that keeps the gap

        def fails(size: int) -> bool:
            nonlocal best
            sized = replace(candidates, size=size)
            members = quick.search_untimed(sized, [order[:size]]).members
            if MIN.value(sized.among(members)) < gap:
                return True
            best = members
            return False

        if len(best) < len(order) and fails(len(order)):
            bisect_left(range(len(best) + 1, len(order)), True, key=fails)  # each success is recorded in `best`
        return best


def _measure_if_few(candidates: Candidates, diversity: Diversity) -> None:
    """Make the whole matrix now if the search will need it, so that no pair is measured twice."""
    if (is_small(candidates) and 1 < candidates.problem.k < len(candidates)) or diversity.wants_matrix(candidates):
        candidates.matrix  # noqa: B018


def _completed(candidates: Candidates, incumbents: Sequence[Points]) -> list[Ints]:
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
