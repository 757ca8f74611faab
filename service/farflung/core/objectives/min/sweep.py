"""Packing points from one end of low-dimensional data to the other."""

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.objectives.min.conflicts import closest_pair
from farflung.core.search.candidates import Candidates

_BISECTIONS = 8  # finds the packing distance to within 0.4%


def sweep(candidates: Candidates, members: Ints) -> Ints:
    """A set with a larger `min`, if packing finds one, and else `members`.

    Farthest-first leaves holes just too small for another point. Taking always the next point that keeps its distance
    leaves none on a line, and few on a plane. The distance is bisected, up to twice that of `members`.
    """
    size, reached = len(members), closest_pair(candidates.among(members))
    order = np.argsort(candidates.from_extreme, kind="stable")
    line, from_extreme, included = (
        candidates.take(order),
        candidates.from_extreme[order],
        np.argsort(order)[candidates.included],
    )
    to_included = line.gaps_to(included) if len(included) else np.full(len(line), np.inf)
    rows, earliest, to_beat = np.arange(len(line)), -from_extreme, np.full(len(line), -np.inf)

    def packed(gap: float) -> list[int]:
        shut_out, ends = to_included < gap, np.searchsorted(from_extreme, from_extreme + gap, side="right")
        with line.independent_set() as chosen:
            members, start = list[int](greedy(chosen, included).tolist()), 0
            while len(members) < size and start < len(line):
                band = slice(start, ends[start])
                if (place := add_best(chosen, rows[band], earliest[band], to_beat[band], shut_out)) < 0:
                    start = band.stop
                    continue
                members.append(start := start + place)
                ahead = start + np.flatnonzero(~shut_out[start : ends[start]])  # by the triangle inequality, no others
                shut_out[ahead] = line.between(np.array([start]), ahead)[0] < gap
        return members

    best, low, high = members, reached, 2 * reached
    for _ in range(_BISECTIONS if reached else 0):
        if len(found := packed(gap := (low + high) / 2)) == size:
            best, low = order[found], gap
        else:
            high = gap
    return best
