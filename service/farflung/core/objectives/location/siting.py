"""What the searches for `medoids` and `center` share: the size of a network, and the sites that go into one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints, ranks_within
from farflung.core.data.sampling import drawn
from farflung.core.matroids.apportionment import Apportionment
from farflung.core.matroids.greedy import greedy, greedy_layers
from farflung.core.matroids.independent_set import IndependentSet, restricted
from farflung.core.matroids.intersection import Intersection
from farflung.core.objectives.location.network import Network
from farflung.core.objectives.representative import Standing, led_by
from farflung.core.parallel import Workers
from farflung.core.search.task import Effort
from farflung.core.space.pairs import Pairs, pairs_within

_STEPS, _QUICK_STEPS, _STEPS_PER_PICK = 12 * 10**8, 10**8, 3 * 10**5  # a step takes about a nanosecond
PROOF_STEPS = 4 * _STEPS
_STEPS_PER_PAIR = 2000  # a small problem needs no more
_RESTARTS, _STEPS_PER_CELL = (40, 200), 20_000  # the least and the most; each solves an integer program
_PROBED = 128  # clients, whose links tell about how many all have
_PAIRS_PER_POINT_AND_PICK = 16  # so many are always affordable, since finding each point's pick takes one


class Siting(Standing):
    cost = math.inf
    """That of the members, once the search has begun."""

    @abstractmethod
    def cost_of(self, members: Ints) -> float:
        """Over all the clients."""

    @abstractmethod
    def search(self) -> None:
        """Offer better sets, and note a bound if there is one. The members cost something, and others might less."""

    def improve(self) -> None:
        has_choice = len(self.included) < len(self.members) < len(self.sites)
        if has_choice and self.offer(self.members) > 0:
            self.search()
        self.is_proven |= self.cost == 0 or not has_choice

    def offer(self, members: Ints) -> float:
        """Take this set if it is as large as the members, and cheaper. Returns its cost."""
        if (cost := self.cost_of(members)) < self.cost and len(members) >= len(self.members):
            self.members, self.cost = members, cost
        return cost

    @cached_property
    def steps(self) -> int:
        """For one search in a network."""
        most = _QUICK_STEPS if self.task.effort is Effort.QUICK else max(_STEPS, _STEPS_PER_PICK * len(self.members))
        return min(most, _STEPS_PER_PAIR * len(self.sites) * len(self.population.clients))

    @cached_property
    def max_pairs(self) -> float:
        """The most distances that one network may take."""
        least = _PAIRS_PER_POINT_AND_PICK * len(self.population.clients) * len(self.members)
        return self._lavishness * max(self.population.pairs_in(thresholds.WORK_PER_NETWORK), least)

    @cached_property
    def max_links(self) -> float:
        return self._lavishness * max(thresholds.LINKS_PER_NETWORK, thresholds.LINKS_PER_PICK * len(self.members))

    @property
    def _lavishness(self) -> float:
        return 4 if self.task.exact else 1 / 2 if self.task.effort is Effort.QUICK else 1

    def affordable_pairs(self, sites: Ints, reaches: Callable[[Ints], Floats]) -> int:
        """The most pairs of such sites and clients that a network can take, judging by the links of a few."""
        clients = self.population.clients
        clients, sites = clients[:: 1 + len(clients) // _PROBED], sites[:: 1 + len(sites) // _PROBED // 8]
        density = (1 + len(self._pairs(sites, clients, reaches(clients)).lengths)) / (len(sites) * len(clients))
        return int(min(self.max_pairs, self.max_links / density))

    def fits_one_network(self, reaches: Callable[[Ints], Floats]) -> bool:
        pairs = len(self.sites) * len(self.population.clients)
        return pairs <= self.max_pairs and (
            pairs <= self.max_links or pairs <= self.affordable_pairs(self.sites, reaches)
        )

    def network(self, sites: Ints, clients: Ints, weights: Floats, reaches: Floats) -> Network:
        is_complete = len(sites) == len(self.sites) and len(clients) == len(self.population.clients)
        pairs = self._pairs(sites, clients, reaches, self.stage(0.7) if is_complete else None)
        return Network.of(pairs, len(sites), weights, reaches)

    def _pairs(self, sites: Ints, clients: Ints, reaches: Floats, workers: Workers | None = None) -> Pairs:
        space = self.population.space
        return pairs_within(space(sites), space(clients), reaches, workers or self.workers)

    def site_rules(self, sites: Ints) -> AbstractContextManager[IndependentSet]:
        return self.rules(sites, np.arange(len(self.included)), len(self.members))

    def loose_rules(self) -> IndependentSet:
        """For all the sites, a matroid that allows every set that the request does, as a bound needs."""
        (matroid, points), *_ = self.problem.matroid.relaxations(self.labels.take(self.sites), k := self.problem.k)
        return restricted(matroid.empty_set(points, k), np.arange(len(self.included)), k, None)

    def restarts(self, chosen: IndependentSet, best: Callable[[], Ints]) -> Iterator[Ints]:
        """Under quotas that leave few single swaps: the `best` places, with a random site let in at others' cost."""
        quotas, fixed, count = self.problem.matroid, np.arange(len(self.included)), len(self.sites)
        if not (isinstance(quotas, Intersection) and chosen.state["overlaps"][0]):
            return
        categories, random = self.labels.categories.take(self.sites), np.random.default_rng(0)
        places = Apportionment(quotas, categories, np.ones(count, bool), fixed, self.problem.k)
        for _ in range(np.clip(self.steps // (_STEPS_PER_CELL * (1 + places.cells.max())), *_RESTARTS)):
            leaving, *staying = random.permutation(np.setdiff1d(members := best(), fixed))
            newcomer, *others = random.permutation(np.setdiff1d(np.arange(count), members))
            counts = places.near(np.array([*fixed, *staying], np.int64), int(places.cells[newcomer]))
            if counts is not None:
                order = np.array([*fixed, newcomer, *staying, *others, leaving])
                cells = places.cells[order]
                if is_allowed(
                    chosen, start := order[ranks_within(cells, np.arange(count, dtype=float)) < counts[cells]]
                ):
                    yield start

    def places(self, members: Ints) -> Ints:
        """Where among all the sites each member is."""
        order = np.argsort(self.sites)
        return order[np.searchsorted(self.sites, members, sorter=order)]

    def some_sites(self, members: Ints, size: int, seed: int) -> Ints:
        """About as many from each member's cluster; and under quotas, as many again shared among the categories."""
        shares = _equal_shares(self.population.served(members)[0][self.sites])
        if self.problem.matroid.has_quotas:
            categories = self.labels.categories
            shares += _equal_shares(np.append(categories.codes, 0)[categories.starts[self.sites]])
        return self.sites[drawn(shares, size, seed)[0]]

    def merits(self, sites: Ints, clients: Ints, prices: Floats, worth: Callable[[Any, Floats], Floats]) -> Floats:
        """For each site, the summed `worth` of its links that are shorter than the clients' prices."""
        merits, step = [], max(256, int(self.max_links // len(clients)))
        for run in (sites[start : start + step] for start in range(0, len(sites), step)):
            site, client, lengths = self._pairs(run, clients, prices)
            # A site that happens to be among the clients would otherwise stand out for serving itself.
            merits.append(np.bincount(site, worth(client, lengths) * (run[site] != clients[client]), len(run)))
        return np.concatenate(merits)

    def shortlist(self, members: Ints, tried: Ints, merits: Floats, of_merit: int, of_spread: int, seed: int) -> Ints:
        """The members; about so many of the `tried` sites, the best of each cluster; and a spread of so many others.

        The spread lies at every scale of distance from its member, so that the member can move a little or far.
        """
        (owners, gaps), depth = self.population.served(members), max(1, of_merit // len(members))
        order = tried[np.lexsort((-merits, ranks_within(owners[tried], -merits)))]
        with self.problem.matroid.independent_set(self.labels, self.problem.k) as chosen:
            best = order[greedy_layers(chosen, order, depth, len(members)) < depth]
        nearness = 1 / (1 + ranks_within(owners[self.sites], gaps[self.sites]))
        spread = self.sites[drawn(nearness, max(of_spread, 2 * len(members)), seed)[0]]
        return led_by(members, np.concatenate([best, spread]))


def is_allowed(chosen: IndependentSet, members: Ints) -> bool:
    """Whether these rules accept all the members, and are then full."""
    return bool(len(greedy(chosen, members)) == len(members) == chosen.state["max_size"][0])


def _equal_shares(groups: Ints) -> Floats:
    """Weights that add up to 1, and to as much in each group."""
    sizes = np.bincount(groups)
    return np.asarray(1 / sizes[groups] / np.count_nonzero(sizes))
