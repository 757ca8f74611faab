"""`min`: the distance of the closest pair."""

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.min import leximin
from farflung.core.objectives.min.cliques import search_cliques
from farflung.core.objectives.min.conflicts import closest_pair, mean_of_next_nearest, resolve_conflicts
from farflung.core.objectives.min.greedy import ByGaps, least_gap
from farflung.core.objectives.min.pigeonhole import pigeonhole_bound
from farflung.core.objectives.min.sweep import sweep
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Outcome, Surrogate
from farflung.core.search.greedy import farthest_first
from farflung.core.search.local import best_of, improve
from farflung.core.search.picking import in_own_order
from farflung.core.search.task import Search, Task
from farflung.core.search.view import CoresetView
from farflung.core.space import Space

_BRIEF_LOCAL, _BRIEF_EXACT = 8, 3  # the two parts of a brief search are so many times shorter than a round
_BRIEF_SEED = 60  # unlike those of the rounds that may follow
_STEPS_FOR_TIES = 3 * 10**7  # some tens of milliseconds


class Min(Surrogate):
    name = "min"
    is_local = is_bottleneck = True
    reoptimize_steps = 30_000

    def terms(self, k: int) -> int:
        return 1

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        least = np.inf
        for i in range(len(distances)):
            for j in range(i):
                if distances[i, j] < least:
                    least, edges[0, 0], edges[0, 1] = distances[i, j], i, j
        return least

    def value(self, distances: Floats) -> float:
        return closest_pair(distances)

    def prefers(self, ours: Floats, theirs: Floats) -> bool:
        value, rival = self.value(ours), self.value(theirs)
        return value > rival or (value == rival and leximin.is_greater(ours, theirs))

    def estimated_gain(self, to_members: Floats) -> Floats:
        # A newcomer would take its nearest member's place. The next three, not just one, say whether it would still
        # have room after the set has changed a little.
        return mean_of_next_nearest(to_members)

    def centroid_weight(self, k: int) -> float:
        return 0.25

    def local_search(self, distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
        return leximin.polish(distances, chosen, resolve_conflicts(distances, chosen, start, steps, seed), steps)

    def greedy_sets(self, candidates: Candidates, apart: float) -> list[Ints]:
        return [farthest_first(candidates, candidates.first_members, apart)]

    def pick_greedily(self, task: Task) -> Search:
        return ByGaps(task)

    def wants_matrix(self, candidates: Candidates) -> bool:
        return _may_be_easy(candidates, candidates.problem.k)

    def search_briefly(self, candidates: Candidates, members: Ints, steps: int, *, thorough: bool) -> Outcome | None:
        """A short local search and an attempt at a proof, which is over ten times as quick for an easy case."""
        if not _may_be_easy(candidates, len(members)):
            return None
        start = improve(candidates, self, members, steps // _BRIEF_LOCAL, [_BRIEF_SEED])
        members, is_proven = search_cliques(candidates, start, steps // _BRIEF_EXACT)
        with candidates.independent_set() as chosen:
            members = leximin.polish(candidates.matrix, chosen, members, steps // _BRIEF_EXACT)
        return Outcome(members, is_proven, is_settled=is_proven)

    def rearranged(self, net: Candidates, members: Ints) -> Ints:
        return best_of(net, self, [members, sweep(net, members)])

    def search_exactly(self, candidates: Candidates, members: Ints, steps: int) -> Outcome:
        members, is_proven = search_cliques(candidates, members, steps)
        if len(candidates) <= thresholds.MAX_POINTS_PROVEN_UNASKED and len(members) <= thresholds.MAX_K_FOR_TIES:
            with candidates.independent_set() as chosen:
                members = leximin.best_set(candidates.matrix, chosen, members, _STEPS_FOR_TIES)
        return Outcome(members, is_proven)

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        return least_gap(members, *in_own_order(members, workers)), True

    def bound_by_parts(self, view: CoresetView, candidates: Candidates, members: Ints, *, thorough: bool) -> float:
        return pigeonhole_bound(view, candidates, members, thorough=thorough)


MIN = Min()


def _may_be_easy(candidates: Candidates, k: int) -> bool:
    """Whether a short proof has a chance, and the matrix that it needs is quick to make."""
    most = thresholds.MAX_POINTS_FOR_BRIEF_PROOF if candidates.distance.norm else thresholds.MAX_POINTS_PROVEN_UNASKED
    return 2 <= k <= thresholds.MAX_K_FOR_BRIEF_PROOF and k < len(candidates) <= most
