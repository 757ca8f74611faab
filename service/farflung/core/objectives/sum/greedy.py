"""The greedy algorithm for `sum`: each pick is the row whose distances to all picks so far add up to the most.

A sum only grows, so no row can be left unmeasured, as in farthest-first. But the next picks can be guessed from a
shortlist of the rows with the highest sums. One matrix product then bounds every other row's sum after each of them,
and the guesses stand up to the first that some other row might beat. So the picks are those of the plain loop.
"""

from functools import partial
from typing import Any

import numpy as np

from farflung.core.compiled import kernel
from farflung.core.data.arrays import Floats, Ints, Mask, descending, slices
from farflung.core.data.points import Points
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.matroids.independent_set import IndependentSet, empty, is_ruled_out, restricted
from farflung.core.objectives.sum.tabu import search_by_tabu
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.conditions import Conditions
from farflung.core.search.picking import first_that_fits, gaps_in_order
from farflung.core.search.task import Search, Task

_MIN_SHORTLIST = 256  # rows whose exact sums are kept up pick by pick; it grows while guesses fail
_MIN_GUESSES, _MAX_GUESSES = 4, 128  # at once: enough for a quick matrix product
_ROWS_PER_TILE = 2048  # their estimates stay in cache
_SWAPPED, _SWAP_STEPS = 300, 10**8  # so many of the weakest members may change places with as many other rows
_ROUNDING = 1 + 1e-12  # so that the order in which distances were added never puts a bound below a sum


class BySums(Search):
    def __init__(self, task: Task) -> None:
        candidates = task.candidates
        with candidates.independent_set() as chosen:
            self._picking = picking = GreatestSumFirst(candidates, task.conditions, chosen, task.workers)
            picking.extend_to(candidates.problem.k)
            super().__init__(task, picking.rows, picking.gaps)
            if task.conditions.avoided is not None or picking.total is None:
                return
            order, is_certain = descending(picking.bounds), candidates.problem.matroid.is_certain
            heaviest = greedy(chosen, order) if is_certain else order[: len(picking.rows)]
        self.values["sum"] = picking.total
        if len(heaviest) == len(picking.rows):
            # The tangent of `frank_wolfe` at the greedy set: no set's sum exceeds its rows' bounds less this set's sum.
            self.bounds["sum"] = float(picking.bounds[heaviest].sum()) - picking.total

    def improve(self) -> None:
        if "sum" in self.values and not self.task.conditions.min_distance:
            self.members, gain = self._picking.improved()
            self.values["sum"] += gain


class GreatestSumFirst:
    """With `avoid` and `relevance`, distances are adjusted as in `SteeredCandidates`."""

    def __init__(
        self, candidates: Candidates, conditions: Conditions, chosen: IndependentSet, workers: Workers
    ) -> None:
        self._candidates, self._conditions, self._chosen, self._workers = candidates, conditions, chosen, workers
        count, self._distance, self._vectors = len(candidates), candidates.distance, candidates.vectors
        self._clearances = conditions.clearances(candidates, workers)
        self._bonuses = conditions.bonuses if len(conditions.bonuses) else np.zeros(count)
        self._refused = ~conditions.is_allowed | (self._clearances < conditions.min_distance)
        self.bounds = np.zeros(count)
        """For each row, an upper bound on its summed distance to all picks."""
        # Exact, for the first `_met` picks.
        self._sums, self._gaps, self._met = np.zeros(count), self._clearances.copy(), np.zeros(count, np.int64)

        if not len(first := conditions.included):
            alone = conditions.weight * np.where(self._clearances < np.inf, self._clearances, 0) + self._bonuses
            order = descending(alone)
            first = first_that_fits(chosen, order[~self._refused[order]])
        empty(chosen)
        self.rows, self._refused[first] = greedy(chosen, first), True
        self.gaps = gaps_in_order(self._distance, self._vectors[first], conditions.avoided, workers)
        for start in range(0, len(first), _MAX_GUESSES):
            self.bounds = self._bounds_after(first[start : start + _MAX_GUESSES])[0]
        self.total = float(np.triu(self._capped(first, first), 1).sum()) if len(first) <= _ROWS_PER_TILE else None
        """The sum of all distances among the picks, as adjusted by `avoid`. None if it has not been kept."""

    def extend_to(self, size: int) -> None:
        length, guesses = _MIN_SHORTLIST, _MIN_GUESSES
        while 0 < len(self.rows) < size and len(shortlist := self._shortlist(length)):
            wanted = min(guesses, size - len(self.rows), next(slices(guesses, len(shortlist))).stop)
            accepted = self._round(shortlist, wanted)
            if accepted == wanted:
                length, guesses = max(_MIN_SHORTLIST, length * 7 // 8), min(2 * guesses, _MAX_GUESSES)
            else:
                length, guesses = min(length * 3 // 2, len(self.bounds)), max(_MIN_GUESSES, accepted)
            self._workers.report(len(self.rows), size)

    def improved(self) -> tuple[Ints, float]:
        """The picks after a search among the weakest of them and the strongest other rows, and what that gained."""
        free = np.setdiff1d(self.rows, self._conditions.included)
        weakest = free[np.argsort(self.bounds[free], kind="stable")[:_SWAPPED]]
        others = np.setdiff1d(np.flatnonzero(self._conditions.is_allowed), self.rows)
        if len(weakest) < 2 or not len(others):
            return self.rows, 0.0
        problem, fixed = self._candidates.problem, np.setdiff1d(self.rows, weakest)
        columns = problem.matroid.relevant_columns(self._candidates.points)
        with problem.matroid.independent_set(columns, problem.k) as chosen:  # only rows that fit beside the fixed
            greedy(chosen, fixed)
            _refuse_unfit(chosen, refused := ~np.isin(np.arange(len(columns)), others))
        others = np.flatnonzero(~refused)
        rows = np.concatenate([weakest, others[descending(self.bounds[others])[:_SWAPPED]]])
        self._catch_up(rows)
        # Each row's distances to the fixed members are spread over its pairs, which leaves an ordinary problem.
        matrix, start = self._capped(rows, rows), np.arange(len(weakest))
        shares = (self._sums[rows] - matrix[start].sum(axis=0)) / (len(weakest) - 1)
        matrix += np.add.outer(shares - shares.min(), shares - shares.min())
        np.fill_diagonal(matrix, 0)
        with problem.matroid.independent_set(Points.concat(map(columns.take, (rows, fixed))), problem.k) as chosen:
            chosen = restricted(chosen, len(rows) + np.arange(len(fixed)), len(self.rows), None)
            best = search_by_tabu(matrix, chosen, start, _SWAP_STEPS, 1, confirms=False)[0]
        gain = float(matrix[np.ix_(best, best)].sum() - matrix[np.ix_(start, start)].sum()) / 2
        return np.concatenate([fixed, rows[best]]), gain

    def _priorities(self, sums: Floats, rows: Ints, picks: int) -> Floats:
        return self._conditions.weight * sums + picks / 2 * self._bonuses[rows]

    def _shortlist(self, length: int) -> Ints:
        """The sorted rows of the highest bounds."""
        _refuse_unfit(self._chosen, self._refused)
        rows = np.flatnonzero(~self._refused)
        if len(rows) <= length:
            return rows
        return np.sort(
            rows[np.argpartition(-self._priorities(self.bounds[rows], rows, len(self.rows)), length)[:length]]
        )

    def _round(self, rows: Ints, wanted: int) -> int:
        """Guess up to so many picks among these rows, and keep those that no other row can beat. Counts them."""
        self._catch_up(rows)
        self._refused[rows] |= self._gaps[rows] < self._conditions.min_distance
        prepared, refused = self._distance.prepare(self._vectors[rows]), self._refused.copy()
        sums, gaps, to_beat = [self._sums[rows]], [self._gaps[rows]], np.full(len(rows), -np.inf)
        places, winning = list[int](), list[float]()
        while len(places) < wanted:
            priorities = self._priorities(sums[-1], rows, len(self.rows) + len(places))
            if (place := add_best(self._chosen, rows, priorities, to_beat, refused)) < 0:
                break
            distances = self._distance.between(prepared[place : place + 1], prepared)[0]
            caps = np.minimum(self._clearances[rows], self._clearances[rows[place]])
            places.append(place)
            winning.append(priorities[place])
            sums.append(sums[-1] + np.minimum(distances, caps))
            gaps.append(np.minimum(gaps[-1], distances))
            refused[rows] |= gaps[-1] < self._conditions.min_distance
            refused[rows[place]] = True

        is_rival = ~self._refused
        is_rival[rows] = False
        bounds, accepted = self._bounds_after(rows[places], np.array(winning), is_rival)
        if accepted < len(places):
            places = places[:accepted]
            bounds = self._bounds_after(rows[places])[0]
            greedy(self._chosen, np.concatenate([self.rows, rows[places]]))
            self._refused[rows[places]] = True
        else:
            self._refused = refused
        self.rows = np.concatenate([self.rows, rows[places]])
        self.gaps = np.concatenate([self.gaps, [gaps[turn][place] for turn, place in enumerate(places)]])
        if self.total is not None:
            self.total += sum(sums[turn][place] for turn, place in enumerate(places))
        self._sums[rows], self._gaps[rows], self._met[rows] = sums[accepted], gaps[accepted], len(self.rows)
        self.bounds, bounds[rows] = bounds, self._sums[rows] * _ROUNDING
        return accepted

    def _catch_up(self, rows: Ints) -> None:
        """Bring the exact sums and gaps of these rows up to date."""

        def measure(stale: Ints) -> None:
            prepared = self._distance.prepare(self._vectors[stale])
            for start in range(self._met[stale].min(), len(self.rows), _MAX_GUESSES):
                if self._workers.cancelled.is_set():
                    return
                picks = self.rows[start : start + _MAX_GUESSES]
                distances = self._distance.between(self._distance.prepare(self._vectors[picks]), prepared)
                capped = np.minimum(distances, np.minimum.outer(self._clearances[picks], self._clearances[stale]))
                capped[start + np.arange(len(picks))[:, None] < self._met[stale]] = 0
                # One after another, so that a sum does not depend on when its row joined the shortlist.
                self._sums[stale] = np.cumsum(np.vstack([self._sums[stale], capped]), axis=0)[-1]
                self._gaps[stale] = np.minimum(self._gaps[stale], distances.min(axis=0))
            self._met[stale] = len(self.rows)

        stale = rows[self._met[rows] < len(self.rows)]
        stale = stale[np.argsort(self._met[stale], kind="stable")]
        self._workers.run(measure, (stale[start : start + 64] for start in range(0, len(stale), 64)))

    def _capped(self, rows: Ints, columns: Ints) -> Floats:
        distances = self._distance.between(*(self._distance.prepare(self._vectors[one]) for one in (rows, columns)))
        return np.minimum(distances, np.minimum.outer(self._clearances[rows], self._clearances[columns]))

    def _bounds_after(
        self, picks: Ints, winning: Floats | None = None, is_rival: Mask | None = None
    ) -> tuple[Floats, int]:
        """The bounds after these picks; and how many picks come before the first whose priority a rival might reach."""
        if not len(picks):
            return self.bounds, 0
        bounds, count = self.bounds.copy(), len(self.bounds)
        approximation = self._distance.approximation(self._distance.prepare(self._vectors[picks]))
        halves = np.where(np.zeros(count, bool) if is_rival is None else is_rival, self._bonuses / 2, -np.inf)
        to_reach = np.full(len(picks), np.inf) if winning is None else winning - 1e-12 * np.abs(winning)
        accumulate = partial(_accumulate, self._clearances[picks], to_reach, self._conditions.weight, len(self.rows))

        def measure(start: int) -> int:
            tile = slice(start, start + _ROWS_PER_TILE)
            distances = approximation.upper_bounds(approximation.estimate(self._vectors[tile])[0])
            return accumulate(distances, self._clearances[tile], halves[tile], bounds[tile])

        accepted = min(self._workers.map(measure, range(0, count, _ROWS_PER_TILE)))
        return bounds * _ROUNDING, accepted


@kernel
def _accumulate(
    pick_clearances: Floats,
    to_reach: Floats,
    weight: float,
    earlier: int,
    distances: Any,
    clearances: Floats,
    half_bonuses: Floats,
    sums: Floats,
) -> int:
    """Add each pick's row of distances to the sums. Returns the first pick that a row reached before it was added."""
    first_reached = len(to_reach)
    for pick in range(len(to_reach)):
        reached, picks_so_far, needed, cap = 0, float(earlier + pick), to_reach[pick], pick_clearances[pick]
        for row in range(len(sums)):
            reached += weight * sums[row] + picks_so_far * half_bonuses[row] >= needed
            sums[row] += min(np.float64(distances[pick, row]), min(cap, clearances[row]))
        first_reached = min(first_reached, pick) if reached else first_reached
    return first_reached


@kernel
def _refuse_unfit(chosen: IndependentSet, refused: Mask) -> None:
    for row in range(len(refused)):
        refused[row] = refused[row] or is_ruled_out(chosen, row)
