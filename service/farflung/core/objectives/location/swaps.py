"""Swaps in a network, from each client's nearest and second nearest member (Schubert and Rousseeuw's FasterPAM).

A member's *loss* is what its clients would pay more without it. One pass over a site's links gives what the site would
save, and by how much it would relieve each member's loss, and so the profit of swapping it for any member.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from farflung.core.compiled import in_place_kernel, inlined_kernel, leaf_kernel, part_of_kernel
from farflung.core.data.arrays import Ints
from farflung.core.matroids.independent_set import IndependentSet, add, drop, fits, oracle_steps, reset
from farflung.core.objectives.location.network import Links, Network
from farflung.core.search.moves import random_below, swap

_MIN_PROFIT = 1e-11  # as a share of the highest cost, so that rounding cannot make swaps go in a circle
_MAX_KICKED = 3
_MAX_SITES_TRIED = 48  # for one uncovered client; in a dense network, more would only mean fewer moves

# A member is known by its slot. The slot after the last stands for no member, at the client's reach.
_CLIENT = np.dtype([("nearest", "f8"), ("second", "f8"), ("weight", "f8"), ("owner", "u4"), ("runner_up", "u4")])
# visit: the last look at a site that gave it `relief`. free_from: the first move in which it may be swapped out.
_SLOT = np.dtype([("loss", "f8"), ("relief", "f8"), ("visit", "i8"), ("free_from", "i8")])
# is_stale: a client of its has changed its members since the last look at it. free_from: as above, to be swapped in.
_SITE = np.dtype([("slot", "i8"), ("is_stale", "i8"), ("free_from", "i8")])
_TOTALS = np.dtype(
    [(name, "f8") for name in ("cost", "scale", "least_loss")] + [(name, "i8") for name in ("visit", "move", "steps")]
)


class _State(NamedTuple):
    members: Ints
    """The included ones come first, and stay."""
    clients: NDArray[Any]
    slots: NDArray[Any]
    sites: NDArray[Any]
    totals: NDArray[Any]
    relieved: Ints
    """The slots that the site in hand relieves."""

    @classmethod
    def of(cls, network: Network, chosen: IndependentSet, members: Ints) -> "_State":
        tables = (len(network.weights), _CLIENT), (len(members) + 1, _SLOT), (network.site_count, _SITE), (1, _TOTALS)
        clients, slots, sites, totals = (np.zeros(*table) for table in tables)
        clients["weight"], sites["slot"] = network.weights, -1
        sites["slot"][members] = np.arange(len(members))
        _begin(network, chosen, state := cls(members.copy(), clients, slots, sites, totals, np.empty(len(slots), int)))
        return state


def cheapened(network: Network, chosen: IndependentSet, members: Ints, steps: int, seed: int) -> Ints:
    """A set that no swap improves. Then, while `steps` last, random swaps kick it, and a better outcome is kept."""
    state = _State.of(network, chosen, members)
    _iterate(network, chosen, state, np.empty((2 * len(members) + 64, 2), np.int64), steps, np.array([seed]))
    return state.members


def covering(cover: Network, chosen: IndependentSet, members: Ints, steps: int, seed: int) -> tuple[Ints | None, int]:
    """A set that is linked to every client, or None; and the steps left. It raises the weights of hard clients."""
    state = _State.of(cover, chosen, members)
    is_covered = _cover(cover, chosen, state, np.empty(len(cover.weights), np.int64), steps, np.array([seed]))
    cover.weights[:] = state.clients["weight"]
    return state.members if is_covered else None, steps - int(state.totals["steps"][0])


@in_place_kernel
def _begin(network: Network, chosen: IndependentSet, state: _State) -> None:
    reset(chosen, state.members)
    for client in range(len(state.clients)):
        _find_members(network, state, client)
        _account(state, client, 1.0)
        state.totals[0].scale += network.weights[client] * network.reaches[client]
    _note_least_loss(chosen, state)
    state.totals[0].steps -= oracle_steps(chosen)


@in_place_kernel
def _iterate(network: Network, chosen: IndependentSet, state: _State, log: Ints, steps: int, random: Ints) -> None:
    """`log` holds the slot and the former site of each swap since the record, so that they can be undone."""
    totals, record, logged = state.totals[0], np.inf, 0
    while True:
        logged = _descend(network, chosen, state, log[: 0 if record == np.inf else len(log)], logged)
        if totals.cost > record + _MIN_PROFIT * totals.scale:
            for entry in range(logged - 1, -1, -1):
                _swap(network, chosen, state, log[entry, 0], log[entry, 1], False)
            for site in range(len(state.sites)):
                state.sites[site].is_stale = False
        record, logged = min(record, totals.cost), 0
        if totals.steps + oracle_steps(chosen) >= steps or chosen.state[0].included == len(state.members):
            return
        site = random_below(random, len(state.sites))
        for _ in range(1 + random_below(random, _MAX_KICKED)):
            totals.steps += 20
            slot = _best_slot(network, chosen, state, site, -np.inf)[0] if state.sites[site].slot < 0 else -1
            if slot >= 0:
                log[logged, 0], log[logged, 1], logged = slot, state.members[slot], logged + 1
                _swap(network, chosen, state, slot, site, True)
                state.slots[slot].free_from = totals.move + 1  # or the next kick might only undo this one
            site = _site_near(network, site, random)
        totals.move += 1


@part_of_kernel
def _descend(network: Network, chosen: IndependentSet, state: _State, log: Ints, logged: int) -> int:
    """Make swaps while any profits. With a log, which may fill up, only the stale sites are looked at."""
    totals, is_local, has_swapped = state.totals[0], len(log) > 0, True
    while has_swapped:
        has_swapped = False
        totals.steps += len(state.sites) // 2
        for site in range(len(state.sites)):
            if state.sites[site].slot < 0 and (not is_local or (state.sites[site].is_stale and logged < len(log))):
                state.sites[site].is_stale = False
                slot = _best_slot(network, chosen, state, site, _MIN_PROFIT * totals.scale)[0]
                if slot >= 0:
                    if is_local:
                        log[logged, 0], log[logged, 1], logged = slot, state.members[slot], logged + 1
                    _swap(network, chosen, state, slot, site, is_local)
                    has_swapped = True
    return logged


@leaf_kernel
def _site_near(network: Network, site: int, random: Ints) -> int:
    """A random site that shares a client with this one, or now and then any site."""
    starts = network.of_sites.starts
    if starts[site] == starts[site + 1] or not random_below(random, 4):
        return random_below(random, len(starts) - 1)
    return _random_end(network.of_clients, _random_end(network.of_sites, site, random), random)


@inlined_kernel
def _random_end(links: Links, node: int, random: Ints) -> int:
    first = links.starts[node]
    return int(np.int64(links.ends[first + random_below(random, links.starts[node + 1] - first)]))


@in_place_kernel
def _cover(cover: Network, chosen: IndependentSet, state: _State, uncovered: Ints, steps: int, random: Ints) -> bool:
    """Cover a random uncovered client by the best swap, even a losing one, and weigh the uncovered more.

    This is the vertex weighting tabu search of Zhang, Lü, Su, Li, Fang and Ma (2020).
    """
    totals, links, nobody = state.totals[0], cover.of_clients, len(state.members)
    while True:
        count = 0
        for client in range(len(state.clients)):
            if state.clients[client].owner == nobody:
                state.clients[client].weight += 1
                uncovered[count], count = client, count + 1
        totals.move += 1
        totals.steps += 20 + len(state.clients) // 2
        if not count or totals.steps + oracle_steps(chosen) >= steps:
            return count == 0
        client = uncovered[random_below(random, count)]
        first, choices = links.starts[client], links.starts[client + 1] - links.starts[client]
        best_slot, best_site, best_profit, offset = -1, -1, -np.inf, random_below(random, max(1, choices))
        for turn in range(min(choices, _MAX_SITES_TRIED)):
            place = (offset + turn) % choices if choices <= _MAX_SITES_TRIED else random_below(random, choices)
            site = int(np.int64(links.ends[first + place]))
            if state.sites[site].free_from <= totals.move:
                slot, profit = _best_slot(cover, chosen, state, site, best_profit)
                if slot >= 0:
                    best_slot, best_site, best_profit = slot, site, profit
        if best_slot >= 0:
            state.sites[state.members[best_slot]].free_from = totals.move + 2 + random_below(random, 2)
            state.slots[best_slot].free_from = totals.move + 2
            _swap(cover, chosen, state, best_slot, best_site, False)


@leaf_kernel
def _best_slot(network: Network, chosen: IndependentSet, state: _State, site: int, floor: float) -> tuple[int, float]:
    """The member in whose place the site fits and profits most, and that profit; -1 unless it is above `floor`."""
    totals, slots, links, nobody = state.totals[0], state.slots, network.of_sites, len(state.members)
    totals.visit += 1
    visit, saving, count = totals.visit, 0.0, 0
    for link in range(uint64(links.starts[site]), uint64(links.starts[site + 1])):
        client, length = state.clients[links.ends[link]], links.lengths[link]
        owner = slots[client.owner]
        if owner.visit != visit:
            owner.visit, owner.relief, state.relieved[count] = visit, 0.0, client.owner
            count += 1
        saving += client.weight * max(0.0, client.nearest - length)
        owner.relief += client.weight * max(0.0, client.second - max(length, client.nearest))
    totals.steps += 10 + links.starts[site + 1] - links.starts[site]

    least = totals.least_loss
    for slot in state.relieved[:count]:
        least = min(least, slots[slot].loss - slots[slot].relief if slot != nobody else np.inf)
    best = -1
    if saving - least > floor:
        totals.steps += nobody
        for slot in range(chosen.state[0].included, nobody):
            profit = saving - slots[slot].loss + (slots[slot].relief if slots[slot].visit == visit else 0.0)
            if profit > floor and slots[slot].free_from <= totals.move:
                totals.steps += 10
                drop(chosen, state.members[slot])
                if fits(chosen, site):
                    best, floor = slot, profit
                add(chosen, state.members[slot])
    return best, floor


@leaf_kernel
def _swap(network: Network, chosen: IndependentSet, state: _State, slot: int, site: int, marks_stale: bool) -> None:
    links, leaving = network.of_sites, state.members[slot]
    swap(chosen, state.members, slot, site)
    state.sites[leaving].slot, state.sites[leaving].is_stale, state.sites[site].slot = -1, True, slot
    for changed in (leaving, site):
        for link in range(links.starts[changed], links.starts[changed + 1]):
            row = int(np.int64(links.ends[link]))
            client = state.clients[row]
            if changed == leaving and (client.owner == slot or client.runner_up == slot):
                _account(state, row, -1.0)
                _find_members(network, state, row)
            elif changed == site and links.lengths[link] < client.second and client.owner != slot:
                _account(state, row, -1.0)
                _offer(client, slot, links.lengths[link])
            else:
                continue
            _account(state, row, 1.0)
            if marks_stale:
                _mark_stale(network, state, row)
        state.totals[0].steps += 3 * (links.starts[changed + 1] - links.starts[changed])
    _note_least_loss(chosen, state)


@inlined_kernel
def _find_members(network: Network, state: _State, row: int) -> None:
    client, links = state.clients[row], network.of_clients
    client.nearest = client.second = network.reaches[row]
    client.owner = client.runner_up = len(state.members)
    for link in range(uint64(links.starts[row]), uint64(links.starts[row + 1])):
        slot = state.sites[links.ends[link]].slot
        if slot >= 0 and links.lengths[link] < client.second:
            _offer(client, slot, links.lengths[link])
    state.totals[0].steps += (links.starts[row + 1] - links.starts[row]) // 2


@inlined_kernel
def _offer(client: Any, slot: int, length: float) -> None:
    """For a member that is nearer than the client's second."""
    if length < client.nearest:
        client.second, client.runner_up, client.nearest, client.owner = client.nearest, client.owner, length, slot
    else:
        client.second, client.runner_up = length, slot


@inlined_kernel
def _account(state: _State, row: int, sign: float) -> None:
    client = state.clients[row]
    state.totals[0].cost += sign * client.weight * client.nearest
    state.slots[client.owner].loss += sign * client.weight * (client.second - client.nearest)


@inlined_kernel
def _mark_stale(network: Network, state: _State, row: int) -> None:
    links, second = network.of_clients, state.clients[row].second
    for link in range(uint64(links.starts[row]), uint64(links.starts[row + 1])):
        state.sites[links.ends[link]].is_stale |= links.lengths[link] < second
    state.totals[0].steps += (links.starts[row + 1] - links.starts[row]) // 2


@inlined_kernel
def _note_least_loss(chosen: IndependentSet, state: _State) -> None:
    least = np.inf
    for slot in range(chosen.state[0].included, len(state.members)):
        least = min(least, state.slots[slot].loss)
    state.totals[0].least_loss = least
    state.totals[0].steps += len(state.members)
