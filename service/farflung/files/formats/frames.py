"""A table in memory: of pandas, Polars, Arrow or Hugging Face, or a structured array. It is read as a file is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from farflung.core.data.columns import unwrapped
from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Column, Roles, Wanted
from farflung.files.options import ReadingOptions


class Frame:
    """The kinds are known by their methods, so that none of their libraries is imported."""

    def __init__(self, given: Any) -> None:
        self._given = given = given.collect() if hasattr(given, "sink_parquet") else given
        self._is_pandas = hasattr(given, "iloc")
        if self._is_pandas or isinstance(given, np.ndarray):
            self._table, names = given, given.columns if self._is_pandas else given.dtype.names
        else:
            self._table = given.with_format("arrow")[:] if hasattr(given, "with_format") else _as_arrow(given)
            names = self._table.column_names
        self.names = [str(name) for name in names]

    def __len__(self) -> int:
        return len(self._table)

    def column(self, name: str) -> Any:
        """As its own library has it. A level of pandas' index counts as one."""
        if name in self.names:
            at = self.names.index(name)
            return self._table.iloc[:, at] if self._is_pandas else self._table[name]
        if name in self.index_names:
            return self._table.index.get_level_values(name)
        raise InputError(f'The frame has no column "{name}". It has {", ".join(self.names[:20])}.')

    @property
    def index_names(self) -> list[str]:
        return [name for name in self._table.index.names if isinstance(name, str)] if self._is_pandas else []

    def numbers(self) -> NDArray[Any] | None:
        """The whole frame as a matrix, if it holds nothing but numbers. A gap is NaN."""
        table = self._table
        if self._is_pandas and all(isinstance(one, np.dtype) and one.kind in "biuf" for one in set(table.dtypes)):
            return np.asarray(table.to_numpy(np.result_type(np.bool_, *set(table.dtypes))))
        columns = []
        for at, name in enumerate(self.names):
            cells = table.iloc[:, at] if self._is_pandas else table[name if isinstance(table, np.ndarray) else at]
            if not (_is_numeric(as_column(cells[:ROWS])) and _is_numeric(column := as_column(cells))):
                return None
            is_plain = not column.null_count and not pa.types.is_decimal(column.type)
            columns.append((column if is_plain else column.cast(pa.float64(), safe=False)).to_numpy(False))
        return np.column_stack(columns) if columns else None

    def take(self, rows: Sequence[int]) -> Any:
        """A frame of the same kind."""
        given, positions = self._given, np.array(rows, np.int64)
        if hasattr(given, "with_format"):
            return given.select(rows)
        if hasattr(given, "take"):
            return given.take(positions)
        return given[positions] if hasattr(given, "gather_every") else self._table.take(positions)


@dataclass
class FrameOrigin:
    """Columns in the place of a file. Rows are numbered from 0, as Python does."""

    name: str
    columns: Mapping[str, Any]
    length: int
    options: ReadingOptions
    roles: Roles
    notes: dict[str, None] = field(default_factory=dict)
    _converted: dict[tuple[str, int], Column] = field(default_factory=dict)

    def note(self, choice: str) -> None:
        self.notes[choice] = None

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        names = list(self.columns)
        if wanted.columns is not None:
            outermost = {*wanted.columns, *(one.partition(".")[0] for one in wanted.columns)}
            names = [name for name in names if name in outermost]
        for start in range(0, self.length, ROWS):
            rows = range(start, min(start + ROWS, self.length))
            columns = {name: self._run_of(name, rows) for name in names}
            yield Chunk(columns, start, rows, rows.stop / self.length, roles=self.roles)

    def _run_of(self, name: str, rows: range) -> Column:
        if (name, rows.start) not in self._converted:
            column = self.columns[name]
            self._converted[name, rows.start] = as_column(getattr(column, "iloc", column)[rows.start : rows.stop])
        return self._converted[name, rows.start]


def as_column(cells: Any) -> Column:
    """In Arrow, unless it is a matrix, or its cells differ in type."""
    if getattr(cells, "ndim", 1) == 2:
        return cells
    try:
        cells = unwrapped(cells)
        return cells if isinstance(cells, pa.Array) else unwrapped(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, TypeError, OverflowError):
        return [None if _is_gap(cell) else cell.tolist() if hasattr(cell, "tolist") else cell for cell in cells]


def _is_gap(cell: Any) -> bool:
    return type(cell).__name__ in ("NAType", "NaTType") or (isinstance(cell, float) and np.isnan(cell))


def _as_arrow(given: Any) -> Any:
    return given.to_arrow() if hasattr(given, "gather_every") else pa.table(given)


def _is_numeric(column: Column) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return isinstance(column, pa.Array) and any(test(column.type) for test in tests)
