"""What the local searches share."""

import numpy as np

from farflung.core.compiled import leaf_kernel, part_of_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, reset

BETTER = 1 + 1e-12
"""A value must beat another by this factor to count as better, so that rounding cannot make a search cycle."""


@part_of_kernel
def swap(chosen: IndependentSet, members: Ints, slot: int, point: int) -> None:
    drop(chosen, members[slot])
    add(chosen, point)
    members[slot] = point


@leaf_kernel
def random_below(state: Ints, limit: int) -> int:
    """The next number of the MINSTD generator, whose state `state[0]` starts as a positive seed."""
    state[0] = state[0] * 48271 % 2147483647
    return int(state[0] % limit)


@part_of_kernel
def perturb(chosen: IndependentSet, members: Ints, count: int, swaps: int, random: Ints) -> None:
    """Make up to so many random swaps with the `count` points. `chosen` is left holding the members."""
    reset(chosen, members)
    for _ in range(swaps):
        point, first = random_below(random, count), random_below(random, len(members))
        is_member = False
        for member in members:
            is_member |= member == point
        for turn in range(0 if is_member else len(members)):
            slot = (first + turn) % len(members)
            drop(chosen, members[slot])
            members[slot] = point if fits(chosen, point) else members[slot]
            add(chosen, members[slot])
            if members[slot] == point:
                break


@leaf_kernel
def gather(distances: Floats, members: Ints, among: Floats) -> None:
    for i in range(len(members)):
        for j in range(len(members)):
            among[i, j] = distances[members[i], members[j]]


@leaf_kernel
def weight(distances: Floats, edges: Ints) -> float:
    total = np.float64(0)
    for edge in range(len(edges)):
        total += distances[edges[edge, 0], edges[edge, 1]]
    return float(total)
