"""`medoids`: the weighted mean distance from a point to its nearest pick, which is the p-median problem.

If one network can hold every site and client, the relaxation both bounds the cost and suggests sets to improve.
Otherwise each round searches a shortlist of sites for a sample of the clients, and is judged on all of them.
"""

import heapq
import math
from collections.abc import Iterator
from functools import partial
from itertools import takewhile

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import Floats, Ints
from farflung.core.data.sampling import drawn
from farflung.core.matroids.greedy import add_best, greedy
from farflung.core.matroids.independent_set import IndependentSet, restricted, unrestricted
from farflung.core.objectives.location.network import Network
from farflung.core.objectives.location.relaxation import MIN_STEPS, Relaxation, branches
from farflung.core.objectives.location.siting import PROOF_STEPS, Siting, is_allowed
from farflung.core.objectives.location.swaps import cheapened
from farflung.core.objectives.representative import Representative, led_by
from farflung.core.search.objective import Score
from farflung.core.search.task import Effort, Search, Task
from farflung.core.space.pairs import nth_nearest, pairs_within

_PICKS_IN_REACH = 4  # a client is linked to the sites that are nearer than so many of the picks
_TURNS_PER_TRIAL = 25  # of the relaxation, before swaps try its set
_CLOSED = 1 - 1e-9  # a bound that is this share of a cost proves it
_SHARES = (1 / 16, 1 / 2, 1 / 2, 1 / 2, 1 / 2)  # of the largest network, by round. A small one gives a quick start
_SITES_PER_PICK, _PROBES_PER_PICK, _MIN_SITES = 12, 12, 128


class _Medoids(Siting):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.members = self.largest(self.scattered(self.members))
        if task.effort is Effort.NONE and len(self.members) > len(self.included) and self.offer(self.members) > 0:
            self._pick_greedily()

    def cost_of(self, members: Ints) -> float:
        return float((self.population.weights * self.population.served(members)[1]).sum())

    def search(self) -> None:
        if self.fits_one_network(self._reaches):
            self._search_all()
            return
        sizes = self._most_pairs * np.array(_SHARES)
        for seed in self.rounds(int(np.searchsorted(sizes.cumsum(), 0.6 * self.max_pairs))):
            sites, network = self._sampled(sizes[min(seed, len(sizes) - 1)], seed)
            with self.site_rules(sites) as chosen:
                self.offer(sites[cheapened(network, chosen, np.arange(len(self.members)), self.steps // 8, 1 + seed)])

    @property
    def _most_pairs(self) -> float:
        return min(self.max_pairs, self.max_links * max(1, len(self.members) / _PICKS_IN_REACH))

    def _reaches(self, clients: Ints, nth: int = _PICKS_IN_REACH, members: Ints | None = None) -> Floats:
        space = self.population.space
        return nth_nearest(space(self.members if members is None else members), nth, space(clients), self.workers)

    def _pick_greedily(self) -> None:
        """On all pairs, if that is affordable. On a sample, the members stay unless its picks are cheaper."""
        sites, clients = self.sites, self.population.clients
        if len(sites) * len(clients) <= min(self.max_pairs, self.max_links):
            network = self.network(sites, clients, self.population.weights[clients], np.full(len(clients), np.inf))
            self.cost = math.inf  # so that the plain greedy set is taken, whatever it costs
        else:
            sites, network = self._sampled(self._most_pairs / 2, 0)
        with self.rules(sites, np.arange(len(self.included)), self.problem.k) as chosen:
            self.offer(sites[_greedily(network, chosen)])

    def _sampled(self, pairs: float, seed: int) -> tuple[Ints, Network]:
        """A few clients probe many sites. The members and the best of those are then linked to many clients."""
        members, weights, k = self.members, self.population.weights, len(self.members)
        importance = weights * (self.population.served(members)[1] + self.cost / self.population.total)
        size = max(pairs / len(self.sites), math.sqrt(pairs) / 4, _PROBES_PER_PICK * k)
        probes, multiples = drawn(importance, int(size), 4 * seed)
        tried, prices = (
            self.some_sites(members, int(pairs / len(probes)) + 1, 4 * seed + 1),
            self._reaches(probes, min(k, 2)),
        )
        stood_for = weights[probes] * multiples
        merits = self.merits(tried, probes, prices, lambda client, gap: stood_for[client] * (prices[client] - gap))

        size = pairs / min(max(_SITES_PER_PICK * k, _MIN_SITES), math.sqrt(pairs / 2))
        clients, multiples = drawn(importance, int(size), 4 * seed + 2)
        quarter = int(pairs / len(clients) / 4)
        sites = self.shortlist(members, tried, merits, 3 * quarter, quarter, 4 * seed + 3)
        return sites, self.network(sites, clients, weights[clients] * multiples, self._reaches(clients))

    def _search_all(self) -> None:
        sites, clients, loose, bound = self.sites, self.population.clients, self.loose_rules(), 0.0
        linked = partial(self.network, sites, clients, self.population.weights[clients])
        is_quick = len(sites) * len(clients) <= self.population.pairs_in(thresholds.WORK_PER_NETWORK)
        may_link_again = is_quick or self.task.exact or self.task.candidates.has_few_coordinates
        with self.site_rules(sites) as chosen:
            if may_link_again:  # a better start gives reaches that suit the answer
                self.offer(sites[cheapened(linked(self._reaches(clients)), chosen, self.places(self.members), 0, 1)])
            reaches, steps, seeds = self._reaches(clients), self.steps, self.rounds(1)
            while True:
                solving = _Solving(linked(reaches), chosen, loose, self.places(self.members))
                self._solve(solving, chosen, steps, seeds)
                bound, found = max(bound, solving.bound), sites[solving.best]
                if solving.cost >= _CLOSED * self.offer(found) or not may_link_again or steps < self.steps // 4:
                    break
                # The set has left some client with no member in reach, so the network made it look too cheap.
                reaches, steps = np.maximum(reaches, self._reaches(clients, 2, found)), steps // 2
        self.is_proven = bound >= _CLOSED * self.cost
        self.bounds["medoids"] = bound / self.population.total

    def _solve(self, solving: "_Solving", chosen: IndependentSet, steps: int, seeds: Iterator[int]) -> None:
        """Each way of improving the set is tried only while the bound has not met it."""

        def is_open(_: object = None) -> bool:
            return not solving.is_closed

        solving.relax(steps)
        for start in takewhile(is_open, self.restarts(chosen, lambda: solving.best)):
            solving.attempt(start, 0, 1)
        for seed in takewhile(is_open, seeds):
            solving.attempt(solving.best, steps, 1 + seed)
        if self.task.exact and is_open() and len(self.members) == len(solving.relaxed):
            solving.branch()


def _greedily(network: Network, chosen: IndependentSet) -> Ints:
    """The included sites, and then again and again the one that saves most. A saving only falls, so few are redone."""
    members = list(range(chosen.state["included"][0]))
    gaps = network.gaps(np.array(members, np.int64))
    queue = sorted(zip((-network.savings(gaps)).tolist(), range(network.site_count), strict=True))
    queue = [entry for entry in queue if entry[1] >= len(members)]
    while queue and len(members) < chosen.state["max_size"][0]:
        site = np.array([heapq.heappop(queue)[1]])
        entry = -network.savings(gaps, site)[0], int(site[0])
        if queue and entry > queue[0]:
            heapq.heappush(queue, entry)
        elif add_best(chosen, site, np.zeros(1), np.full(1, -np.inf), np.zeros(network.site_count, bool)) == 0:
            members.append(entry[1])
            gaps = np.minimum(gaps, network.gaps(site))
    return np.array(members, np.int64)


class _Solving:
    """The best set of one network, and a bound on its cost."""

    def __init__(self, network: Network, chosen: IndependentSet, loose: IndependentSet, start: Ints) -> None:
        self._network, self._chosen, self._relaxation = network, chosen, Relaxation(network, loose, network.gaps(start))
        self.best, self.cost, self.bound = start, network.cost(start), 0.0
        numbers = network.of_sites.lengths, network.weights, network.reaches
        self._has_whole_costs = self.cost < 2**40 and all((one == np.floor(one)).all() for one in numbers)

    @property
    def is_closed(self) -> bool:
        return self.bound >= _CLOSED * self.cost

    @property
    def relaxed(self) -> Ints:
        return self._relaxation.best.members

    def relax(self, steps: int) -> None:
        relaxation = self._relaxation
        while not self.is_closed and relaxation.steps < max(steps, MIN_STEPS) and not relaxation.has_settled:
            stop = relaxation.steps + _TURNS_PER_TRIAL * relaxation.steps_per_turn
            relaxation.raise_to(self._goal(), self.cost, stop)
            self.attempt(relaxation.best.members, 0, 1)
            self.bound = self.cost if relaxation.best.bound >= self._goal() else max(0.0, relaxation.best.bound)

    def attempt(self, start: Ints, steps: int, seed: int) -> None:
        """Search from what the rules allow of this set."""
        if len(start := greedy(self._chosen, led_by(start, self.best))) == len(self.best):
            self._offer(cheapened(self._network, self._chosen, start, steps, seed))

    def branch(self) -> None:
        for members in branches(self._relaxation, self._goal, 1.001 * self.cost, PROOF_STEPS):
            if members is None:
                return
            if is_allowed(self._chosen, members):
                self._offer(np.sort(members))  # the included sites come first
        self.bound = self.cost

    def _offer(self, members: Ints) -> None:
        if (cost := self._network.cost(members)) < self.cost:
            self.best, self.cost = members, cost

    def _goal(self) -> float:
        """A bound of this much shows that no set is cheaper."""
        return min(_CLOSED * self.cost, self.cost - 0.999 * self._has_whole_costs)


class Medoids(Representative):
    name = "medoids"

    def seed(self, task: Task) -> Search:
        return _Medoids(task)

    def value(self, task: Task, members: Ints) -> Score:
        population = task.population
        return Score(float(np.average(population.served(members)[1], weights=population.weights)), is_exact=True)

    def ranking(self, task: Task, members: Ints) -> Ints:
        population, included = task.population, task.conditions.included
        sites, size = led_by(included, members), thresholds.LINKS_PER_NETWORK // len(members)
        clients, multiples = drawn(
            population.weights, min(size, int(population.pairs_in(thresholds.WORK_PER_NETWORK))), 0
        )
        reaches = np.full(len(clients), np.inf)
        pairs = pairs_within(population.space(sites), population.space(clients), reaches, task.workers.unreported())
        network = Network.of(pairs, len(sites), population.weights[clients] * multiples, reaches)
        chosen = restricted(unrestricted(len(sites), len(sites)), np.arange(len(included)), len(sites), None)
        return sites[_greedily(network, chosen)]
