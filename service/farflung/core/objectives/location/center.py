"""`center`: the largest distance from a point to its nearest pick, which is the p-center problem.

A set has a radius below r exactly if it covers every client by links shorter than r. So the search asks for such a
cover again and again, and a relaxation that shows that there is none proves r. Where the points are too many for one
network, an evenly spread net of them gives the layout, and further rounds refine it for the points farthest out.
"""

import math

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints, descending
from farflung.core.matroids.greedy import greedy
from farflung.core.matroids.independent_set import IndependentSet
from farflung.core.objectives.location.network import Network
from farflung.core.objectives.location.relaxation import MIN_STEPS, Relaxation, branches
from farflung.core.objectives.location.siting import PROOF_STEPS, Siting, is_allowed
from farflung.core.objectives.location.swaps import covering
from farflung.core.objectives.representative import Representative, led_by
from farflung.core.search.objective import Score
from farflung.core.search.picking import FarthestFirst
from farflung.core.search.task import Effort, Search, Task
from farflung.core.space.traversal import Uncopied, traverse

_FIRST_STRIDE, _LEAST_STRIDE = 0.1, 0.003  # by which share of the radius a cover is asked to be tighter
_TRIALS = 24  # such a stride gets one in so many of the steps
_BISECTIONS = 7
_NO_COVER, _TARGET = 1e-9, 0.05  # a bound above the first shows that there is no cover; its steps aim at the second
_ROUNDS, _QUICK_ROUNDS = 6, 3
_MIN_NET, _NET_PER_PICK = 3000, 60
_MIN_SITES, _SITES_PER_PICK = 256, 16


class _Centers(Siting):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        with task.candidates.independent_set() as chosen:
            picking = FarthestFirst(
                task.candidates, task.conditions, chosen, self.stage(0.05 if task.effort.searches else 1)
            )
            picking.extend_to(task.candidates.problem.k)
        self.members = self.largest(picking.rows)
        if self.members is picking.rows:
            self.gaps, self.is_ranked = picking.gaps, True

    def cost_of(self, members: Ints) -> float:
        return self.population.radius(members)

    def search(self) -> None:
        self.offer(self.scattered(self.included))
        planned, net = _QUICK_ROUNDS if self.task.effort is Effort.QUICK else _ROUNDS, NO_ROWS
        for seed in self.rounds(planned):
            if self.fits_one_network(self._reaches):
                self._net(0)
                self._search_all()
                return
            if seed:
                sites, clients = self._around_members(seed)
            else:
                net = clients = self._net(
                    min(max(_MIN_NET, _NET_PER_PICK * self.problem.k), math.isqrt(int(self.max_pairs / 4)))
                )
                sites = led_by(self.members, np.intersect1d(net[: len(net) // 2], self.sites))
            network = self.network(
                sites, clients := np.union1d(net, clients), np.ones(len(clients)), self._reaches(clients)
            )
            with self.site_rules(sites) as chosen:
                found = _tightened(
                    network, chosen, np.arange(len(self.members)), self.steps // (planned if seed else 3), 1 + seed
                )
            self.offer(sites[found])
            missed = self._farthest(sites[found], network.gaps(found).max())
            net = np.union1d(net, missed[:_MIN_NET])

    def _reaches(self, clients: Ints) -> Floats:
        return np.full(len(clients), self.cost)

    def _net(self, size: int) -> Ints:
        """So many clients, or k + 1, farthest first. Two of any k + 1 share a pick, which gives a bound."""
        everyone, k = self.population.clients, self.problem.k
        size, space = min(len(everyone), max(k + 1, size)), self.population.space(everyone)
        rows, gaps = traverse(space, size, uncopied=Uncopied(self.workers)).pick_freely(size)
        if space.distance.negative_type and len(gaps) > k:
            self.bounds["center"] = float(gaps[k]) / 2
        return everyone[rows]

    def _farthest(self, members: Ints, beyond: float = -1.0) -> Ints:
        """The clients that lie `beyond` this distance from the members, the farthest first."""
        gaps = self.population.served(members)[1][self.population.clients]
        return self.population.clients[descending(gaps)[: np.count_nonzero(gaps > beyond)]]

    def _around_members(self, seed: int) -> tuple[Ints, Ints]:
        """A few sites for each member, and as many as they allow of the clients that are farthest out."""
        k, farthest = len(self.members), self._farthest(self.members)
        probes = farthest[: max(_MIN_SITES, 4 * k)]
        size = self.affordable_pairs(self.sites, self._reaches) // 16 // len(probes)
        tried = self.some_sites(self.members, 1 + size, 2 * seed)
        merits = self.merits(tried, probes, self._reaches(probes), lambda _, lengths: np.ones(len(lengths)))
        size = max(_MIN_SITES, _SITES_PER_PICK * k)
        sites = self.shortlist(self.members, tried, merits, size // 3, 2 * size // 3, 2 * seed + 1)
        return sites, farthest[: max(len(probes), self.affordable_pairs(sites, self._reaches) // 3 // len(sites))]

    def _search_all(self) -> None:
        sites, clients, loose = self.sites, self.population.clients, self.loose_rules()
        network = self.network(sites, clients, np.ones(len(clients)), self._reaches(clients))
        with self.site_rules(sites) as chosen:

            def tighten(steps: int, seed: int) -> None:
                self.offer(sites[_tightened(network.within(self.cost), chosen, self.places(self.members), steps, seed)])

            tighten(self.steps // 8, 1)
            for seed, start in enumerate(self.restarts(chosen, lambda: self.places(self.members)), 1):
                shorter = network.within(self.cost)
                found = _tightened(shorter, chosen, start, max(self.steps // 200, 10 * shorter.size), seed)
                if shorter.gaps(found).max() < self.cost:
                    self.offer(sites[found])
            self.is_proven = _has_no_cover(network.within(self.cost), loose, self.steps // 10)
            for seed in () if self.is_proven else self.rounds(1):
                tighten(self.steps, 2 + seed)
            if (
                self.task.exact
                and not self.is_proven
                and len(greedy(loose, np.arange(len(sites)))) == len(self.members)
            ):
                self._prove(network, chosen, loose)
        self.bounds["center"] = self.cost if self.is_proven else self._bisected(network.within(self.cost), loose)
        self.is_proven = self.bounds["center"] >= self.cost

    def _prove(self, network: Network, chosen: IndependentSet, loose: IndependentSet) -> None:
        """By branch and bound, which starts anew whenever it finds a cover."""
        while (shorter := network.within(self.cost)).links_everyone:
            root = _relaxed_cover(shorter, loose)
            for members in branches(root, lambda: _NO_COVER, _TARGET, PROOF_STEPS):
                if members is None:
                    return
                if is_allowed(chosen, members) and shorter.gaps(members).max() < self.cost:
                    self.members, self.cost = self.sites[np.sort(members)], shorter.gaps(members).max()
                    break
            else:
                break
        self.is_proven = True

    def _bisected(self, network: Network, loose: IndependentSet) -> float:
        """The highest radius below which the relaxation finds that there is no cover."""
        proven, lengths = self.bounds.get("center", 0.0), network.of_sites.lengths
        low, high, radius = max(proven, self.cost / 2), self.cost, self.cost
        for _ in range(_BISECTIONS):
            if _has_no_cover(network.within(radius), loose, self.steps // 10):
                proven = low = float(lengths.min(initial=self.cost, where=lengths >= radius))
            else:
                high = radius
            if low >= high:
                break
            radius = (low + high) / 2
        return proven


def _tightened(network: Network, chosen: IndependentSet, members: Ints, steps: int, seed: int) -> Ints:
    """The set with the least radius that is found from these members."""
    radius, stride, weights, trial = float(network.gaps(members).max()), _FIRST_STRIDE, None, steps // _TRIALS
    while steps > 0 and radius > 0:
        cover = network.within(radius * (1 - stride)).as_cover()
        cover = cover if weights is None else cover._replace(weights=weights)
        allowed = min(steps, trial) if stride else steps
        found, left = covering(cover, chosen, members, allowed, seed) if cover.links_everyone else (None, allowed)
        steps -= allowed - left + network.size
        if found is not None:
            members, radius, weights = found, float(network.gaps(found).max()), cover.weights
            network = network.within(radius)
        elif not stride:
            break
        else:
            stride, weights = stride / 2 if stride > _LEAST_STRIDE else 0.0, None
    return members


def _has_no_cover(network: Network, loose: IndependentSet, steps: int) -> bool:
    return not network.links_everyone or _relaxed_cover(network, loose).raise_to(
        _NO_COVER, _TARGET, max(steps, MIN_STEPS)
    )


def _relaxed_cover(network: Network, loose: IndependentSet) -> Relaxation:
    """Its bound is a share of the clients' prices that no set covers. Clients with few links start dearest."""
    prices = 1 / np.diff(network.of_clients.starts)
    cover = network.as_cover()._replace(reaches=np.full(len(prices), np.inf))
    return Relaxation(cover, loose, prices / prices.sum(), keeps_total=True)


class Center(Representative):
    name = "center"

    def seed(self, task: Task) -> Search:
        return _Centers(task)

    def value(self, task: Task, members: Ints) -> Score:
        return Score(task.population.radius(members), is_exact=True)
