"""`sum`: all pairwise distances, each pair once."""

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints, column_sums
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.sum.greedy import BySums
from farflung.core.objectives.sum.polish import polish_sum
from farflung.core.objectives.sum.tabu import CONFIRMATIONS, search_by_tabu
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Outcome, Surrogate
from farflung.core.search.greedy import greedy_sets_for_sum
from farflung.core.search.local import is_small, most_promising
from farflung.core.search.moves import weight
from farflung.core.search.picking import in_own_order
from farflung.core.search.task import Search, Task
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.core.space.walks import row_sums

NEAR_COPY = 0.05  # points this close, as a share of the mean distance in the answer, look the same to a reader
_BRIEF_STEPS_PER_MEMBER_AND_SWAP = 50  # a move looks at every swap; some dozens for each member solve an easy case
_MIN_SAVING = 2  # a brief search is at least so many times shorter than a round
_CONFIRMING_SEED = 50  # unlike those of the rounds that may follow


class Sum(Surrogate):
    name = "sum"
    is_smooth = True
    reoptimize_steps = 100_000

    def terms(self, k: int) -> int:
        return k * (k - 1) // 2

    @staticmethod
    def lightest(distances: Floats, edges: Ints, careful: bool) -> float:
        edge = 0
        for i in range(len(distances)):
            for j in range(i):
                edges[edge, 0], edges[edge, 1] = i, j
                edge += 1
        return weight(distances, edges)

    def value(self, distances: Floats) -> float:
        return float(distances.sum()) / 2

    def estimated_gain(self, to_members: Floats) -> Floats:
        return column_sums(to_members)

    def centroid_weight(self, k: int) -> float:
        return 0.15 * k

    def local_search(self, distances: Floats, chosen: IndependentSet, start: Ints, steps: int, seed: int) -> Ints:
        return search_by_tabu(distances, chosen, start, steps, seed, confirms=False)[0]

    def greedy_sets(self, candidates: Candidates, apart: float) -> list[Ints]:
        return greedy_sets_for_sum(candidates, candidates.first_members, apart)

    def pick_greedily(self, task: Task) -> Search:
        return BySums(task)

    def search_briefly(self, candidates: Candidates, members: Ints, steps: int, *, thorough: bool) -> Outcome | None:
        """A case is settled if searches from random sets lead back to the best set. That saves over half the time."""
        k = len(members)
        ample, affordable = _BRIEF_STEPS_PER_MEMBER_AND_SWAP * k**2 * len(candidates), steps // _MIN_SAVING
        if is_small(candidates) and ample <= affordable:  # so long a search that one confirmation will do
            return _confirmed(candidates, members, ample, times=1)
        if not thorough or k > thresholds.MAX_K_TO_CONFIRM:  # a request should not wait for an attempt that often fails
            return None
        if is_small(candidates):
            return _confirmed(candidates, members, min(ample, affordable), CONFIRMATIONS)
        while True:  # until the set is confirmed in its own shortlist; every turn but the last raises the sum
            rows = most_promising(candidates, self, members)
            near, start = candidates.shortlisted(rows), np.searchsorted(rows, members)
            found = _confirmed(near, start, min(ample, affordable), CONFIRMATIONS)
            if not found.is_settled or np.array_equal(found.members, start):
                return found._replace(members=rows[found.members])
            members = rows[found.members]

    def polished(self, candidates: Candidates, members: Ints, gamma: float) -> Ints:
        return polish_sum(candidates, members, gamma)

    def large_value(self, members: Space, workers: Workers) -> tuple[float, bool]:
        return float(row_sums(members, workers).sum()) / 2, True

    def near_copies(self, members: Space, value: float, workers: Workers) -> int:
        if len(members) < 2:
            return 0
        near = NEAR_COPY * value / self.terms(len(members))
        if members.has_matrix or len(members) <= thresholds.MAX_K_SCORED_BY_MATRIX:
            return int(np.count_nonzero((members.matrix <= near).sum(axis=1) > 1))  # each is that near to itself
        order, gaps = in_own_order(members, workers)
        copies, others = members.take(order[gaps <= near]), members.take(order[gaps > near])
        return len(copies) and len(copies) + int(np.count_nonzero(nearest(copies, others, workers)[1] <= near))


SUM = Sum()


def _confirmed(candidates: Candidates, start: Ints, steps: int, times: int) -> Outcome:
    with candidates.independent_set() as chosen:
        best, confirmations = search_by_tabu(candidates.matrix, chosen, start, steps, _CONFIRMING_SEED, confirms=True)
    return Outcome(best, is_settled=confirmations >= times)
