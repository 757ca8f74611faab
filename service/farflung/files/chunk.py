"""A run of a file's rows, before anything is known of what its columns mean."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic_core import to_json

from farflung.core.data.arrays import Ints, is_scipy

ROWS, BYTES = 8192, 2**23  # a chunk is long enough for Arrow to work in bulk, and small beside the memory

MISSING = frozenset(["na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "?", "-", "--", "."])

Column = Any
"""An Arrow array, a sequence of Python values, or a matrix with a vector in each row."""

Faults = dict[int, str]
"""By row of a chunk, the reason for each that cannot be used."""


@dataclass(frozen=True)
class Wanted:
    """What a reader may limit itself to, if its format lets it skip the rest."""

    columns: Collection[str] | None = None
    positions: Sequence[int] | None = None
    """Of rows, from 0, in rising order."""


@dataclass(frozen=True)
class Roles:
    """What a format itself says of its columns."""

    id: str | None = None
    vector: Sequence[str] = ()
    index: Collection[str] = ()
    """Columns that only label the rows."""
    geometries: Mapping[str, str] = field(default_factory=dict)
    """The main one first. For each, the name of its reference system, or "" if it is in degrees."""
    metric: str | None = None


@dataclass(frozen=True)
class Chunk:
    columns: Mapping[str, Column]
    position: int
    """How many rows of data come before it."""
    numbers: Sequence[int]
    """Where each row stands in the file, as an editor or spreadsheet counts."""
    progress: float
    """The share of the file read so far."""
    faults: Mapping[int, str] = field(default_factory=dict)
    """The rows that could not even be split into cells."""
    part: str = ""
    """Of several files, the one that it is from."""
    delimiter: str | None = None
    """Set only for CSV and sheets, whose cells cannot hold lists. It is empty for a sheet."""
    roles: Roles = Roles()

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        return sum(getattr(column, "nbytes", 64 * len(self)) for column in self.columns.values()) + 40 * len(self)

    def column(self, name: str) -> Column:
        """A dotted name may lead into nested values. A column that this chunk lacks is all None."""
        if name in self.columns:
            return self.columns[name]
        outer, dot, inner = name.rpartition(".")
        parent = self.column(outer) if dot else None
        if isinstance(parent, pa.StructArray) and inner in parent.type.names:
            return pc.struct_field(parent, [inner])
        if isinstance(parent, list):
            return [cell.get(inner) if isinstance(cell, dict) else None for cell in parent]
        return [None] * len(self)

    def values(self, name: str, most: int | None = None) -> list[Any]:
        """A column, or its first cells, as Python values."""
        return python_values(self.column(name)[:most])


def taken(column: Column, rows: Ints) -> Column:
    """A copy of these rows, which keeps the column's type."""
    if isinstance(column, pa.Array):
        with suppress(pa.ArrowNotImplementedError):  # as for the string views that Polars writes
            return column.take(rows)
        return pa.concat_arrays([column[:0], *(column[row : row + 1] for row in rows.tolist())])
    return column[rows] if is_matrix(column) else [column[row] for row in rows.tolist()]


def python_values(column: Column) -> list[Any]:
    if isinstance(column, pa.Array):
        return _arrow_values(column)
    if is_scipy(column):
        runs = map(slice, column.indptr, column.indptr[1:])
        return [{"indices": column.indices[run].tolist(), "values": column.data[run].tolist()} for run in runs]
    return list(column.tolist() if isinstance(column, np.ndarray) else column)


def _arrow_values(column: Any) -> list[Any]:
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
    return isinstance(column, np.ndarray) or bool(is_scipy(column))


def is_text(column: Column) -> bool:
    return isinstance(column, pa.StringArray | pa.LargeStringArray)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    """Blank, or what R, pandas, a database or a spreadsheet writes for no number."""
    return is_blank(cell) or (isinstance(cell, str) and cell.strip().lower() in MISSING)


def shown(cell: Any) -> str:
    """A cell, shortened for an error message."""
    return repr(cell)[:60]


Row = Mapping[str, Column]
"""Each column of one row, with the type that it has in the file."""


def plain(row: Row) -> dict[str, Any]:
    return {name: python_values(cell)[0] for name, cell in row.items()}


def as_json(value: Any) -> str:
    return to_json(value, inf_nan_mode="null", bytes_mode="base64", fallback=str).decode()


def payload(cells: Mapping[str, Any]) -> str | None:
    """A row that is already a message keeps its payload as it is."""
    filled = {name: cell for name, cell in cells.items() if cell is not None}
    return as_json(filled["payload"] if list(filled) == ["payload"] else filled) if filled else None
