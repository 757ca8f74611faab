"""Splitting balls into so many parts that the widest part is narrow: a colouring of the graph of far pairs.

Two balls of one colour that span the target or more are in conflict, and a colouring without conflicts is a new record.
A conflict that persists gains weight, until one of the two takes another colour.
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.search.moves import random_below

_Weights = NDArray[np.int32]

_NEXT_TARGET = 0.995  # as a share of the record: smaller steps would take too many rounds


@kernel
def recolour(spans: Floats, start: Ints, parts: int, steps: int, seed: int) -> tuple[Ints, float]:
    """The best colouring found from `start`, and the largest span within a colour."""
    count, random, colours, best = len(spans), np.full(1, seed), start.copy(), start.copy()
    weights, penalties = np.ones((count, count), np.int32), np.zeros((parts, count), np.int32)
    in_conflict, conflicts, record, target = np.empty(count, np.int64), 0, np.inf, np.inf
    while steps > 0:
        if conflicts:
            ball = in_conflict[random_below(random, conflicts)]
            _move_or_weigh(spans, colours, weights, penalties, target, ball, random_below(random, parts))
            steps -= count
        else:
            best, record = colours.copy(), _widest(spans, colours)
            target = record * _NEXT_TARGET
            for colour in range(parts):
                for ball in range(count):
                    penalties[colour, ball] = 0
            for ball in range(count):
                if spans[ball, ball] >= target:  # no colour would part it from itself
                    return best, record
                _penalize(spans, weights, penalties, target, ball, colours[ball], 1)
            steps -= count * count // 4
        conflicts = 0
        for ball in range(count):
            in_conflict[conflicts] = ball
            conflicts += penalties[colours[ball], ball] > 0
    return best, record


@leaf_kernel
def _widest(spans: Floats, colours: Ints) -> float:
    widest = 0.0
    for ball in range(len(spans)):
        for other in range(ball + 1):
            if colours[ball] == colours[other]:
                widest = max(widest, spans[ball, other])
    return widest


@leaf_kernel
def _move_or_weigh(
    spans: Floats, colours: Ints, weights: _Weights, penalties: _Weights, target: float, ball: int, first: int
) -> None:
    """Give the ball the other colour of the least penalty, trying `first` first. If all are worse, add weight."""
    own = lightest = colours[ball]
    to_beat = penalties[own, ball] + 1
    for turn in range(len(penalties)):
        colour = (first + turn) % len(penalties)
        if colour != own and penalties[colour, ball] < to_beat:
            lightest, to_beat = colour, penalties[colour, ball]
    if lightest != own:
        colours[ball] = lightest
        _penalize(spans, weights, penalties, target, ball, own, -1)
        _penalize(spans, weights, penalties, target, ball, lightest, 1)
        return
    for other in range(len(spans)):
        if colours[other] == own and spans[ball, other] >= target:
            weights[ball, other] += 1
            weights[other, ball] += 1
            penalties[own, ball] += 1
            penalties[own, other] += 1


@leaf_kernel
def _penalize(
    spans: Floats, weights: _Weights, penalties: _Weights, target: float, ball: int, colour: int, sign: int
) -> None:
    """Add or remove this ball's conflicts in the penalties that the other balls would have in this colour."""
    for other in range(len(spans)):
        penalties[colour, other] += sign * weights[ball, other] * (spans[ball, other] >= target)
