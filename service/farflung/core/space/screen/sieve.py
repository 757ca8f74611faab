"""The screens of one job, the choice among them, and the exact measuring of what they let through."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from farflung.core import thresholds
from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Floats, Ints, slices
from farflung.core.parallel import Workers
from farflung.core.space.matrix import ROUNDING, Matrix, centered, next_nearer, squared_chord
from farflung.core.space.screen.base import Codes, Screen, Suspects
from farflung.core.space.screen.grid import MAX_WIDTH, GridScreen
from farflung.core.space.screen.product import ProductScreen
from farflung.core.space.screen.shortening import shortened
from farflung.core.space.screen.tile import INSTRUCTIONS

_SAMPLE, _SAMPLE_FOR_AXES = 64, 2048
_COST_PER_COORDINATE, _COST_PER_PAIR = 12, 2000  # of measuring, in the unit of `Screen.cost`
_PAIRS_AT_ONCE = 2**22  # if all were suspects, they would take 50 MB
_SHARE_FOR_RETRIES = 0.03  # of the time of the screen that stands in


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of a matrix, which each screen encodes once, when it first needs them."""

    matrix: Matrix
    rows: Ints
    _codes: dict[Screen, Codes] = field(default_factory=dict)

    def codes_for(self, screen: Screen) -> Codes:
        if screen not in self._codes:
            self._codes[screen] = screen.encode(self.matrix, self.rows)
        return self._codes[screen]


@dataclass
class _Account:
    """What a screen has saved against the next finer one. It is used only while that covers the loss to be expected.

    So a screen that decides too little steps aside at once, and is tried again now and then, at a bounded cost.
    Threads may lose each other's entries, which changes only the speed.
    """

    screen: Screen
    finer: Screen
    savings: float = 0.0
    last_loss_per_pair: float = 0.0

    def can_afford(self, pairs: int) -> bool:
        self.savings += _SHARE_FOR_RETRIES * self.finer.cost * pairs
        return self.savings >= self.last_loss_per_pair * pairs

    def enter(self, pairs: int, wasted: float) -> None:
        loss = wasted - (self.finer.cost - self.screen.cost) * pairs
        self.savings, self.last_loss_per_pair = self.savings - loss, loss / pairs


class Sieve:
    def __init__(self, matrix: Matrix, pairs: int = 0) -> None:
        """It is fitted to these vectors, and right for any. A trial may cost a little of the time of so many pairs."""
        dim, sample = matrix.values.shape[1], _sample(matrix, _SAMPLE)
        self._center = np.median(sample, axis=0)
        self._cost_of_measuring = _COST_PER_PAIR + _COST_PER_COORDINATE * dim
        self._finest: Screen = ProductScreen(self._center)
        self._accounts: list[_Account] = []
        """From the coarsest screen on."""
        if INSTRUCTIONS and thresholds.MIN_DIM_FOR_BYTES <= dim <= MAX_WIDTH:
            screen = GridScreen(self._center, sample - self._center)
            self._accounts.append(_Account(screen, self._finest, _SHARE_FOR_RETRIES * self._finest.cost * pairs))

    def shorten(self, matrices: list[Matrix], limit: float, pairs: int, workers: Workers) -> None:
        """Add a screen on few axes, if it will pay for so many pairs of these vectors, which are held to one limit."""
        dim, rows = len(self._center), sum(len(matrix.values) for matrix in matrices)
        if not self._accounts or pairs < thresholds.MIN_PAIRS_PER_ROW_TO_SHORTEN * (rows + _SAMPLE_FOR_AXES):
            return
        sample = np.concatenate([_sample(matrix, _SAMPLE_FOR_AXES // len(matrices)) for matrix in matrices])
        square, full = squared_chord(matrices[0], limit), self._accounts[0].screen
        screen, cost = shortened(self._center, sample - self._center, square, self._cost_of_measuring)
        if cost < 0.8 * full.cost:
            for matrix in matrices:
                runs = (np.arange(run.start, run.stop) for run in slices(len(matrix.values), dim))
                parts = zip(*workers.map(partial(screen.encode, matrix), runs), strict=True)
                screen.store(matrix, Codes(*map(np.concatenate, parts)))
            self._accounts.insert(0, _Account(screen, full))

    def lower_gaps(self, batch: Batch, places: Ints, targets: Batch, gaps: Floats, owners: Ints) -> None:
        """For the rows at these places: where a target is nearer than gaps[row], note the first of the nearest."""
        step = _PAIRS_AT_ONCE // len(targets.rows)
        for run in (places[start : start + step] for start in range(0, len(places), step)):
            rows = batch.rows[run]
            suspects, account = self._suspects(batch, run, gaps[rows], targets)
            in_vain = _lower_gaps(batch.matrix, rows, targets.matrix, targets.rows, suspects, gaps, owners)
            if account:
                account.enter(len(rows) * len(targets.rows), in_vain * self._cost_of_measuring)

    def pairs(self, batch: Batch, limits: Floats, targets: Batch) -> tuple[Ints, Ints, Floats]:
        """The places of the targets and rows that are less than the row's limit apart, and their distances."""
        suspects, account = self._suspects(batch, places := np.arange(len(limits)), limits, targets)
        places, theirs = places.repeat(np.diff(suspects.starts)), suspects.targets[: suspects.starts[-1]]
        _measure(batch.matrix, batch.rows[places], targets.matrix, targets.rows[theirs], lengths := limits[places])
        found = np.flatnonzero(lengths >= 0)
        if account:
            account.enter(len(limits) * len(targets.rows), (len(places) - len(found)) * self._cost_of_measuring)
        return theirs[found].astype(np.int64), places[found], lengths[found]

    def _suspects(self, batch: Batch, places: Ints, limits: Floats, targets: Batch) -> tuple[Suspects, _Account | None]:
        account = next((one for one in self._accounts if one.can_afford(len(places) * len(targets.rows))), None)
        screen, squares = account.screen if account else self._finest, np.empty(len(limits))
        _square(batch.matrix, limits, squares)
        return screen.suspects(batch.codes_for(screen), places, squares, targets.codes_for(screen)), account


def _sample(matrix: Matrix, size: int) -> Floats:
    count, dim = matrix.values.shape
    return centered(matrix, np.sort(np.random.default_rng(0).choice(count, min(size, count), False)), np.zeros(dim))


@in_place_kernel
def _square(matrix: Matrix, limits: Floats, out: Floats) -> None:
    for place, limit in enumerate(limits):
        out[place] = ROUNDING * squared_chord(matrix, limit)


@in_place_kernel
def _lower_gaps(
    matrix: Matrix, rows: Ints, targets: Matrix, listed: Ints, suspects: Suspects, gaps: Floats, owners: Ints
) -> int:
    """Returns how many pairs were measured in vain."""
    in_vain = 0
    for place, row in enumerate(rows):
        first, stop = suspects.starts[place], suspects.starts[place + 1]
        if first == stop:
            continue
        likeliest, nearest, limit = first, stop, np.inf  # measuring the likeliest first rules out nearly all others
        for entry in range(first, stop):
            if suspects.squares[entry] < suspects.squares[likeliest]:
                likeliest = entry
        for turn in range(first - 1, stop):
            entry = likeliest if turn < first else turn
            if turn == likeliest or suspects.squares[entry] > limit:
                continue
            is_earlier = entry < nearest < stop  # and so need only tie
            if not (gaps[row] or is_earlier):
                break
            target, to_beat = (
                listed[suspects.targets[entry]],
                np.nextafter(gaps[row], np.inf) if is_earlier else gaps[row],
            )
            found, gap = next_nearer(matrix.values, matrix, row, targets, target, target + 1, to_beat)
            if found == target:
                gaps[row], owners[row], nearest = gap, target, entry
                limit = ROUNDING * squared_chord(matrix, gap)
            else:
                in_vain += 1
    return in_vain


@in_place_kernel
def _measure(matrix: Matrix, rows: Ints, targets: Matrix, listed: Ints, limits: Floats) -> None:
    """Replace each pair's limit by its distance, or by -1 if that is not less."""
    for pair, target in enumerate(listed):
        found, gap = next_nearer(matrix.values, matrix, rows[pair], targets, target, target + 1, limits[pair])
        limits[pair] = gap if found == target else -1.0
