"""The weighted points that a representative set stands for."""

import math
from typing import NamedTuple

import numpy as np

from farflung.core import thresholds
from farflung.core.data.arrays import NO_ROWS, Floats, Ints, stored_numbers
from farflung.core.data.sampling import drawn
from farflung.core.parallel import Workers
from farflung.core.search.candidates import Candidates
from farflung.core.space import Space
from farflung.core.space.nearest import nearest
from farflung.core.space.pairs import weighted_sums
from farflung.core.space.walks import row_sums

_WORK_PER_PAIR, _WORK_PER_CALL = 64, 30_000  # beside its numbers, in the time that measuring one number takes


class Reference(NamedTuple):
    """The clients, or a sample of them that is small enough to measure every pair."""

    rows: Ints
    shares: Floats
    """They add up to 1."""
    mean_distances: Floats


class Population:
    """The rows are those of the candidates. Those that have any weight are the *clients*."""

    def __init__(self, candidates: Candidates, weights: Floats, workers: Workers) -> None:
        self.candidates, self.weights, self._workers = candidates, weights, workers
        self.clients, self.total = np.flatnonzero(weights), float(weights.sum())
        self._served: dict[bytes, tuple[Ints, Floats]] = {}
        self._reference: Reference | None = None

    def space(self, rows: Ints) -> Space:
        """These rows, without a copy if they are all."""
        candidates = self.candidates
        is_all = len(rows) == len(candidates) and (np.diff(rows) > 0).all()
        return Space(candidates.distance, candidates.vectors if is_all else candidates.vectors[rows])

    def served(self, members: Ints) -> tuple[Ints, Floats]:
        """For each row, the place of its nearest member and the distance to it. The last two sets are remembered."""
        key = members.tobytes()
        found = self._served.pop(key, None) or nearest(self.space(members), self.candidates, self._workers)
        self._served = dict([*self._served.items(), (key, found)][-2:])
        return found

    def radius(self, members: Ints) -> float:
        """The largest distance from a client to its nearest member."""
        return float(self.served(members)[1][self.clients].max(initial=0))

    def counts(self, members: Ints) -> Floats:
        """For each member, the weight of the points that are nearest to it."""
        owners = self.served(members)[0] if len(members) else NO_ROWS
        return np.bincount(owners, self.weights[: len(owners)], len(members)).astype(np.float64)

    def pairs_in(self, work: float) -> float:
        """How many distances take as long as measuring so many numbers."""
        candidates = self.candidates
        numbers = stored_numbers(candidates.vectors) / max(1, len(candidates)) if candidates.distance.streams else 0
        return work / (_WORK_PER_CALL if candidates.distance.calls_python else _WORK_PER_PAIR + numbers)

    def reference(self, workers: Workers | None = None) -> Reference:
        """It is measured at the first call, whose `workers` report the progress."""
        if self._reference is None:
            affordable = math.isqrt(2 * int(self.pairs_in(thresholds.WORK_PER_REFERENCE)))
            size = max(affordable, thresholds.REFERENCE_PER_PICK * self.candidates.problem.k)
            rows, multiples = drawn(self.weights, size, 0)
            shares = (weights := self.weights[rows] * multiples) / weights.sum()
            self._reference = Reference(rows, shares, row_sums(self.space(rows), workers or self._workers, shares))
        return self._reference

    def mean_distances(self, rows: Ints) -> Floats:
        """For each of these rows, its mean distance to the reference."""
        known, shares, means = self.reference()
        places = np.searchsorted(known, rows) % len(known)
        found, is_new = means[places], known[places] != rows
        found[is_new] = weighted_sums(self.space(known), shares, self.space(rows[is_new]), self._workers)
        return found
