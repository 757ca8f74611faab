"""The value of a large set, from a few rows of its distances at a time."""

from functools import partial

import numpy as np

from farflung.core.data.arrays import Floats, Ints
from farflung.core.objectives import Objective
from farflung.core.objectives.sum import SUM
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.search.picking import ranked
from farflung.core.search.steering import Conditions

MAX_FOR_MATRIX = 1024  # 8 MB. Up to so many members are scored as in any other search
_TILE = 256


def value_of(answer: Candidates, objective: Objective, workers: Workers) -> tuple[float, bool]:
    """The value, and whether it is exact. If it is not, it is that of some round trip or cut, and so is too high."""
    k = len(answer)
    if k <= MAX_FOR_MATRIX:
        return objective.value(answer.matrix), k <= objective.exact_up_to
    match objective.name:
        case "min":
            return closest_pair(answer, *own_order(answer, workers)), True
        case "tree":
            return _walk(answer, is_tour=False), True
        case "cycle":
            return _walk(answer, is_tour=True), False
    sums = _row_sums(answer, workers)
    if objective.name == "star":
        return float(sums.min()), True
    return float(sums.sum() / 2 * (objective.terms(k) / SUM.terms(k))), objective is SUM  # else that of the mean cut


def own_order(answer: Candidates, workers: Workers) -> tuple[Ints, Floats]:
    """The members in the order of farthest-first, and their gaps to each other."""
    everyone = np.arange(len(answer))
    return ranked(answer, everyone, Conditions(everyone[:1], np.ones(len(answer), bool)), workers)


def closest_pair(answer: Candidates, order: Ints, gaps: Floats) -> float:
    """`min`, given each member's gap to those before it. The least is measured again, as all values are."""
    if len(order) < 2:
        return 0.0
    place, distance, vectors = int(gaps[1:].argmin()) + 1, answer.problem.distance, answer.points.vectors
    own, runs = distance.prepare(vectors[order[place : place + 1]]), np.array_split(order[:place], 1 + place // 4096)
    return min(float(distance.between(own, distance.prepare(vectors[rows])).min()) for rows in runs)


def _row_sums(answer: Candidates, workers: Workers) -> Floats:
    space, between, sums = answer.space, answer.problem.distance.between, np.zeros(len(answer))

    def measure(rows: slice, columns: slice) -> tuple[slice, Floats, Floats]:
        distances = between(space[rows], space[columns])
        return columns, distances.sum(axis=1), distances.sum(axis=0)

    tiles = [slice(start, start + _TILE) for start in range(0, len(answer), _TILE)]
    for place, rows in enumerate(tiles):
        for columns, across, down in workers.map(partial(measure, rows), tiles[place:]):
            sums[rows] += across
            sums[columns] += 0 if columns == rows else down
    return sums


def _walk(answer: Candidates, *, is_tour: bool) -> float:
    """Prim's spanning tree; or the round trip that always goes on to the nearest member not yet visited."""
    outside, gaps, last, total = np.arange(len(answer)), np.full(len(answer), np.inf), 0, 0.0
    space, is_open, between = answer.space, outside > 0, answer.problem.distance.between
    for left in range(len(answer) - 1, 0, -1):
        if 4 * left < 3 * len(outside):  # the visited are dropped now and then, not one by one
            outside, gaps, space = outside[is_open], gaps[is_open], space[np.flatnonzero(is_open)]
            is_open = np.ones(left, bool)
        distances = between(answer.space[last : last + 1], space)[0]
        gaps = np.where(is_open, distances if is_tour else np.minimum(gaps, distances), np.inf)
        place = int(gaps.argmin())
        total, last, is_open[place] = total + gaps[place], int(outside[place]), False
    return float(total + (between(answer.space[last : last + 1], answer.space[:1])[0, 0] if is_tour else 0))
