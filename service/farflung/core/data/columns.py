"""Columns of pandas, Polars and Arrow, known by their methods, since the core imports none of those libraries."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Ints


def is_arrow(column: Any) -> bool:
    return hasattr(column, "dictionary_encode")


def is_table(given: Any) -> bool:
    has_fields = bool(getattr(getattr(given, "dtype", None), "names", None))
    return has_fields or hasattr(type(given), "columns") or hasattr(type(given), "column_names")


def unwrapped(column: Any) -> Any:
    """One Arrow array, if that is what a column holds. Anything else is returned as it is."""
    if hasattr(column, "to_arrow") and not hasattr(column, "columns") and str(column.dtype) != "Object":
        column = column.to_arrow()
    elif hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    if is_arrow(column) and hasattr(column, "combine_chunks"):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column.storage if is_arrow(column) and hasattr(column, "storage") else column


def as_lists(column: Any) -> tuple[Any, Ints] | None:
    """Of an Arrow column of lists: all their items, and how many each list has. A missing list has none."""
    if not (is_arrow(column) and hasattr(column, "value_lengths")):
        return None
    return column.flatten(), _filled(column.value_lengths(), 0)


def as_matrix(column: Any) -> NDArray[Any] | None:
    """Of an Arrow column of equally long lists with nothing missing: one row for each."""
    if (lists := as_lists(column)) is None:
        return None
    items, lengths = lists
    if not len(items) or items.null_count or (lengths != lengths[0]).any():
        return None
    return np.asarray(items).reshape(len(lengths), -1)


def as_coded(column: Any) -> tuple[list[Any], Ints] | None:
    """A column's distinct values, and each entry's index among them. None if that needs an object for each entry."""
    if isinstance(column, np.ndarray):
        return (
            _coded_numbers(column)
            if column.ndim == 1 and column.dtype.kind in "biuf" and not np.ma.is_masked(column)
            else None
        )
    if is_arrow(column):
        with suppress(NotImplementedError):
            coded = column.dictionary_encode()
            gap = [None] * bool(coded.null_count)
            return coded.dictionary.to_pylist() + gap, _filled(coded.indices, len(coded.dictionary))
    elif hasattr(column, "factorize"):
        with suppress(TypeError):  # lists cannot be hashed
            codes, distinct = column.factorize()
            gaps = codes < 0
            return distinct.tolist() + [None] * bool(gaps.any()), np.where(gaps, len(distinct), codes)
    return None


def _coded_numbers(column: NDArray[Any]) -> tuple[list[Any], Ints]:
    """Whole numbers that lie close together are counted, which is quicker than sorting."""
    if len(column) and column.dtype.kind in "iu" and np.can_cast(column.dtype, np.int64):
        lowest = int(column.min())
        if int(column.max()) - lowest <= len(column):
            offsets = np.subtract(column, lowest, dtype=np.int64)
            is_used = np.bincount(offsets) > 0
            return (lowest + np.flatnonzero(is_used)).tolist(), (is_used.cumsum() - 1)[offsets]
    distinct, codes = np.unique(column, return_inverse=True)
    return distinct.tolist(), codes


def _filled(whole_numbers: Any, missing: int) -> Ints:
    return np.asarray(
        whole_numbers.cast("int64").fill_null(missing) if whole_numbers.null_count else whole_numbers, np.int64
    )
