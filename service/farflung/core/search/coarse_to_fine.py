"""Search in low dimension, for the objectives that spread points evenly.

There the best-scored points crowd into a few spots, so a shortlist of them never shows another arrangement. A coarse
net of the whole field does. Ever finer nets around the members then move each to its best place.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.random import Generator

from farflung.core.arrays import Ints, is_sparse
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.objectives import Objective
from farflung.core.objectives.min import MIN
from farflung.core.search.field import Field
from farflung.core.search.greedy import farthest_first, spread
from farflung.core.search.local import best_of, climb
from farflung.core.search.traversal import Traversal

MOST_MEMBERS = 400
"""With more, a matrix of candidates would hold too few for each."""

_FEWEST_CANDIDATES, _MOST_CANDIDATES, _CANDIDATES_A_MEMBER = 480, 2400, 16
_MOST_RESTARTS, _MEMBERS_IN_ALL_RESTARTS, _NUMBERS_FOR_MATRICES = 6, 120, 3 * 10**8
"""Each restart measures some ten matrices of candidates, and searches each for longer the more members there are."""
_REACHES = (0.5, 0.15, 0.04)
"""The nets around the members reach so far, as shares of the members' spacing."""
_SAMPLED_FOR_A_NET = 8
"""A net around the members is picked from a random sample so many times its size."""
_ZOOM = 0.4
"""In a dense field, a thorough search shrinks the reaches by this factor whenever it is stuck."""
_PATIENCE, _THOROUGH_PATIENCE, _MOST_ROUNDS = 2, 3, 20
_BISECTIONS = 8
_FEWEST_IN_FINE_NET, _FINE_NET_A_MEMBER = 3000, 32


def affordable_restarts(field: Field, k: int) -> int:
    """How many seeds a thorough `descend` should get. 0 where even one would take too long."""
    coordinates = field.space.shape[1] if field.problem.distance.norm and not is_sparse(field.space) else 1
    restarts = _NUMBERS_FOR_MATRICES // (_candidates_for(k) ** 2 * coordinates)
    return min(restarts, _MOST_RESTARTS, max(1, _MEMBERS_IN_ALL_RESTARTS // k)) if k <= MOST_MEMBERS else 0


def _candidates_for(k: int) -> int:
    return min(max(_FEWEST_CANDIDATES, _CANDIDATES_A_MEMBER * k), _MOST_CANDIDATES)


def descend(
    field: Field, objective: Objective, members: Ints, steps: int, seeds: Iterable[int], *, thorough: bool
) -> Ints:
    """Refine `members`. Then for each seed find a fresh set, refine that, and cross it with those found before."""
    size = _candidates_for(len(members))
    refined = partial(_refined, field, objective, size=size, steps=steps, thorough=thorough)
    best = seen = refined(members, np.random.default_rng(0))
    for seed in seeds:
        random = np.random.default_rng(seed)
        traversal = Traversal.after(field, random.integers(len(field), size=1), size, low_dimensional=True)
        net = np.union1d(spread(field, size, traversal).rows, best)
        start = net[farthest_first(field.take(net), random.integers(len(net), size=1))]
        if len(start) != len(best):  # under min_distance, a greedy set may come out smaller
            start = best
        fresh = refined(climb(field, objective, start, net, steps, seed), random)
        seen, best = np.concatenate([fresh, seen])[:size], best_of(field, objective, [best, fresh])
        crossed = climb(field, objective, best, np.concatenate([seen, net[::2]]), steps, seed)
        if _value(field, objective, crossed) > _value(field, objective, best):
            best = refined(crossed, random)
    return best


def _refined(
    field: Field, objective: Objective, members: Ints, random: Generator, *, size: int, steps: int, thorough: bool
) -> Ints:
    """Search nets around the members, other ones each round, until a few rounds in a row bring nothing."""
    idle, zoom, plain, count = 0, 1.0, field.plain, size // len(_REACHES)
    for _ in range(_MOST_ROUNDS):
        gaps, spacing = plain.gaps_to(members), np.median(np.sort(plain.among(members), axis=1)[:, 1])
        near = [np.flatnonzero(gaps <= reach * zoom * random.uniform(0.5, 1) * spacing) for reach in _REACHES]
        nets = np.concatenate([_random_net(plain, rows, count, random) for rows in near])
        before = _value(field, objective, members)
        members = climb(field, objective, members, nets, steps, int(random.integers(1, 2**30)))
        idle = 0 if _value(field, objective, members) > before else idle + 1
        if thorough and idle and len(near[-1]) > 2 * count:  # even the finest net passed over most points
            idle, zoom = 0, zoom * _ZOOM
        if idle == (_THOROUGH_PATIENCE if thorough else _PATIENCE):
            break
    return members


def _random_net(field: Field, rows: Ints, count: int, random: Generator) -> Ints:
    if len(rows) <= count:
        return rows
    rows = random.choice(rows, min(len(rows), _SAMPLED_FOR_A_NET * count), replace=False)
    return rows[spread(field.take(rows), count).rows]


def _value(field: Field, objective: Objective, members: Ints) -> float:
    return objective.value(field.among(members))


def fine_net(field: Field, k: int) -> Ints:
    """Rows so close together that sets of k lose next to nothing by keeping to them."""
    size = max(_FEWEST_IN_FINE_NET, _FINE_NET_A_MEMBER * k)
    return np.arange(len(field)) if len(field) <= 2 * size else spread(field.plain, size).rows


def sweep(field: Field, members: Ints) -> Ints:
    """A set with a larger `min`, if packing from one end of the field finds one.

    Farthest-first leaves holes just too small for another point. Taking always the next point that keeps its distance
    leaves none on a line, and few on a plane. The distance is bisected, up to twice that of `members`.
    """
    size, reached = len(members), MIN.value(field.among(members))
    order = np.argsort(field.from_end, kind="stable")
    line, from_end, pins = field.take(order), field.from_end[order], np.argsort(order)[field.pins]
    to_pins = line.gaps_to(pins) if len(pins) else np.full(len(line), np.inf)
    rows, earliest, to_beat = np.arange(len(line)), -from_end, np.full(len(line), -np.inf)

    def packed(gap: float) -> list[int]:
        shut_out, ends = to_pins < gap, np.searchsorted(from_end, from_end + gap, side="right")
        with line.tracking() as chosen:
            members, start = list[int](greedy(chosen, pins).tolist()), 0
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
    return best_of(field, MIN, [members, best])
