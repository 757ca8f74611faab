"""`min` for any k, and thinning: farthest-first, and then a search in a pool of further picks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from farflung.core.data.arrays import Floats, Ints, stored_numbers
from farflung.core.matroids.independent_set import empty, unrestricted
from farflung.core.objectives.min.spreading import spread
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions
from farflung.core.search.picking import FarthestFirst, ranked
from farflung.core.search.task import Search, Task
from farflung.core.space import Space
from farflung.core.space.close_pairs import close_pairs

_POOL, _POOL_WITH_TREE = 3, 8  # times k. With a tree, picks and close pairs cost little
_MIN_POOL, _MIN_POOL_WITH_TREE = 2000, 50_000  # which take a tenth of a second or so
_MAX_POOL = 50  # times k, over the coordinates. In a denser pool, a row has more neighbours than edges are kept
_MAX_POOL_NUMBERS = 2**25  # a larger pool would take more memory than all else, for a gain of a percent or less
_STEPS_PER_MEMBER, _MIN_STEPS = 5000, 10**8  # of the search in the pool: some microseconds a member


class ByGaps(Search):
    def __init__(self, task: Task) -> None:
        candidates, conditions, k = task.candidates, task.conditions, task.candidates.problem.k
        with candidates.independent_set() as chosen:
            self._picking = picking = FarthestFirst(candidates, conditions, chosen, task.workers)
            # Balls around all picks but the last cover every point. Two of any k points share one, which bounds `min`.
            picking.extend_to(k - 1)
            radius = picking.traversal.radius
            picking.extend_to(k)
        rows, gaps = picking.rows, picking.gaps
        super().__init__(task, rows, gaps)
        self.is_ranked = True
        if len(rows) < k:  # the radius is then that of all the picks, which bounds only larger sets
            radius = np.inf
        is_free = not (candidates.problem.matroid.has_quotas or len(conditions.included) or len(conditions.bonuses))
        if is_free and len(rows):
            radius = gaps[-1]
        if conditions.avoided is None:
            self.values["min"] = least_gap(candidates, rows, gaps)
            if not conditions.has_exclusions and len(conditions.included) < len(rows):
                self.bounds["min"] = 2 * radius

    def improve(self) -> None:
        """The bound stays: it holds for sets of this size, and so for the larger ones that a thinning may find."""
        candidates, size = self.task.candidates, len(self.members)
        pool_numbers = _POOL * size * stored_numbers(candidates.vectors) // max(1, len(candidates))
        if size > max(1, len(self.task.conditions.included)) and pool_numbers <= _MAX_POOL_NUMBERS:
            self.members, self.values = self._best_in(self._pool()), {}

    def _pool(self) -> Ints:
        """The picks, and then those that the traversal goes on to."""
        candidates, picking, k = self.task.candidates, self._picking, len(self.members)
        dim, has_tree = candidates.points.dim, candidates.has_few_coordinates
        size = max(_POOL_WITH_TREE * k, _MIN_POOL_WITH_TREE) if has_tree else max(_POOL * k, _MIN_POOL)
        densest = max(_MAX_POOL // dim, _POOL_WITH_TREE) * k
        size, layers = min(size, densest), [self.members]
        # Where the data is clustered, the traversal soon goes on inside the clusters, and would crowd the pool there.
        floor = picking.gaps[-1] * (k / densest) ** (1 / dim) * has_tree
        with candidates.independent_set() as chosen:
            while (room := size - sum(map(len, layers))) > 0 and len(layers[-1]):
                empty(chosen)  # each layer keeps the quotas, so that every category has rows to spare
                layer = chosen if candidates.problem.matroid.has_quotas else unrestricted(len(candidates), room)
                layers.append(picking.traversal.pick(layer, room, floor)[0])
        return np.concatenate(layers)

    def _best_in(self, rows: Ints) -> Ints:
        """The members after a search among these rows, if that has found better."""
        task, members, workers = self.task, self.members, self.task.workers.unreported()
        conditions, pool, fixed = task.conditions, task.candidates.take(rows), np.arange(len(task.conditions.included))
        # No search reaches the gap of the pick halfway along. On a line, that is about twice the last gap.
        gaps = self._picking.gaps[len(fixed) :]
        limit = conditions.min_distance if task.thins else min(float(gaps[len(gaps) // 2]), 2 * float(gaps[-1]))
        edges = close_pairs(pool, replace(conditions, included=fixed).clearances(pool, workers), limit, workers)
        found = spread(pool, np.arange(len(members)), fixed, edges, self._budgets(), grow=task.thins)

        # The edges may be cut short, so the result is checked.
        found = np.concatenate([fixed, np.setdiff1d(found, fixed)])
        own = Conditions(fixed, np.ones(len(found), bool), conditions.avoided)
        reached = ranked(pool, found, own, workers)[1][len(fixed) :].min(initial=np.inf)
        if not task.thins:
            return rows[found] if len(found) == len(members) and reached > gaps.min() else members
        is_better = len(found) > len(members) and reached >= conditions.min_distance
        return self._completed(task.candidates, rows[found]) if is_better else members

    def _completed(self, candidates: Candidates, kept: Ints) -> Ints:
        """Moves may have left room for rows that were not in the pool."""
        conditions, workers = replace(self.task.conditions, included=kept), self.task.workers.unreported()
        with candidates.independent_set() as chosen:
            picking = FarthestFirst(candidates, conditions, chosen, workers, np.zeros(len(kept)))
            picking.extend_to(candidates.problem.k)
        return picking.rows

    def _budgets(self) -> Iterator[int]:
        yield max(_MIN_STEPS, _STEPS_PER_MEMBER * len(self.members))
        deadline = self.task.clock() + self.task.search_s
        while self.task.search_s and self.task.clock() < deadline:
            yield _MIN_STEPS // 10


def least_gap(space: Space, order: Ints, gaps: Floats) -> float:
    """`min` of these rows, given each one's gap to those before it. The least is measured again, as all values are."""
    if len(order) < 2:
        return 0.0
    place = int(gaps[1:].argmin()) + 1
    own, runs = space.prepared_rows(order[place : place + 1]), np.array_split(order[:place], 1 + place // 4096)
    return min(float(space.distance.between(own, space.prepared_rows(rows)).min()) for rows in runs)
