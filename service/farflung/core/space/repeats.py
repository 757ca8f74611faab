"""The rows that repeat others: that lie nearer to one than a limit. No pair is missed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core import thresholds
from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Floats, Ints, stored_numbers
from farflung.core.parallel import Workers
from farflung.core.space.base import Space
from farflung.core.space.lazy.scan import shared_out
from farflung.core.space.matrix import Matrix
from farflung.core.space.nearest import nearest
from farflung.core.space.pairs import pairs_within
from farflung.core.space.screen import Batch, Sieve

_LEAF, _LEAF_IN_PYTHON = 256, 8  # rows whose pairs are all listed
_ROWS, _TARGETS = 4096, 1024  # of a tile that is screened
_NUMBERS_COPIED = 2**22  # at once, of the rows and of the targets, where there is no screen
_FIRST_RUN = 64  # of targets. A row that is one of very many copies leaves after the first run that holds one
_AS_GOOD_AS_A_COPY = 0.01  # of the limit


def repeats_among(space: Space, order: Ints, limit: float, workers: Workers) -> tuple[Ints, Floats]:
    """Go through the rows in this order, and keep each that is at least `limit` from all that are kept.

    Returns for each row the first of the nearest earlier kept rows, and the distance; or for a kept row -1 and `limit`.

    The rows are halved again and again, and each second half meets only what was kept of the first. So copies and
    clumps cost no more than one row of each would.
    """
    search = _Search(space, space, limit, len(order) * (len(order) - 1) // 2, workers)
    leaf = _LEAF_IN_PYTHON if space.distance.calls_python else _LEAF

    def settle(rows: Ints) -> None:
        if len(rows) <= leaf:
            search.settle_among(rows)
            return
        earlier, later = np.array_split(rows, [-(-len(rows) // 2 // leaf) * leaf])
        settle(earlier)
        search.lower_gaps(earlier[search.owners[earlier] < 0], later, len(earlier))
        settle(later)

    settle(order)
    return search.owners, search.gaps


def repeats_of(targets: Space, space: Space, limit: float, workers: Workers) -> tuple[Ints, Floats]:
    """For each row, its nearest target within the limit and the distance to it; or -1 and `limit`.

    A row looks no further once it has found a target that is as good as a copy.
    """
    search, start = _Search(targets, space, limit, len(targets) * len(space), workers), 0
    while start < len(targets):
        run = np.arange(start, start := min(2 * start + _FIRST_RUN, len(targets)))
        rows = np.flatnonzero(search.gaps > _AS_GOOD_AS_A_COPY * limit)
        search.advance(len(run) * (len(space) - len(rows)))
        search.lower_gaps(run, rows, len(run))
    return search.owners, search.gaps


class _Search:
    def __init__(self, targets: Space, space: Space, limit: float, pairs: int, workers: Workers) -> None:
        self._targets, self._space, self._workers, self._pairs, self._done = targets, space, workers, pairs, 0
        self.owners, self.gaps = np.full(len(space), -1), np.full(len(space), limit)
        self._screening: tuple[Sieve, Matrix, Matrix] | None = None
        if pairs > thresholds.FEW_PAIRS and (theirs := targets.screenable) and (own := space.screenable):
            self._screening = (sieve := Sieve(theirs, min(pairs, len(space) * _TARGETS))), theirs, own
            sieve.shorten([own] if own is theirs else [own, theirs], limit, pairs, workers)

    def advance(self, pairs: int) -> None:
        self._done += pairs
        self._workers.report(self._done, self._pairs)

    def lower_gaps(self, targets: Ints, rows: Ints, stand_for: int) -> None:
        """Give each row its nearest target, if that is within its gap. The targets `stand_for` so many rows."""
        if not (len(targets) and len(rows)):
            self.advance(stand_for * len(rows))
        elif self._screening:
            runs = shared_out(rows, _ROWS, self._workers)
            for run, _ in zip(runs, self._workers.map(lambda run: self._screen(targets, run), runs), strict=True):
                self.advance(stand_for * len(run))
        else:
            for run in _copiable(self._space, rows):
                self._measure(targets, run)
                self.advance(stand_for * len(run))

    def _screen(self, targets: Ints, rows: Ints) -> None:
        assert self._screening
        sieve, theirs, own = self._screening
        batch, places = Batch(own, rows), np.arange(len(rows))
        for start in range(0, len(targets), _TARGETS):
            if not self._workers.cancelled.is_set():
                sieve.lower_gaps(
                    batch, places, Batch(theirs, targets[start : start + _TARGETS]), self.gaps, self.owners
                )

    def _measure(self, targets: Ints, rows: Ints) -> None:
        own = self._space.take(rows)
        for run in _copiable(self._targets, targets):
            owners, gaps = nearest(
                self._targets.take(run), own, self._workers.unreported(), within=self.gaps[rows].max()
            )
            nearer = gaps < self.gaps[rows]
            self.owners[rows[nearer]], self.gaps[rows[nearer]] = run[owners[nearer]], gaps[nearer]

    def settle_among(self, rows: Ints) -> None:
        """These rows have met all that were kept before them."""
        if len(undecided := np.flatnonzero(self.owners[rows] < 0)):
            targets, places, lengths = self._pairs_within(rows[undecided], rows)
            pairs = np.flatnonzero(undecided[targets] < places)
            pairs = pairs[np.lexsort((targets[pairs], places[pairs]))]
            _settle(rows[undecided[targets[pairs]]], rows[places[pairs]], lengths[pairs], self.gaps, self.owners)
        self.advance(len(rows) * (len(rows) - 1) // 2)

    def _pairs_within(self, targets: Ints, rows: Ints) -> tuple[NDArray[Any], NDArray[Any], Floats]:
        if self._screening:
            sieve, _, own = self._screening
            return sieve.pairs(Batch(own, rows), self.gaps[rows], Batch(own, targets))
        return pairs_within(self._space.take(targets), self._space.take(rows), self.gaps[rows], Workers())


@in_place_kernel
def _settle(targets: Ints, rows: Ints, lengths: Floats, gaps: Floats, owners: Ints) -> None:
    """The pairs come in the order of their rows, so each target is known to be kept or not when it is met."""
    for pair, row in enumerate(rows):
        if owners[targets[pair]] < 0 and lengths[pair] < gaps[row]:
            owners[row], gaps[row] = targets[pair], lengths[pair]


def _copiable(space: Space, rows: Ints) -> list[Ints]:
    numbers = len(rows) * stored_numbers(space.vectors) // len(space)
    return np.array_split(rows, min(len(rows), 1 + numbers // _NUMBERS_COPIED))
