"""CSV and JSON Lines."""

import codecs
import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TextIO, TypeVar

from pydantic_core import from_json

from farflung.core.errors import InputError
from farflung.files.chunk import CHARACTERS, ROWS, Chunk

Row = TypeVar("Row")

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]


def read_csv(path: Path) -> Iterator[Chunk]:
    """Every cell stays text, so that the id 007 and the country NA keep their spelling."""
    csv.field_size_limit(2**30)
    with _opened(path) as file:
        delimiter, lines, skipped = _find_delimiter(file)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        rows = ((skipped + reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))
        try:
            names = _column_names(path, next(rows, (0, []))[1])
            for run, progress in _runs(path, file, rows):
                faults, table = {}, []
                for row, (_, cells) in enumerate(run):
                    if any(map(str.strip, cells[len(names) :])):
                        faults[row] = (
                            f"it has {len(cells)} cells under {len(names)} headings. Quote a cell with {delimiter!r}."
                        )
                    table.append([cell.strip() for cell in cells[: len(names)]] + [""] * (len(names) - len(cells)))
                columns = {name: column for name, column in zip(names, zip(*table, strict=True), strict=True) if name}
                yield Chunk(columns, [number for number, _ in run], progress, faults, decimal_comma=delimiter == ";")
        except csv.Error as error:
            raise InputError(f"{path}, row {skipped + reader.line_num:,}: {error}. Check its quotes.") from error


def read_json_lines(path: Path) -> Iterator[Chunk]:
    with _opened(path) as file:
        for run, progress in _runs(path, file, ((number, line) for number, line in enumerate(file, 1) if line.strip())):
            objects: list[dict[str, Any]] = []
            faults = {}
            for row, (_, line) in enumerate(run):
                try:
                    value = from_json(line)
                except ValueError as error:
                    value, faults[row] = (
                        {},
                        f"it is not JSON ({str(error).replace('line 1 ', '')}). Give one object a line.",
                    )
                if not isinstance(value, dict):
                    value, faults[row] = {}, "it is not a JSON object. Give one object a line."
                objects.append(value)
            columns = {name: [fields.get(name) for fields in objects] for name in dict.fromkeys(chain(*objects))}
            yield Chunk(columns, [number for number, _ in run], progress, faults)


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    with path.open("rb") as raw:
        start = raw.read(4)
    encoding = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start:
        raise InputError(f"{path} is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8.")
    with path.open(encoding=encoding, newline="") as file:
        try:
            yield file
        except UnicodeError as error:
            raise InputError(f"{path} is not {encoding.removesuffix('-sig').upper()}. Save it as UTF-8.") from error


def _find_delimiter(file: TextIO) -> tuple[str, Iterator[str], int]:
    """From Excel's `sep=` line, else the header. Returns it, the lines from the header on, and how many came before."""
    for skipped, line in enumerate(file):
        if line.lower().startswith("sep=") and len(line.rstrip("\r\n")) == 5:
            return line[4], file, skipped + 1
        if line.strip():
            return max(",;\t|", key=line.count), chain([line], file), skipped
    return ",", file, 0


def _column_names(path: Path, header: list[str]) -> list[str]:
    names = [name.strip() for name in header]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f'{path}: {count} columns are headed "{name}". Give each its own name, in the first row.')
    return names


def _runs(path: Path, file: TextIO, rows: Iterable[Row]) -> Iterator[tuple[list[Row], float]]:
    """Runs that are short in rows and in bytes, each with the share of the file read."""
    size, run, began = max(1, path.stat().st_size), [], 0
    for row in rows:
        run.append(row)
        if len(run) % 64 == 0 and (len(run) == ROWS or file.buffer.tell() - began > CHARACTERS):
            began = file.buffer.tell()
            yield run, began / size
            run = []
    if run:
        yield run, 1.0
