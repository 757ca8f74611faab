"""Chosen rows, whole, in the format of a file's extension."""

import csv
import io
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy
from xopen import xopen

from farflung.core.data.arrays import Vectors, dense, is_scipy, unpacked
from farflung.core.data.bits import Bits
from farflung.core.errors import InputError
from farflung.files.chunk import Row, as_json, python_values
from farflung.files.columns.guess import is_unnamed
from farflung.files.columns.numbers import is_number
from farflung.files.formats.formulas import guarded
from farflung.files.formats.origin import COMPRESSIONS, format_suffix

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d\d?)?")
_SHEET_CELL_CHARACTERS = 32_767  # Excel's limit


@dataclass(frozen=True)
class Selection:
    names: Sequence[str]
    rows: Sequence[Row]
    vectors: Callable[[], Vectors]
    maybe_numeric: Collection[str]
    """The columns that are text only because they come from CSV, and may be numbers where a format has them."""
    measured: Collection[str]
    """Those of them that were read as numbers. In any other, 1.10 may be a version or a code, which 1.1 is not."""

    def texts(self, name: str) -> list[Any]:
        return [python_values(row[name])[0] if name in row else None for row in self.rows]

    def values(self, name: str) -> list[Any]:
        cells = self.texts(name)
        if name in self.maybe_numeric and all(not cell or _PLAIN_NUMBER.fullmatch(str(cell)) for cell in cells):
            kind = int if all(str(cell or 0).lstrip("-").isdigit() for cell in cells) else float
            numbers = [None if cell in ("", None) else kind(cell) for cell in cells]
            if name in self.measured or all(map(_is_spelled, numbers, cells)):
                return numbers
        return cells


@dataclass(frozen=True)
class Table(Selection):
    """Whole columns, for rows that are too many to keep one by one."""

    columns: Mapping[str, list[Any]]

    @classmethod
    def of(cls, columns: Mapping[str, list[Any]]) -> "Table":
        return cls(list(columns), [], lambda: np.empty((0, 0)), (), (), columns)

    def texts(self, name: str) -> list[Any]:
        return self.columns[name]


def writer_for(flag: str, path: Path, *, vectors: bool = True) -> Callable[[Selection], bytes]:
    """Without `vectors`, the formats that hold nothing else are not offered."""
    writers = {suffix: write for suffix, write in _WRITERS.items() if vectors or suffix not in (".npy", ".npz")}
    if (write := writers.get(format_suffix(path))) is None:
        raise InputError(
            f"{flag} {path} must end in one of {', '.join(writers)}, and then perhaps .gz, .zst, .bz2 or .xz."
        )
    compression = COMPRESSIONS.get(path.suffix.lower())
    return lambda chosen: _compressed(write(chosen), compression) if compression else write(chosen)


def _compressed(content: bytes, compression: str) -> bytes:
    with xopen(packed := io.BytesIO(), "wb", threads=0, format=compression) as file:
        file.write(content)
    return packed.getvalue()


def _delimited(chosen: Selection, delimiter: str) -> bytes:
    text = io.StringIO()
    columns = [["" if is_unnamed(name) else name, *chosen.texts(name)] for name in chosen.names]
    csv.writer(text, delimiter=delimiter).writerows(
        zip(*(map(_without_formula, cells) for cells in columns), strict=True)
    )
    return text.getvalue().encode(errors="backslashreplace")


def _without_formula(cell: Any) -> str:
    text = _as_text(cell)
    return text if isinstance(cell, float) or is_number(text) else guarded(text)


def _is_spelled(number: float | None, cell: Any) -> bool:
    return number is None or str(cell) in (str(number), str(number).removesuffix(".0"))


def _as_text(cell: Any) -> str:
    if isinstance(cell, list | dict | bytes):
        return as_json(cell).strip('"')
    return "" if cell is None else str(cell)


def _objects(chosen: Selection) -> list[str]:
    rows = zip(*map(chosen.values, chosen.names), strict=True)
    return [as_json(dict(zip(chosen.names, cells, strict=True))) for cells in rows]


def _table(chosen: Selection) -> Any:
    return pa.table({name: _arrow_column(chosen, name) for name in chosen.names})


def _arrow_column(chosen: Selection, name: str) -> Any:
    """With the type that it had, else one that fits its values, else as text."""
    cells, values = [row.get(name) for row in chosen.rows], chosen.values(name)
    with suppress(pa.ArrowException):
        if name not in chosen.maybe_numeric and cells and all(isinstance(cell, pa.Array) for cell in cells):
            return pa.concat_arrays(cells)
    with suppress(pa.ArrowException, OverflowError):
        if "struct<>" not in str((column := pa.array(values)).type):  # Parquet cannot store an empty object
            return column
    return pa.array([None if cell is None else _as_text(cell) for cell in values], pa.string())


def _parquet(chosen: Selection, file: io.BytesIO) -> None:
    import pyarrow.parquet as pq

    pq.write_table(_table(chosen), file)


def _arrow(chosen: Selection, file: io.BytesIO) -> None:
    table = _table(chosen)
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _workbook(chosen: Selection, file: io.BytesIO) -> None:
    from xlsxwriter import Workbook

    with Workbook(file, {"in_memory": True, "default_date_format": "yyyy-mm-dd"}) as workbook:
        sheet, moment = workbook.add_worksheet(), workbook.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        sheet.freeze_panes(1, 0)
        for place, name in enumerate(chosen.names):
            for row, cell in enumerate([name, *chosen.values(name)]):
                if isinstance(cell, int | float) and abs(cell) < (1e15 if isinstance(cell, int) else 1e300):
                    failed = sheet.write(row, place, cell)
                elif isinstance(cell, date) and cell.year > 1900 and not getattr(cell, "tzinfo", None):
                    failed = sheet.write_datetime(row, place, cell, moment if hasattr(cell, "hour") else None)
                else:
                    failed = cell is not None and sheet.write_string(row, place, _as_text(cell))
                if failed:
                    raise InputError(
                        f'"{name}" does not fit a sheet, which has 1,048,576 rows, 16,384 columns and '
                        f"{_SHEET_CELL_CHARACTERS:,} characters a cell. Write .csv or .parquet."
                    )
        sheet.autofit()


def _npy(chosen: Selection, file: io.BytesIO) -> None:
    if is_scipy(vectors := chosen.vectors()) and vectors.shape[1] > 2**20:
        raise InputError("These sparse vectors are too long for a .npy file. Write .npz.")
    np.save(file, vectors.packed if isinstance(vectors, Bits) else dense(vectors), allow_pickle=False)


def _buffered(write: Callable[[Selection, io.BytesIO], None]) -> Callable[[Selection], bytes]:
    def to_bytes(chosen: Selection) -> bytes:
        write(chosen, file := io.BytesIO())
        return file.getvalue()

    return to_bytes


def _json_lines(chosen: Selection) -> bytes:
    return "".join(f"{line}\n" for line in _objects(chosen)).encode()


_WRITERS: dict[str, Callable[[Selection], bytes]] = {
    ".csv": lambda chosen: _delimited(chosen, ","),
    ".tsv": lambda chosen: _delimited(chosen, "\t"),
    ".json": lambda chosen: ("[\n" + ",\n".join(_objects(chosen)) + "\n]\n").encode(),
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".parquet": _buffered(_parquet),
    ".arrow": _buffered(_arrow),
    ".feather": _buffered(_arrow),
    ".xlsx": _buffered(_workbook),
    ".npy": _buffered(_npy),
    ".npz": _buffered(
        lambda chosen, file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(unpacked(chosen.vectors())))
    ),
}
