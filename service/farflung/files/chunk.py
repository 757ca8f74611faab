"""A run of a file's rows, before anything is known of what its columns mean."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

ROWS = 8192
CHARACTERS = 2**23

Column = Any
"""An Arrow array, a sequence of Python values, or a matrix with a vector in each row."""


@dataclass(frozen=True)
class Chunk:
    columns: Mapping[str, Column]
    numbers: Sequence[int]
    """Where each row stands in the file, as an editor or spreadsheet counts."""
    progress: float
    """The share of the file read so far."""
    faults: Mapping[int, str] = field(default_factory=dict)
    """The rows that could not even be split into cells."""
    decimal_comma: bool = False

    def __len__(self) -> int:
        return len(self.numbers)

    def values(self, name: str, rows: Sequence[int] | None = None) -> list[Any]:
        """A column, or some rows of it, as Python values. One that this chunk lacks is all None."""
        column = self.columns.get(name, [None] * len(self))
        if isinstance(column, pa.Array):
            return _python_values(column if rows is None else column.take(pa.array(rows, pa.int64())))
        return list(column) if rows is None else [column[row] for row in rows]


def _python_values(column: Any) -> list[Any]:
    """Arrow's times reach further and finer than Python's. Those become text, or within a nested value, None."""
    with suppress(ValueError, OverflowError):
        return list(column.to_pylist())
    with suppress(pa.ArrowException):
        return list(column.cast(pa.string()).to_pylist())
    values = [None] * len(column)
    for row, cell in enumerate(column):
        with suppress(ValueError, OverflowError):
            values[row] = cell.as_py()
    return values


def is_matrix(column: Column) -> bool:
    return isinstance(column, np.ndarray) or bool(sparse.issparse(column))
