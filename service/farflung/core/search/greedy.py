"""The plain greedy algorithms, and what farthest-first tells of the dimension of the data.

Every search starts from their sets, so no answer is worse than theirs.
"""

from typing import NamedTuple

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Mask
from farflung.core.matroids.greedy import add_best, greedy, list_near_best
from farflung.core.matroids.independent_set import IndependentSet, empty
from farflung.core.search.candidates import Candidates
from farflung.core.space.picks import Traversal
from farflung.core.space.traversal import traverse, traverse_after

_MIN_PICKS = 160  # to tell the dimension: among fewer, the edge of the data decides the gaps
_MAX_FURTHER_PICKS, _SAMPLED_PER_PICK = 2000, 6  # keep that test cheap
_LOW_DIMENSION_RATIO = 0.62  # that of eight dimensions; in more, a net is slower than contenders and no better
_PICKS_PER_MEASURE = 4  # bounds pay if measuring the candidates against so many picks is slow
_NEAR_BEST = 0.998  # a bound seldom overstates a score by more than this allows for
_ROUNDING = 1e-12  # a gap must exceed `apart` by this share, since the tree measures it in other units


def farthest_first(candidates: Candidates, begin: Ints = NO_ROWS, apart: float = 0.0) -> Ints:
    """A largest feasible set: what fits of `begin`, then again and again the point farthest from all so far.

    Points that are less than `apart` from a member, by their plain distance, are passed over.
    """
    if apart and candidates.is_adjusted:  # a traversal knows only the adjusted gaps
        return _step_by_step(candidates, begin, apart, np.minimum, np.inf)
    with candidates.independent_set() as chosen:
        members = greedy(chosen, begin)
        if not (missing := candidates.problem.k - len(members)) or not len(candidates):
            return members
        floor = apart * (1 + _ROUNDING) if apart else -np.inf
        return np.concatenate([members, traverse_after(candidates, members, missing).pick(chosen, missing, floor)[0]])


def greatest_sum_first(candidates: Candidates, begin: Ints = NO_ROWS, apart: float = 0.0) -> Ints:
    """As `farthest_first`, but each pick is the point whose distances to all so far add up to the most."""
    return _step_by_step(candidates, begin, apart, np.add, 0.0)


def greedy_sets_for_sum(candidates: Candidates, begin: Ints, apart: float) -> list[Ints]:
    """Those of `farthest_first` and `greatest_sum_first`.

    The first uses the bounds that the second needs anyway, which saves a tenth to a fifth among long vectors.
    """
    if candidates.problem.k <= thresholds.MAX_PICKS_BY_BOUNDS and candidates.has_quick_bounds(_PICKS_PER_MEASURE):
        farthest = _step_by_step(candidates, begin, apart, np.minimum, np.inf)
    else:
        farthest = farthest_first(candidates, begin, apart)
    return [farthest, greatest_sum_first(candidates, begin, apart)]


def _step_by_step(candidates: Candidates, begin: Ints, apart: float, combine: np.ufunc, neutral: float) -> Ints:
    """The plain greedy loop. Each point's score is its distances to the members, combined.

    Among many candidates the scores are upper bounds, and only the best are measured, for as long as those are few.
    With the like in `local.py`, that makes a search among long vectors 1.6 times as quick.
    """
    count, is_rough = len(candidates), candidates.has_quick_bounds(_PICKS_PER_MEASURE)
    rows, scores, refused = np.arange(count), np.full(count, neutral), np.zeros(count, bool)
    to_beat = np.full(count, -np.inf)
    with candidates.independent_set() as chosen:
        members, counted = greedy(chosen, begin).tolist(), 0
        while len(members) < candidates.problem.k:
            for member in members[counted:]:
                combine(scores, (candidates.bounds_to_all if is_rough else candidates.to_all)(member), out=scores)
                refused[member] = True
                if apart:
                    refused |= candidates.plain.to_all(member) < apart
            counted = len(members)
            if not (is_rough and members):
                point = add_best(chosen, rows, scores, to_beat, refused)
            elif measured := _best_by_bounds(candidates, chosen, np.array(members), combine, scores, refused):
                place = add_best(chosen, *measured, to_beat, refused)
                point = int(measured[0][place]) if place >= 0 else -1
            else:
                is_rough, counted, scores[:] = False, 0, neutral
                continue
            if point < 0:
                break
            members.append(point)
    return np.array(members, np.int64)


def _best_by_bounds(
    candidates: Candidates, chosen: IndependentSet, members: Ints, combine: np.ufunc, bounds: Floats, refused: Mask
) -> tuple[Ints, Floats] | None:
    """Rows among which is the best that fits, and their exact scores. None if the bounds leave too many in doubt."""
    listed = np.empty(len(bounds), np.int64)
    listed = listed[: list_near_best(chosen, bounds, _NEAR_BEST, refused, listed)]
    floor = _NEAR_BEST * bounds[listed].max(initial=0)
    rows = listed[bounds[listed] >= floor]
    if len(rows) * len(members) > len(bounds):
        return None
    scores = combine.reduce(candidates.between(members, rows))
    return (rows, scores) if not len(rows) or scores.max() >= floor else None


class NetPicks(NamedTuple):
    rows: Ints
    last_layer: Ints
    last_layer_gaps: Floats
    separation: float
    """No other point is farther than this from the rows."""


def pick_net(candidates: Candidates, size: int, traversal: Traversal | None = None) -> NetPicks:
    """A net of up to `size` different points of low-dimensional data, farthest first.

    Half are picked in layers that each keep the quotas, so that no category is crowded out. The rest are picked
    freely, so that no region is.
    """
    traversal, k = traversal or traverse(candidates, size, low_dimensional=True), candidates.problem.k
    layers = [(NO_ROWS, np.empty(0))]
    if candidates.problem.matroid.has_quotas:
        with candidates.plain.independent_set() as chosen:
            for _ in range(max(1, size // 2 // k)):
                empty(chosen)
                layers.append(traversal.pick(chosen, min(k, size), 0.0))
    rest, gaps = traversal.pick_freely(size - sum(len(rows) for rows, _ in layers), 0.0)
    rows = np.concatenate([*(rows for rows, _ in layers), rest])
    return NetPicks(rows, *layers[-1], float(gaps[-1]) if len(rows) == size and len(gaps) else 0.0)


def is_low_dimensional(candidates: Candidates, *, also_finer: bool = False) -> bool:
    """Whether, at the scale of an answer, the points fill few dimensions, however many coordinates they have.

    In d dimensions, eight times as many picks shrink the gap of farthest-first to 8^(-1/d) of itself. `also_finer`
    repeats the test at a smaller scale, which finds tight clusters that far outnumber the points of an answer.
    """
    k = candidates.problem.k
    if candidates.distance.calls_python:  # the test, and any net, would take too many calls
        return False
    if candidates.prepared.shape[1] <= thresholds.LOW_DIMENSION:
        return True
    for picks in [k, min(8 * k, k + _MAX_FURTHER_PICKS)] if also_finer and 8 * k > 2 * _MIN_PICKS else [k]:
        if (count := min(max(picks, _MIN_PICKS), len(candidates) // 2)) < 8:
            return False
        rows = np.linspace(0, len(candidates) - 1, min(len(candidates), _SAMPLED_PER_PICK * count)).astype(np.int64)
        gaps = traverse(candidates.subset(rows), count).pick_freely(count)[1]
        if gaps[-1] <= _LOW_DIMENSION_RATIO * gaps[count // 8]:
            return True
    return False
