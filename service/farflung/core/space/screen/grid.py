"""The 8-bit screen: vectors are rounded to a grid, on which whole numbers give their distances exactly.

A vector is centered, perhaps projected onto a few orthonormal axes, and clipped to a box. None of that lengthens any
chord. It is then rounded to the grid, which moves it by a length e that is noted. So by the triangle inequality,

    |a - b| >= step * |grid(a) - grid(b)| - e(a) - e(b).

Any center, axes and step give a true bound. Good ones only make it tight.
"""

import math

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import in_place_kernel, inlined_kernel, summing_kernel, trailing_zeros
from farflung.core.data.arrays import Floats, Ints, read_only
from farflung.core.space.matrix import Matrix, centered
from farflung.core.space.screen.base import Codes, Screen, Suspects
from farflung.core.space.screen.tile import COLUMNS, LEVELS, ROWS, SPEED, tile

Words = NDArray[np.int32]

MAX_WIDTH = 2**15  # the sums of longer vectors could overflow 32 bits
_COST_OF_COMPARING = 2
_HEADROOM = 1.25  # the box, over the largest coordinate of the usual vector
_ROWS_PROJECTED = 256  # at once, so that their copy in float64 stays in cache
_LINE = 64  # bytes. A load that straddles two cache lines takes twice as long
_ERROR, _SQUARE, _SUM = range(3)  # the notes on a vector, in steps


class GridScreen(Screen):
    def __init__(self, center: Floats, sample: Floats) -> None:
        """The box is fitted to the centered `sample`."""
        self._center, self.cost = center, sample.shape[1] / SPEED + _COST_OF_COMPARING
        self._step = max(_HEADROOM * float(np.median(np.abs(sample).max(axis=1))) / LEVELS, 1e-100)

    def encode(self, matrix: Matrix, rows: Ints) -> Codes:
        codes = Codes(np.zeros((len(rows), -(-len(self._center) // 4) * 4), np.int8), np.empty((len(rows), 3)))
        _round(matrix, rows, self._center, self._step, *codes)
        return codes

    def suspects(self, rows: Codes, places: Ints, limits: Floats, targets: Codes) -> Suspects:
        count, depth = len(targets.notes), targets.numbers.shape[1] // 4
        found, panels = Suspects.with_room(len(places), count), _aligned(-(-count // COLUMNS), 1 + depth, COLUMNS)
        error = _pack(targets.numbers.view(np.int32), targets.notes, panels)
        hits = _aligned(len(panels), ROWS, COLUMNS), np.empty((len(panels), ROWS + 1), np.uint64)
        strip = np.empty((ROWS, depth), np.int32), np.empty(ROWS, np.int32)
        _screen(
            rows.numbers.view(np.int32),
            rows.notes,
            places,
            limits,
            panels,
            count,
            error,
            self._step,
            strip,
            hits,
            found,
        )
        return found


class ShortScreen(GridScreen):
    """On a few axes. Pairs that are far beyond a limit still look so, and take a fraction of the time."""

    def __init__(self, center: Floats, sample: Floats, axes: Floats) -> None:
        super().__init__(np.zeros(axes.shape[1]), sample @ axes)
        self._origin, self._axes = center, axes * (1 - 1e-9)  # they are orthonormal only up to rounding
        self._stored: list[tuple[Matrix, Codes]] = []

    def store(self, matrix: Matrix, codes: Codes) -> None:
        """Keep the codes of all its rows, since projecting costs as much as screening against thousands."""
        self._stored.append((matrix, codes))

    def encode(self, matrix: Matrix, rows: Ints) -> Codes:
        for known, codes in self._stored:
            if known is matrix:
                return Codes(codes.numbers.take(rows, axis=0), codes.notes.take(rows, axis=0))
        heads, lengths = np.empty((len(rows), self._axes.shape[1])), np.empty(len(rows))
        for run in (slice(start, start + _ROWS_PROJECTED) for start in range(0, len(rows), _ROWS_PROJECTED)):
            whole = centered(matrix, rows[run], self._origin)
            heads[run], lengths[run] = whole @ self._axes, np.sqrt(np.einsum("ij,ij->i", whole, whole))
        codes = super().encode(
            matrix._replace(values=read_only(heads), factors=np.ones(len(rows))), np.arange(len(rows))
        )
        codes.notes[:, _ERROR] += lengths * (math.prod(self._axes.shape) * 2.0**-52 / self._step)  # of the projection
        return codes


def _aligned(*shape: int) -> Words:
    words = np.empty(math.prod(shape) + _LINE // 4, np.int32)
    return words[-words.ctypes.data % _LINE // 4 :][: math.prod(shape)].reshape(shape)


@summing_kernel
def _round(matrix: Matrix, rows: Ints, center: Floats, step: float, out: NDArray[np.int8], notes: Floats) -> None:
    # The error also covers the rounding of float64, which on a sphere includes that of scaling to length 1.
    scale, slack = 1 / step, 1e-6 + (2.0**-50 / step if matrix.arc else 0)
    for place, row in enumerate(rows):
        factor, error, square, total = matrix.factors[row], 0.0, 0.0, 0.0
        for c in range(len(center)):
            exact = _clipped(matrix.values[row, c] * factor - center[c], scale)
            whole = np.rint(exact)
            out[place, c] = np.int32(whole)
            error, square, total = error + (exact - whole) ** 2, square + whole * whole, total + whole
        notes[place, _ERROR], notes[place, _SQUARE], notes[place, _SUM] = np.sqrt(error) + slack, square, total


@inlined_kernel
def _clipped(offset: float, scale: float) -> float:
    return min(max(offset * scale, -float(LEVELS)), float(LEVELS))


@in_place_kernel
def _pack(words: Words, notes: Floats, panels: Words) -> float:
    """Lay the targets out as `tile` reads them, with LEVELS added to each byte. Returns their largest error.

    A sum starts from -|b|^2 / 2, rounded up. The last target also fills the rest of the last panel.
    """
    error = 0.0
    for column in range(len(panels) * COLUMNS):
        target, panel, lane = min(column, len(words) - 1), panels[column // COLUMNS], column % COLUMNS
        panel[0, lane], error = -(np.int64(notes[target, _SQUARE]) // 2), max(error, notes[target, _ERROR])
        for word in range(words.shape[1]):
            panel[1 + word, lane] = (words[target, word] ^ 0x80808080) - (128 - LEVELS) * 0x01010101
    return error


@in_place_kernel
def _screen(
    words: Words,
    notes: Floats,
    places: Ints,
    limits: Floats,
    panels: Words,
    targets: int,
    target_error: float,
    step: float,
    strip: tuple[Words, Words],
    hits: tuple[Words, NDArray[np.uint64]],
    out: Suspects,
) -> None:
    """ROWS rows at a time pass all the panels. `strip` and `hits` are room to work in.

    A tile's sum is ab + LEVELS * sum(a) - |b|^2 / 2. So on the grid, |a - b|^2 is at least `_base` less twice that.
    """
    (own_words, floors), (sums, masks), count = strip, hits, 0
    for first in range(0, len(places), ROWS):
        for r in range(ROWS):
            at = min(first + r, len(places) - 1)
            place = places[at]
            reach = np.sqrt(limits[at]) / step + notes[place, _ERROR] + target_error
            floors[r] = max((_base(notes, place) - reach * reach) / 2 - 2, -(2.0**31))
            for word in range(words.shape[1]):
                own_words[r, word] = words[place, word]
        found = 0
        for panel in range(len(panels)):
            if tile(own_words, panels[panel], floors, sums[found], masks[found]):
                masks[found, ROWS], found = panel, found + 1
        for r in range(min(ROWS, len(places) - first)):
            base, error = _base(notes, places[first + r]), notes[places[first + r], _ERROR] + target_error
            for hit in range(found):
                mask, start = masks[hit, r], COLUMNS * np.int64(masks[hit, ROWS])
                while mask and start + trailing_zeros(mask) < targets:
                    lane = trailing_zeros(mask)
                    chord = step * max(0.0, np.sqrt(max(0.0, base - 2.0 * sums[hit, r, lane])) - error)
                    out.targets[count], out.squares[count] = start + lane, chord * chord
                    mask, count = mask & (mask - np.uint64(1)), count + 1
            out.starts[first + r + 1] = count


@inlined_kernel
def _base(notes: Floats, place: int) -> float:
    return float(notes[place, _SQUARE] + 2 * LEVELS * notes[place, _SUM])
