"""Splitting balls into so many parts that the widest part is narrow: a colouring of the graph of far pairs.

Two balls of one colour that span the target or more are in conflict, and a colouring without conflicts is a new record.
A conflict that persists grows heavier, until one of the two takes another colour.
"""

import numpy as np
from numpy.typing import NDArray

from farflung.core.arrays import Floats, Ints
from farflung.core.compiled import kernel, leaf_kernel
from farflung.core.objectives.moves import random_below

_Weights = NDArray[np.int32]

_NEXT_TARGET = 0.995
"""As a share of the record."""


@kernel
def recolour(spans: Floats, start: Ints, parts: int, steps: int, seed: int) -> tuple[Ints, float]:
    """The best colouring found from `start`, and the largest span within a colour."""
    count, random, colours, best = len(spans), np.full(1, seed), start.copy(), start.copy()
    weights, burdens = np.ones((count, count), np.int32), np.zeros((parts, count), np.int32)
    troubled, conflicts, record, target = np.empty(count, np.int64), 0, np.inf, np.inf
    while steps > 0:
        if conflicts:
            ball = troubled[random_below(random, conflicts)]
            _move_or_weigh(spans, colours, weights, burdens, target, ball, random_below(random, parts))
            steps -= count
        else:
            best, record = colours.copy(), _widest(spans, colours)
            target = record * _NEXT_TARGET
            for colour in range(parts):
                for ball in range(count):
                    burdens[colour, ball] = 0
            for ball in range(count):
                if spans[ball, ball] >= target:  # no colour would part it from itself
                    return best, record
                _burden(spans, weights, burdens, target, ball, colours[ball], 1)
            steps -= count * count // 4
        conflicts = 0
        for ball in range(count):
            troubled[conflicts] = ball
            conflicts += burdens[colours[ball], ball] > 0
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
    spans: Floats, colours: Ints, weights: _Weights, burdens: _Weights, target: float, ball: int, first: int
) -> None:
    """Give the ball its least burdened other colour, looking from `first` on. If all are worse, add weight instead."""
    own = lightest = colours[ball]
    to_beat = burdens[own, ball] + 1
    for turn in range(len(burdens)):
        colour = (first + turn) % len(burdens)
        if colour != own and burdens[colour, ball] < to_beat:
            lightest, to_beat = colour, burdens[colour, ball]
    if lightest != own:
        colours[ball] = lightest
        _burden(spans, weights, burdens, target, ball, own, -1)
        _burden(spans, weights, burdens, target, ball, lightest, 1)
        return
    for other in range(len(spans)):
        if colours[other] == own and spans[ball, other] >= target:
            weights[ball, other] += 1
            weights[other, ball] += 1
            burdens[own, ball] += 1
            burdens[own, other] += 1


@leaf_kernel
def _burden(
    spans: Floats, weights: _Weights, burdens: _Weights, target: float, ball: int, colour: int, sign: int
) -> None:
    """A ball's burden in a colour is the weight of the conflicts that it would have there. Count one in, or out."""
    for other in range(len(spans)):
        burdens[colour, other] += sign * weights[ball, other] * (spans[ball, other] >= target)
