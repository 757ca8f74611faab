"""A lower bound on a network's cost: the Lagrangian relaxation of "each client is served once".

Give each client a price, up to its reach. No set costs less than the sum of the prices, less what each of its sites
saves at those prices. The set that saves most is a heaviest independent set, so the bound heeds any matroid.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from farflung.core.data.arrays import Floats, Ints, descending
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.location.network import Network

_ROUNDING = 1e-11  # of the two sums whose difference is the bound
_MOMENTUM = 0.7
_PATIENCE, _GROWTH, _DECAY, _LEAST_STRIDE = 10, 1.1, 0.6, 1e-4
MIN_STEPS = 2 * 10**7  # some hundred turns, which even the smallest network needs
_TURNS_PER_NODE = 40
_STEPS_PER_TURN, _STEPS_PER_NODE = 50_000, 10  # for NumPy's calls, and its passes over the sites and clients


class Relaxed(NamedTuple):
    bound: float
    prices: Floats
    members: Ints
    """The set that saves most at these prices."""


class Relaxation:
    """Raises the bound by subgradient steps. `wanted` is 1 for a site that must be picked, and -1 if it must not."""

    def __init__(
        self,
        network: Network,
        chosen: IndependentSet,
        prices: Floats,
        wanted: Ints | None = None,
        *,
        keeps_total: bool = False,
    ) -> None:
        """Where only the sign of the bound matters, `keeps_total` of the prices, or they would shrink to 0."""
        self.keeps_total = keeps_total
        self.network, self.chosen = network, chosen
        self.wanted = np.zeros(network.site_count, np.int64) if wanted is None else wanted
        self.wanted[: chosen.state["included"][0]] = 1
        self._last = self.best = self._at(prices)
        self._direction, self._stride, self._stale = np.zeros(len(prices)), 1.0, 0
        self.steps, self.steps_per_turn = 0, network.size + _STEPS_PER_TURN + _STEPS_PER_NODE * len(prices)

    @property
    def has_settled(self) -> bool:
        return self._stride < _LEAST_STRIDE

    def turn(self, target: float) -> Relaxed:
        """One step towards a cost that some set is known to have."""
        network, (_, prices, members) = self.network, self._last
        slope = 1 - network.offers(prices, members)
        if self.keeps_total:
            slope -= slope[prices > 0].mean()
        slope[np.where(slope > 0, prices >= network.reaches, prices <= 0)] = 0
        self._direction = _MOMENTUM * self._direction + (1 - _MOMENTUM) * slope
        square = (network.weights * self._direction * self._direction).sum()
        if not (slope.any() and square):  # every client is served once, so the set is the best
            self._stride = 0.0
            return self._last
        moved = prices + self._stride * (target - self.best.bound) / square * self._direction
        moved = np.clip(moved, 0, network.reaches)
        self._last = self._at(moved * (prices.sum() / moved.sum()) if self.keeps_total else moved)
        self.steps += self.steps_per_turn
        if self._last.bound > self.best.bound:
            self.best, self._stale, self._stride = self._last, 0, min(2.0, self._stride * _GROWTH)
        elif (self._stale + 1) % _PATIENCE:
            self._stale += 1
        else:
            self._stale, self._stride = 0, self._stride * _DECAY
        return self._last

    def raise_to(self, goal: float, target: float, steps: float) -> bool:
        """Whether the bound reaches `goal` within so many steps in all."""
        while self.best.bound < goal and self.steps < steps and not self.has_settled:
            self.turn(target)
        return self.best.bound >= goal

    def _at(self, prices: Floats) -> Relaxed:
        savings, wanted = self.network.savings(prices), self.wanted
        order = descending(savings)
        members = greedy(self.chosen, np.concatenate([np.flatnonzero(wanted > 0), order[wanted[order] == 0]]))
        paid, saved = (self.network.weights * prices).sum(), savings[members].sum()
        return Relaxed(float(paid - saved - _ROUNDING * (paid + saved)), prices, members)


def branches(root: Relaxation, goal: Callable[[], float], target: float, steps: float) -> Iterator[Ints | None]:
    """Branch and bound: every set that may cost less than `goal`, which may fall meanwhile. None if steps run out."""
    waiting = [(root.best.prices, root.wanted)]
    while waiting:
        if steps < 0:
            yield None
            return
        node = Relaxation(root.network, root.chosen, *waiting.pop(), keeps_total=root.keeps_total)
        is_beaten = node.raise_to(goal(), target, _TURNS_PER_NODE * node.steps_per_turn)
        steps -= node.steps + node.steps_per_turn
        if not is_beaten:
            _, prices, members = node.best
            yield members
            for site, choice in product(members[node.wanted[members] == 0][:1], (-1, 1)):
                waiting.append((prices, np.where(np.arange(len(node.wanted)) == site, choice, node.wanted)))
