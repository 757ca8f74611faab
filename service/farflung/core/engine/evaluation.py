"""Scoring a set that someone already has, beside random sets."""

from dataclasses import dataclass

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Ints, Vectors
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.data.sampling import drawn
from farflung.core.distances import Distance
from farflung.core.engine.certify import counts_of, in_ranking
from farflung.core.engine.plan import Plan, Reduction
from farflung.core.engine.query import Query
from farflung.core.engine.solve import task_for
from farflung.core.errors import InputError, one_of
from farflung.core.matroids import Uniform
from farflung.core.objectives import OBJECTIVES
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.search.objective import Score
from farflung.core.search.task import Effort, Search, Task
from farflung.core.search.view import CoresetView

_MIN_RANDOM_SETS, _MAX_RANDOM_SETS = 3, 20


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. Print it for a table.

    >>> found = ff.evaluate([[0], [1], [9], [10]], picks=[0, 3])
    >>> found.values["medoids"], found.values["min"], found.counts
    (0.5, 10.0, [2, 2])
    """

    values: dict[str, float]
    """By objective, the value of the picks."""
    random: dict[str, float]
    """By objective, the mean value of random sets of as many rows."""
    beaten: dict[str, int]
    """By objective, how many of those sets are worse than the picks."""
    random_sets: int
    """How many were drawn: 20, or fewer where that would take long. With weights, rows are drawn by weight."""
    estimated: list[str]
    """The objectives whose values are from a sample, or a heuristic's."""
    counts: list[float]
    """For each pick, the number or weight of the rows that are nearest to it."""
    objective: str
    """That of the next two."""
    by_k: dict[int, float]
    """For some smaller k, the value of the first k picks, after they are ranked for that objective."""
    random_by_k: dict[int, float]
    """The same for random sets."""

    def tables(self) -> list[list[dict[str, str]]]:
        """The rows of two tables for people: by objective, and by k."""
        by_objective = [
            {
                "objective": name,
                "better is": "lower" if OBJECTIVES[name].is_minimized else "higher",
                "picks": f"{'about ' * (name in self.estimated)}{value:,.5g}",
                "random": f"{self.random[name]:,.5g}",
                "random sets beaten": f"{self.beaten[name]} of {self.random_sets}",
            }
            for name, value in self.values.items()
        ]
        by_k = [
            {"k": f"{k:,}", self.objective: f"{value:,.5g}", "random": f"{self.random_by_k[k]:,.5g}"}
            for k, value in self.by_k.items()
        ]
        return [by_objective, by_k]

    def __str__(self) -> str:
        def aligned(rows: list[dict[str, str]]) -> str:
            lines = [list(rows[0]), *(list(row.values()) for row in rows)]
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

        return "\n\n".join(map(aligned, self.tables()))


class _Given(Search):
    def improve(self) -> None:
        """The members are the user's, and stay."""


def evaluate(distance: Distance, points: Points, picks: Vectors, objective: str, workers: Workers) -> Evaluation:
    """The picks need not be among the points, which have different ids."""
    count, k, weights = len(points), picks.shape[0], points.weight_column()
    if not weights.any():
        raise InputError("There is no row, or none with any weight, for the picks to stand for.")
    rows = Points(points.vectors, np.arange(count), Categories.none(count), weights=weights)
    given = Points(picks, count + np.arange(k), Categories.none(k), weights=np.zeros(k))
    view, query = CoresetView(Points.concat([rows, given]), count), Query(k, one_of("objective", objective, OBJECTIVES))
    plan = Plan(Reduction.NONE, Effort.NONE, "the picks are given")
    task = task_for(Problem(k, distance, Uniform()), view, query, float, plan, workers=workers.unreported())

    sizes = [size for power in range(len(str(k))) for size in (step * 10**power for step in (1, 2, 5)) if size < k]
    sizes = [*sizes[not OBJECTIVES[objective].represents :], k]  # one point alone has no diversity
    affordable = task.population.pairs_in(thresholds.WORK_PER_REFERENCE) // (3 * k * (count + 16 * k))
    draws = int(np.clip(affordable, _MIN_RANDOM_SETS, _MAX_RANDOM_SETS))
    ours = _scores(task, given.ids)
    counts, order = counts_of(task, given.ids), in_ranking(OBJECTIVES[objective], task, given.ids)[0]
    theirs, curves = [], []
    for seed in range(1, 1 + draws):
        workers.report(seed - 1, draws)
        members = np.random.default_rng(seed).permutation(drawn(weights, k, seed)[0])
        theirs.append(_scores(task, members))
        curves.append(_curve(task, objective, members, sizes))

    def is_worse(name: str, score: Score) -> bool:
        return score.value > ours[name].value if OBJECTIVES[name].is_minimized else score.value < ours[name].value

    return Evaluation(
        values={name: score.value for name, score in ours.items()},
        random={name: float(np.mean([one[name].value for one in theirs])) for name in ours},
        beaten={name: sum(is_worse(name, one[name]) for one in theirs) for name in ours},
        random_sets=draws,
        estimated=[name for name, score in ours.items() if not score.is_exact],
        counts=counts,
        objective=objective,
        by_k=dict(zip(sizes, _curve(task, objective, order, sizes), strict=True)),
        random_by_k=dict(zip(sizes, np.mean(curves, axis=0).tolist(), strict=True)),
    )


def _scores(task: Task, members: Ints) -> dict[str, Score]:
    return {name: one.score(_Given(task, members)) for name, one in OBJECTIVES.items()}


def _curve(task: Task, objective: str, order: Ints, sizes: list[int]) -> list[float]:
    """The largest first, whose distances are still at hand."""
    return [OBJECTIVES[objective].score(_Given(task, order[:size])).value for size in sizes[::-1]][::-1]
