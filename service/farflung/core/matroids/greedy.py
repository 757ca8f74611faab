"""The matroid greedy algorithm, in the forms that summaries and searches need."""

import numpy as np

from farflung.core.compiled import in_place_kernel, kernel
from farflung.core.data.arrays import Floats, Ints, Mask
from farflung.core.matroids.independent_set import IndependentSet, add, clear, fits


def greedy_per_run(chosen: IndependentSet, order: Ints, runs: Ints) -> Mask:
    """Take each point of `order` that fits, emptying the set wherever `runs` changes value. Returns which were."""
    taken = np.zeros(len(order), bool)
    _take_per_run(chosen, order, runs, taken)
    return taken


@in_place_kernel
def _take_per_run(chosen: IndependentSet, order: Ints, runs: Ints, taken: Mask) -> None:
    for place in range(len(order)):
        if place == 0 or runs[place] != runs[place - 1]:
            clear(chosen)
        if fits(chosen, order[place]):
            add(chosen, order[place])
            taken[place] = True


def greedy(chosen: IndependentSet, order: Ints) -> Ints:
    """The points of `order` that fit, one after another. In order of weight, they are the heaviest independent set."""
    return order[greedy_per_run(chosen, order, np.zeros(len(order), np.int64))]


def greedy_layers(chosen: IndependentSet, order: Ints, depth: int, k: int) -> Ints:
    """Take `depth` greedy sets of up to k from `order`, one after another. Returns each entry's set, or `depth`."""
    layers = np.full(len(order), depth)
    _take_layers(chosen, order, depth, k, layers)
    return layers


@in_place_kernel
def _take_layers(chosen: IndependentSet, order: Ints, depth: int, k: int, layers: Ints) -> None:
    for layer in range(depth):
        clear(chosen)
        taken = 0
        for place, point in enumerate(order):
            if layers[place] == depth and fits(chosen, point):
                add(chosen, point)
                layers[place] = layer
                taken += 1
                if taken == k:
                    break


@kernel
def fit_beside(chosen: IndependentSet, order: Ints, settled: int) -> Mask:
    """For each point, whether it fits beside those of the first `settled` points that come before it in `order`."""
    clear(chosen)
    fitting = np.zeros(len(order), np.bool_)
    for point in order:
        fitting[point] = fits(chosen, point)
        if fitting[point] and point < settled:
            add(chosen, point)
    return fitting


@in_place_kernel
def add_best(chosen: IndependentSet, rows: Ints, scores: Floats, to_beat: Floats, refused: Mask) -> int:
    """Add the row of the highest score that fits and exceeds its `to_beat`. Returns its place in `rows`, or -1.

    Rows that are marked in `refused` are not tried. Those found not to fit are marked there.
    """
    best, highest = -1, -np.inf
    for place, score in enumerate(scores):
        if score > highest and score > to_beat[place] and not refused[rows[place]]:
            if fits(chosen, rows[place]):
                best, highest = place, score
            else:
                refused[rows[place]] = True
    if best >= 0:
        add(chosen, rows[best])
    return best


@in_place_kernel
def list_near_best(chosen: IndependentSet, scores: Floats, share: float, refused: Mask, rows: Ints) -> int:
    """List in `rows` those that fit and have `share` of the highest score before them. Returns how many they are.

    `refused` is as for `add_best`.
    """
    count, least = 0, -np.inf
    for row, score in enumerate(scores):
        if score >= least and not refused[row]:
            if fits(chosen, row):
                rows[count], count, least = row, count + 1, max(least, share * score)
            else:
                refused[row] = True
    return count
