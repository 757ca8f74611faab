"""Search in low dimension, for the objectives that spread points evenly.

There the best-scored points crowd into a few spots, so a shortlist of them never shows another arrangement. A coarse
net of all the candidates does. Ever finer nets around the members then move each to its best place.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.random import Generator

from farflung.core import thresholds
from farflung.core.data.arrays import Ints
from farflung.core.search.candidates import Candidates
from farflung.core.search.diversity import Diversity
from farflung.core.search.greedy import farthest_first, pick_net
from farflung.core.search.local import best_of, search_among
from farflung.core.space.traversal import traverse_after

_MIN_NET, _MAX_NET, _NET_PER_MEMBER = 480, 2400, 16  # a net's matrix of distances must stay small
_MAX_RESTARTS = 6  # more seldom find a better arrangement
_MEMBERS_IN_ALL_RESTARTS = 120  # a restart searches for longer the more members there are
_NUMBERS_FOR_MATRICES = 3 * 10**8  # a restart measures some ten matrices, which takes long for long vectors
_REACHES = (0.5, 0.15, 0.04)  # of the nets around the members, as shares of the members' spacing
_SAMPLED_PER_NET_POINT = 8  # a net around the members is picked from a random sample, to save time
_ZOOM = 0.4  # among dense candidates, a thorough search shrinks the reaches by this factor whenever it is stuck
_IDLE_ROUNDS, _THOROUGH_IDLE_ROUNDS, _MAX_ROUNDS = 2, 3, 20  # refining ends after so many without gain, or in all
_MIN_FINE_NET, _FINE_NET_PER_MEMBER = 3000, 32  # so dense that the best set within it is nearly the best of all


def affordable_restarts(candidates: Candidates, k: int) -> int:
    """How many seeds a thorough `descend` should get. 0 where even one would take too long."""
    restarts = _NUMBERS_FOR_MATRICES // (_net_size(k) ** 2 * candidates.steps_per_pair)
    return min(restarts, _MAX_RESTARTS, max(1, _MEMBERS_IN_ALL_RESTARTS // k)) if k <= thresholds.LARGE_K else 0


def _net_size(k: int) -> int:
    return min(max(_MIN_NET, _NET_PER_MEMBER * k), _MAX_NET)


def descend(
    candidates: Candidates, objective: Diversity, members: Ints, steps: int, seeds: Iterable[int], *, thorough: bool
) -> Ints:
    """Refine `members`. Then for each seed find a fresh set, refine that, and recombine it with the earlier ones."""
    size = _net_size(len(members))
    refined = partial(_refined, candidates, objective, size=size, steps=steps, thorough=thorough)
    best = seen = refined(members, np.random.default_rng(0))
    for seed in seeds:
        random = np.random.default_rng(seed)
        traversal = traverse_after(candidates, random.integers(len(candidates), size=1), size, low_dimensional=True)
        net = np.union1d(pick_net(candidates, size, traversal).rows, best)
        start = net[farthest_first(candidates.take(net), random.integers(len(net), size=1))]
        if len(start) != len(best):  # under min_distance, a greedy set may come out smaller
            start = best
        fresh = refined(search_among(candidates, objective, start, net, steps, seed), random)
        seen, best = np.concatenate([fresh, seen])[:size], best_of(candidates, objective, [best, fresh])
        crossed = search_among(candidates, objective, best, np.concatenate([seen, net[::2]]), steps, seed)
        if _value(candidates, objective, crossed) > _value(candidates, objective, best):
            best = refined(crossed, random)
    return best


def _refined(
    candidates: Candidates,
    objective: Diversity,
    members: Ints,
    random: Generator,
    *,
    size: int,
    steps: int,
    thorough: bool,
) -> Ints:
    """Search nets around the members, other ones each round, until a few rounds in a row bring nothing."""
    idle, zoom, plain, count = 0, 1.0, candidates.plain, size // len(_REACHES)
    for _ in range(_MAX_ROUNDS):
        gaps, spacing = plain.gaps_to(members), np.median(np.sort(plain.among(members), axis=1)[:, 1])
        near = [np.flatnonzero(gaps <= reach * zoom * random.uniform(0.5, 1) * spacing) for reach in _REACHES]
        nets = np.concatenate([_random_net(plain, rows, count, random) for rows in near])
        before = _value(candidates, objective, members)
        members = search_among(candidates, objective, members, nets, steps, int(random.integers(1, 2**30)))
        idle = 0 if _value(candidates, objective, members) > before else idle + 1
        # Copies of the members are not counted: they stay within any reach, so the zooming would never end.
        within_reach = len(members) + np.count_nonzero(gaps[near[-1]])
        if thorough and idle and within_reach > 2 * count:  # even the finest net passed over most points
            idle, zoom = 0, zoom * _ZOOM
        if idle == (_THOROUGH_IDLE_ROUNDS if thorough else _IDLE_ROUNDS):
            break
    return members


def _random_net(candidates: Candidates, rows: Ints, count: int, random: Generator) -> Ints:
    if len(rows) <= count:
        return rows
    rows = random.choice(rows, min(len(rows), _SAMPLED_PER_NET_POINT * count), replace=False)
    return rows[pick_net(candidates.take(rows), count).rows]


def _value(candidates: Candidates, objective: Diversity, members: Ints) -> float:
    return objective.value(candidates.among(members))


def fine_net(candidates: Candidates, k: int) -> Ints:
    """Rows so close together that sets of k lose next to nothing by keeping to them."""
    size = max(_MIN_FINE_NET, _FINE_NET_PER_MEMBER * k)
    return np.arange(len(candidates)) if len(candidates) <= 2 * size else pick_net(candidates.plain, size).rows
