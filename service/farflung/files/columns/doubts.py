"""Vectors that can be read, but probably do not mean what the metric takes them for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.errors import InputError
from farflung.files.columns.encoded import may_be_bfloat16
from farflung.files.columns.layout import Layout
from farflung.files.options import ReadingOptions

_SAMPLE_NUMBERS = 2**18
_MIN_ROWS = 8  # the spread of fewer says little
_DROWNING_RATIO, _DROWNING_SHARE = 10, 0.3  # times the usual column's deviation; and of the variance of all


def doubts(place: str, vectors: NDArray[Any], layout: Layout, options: ReadingOptions) -> Iterator[str]:
    """Warnings, from the first rows. Raises where the numbers themselves may be misread."""
    vectors = vectors[: max(_MIN_ROWS, _SAMPLE_NUMBERS // max(1, vectors.shape[1]))].astype(np.float64)
    if not len(vectors := vectors[(np.abs(vectors) <= 1e100).all(axis=1)]) or not vectors.size:
        return
    low, high = vectors.min(), vectors.max()
    are_bytes = (vectors == np.floor(vectors)).all() and (
        0 <= low < 128 <= high < 256 or -128 <= low < -64 < high < 128
    )
    if options.metric in ("jaccard", "hamming") and are_bytes and not options.dtype:
        raise InputError(
            f"{place} seems to hold bytes of packed bits, which {options.metric} would take for numbers. Pass --bits, "
            "or if they are numbers, --dtype float64."
        )
    if not (options.dtype or layout.is_spread) and may_be_bfloat16(vectors):
        raise InputError(
            f"{place} holds whole numbers that look like the bits of bfloat16. Pass --dtype bfloat16, or if they are "
            "plain numbers, --dtype float64."
        )
    has_scales = options.metric in ("euclidean", "manhattan", "cosine", None) and not options.standardize
    if has_scales and len(layout.vector) > 1 and len(vectors) >= _MIN_ROWS and not layout.is_geographic:
        deviations = vectors.std(axis=0)
        widest = int(deviations.argmax())
        others = np.delete(deviations, widest)
        usual = np.quantile(others[others > 0], 0.5, method="lower") if others.any() else np.inf
        if deviations[widest] > max(_DROWNING_RATIO * usual, np.sqrt(_DROWNING_SHARE * np.square(deviations).sum())):
            yield (
                f'Warning: "{layout.vector[widest]}" varies {deviations[widest] / usual:,.0f} times as much as the '
                "usual column, and so drowns the others. To weigh them alike, pass --standardize."
            )
