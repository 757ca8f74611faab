"""A location problem as a sparse graph, so that no search needs the distances of all pairs.

*Sites* may be picked, and *clients* are served by their nearest pick. A client is linked only to the sites within its
*reach*. If none of those is picked, its cost is taken to be the reach. So a set never costs more in the network than
in truth, and a lower bound on the network is a lower bound on the problem.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.space.pairs import Pairs


class Links(NamedTuple):
    """Those of node i are ends[starts[i] : starts[i + 1]]."""

    starts: Ints
    ends: NDArray[np.uint32]
    lengths: Floats

    def shorter_than(self, limit: float) -> "Links":
        kept = np.flatnonzero(self.lengths < limit)
        return Links(np.searchsorted(kept, self.starts), self.ends[kept], self.lengths[kept])


class Network(NamedTuple):
    of_sites: Links
    of_clients: Links
    weights: Floats
    reaches: Floats

    @classmethod
    def of(cls, pairs: Pairs, sites: int, weights: Floats, reaches: Floats) -> Self:
        """The pairs' targets are the sites. A client of infinite reach is linked to them all."""
        graph = scipy.sparse.coo_array((pairs.lengths, (pairs.targets, pairs.rows)), (sites, len(weights))).tocsr()
        of_sites, of_clients = (
            Links(one.indptr.astype(np.int64), one.indices.astype(np.uint32), one.data)
            for one in (graph, graph.tocsc())
        )
        return cls(of_sites, of_clients, weights, np.where(reaches < np.inf, reaches, pairs.lengths.max(initial=0)))

    @property
    def site_count(self) -> int:
        return len(self.of_sites.starts) - 1

    @property
    def size(self) -> int:
        """About the steps of one pass over it."""
        return len(self.of_sites.ends) + len(self.weights) + self.site_count

    @property
    def links_everyone(self) -> bool:
        return bool(np.diff(self.of_clients.starts).all())

    def within(self, radius: float) -> "Network":
        """Without the links that are this long or longer."""
        of_sites, of_clients = self.of_sites.shorter_than(radius), self.of_clients.shorter_than(radius)
        return Network(of_sites, of_clients, self.weights, np.minimum(self.reaches, radius))

    def as_cover(self) -> "Network":
        """A client costs 0 if it is linked to a pick, and else 1."""
        free, ones = np.zeros(len(self.of_sites.ends)), np.ones(len(self.weights))
        return Network(self.of_sites._replace(lengths=free), self.of_clients._replace(lengths=free), ones, ones.copy())

    def gaps(self, members: Ints) -> Floats:
        """Each client's cost, before its weight."""
        gaps = self.reaches.copy()
        _lower_gaps(self.of_sites, members, gaps)
        return gaps

    def cost(self, members: Ints) -> float:
        return float((self.weights * self.gaps(members)).sum())

    def savings(self, prices: Floats, sites: Ints | None = None) -> Floats:
        """For each of these sites, or all: what it would save the clients, if they paid these prices without it."""
        sites = np.arange(self.site_count) if sites is None else sites
        _sum_savings(self.of_sites, self.weights, prices, sites, savings := np.empty(len(sites)))
        return savings

    def offers(self, prices: Floats, members: Ints) -> Floats:
        """For each client, how many members are no farther than its price."""
        _count_offers(self.of_sites, prices, members, offers := np.zeros(len(prices)))
        return offers


@in_place_kernel
def _lower_gaps(links: Links, members: Ints, gaps: Floats) -> None:
    for site in members:
        for link in range(links.starts[site], links.starts[site + 1]):
            gaps[links.ends[link]] = min(gaps[links.ends[link]], links.lengths[link])


@in_place_kernel
def _sum_savings(links: Links, weights: Floats, prices: Floats, sites: Ints, savings: Floats) -> None:
    for place, site in enumerate(sites):
        total = 0.0
        for link in range(np.uint64(links.starts[site]), np.uint64(links.starts[site + 1])):
            client = links.ends[link]
            total += weights[client] * max(0.0, prices[client] - links.lengths[link])
        savings[place] = total


@in_place_kernel
def _count_offers(links: Links, prices: Floats, members: Ints, offers: Floats) -> None:
    for site in members:
        for link in range(links.starts[site], links.starts[site + 1]):
            offers[links.ends[link]] += links.lengths[link] <= prices[links.ends[link]]
