"""From all the points and a query to a greedy answer: pick, perhaps improve, score and bound."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from farflung.core.data.arrays import Floats, Ints, descending, stored_numbers
from farflung.core.data.points import Points
from farflung.core.large.spreading import close_pairs, spread
from farflung.core.large.sums import GreatestSumFirst
from farflung.core.large.values import MAX_FOR_MATRIX, closest_pair, own_order, value_of
from farflung.core.matroids import Oracle, Uniform
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet, empty
from farflung.core.objectives import OBJECTIVES, Objective
from farflung.core.objectives.min import MIN
from farflung.core.objectives.sum import SUM
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.candidates import Candidates
from farflung.core.search.nearest import nearest, suits_tree
from farflung.core.search.picking import FarthestFirst, ranked
from farflung.core.search.query import Query
from farflung.core.search.solve import NEAR_COPY, remarks_on, why_partial
from farflung.core.search.steering import Conditions, Steering
from farflung.core.search.strategy import Clock
from farflung.core.search.view import CoresetView

_POOL, _POOL_WITH_TREE = 3, 8  # times k. With a tree, picks and close pairs cost little
_MIN_POOL, _MIN_POOL_WITH_TREE = 2000, 50_000  # which take a tenth of a second or so
_MAX_POOL = 50  # times k, over the coordinates. In a denser pool, a row has more neighbours than edges are kept
_MAX_POOL_NUMBERS = 2**25  # a larger pool would take more memory than all else, for a gain of a percent or less
_STEPS_PER_MEMBER, _MIN_STEPS = 5000, 10**8  # of the search in the pool: some microseconds a member
_ROUNDING = 1 + 1e-9  # so that rounding never puts a bound below the optimum


@dataclass(frozen=True)
class _Picks:
    rows: Ints
    gaps: Floats | None
    """If the rows are in the order of picking."""
    value: float | None = None
    """That of the objective's surrogate, if it is known."""
    bound: float = np.inf


@dataclass(frozen=True)
class Greedy:
    query: Query
    workers: Workers
    clock: Clock
    improves: bool
    """Whether to search on from the greedy set, for about as long again."""
    thins: bool
    """Whether to take as many points as keep `min_distance`, whatever the query's k."""

    def select(self, problem: Problem, points: Points) -> Answer:
        query, objective, seen = self.query, OBJECTIVES[self.query.objective], len(points)
        problem = replace(problem, k=max(1, seen + len(tuple(query.include)))) if self.thins else query.narrow(problem)
        lenient = query.allowing_for(problem.distance.rounding(points.vectors)) if query.min_distance else query
        steering = Steering.of(problem, lenient, points)
        candidates = Candidates(problem, problem.compact(Points.concat([points, steering.given])))
        conditions = steering.conditions(candidates)
        with candidates.independent_set() as chosen:
            by_sums = objective.surrogate is SUM and not self.thins
            picks = (self._by_sums if by_sums else self._by_gaps)(candidates, conditions, chosen)
        of_surrogate = picks.bound if by_sums or objective is MIN else np.inf
        rows, gaps = picks.rows, picks.gaps
        if self.improves:
            rows, gaps = np.sort(rows), None
        if query.ranked and (self.improves or by_sums):
            rows, gaps = ranked(candidates, rows, conditions, self.workers)

        answer, workers = candidates.take(rows), self.workers.unreported()
        is_known = picks.value is not None and objective is (SUM if by_sums else MIN)
        value, value_exact = (picks.value or 0.0, True) if is_known else value_of(answer, objective, workers)
        live, remarks = candidates.points.is_latest(), list(remarks_on(query, candidates))
        if self.thins:
            owed = sum(max(0, least - used) for _, used, _, least in problem.matroid.usage(answer.points))
            problem = replace(problem, k=max(1, len(rows) + owed))
        if len(rows) < problem.k:
            remarks.insert(0, _why_partial(candidates, answer.points, seen, steered=query.steers))
        if query.exact:
            remarks.append("This is the best set found, but not proven: k is too large for exact search.")
        bound = _upper_bound(candidates, objective, rows, problem.k, of_surrogate, workers)
        return Answer.of(
            answer.points,
            problem,
            query,
            gaps,
            remarks,
            value=value,
            upper_bound=bound if bound is None or value_exact else max(bound, value),
            value_exact=value_exact,
            best_on_summary=False,
            seen=seen,
            kept=int(np.count_nonzero(live[:seen])),
            near_copies=_near_copies(answer, value, workers) if objective is SUM and not query.min_distance else 0,
        )

    def _by_sums(self, candidates: Candidates, conditions: Conditions, chosen: IndependentSet) -> _Picks:
        picking = GreatestSumFirst(candidates, conditions, chosen, self.workers)
        picking.extend_to(candidates.problem.k)
        if conditions.avoided is not None or picking.total is None:
            return _Picks(picking.rows, picking.gaps)
        # The tangent of `frank_wolfe`, at the greedy set: no set has a sum above its rows' bounds less that set's sum.
        order, is_certain = descending(picking.bounds), candidates.problem.matroid.is_certain
        heaviest = greedy(chosen, order) if is_certain else order[: len(picking.rows)]
        is_largest = len(heaviest) == len(picking.rows)
        bound = float(picking.bounds[heaviest].sum()) - picking.total if is_largest else np.inf
        if self._may_improve(candidates, SUM) and not conditions.min_distance:
            rows, gain = picking.improved()
            return _Picks(rows, None, picking.total + gain, bound)
        return _Picks(picking.rows, picking.gaps, picking.total, bound)

    def _by_gaps(self, candidates: Candidates, conditions: Conditions, chosen: IndependentSet) -> _Picks:
        k, picking = candidates.problem.k, FarthestFirst(candidates, conditions, chosen, self.workers)
        # Balls around all picks but the last cover every point. Two of any k points share one, which bounds `min`.
        picking.extend_to(k - 1)
        radius = picking.traversal.radius
        picking.extend_to(k)
        rows, gaps = picking.rows, picking.gaps
        if len(rows) < k:  # the radius is then that of all the picks, which bounds only larger sets
            radius = np.inf
        is_free = not (candidates.problem.matroid.has_quotas or len(conditions.included) or len(conditions.bonuses))
        if is_free and len(rows):
            radius = gaps[-1]
        covers_all = conditions.avoided is None and not self.query.exclude and len(conditions.included) < len(rows)
        bound, value = 2 * radius if covers_all else np.inf, None
        if conditions.avoided is None:
            value = closest_pair(candidates, rows, gaps)
        pool_numbers = _POOL * len(rows) * stored_numbers(candidates.points.vectors) // max(1, len(candidates))
        has_room = len(rows) > max(1, len(conditions.included)) and pool_numbers <= _MAX_POOL_NUMBERS
        if has_room and self._may_improve(candidates, MIN):
            # The bound is for sets of this size, and so holds for the larger ones that a thinning may find.
            return _Picks(self._spread(candidates, conditions, picking, chosen), None, None, bound)
        return _Picks(rows, gaps, value, bound)

    def _may_improve(self, candidates: Candidates, surrogate: Objective) -> bool:
        is_own = self.thins or OBJECTIVES[self.query.objective] is surrogate
        is_quick = not isinstance(candidates.problem.matroid, Oracle) and candidates.problem.distance.name != "callable"
        return self.improves and is_own and is_quick and not self.query.relevance

    def _spread(
        self, candidates: Candidates, conditions: Conditions, picking: FarthestFirst, chosen: IndependentSet
    ) -> Ints:
        """The picks after a search in a pool of further picks, if that has found better."""
        distance, rows, workers = candidates.problem.distance, picking.rows, self.workers.unreported()
        fixed, has_tree = np.arange(len(conditions.included)), suits_tree(distance, candidates.points.vectors)
        size = max(_POOL_WITH_TREE * len(rows), _MIN_POOL_WITH_TREE) if has_tree else max(_POOL * len(rows), _MIN_POOL)
        densest = max(_MAX_POOL // candidates.points.dim, _POOL_WITH_TREE) * len(rows)
        size, layers = min(size, densest), [rows]
        # Where the data is clustered, the traversal soon goes on inside the clusters, and would crowd the pool there.
        floor = picking.gaps[-1] * (len(rows) / densest) ** (1 / (distance.dim or candidates.points.dim)) * has_tree
        while (room := size - sum(map(len, layers))) > 0 and len(layers[-1]):
            empty(chosen)  # each layer keeps the quotas, so that every category has rows to spare
            layer = chosen if candidates.problem.matroid.has_quotas else Uniform().empty_set(candidates.points, room)
            layers.append(picking.traversal.pick(layer, room, floor)[0])
        pool = candidates.take(everyone := np.concatenate(layers))
        clearances = replace(conditions, included=fixed).clearances(pool, workers)
        # No search reaches the gap of the pick halfway along. On a line, that is about twice the last gap.
        gaps = picking.gaps[len(fixed) :]
        limit = conditions.min_distance if self.thins else min(float(gaps[len(gaps) // 2]), 2 * float(gaps[-1]))
        edges = close_pairs(distance, pool.points.vectors, clearances, limit, workers)
        found = spread(pool, np.arange(len(rows)), fixed, edges, self._budgets(len(rows)), grow=self.thins)

        # Edges are approximate and may be cut short, so the result is checked.
        found = np.concatenate([fixed, np.setdiff1d(found, fixed)])
        own = Conditions(fixed, np.ones(len(found), bool), conditions.avoided)
        reached = ranked(pool, found, own, workers)[1][len(fixed) :].min(initial=np.inf)
        if not self.thins:
            return everyone[found] if len(found) == len(rows) and reached > gaps.min() else rows
        if len(found) <= len(rows) or reached < conditions.min_distance:
            return rows
        # Moves may have left room for rows that were not in the pool.
        kept = everyone[found]
        completing = FarthestFirst(candidates, replace(conditions, included=kept), chosen, workers, np.zeros(len(kept)))
        completing.extend_to(candidates.problem.k)
        return completing.rows

    def _budgets(self, k: int) -> Iterator[int]:
        yield max(_MIN_STEPS, _STEPS_PER_MEMBER * k)
        deadline = self.clock() + self.query.search_s
        while self.query.search_s and self.clock() < deadline:
            yield _MIN_STEPS // 10


def _why_partial(candidates: Candidates, answer: Points, seen: int, *, steered: bool) -> str:
    feasible = len(answer)
    if steered:
        with candidates.independent_set() as chosen:
            feasible = len(greedy(chosen, np.flatnonzero(candidates.points.is_latest())))
    return why_partial(candidates, answer, CoresetView(candidates.points, seen), feasible)


def _upper_bound(
    candidates: Candidates, objective: Objective, rows: Ints, k: int, of_surrogate: float, workers: Workers
) -> float | None:
    """For sets of any size from that of `rows` to k. `of_surrogate` is for the size of `rows`."""
    distance, size = candidates.problem.distance, len(rows)
    if not distance.negative_type:
        return None
    if k < 2 or not size:
        return 0.0 if k < 2 or not len(candidates) else None
    if objective is MIN and of_surrogate < np.inf:
        mean = size * size // 4 / SUM.terms(size) if distance.spherical and size > 1 else 1.0  # Plotkin's bound
        return min(of_surrogate, mean * distance.largest) * _ROUNDING
    vectors = candidates.points.vectors
    diameter = min(distance.largest, 2 * float(nearest(distance, vectors[rows[:1]], vectors, workers)[1].max()))
    total = min(SUM.terms(k) * diameter, k * k // 4 * distance.largest if distance.spherical else np.inf)
    if objective.surrogate is SUM and size == k:
        total = min(total, of_surrogate)
    mean = total / SUM.terms(k) if size == k else diameter
    return float(objective.terms(k) * mean) * _ROUNDING


def _near_copies(answer: Candidates, total: float, workers: Workers) -> int:
    """How many members are much nearer to another than the mean."""
    if len(answer) < 2:
        return 0
    near = NEAR_COPY * total / SUM.terms(len(answer))
    if len(answer) <= MAX_FOR_MATRIX:
        return int(np.count_nonzero((answer.matrix <= near).sum(axis=1) > 1))
    order, gaps = own_order(answer, workers)
    copies, others = (answer.points.vectors[order[mask]] for mask in (gaps <= near, gaps > near))
    if not copies.shape[0]:
        return 0
    return int(copies.shape[0] + np.count_nonzero(nearest(answer.problem.distance, copies, others, workers)[1] <= near))
