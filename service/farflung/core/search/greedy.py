"""The plain greedy algorithms, and what farthest-first tells of a field.

Every search starts from their sets, so no answer is worse than theirs.
"""

from typing import NamedTuple

import numpy as np

from farflung.core.arrays import NO_ROWS, Floats, Ints
from farflung.core.distances.supplied import Function
from farflung.core.matroids import Uniform
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.matroids.tracker import empty
from farflung.core.search.field import Field
from farflung.core.search.traversal import FEW_COORDINATES, Traversal

_FEWEST_PICKS = 160
"""Among fewer, the rim of the data decides the gaps."""
_MOST_FURTHER_PICKS, _SAMPLED_A_PICK = 2000, 6
_LOW_DIMENSION_RATIO = 0.62
"""That for eight dimensions. In more, a net does no better than contenders do, and is slower."""
_ROUNDING = 1e-12


def farthest_first(field: Field, begin: Ints = NO_ROWS, apart: float = 0.0) -> Ints:
    """A largest feasible set: what fits of `begin`, then again and again the point farthest from all so far.

    Points that are less than `apart` from a member, by their plain distance, are passed over.
    """
    if apart and field.is_bent:
        return _step_by_step(field, begin, apart, np.minimum, np.inf)
    with field.tracking() as chosen:
        members = greedy(chosen, begin)
        if not (missing := field.problem.k - len(members)) or not len(field):
            return members
        floor = apart * (1 + _ROUNDING) if apart else -np.inf
        return np.concatenate([members, Traversal.after(field, members, missing).pick(chosen, missing, floor)[0]])


def greatest_sum_first(field: Field, begin: Ints = NO_ROWS, apart: float = 0.0) -> Ints:
    """The same, with the point whose distances to all so far add up to the most."""
    return _step_by_step(field, begin, apart, np.add, 0.0)


def _step_by_step(field: Field, begin: Ints, apart: float, combine: np.ufunc, neutral: float) -> Ints:
    """Each point's score is its distances to the members, combined."""
    rows, scores, refused = np.arange(len(field)), np.full(len(field), neutral), np.zeros(len(field), bool)
    to_beat = np.full(len(field), -np.inf)
    with field.tracking() as chosen:
        members, counted = greedy(chosen, begin).tolist(), 0
        while len(members) < field.problem.k:
            for member in members[counted:]:
                combine(scores, field.between(np.array([member]))[0], out=scores)
                refused[member] = True
                if apart:
                    refused |= field.plain.between(np.array([member]))[0] < apart
            counted = len(members)
            if (point := add_best(chosen, rows, scores, to_beat, refused)) < 0:
                break
            members.append(point)
    return np.array(members, np.int64)


class Spread(NamedTuple):
    rows: Ints
    last_layer: Ints
    last_layer_gaps: Floats
    separation: float
    """No other point is farther than this from the rows."""


def spread(field: Field, size: int, traversal: Traversal | None = None) -> Spread:
    """A net of up to `size` different points of a low-dimensional field, farthest first.

    Half are picked in layers that each keep the quotas, so that no category is crowded out. The rest are picked
    freely, so that no region is.
    """
    traversal, k = traversal or Traversal.of(field, size, low_dimensional=True), field.problem.k
    layers = [(NO_ROWS, np.empty(0))]
    if not isinstance(field.problem.matroid, Uniform):
        with field.plain.tracking() as chosen:
            for _ in range(max(1, size // 2 // k)):
                empty(chosen)
                layers.append(traversal.pick(chosen, min(k, size), 0.0))
    rest, gaps = traversal.pick_freely(size - sum(len(rows) for rows, _ in layers), 0.0)
    rows = np.concatenate([*(rows for rows, _ in layers), rest])
    return Spread(rows, *layers[-1], float(gaps[-1]) if len(rows) == size and len(gaps) else 0.0)


def is_low_dimensional(field: Field, *, also_finer: bool = False) -> bool:
    """Whether, at the scale of an answer, the points fill few dimensions, however many coordinates they have.

    In d dimensions, eight times as many picks shrink the gap of farthest-first to 8^(-1/d) of itself. `also_finer`
    takes longer, and also tells of tight clusters that are several times as many as an answer has points.
    """
    k = field.problem.k
    if isinstance(field.problem.distance, Function):  # the test, and any net, would take too many calls
        return False
    if field.space.shape[1] <= FEW_COORDINATES:
        return True
    for picks in [k, min(8 * k, k + _MOST_FURTHER_PICKS)] if also_finer and 8 * k > 2 * _FEWEST_PICKS else [k]:
        if (count := min(max(picks, _FEWEST_PICKS), len(field) // 2)) < 8:
            return False
        rows = np.linspace(0, len(field) - 1, min(len(field), _SAMPLED_A_PICK * count)).astype(np.int64)
        gaps = Traversal.of(field.subset(rows), count).pick_freely(count)[1]
        if gaps[-1] <= _LOW_DIMENSION_RATIO * gaps[count // 8]:
            return True
    return False
