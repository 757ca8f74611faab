"""A table, in the format of a file's extension."""

import csv
import io
from collections.abc import Callable, Iterator
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import scipy
from xopen import xopen

from farflung.core.data.arrays import dense, is_scipy, stack, unpacked
from farflung.core.data.bits import Bits
from farflung.core.errors import InputError
from farflung.files.chunk import as_json
from farflung.files.columns.guess import is_unnamed
from farflung.files.columns.numbers import is_number
from farflung.files.formats.formulas import guarded
from farflung.files.formats.origin import COMPRESSIONS, format_suffix
from farflung.files.saving.table import Table, as_text

Writer = Callable[[Table, BinaryIO], None]

_SHEET_CELL_CHARACTERS = 32_767  # Excel's limit


def writer_for(flag: str, path: Path, *, vectors: bool = True) -> Writer:
    """Without `vectors`, the formats that hold nothing else are not offered."""
    writers = {suffix: write for suffix, write in _WRITERS.items() if vectors or suffix not in (".npy", ".npz")}
    if (write := writers.get(format_suffix(path))) is None:
        raise InputError(
            f"{flag} {path} must end in one of {', '.join(writers)}, and then perhaps .gz, .zst, .bz2 or .xz."
        )
    if not (compression := COMPRESSIONS.get(path.suffix.lower())):
        return write

    def write_compressed(table: Table, file: BinaryIO) -> None:
        with xopen(file, "wb", threads=0, format=compression) as packing:
            write(table, packing)

    return write_compressed


def _delimited(table: Table, file: BinaryIO, delimiter: str) -> None:
    text = io.TextIOWrapper(file, "utf-8", errors="backslashreplace", newline="")
    rows = chain([["" if is_unnamed(name) else name for name in table.names]], table.texts())
    try:
        csv.writer(text, delimiter=delimiter).writerows(map(_without_formula, cells) for cells in rows)
    finally:
        text.detach()


def _without_formula(cell: Any) -> str:
    text = as_text(cell)
    return text if isinstance(cell, float) or is_number(text) else guarded(text)


def _objects(table: Table) -> Iterator[bytes]:
    return (as_json(dict(zip(table.names, cells, strict=True))).encode() for cells in table.values())


def _json(table: Table, file: BinaryIO) -> None:
    file.write(b"[\n")
    file.writelines(b",\n" * bool(row) + line for row, line in enumerate(_objects(table)))
    file.write(b"\n]\n")


def _json_lines(table: Table, file: BinaryIO) -> None:
    file.writelines(line + b"\n" for line in _objects(table))


def _parquet(table: Table, file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    with pq.ParquetWriter(file, table.schema) as writer:
        for batch in table.batches():
            writer.write_table(batch)


def _arrow(table: Table, file: BinaryIO) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        for batch in table.batches():
            writer.write_table(batch)


def _workbook(table: Table, file: BinaryIO) -> None:
    from xlsxwriter import Workbook

    with Workbook(packed := io.BytesIO(), {"in_memory": True, "default_date_format": "yyyy-mm-dd"}) as workbook:
        sheet, moment = workbook.add_worksheet(), workbook.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        sheet.freeze_panes(1, 0)
        for row, cells in enumerate(chain([table.names], table.values())):
            for place, cell in enumerate(cells):
                if isinstance(cell, int | float) and abs(cell) < (1e15 if isinstance(cell, int) else 1e300):
                    failed = sheet.write(row, place, cell)
                elif isinstance(cell, date) and cell.year > 1900 and not getattr(cell, "tzinfo", None):
                    failed = sheet.write_datetime(row, place, cell, moment if hasattr(cell, "hour") else None)
                else:
                    failed = cell is not None and sheet.write_string(row, place, as_text(cell))
                if failed:
                    raise InputError(
                        f'"{table.names[place]}" does not fit a sheet, which has 1,048,576 rows, 16,384 columns and '
                        f"{_SHEET_CELL_CHARACTERS:,} characters a cell. Write .csv or .parquet."
                    )
        sheet.autofit()
    file.write(packed.getbuffer())  # zip needs to seek, which a compressed stream cannot


def _npy(table: Table, file: BinaryIO) -> None:
    for done, vectors in enumerate(table.vectors()):
        if is_scipy(vectors) and vectors.shape[1] > 2**20:
            raise InputError("These sparse vectors are too long for a .npy file. Write .npz.")
        rows = np.ascontiguousarray(vectors.packed if isinstance(vectors, Bits) else dense(vectors))
        if not done:
            header = np.lib.format.header_data_from_array_1_0(rows) | {"shape": (table.count, rows.shape[1])}
            np.lib.format.write_array_header_1_0(file, header)
        file.write(rows.tobytes())


def _npz(table: Table, file: BinaryIO) -> None:
    scipy.sparse.save_npz(packed := io.BytesIO(), scipy.sparse.csr_array(unpacked(stack(list(table.vectors())))))
    file.write(packed.getbuffer())


_WRITERS: dict[str, Writer] = {
    ".csv": lambda table, file: _delimited(table, file, ","),
    ".tsv": lambda table, file: _delimited(table, file, "\t"),
    ".json": _json,
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".parquet": _parquet,
    ".arrow": _arrow,
    ".feather": _arrow,
    ".xlsx": _workbook,
    ".npy": _npy,
    ".npz": _npz,
}
