"""Choosing the axes of a `ShortScreen`, and how many, by a trial on a sample."""

import numpy as np

from farflung.core.data.arrays import Dense, Floats
from farflung.core.space.screen.grid import ShortScreen

_WIDTHS = (16, 32, 48, 64, 96, 128, 192, 256)
_LEEWAY = 1.07  # about the share by which rounding to the grid widens a squared limit


def shortened(center: Floats, sample: Floats, limit: float, cost_of_measuring: float) -> tuple[ShortScreen, float]:
    """The cheapest screen for this squared chord, and its cost with that of the pairs that it lets through in vain.

    One half of the centered sample gives the axes, and the other half tries them.
    """
    unit = float(np.median(np.abs(sample).max(axis=1))) or 1.0
    training, trial = (np.clip(sample[half::2] / unit, -10, 10) for half in (0, 1))
    widths, limit = [width for width in _WIDTHS if width < sample.shape[1]], limit / unit / unit
    axes = _leading_axes(training, widths[-1])
    heads, is_beyond = (trial @ axes).astype(np.float32), _squares(trial.astype(np.float32)) > limit
    best: tuple[ShortScreen, float] | None = None
    for width in widths:
        # A rotation evens the coordinates out, so that one step suits them all.
        rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(width, width)))[0]
        screen = ShortScreen(center, sample, axes[:, :width] @ rotation)
        if best and screen.cost >= best[1]:
            break
        in_vain = np.count_nonzero(is_beyond & (_squares(heads[:, :width]) < _LEEWAY * limit)) / is_beyond.size
        if (cost := screen.cost + in_vain * cost_of_measuring) < (best[1] if best else np.inf):
            best = screen, cost
    assert best
    return best


def _leading_axes(sample: Floats, count: int) -> Floats:
    """Orthonormal, and near the principal ones: two steps of subspace iteration, in time linear in the dimension."""
    axes = np.random.default_rng(0).normal(size=(sample.shape[1], count))
    for _ in range(2):
        axes = np.linalg.qr(sample.T @ (sample @ axes))[0]
    heads = sample @ axes
    return np.asarray(axes @ np.linalg.eigh(heads.T @ heads)[1][:, ::-1])


def _squares(vectors: Dense) -> Floats:
    products = vectors @ vectors.T
    return np.asarray(products.diagonal()[:, None] + products.diagonal() - 2 * products, np.float64)
