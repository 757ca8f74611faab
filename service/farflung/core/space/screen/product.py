"""The screen for any processor: |a - b|^2 = |a|^2 + |b|^2 - 2ab, by a matrix product in float32."""

import numpy as np

from farflung.core.compiled import in_place_kernel, summing_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.core.distances.chordal import LARGEST_SQUARE, Float32s
from farflung.core.space.matrix import Matrix
from farflung.core.space.screen.base import Codes, Screen, Suspects

_COST_OF_COMPARING = 16
_CELLS_AT_ONCE = 2**19  # 2 MB of products


class ProductScreen(Screen):
    def __init__(self, center: Floats) -> None:
        self._center, self.cost = center, len(center) + _COST_OF_COMPARING

    def encode(self, matrix: Matrix, rows: Ints) -> Codes:
        codes = Codes(np.empty((len(rows), len(self._center)), np.float32), np.empty(len(rows), np.float32))
        _center(matrix, rows, self._center, *codes)
        return codes

    def suspects(self, rows: Codes, places: Ints, limits: Floats, targets: Codes) -> Suspects:
        found, step = Suspects.with_room(len(places), len(targets.notes)), _CELLS_AT_ONCE // len(targets.notes) + 1
        for start in range(0, len(places), step):
            own = places[start : start + step]
            is_run = (np.diff(own) == 1).all()
            with np.errstate(invalid="ignore", over="ignore"):
                products = rows.numbers[slice(own[0], own[-1] + 1) if is_run else own] @ targets.numbers.T
            _list_suspects(products, rows.notes[own], targets.notes, limits, start, found)
        return found


@summing_kernel
def _center(matrix: Matrix, rows: Ints, center: Floats, out: Float32s, norms: Float32s) -> None:
    """Write these rows, less the center, in float32; and their squared lengths, less what rounding may cost.

    That is at most (dim + 8) * 2^-23 of them, so |a|^2 + |b|^2 - 2ab comes out no larger than the true squared chord.
    """
    dim = len(center)
    for place, row in enumerate(rows):
        factor, norm = matrix.factors[row], 0.0
        for c in range(dim):
            value = matrix.values[row, c] * factor - center[c]
            out[place, c] = value
            norm += value * value
        # NaN fails every test that would rule a pair out.
        norms[place] = norm * (1 - (dim + 8) * 2.0**-23) - 1e-28 if norm < LARGEST_SQUARE else np.nan


@in_place_kernel
def _list_suspects(
    products: Float32s, norms: Float32s, target_norms: Float32s, limits: Floats, first: int, out: Suspects
) -> None:
    """The products are those of the rows from `first` on."""
    count, two = out.starts[first], np.float32(2)
    for place in range(len(products)):
        room = limits[first + place] - norms[place]
        rough_room = np.float32(room + abs(room) * 1e-6)
        for start in range(0, len(target_norms), 128):
            theirs, run = target_norms[start : start + 128], products[place, start : start + 128]
            possible = np.int32(0)
            for j in range(len(run)):  # without a branch, so that it runs in SIMD lanes
                possible = np.int32(possible + (not theirs[j] - two * run[j] > rough_room))
            for j in range(len(run) if possible else 0):
                if not theirs[j] - two * run[j] > rough_room:
                    square = np.float64(norms[place]) + theirs[j] - two * run[j]
                    out.targets[count], out.squares[count] = start + j, square if square > 0 else 0.0
                    count += 1
        out.starts[first + place + 1] = count
