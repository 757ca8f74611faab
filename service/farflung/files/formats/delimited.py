"""CSV and TSV. Every cell stays text, so that the id 007 and the country NA keep their spelling."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from farflung.files.chunk import ROWS, Chunk, Column, Wanted
from farflung.files.columns.numbers import is_number
from farflung.files.formats.decoding import CODE_FENCE, open_text
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import SAMPLE_ROWS, Cells, Row, table_chunks

_DELIMITERS = "\t;,|"
_MAX_CELL_CHARACTERS = 2**24  # room for any vector; the csv module's own limit is 131,072
_EXCEL_DELIMITER = re.compile(r'"?sep=([^"\r\n])"?[,;\s]*', re.IGNORECASE)
_SPACE_AFTER_QUOTE = r'"[ \xa0]+(?={}|[\r\n]|$)'


def read_csv(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    csv.field_size_limit(_MAX_CELL_CHARACTERS)
    with open_text(origin) as (file, progress):
        lines, delimiter = list(islice(file, 4 * SAMPLE_ROWS)), origin.options.delimiter
        if lines and (told := _EXCEL_DELIMITER.fullmatch(lines[0])):
            lines[0], delimiter = "\n", delimiter or told[1]
        delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _find_delimiter(lines)
        yield from table_chunks(origin, _rows(chain(lines, file), delimiter), progress, delimiter, _to_columns)


def read_smiles(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """A .smi file: on each line a SMILES, and perhaps a name. The first line may be a heading."""
    with open_text(origin) as (file, progress):
        lines = (
            (number, line.split(None, 1)) for number, line in enumerate(file, 1) if line.strip() and line[0] != "#"
        )
        rows, position = (row for row in lines if row[0] > 1 or "smiles" not in row[1][0].lower()), 0
        while run := list(islice(rows, ROWS)):
            columns = {"smiles": pa.array([words[0] for _, words in run])}
            columns["name"] = pa.array([words[1].strip() if words[1:] else None for _, words in run], pa.string())
            yield Chunk(columns, position, [number for number, _ in run], progress(), delimiter=" ")
            position += len(run)


def _find_delimiter(lines: list[str]) -> str:
    """The one that leaves the fewest rows unsplit, and then the fewest unlike. Only numbers are split at spaces."""

    def misfit(delimiter: str) -> tuple[float, ...]:
        rows = [cells if isinstance(cells, tuple) else () for _, cells in islice(_rows(lines, delimiter), SAMPLE_ROWS)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        ends_as_table = bool(rows) and widths[len(rows[-1])] > 2
        if 2 * widths.total() <= len(rows) and not ends_as_table:
            return (math.inf,)
        loose_quotes = sum(cell.count('"') for cells in rows for cell in cells)
        return len(rows) - widths.total(), len(rows) - max(widths.values()), loose_quotes

    text = "".join(lines)
    misfits = {delimiter: misfit(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    if fitting := [delimiter for delimiter in misfits if misfits[delimiter] < (math.inf,)]:
        return min(fitting, key=misfits.__getitem__)
    words = text.rstrip().rpartition("\n")[2].split()
    return " " if len(words) > 1 and all(map(is_number, words[1:])) and len(lines[0].split()) == len(words) else ","


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """A quote that is never closed spoils its own line, and swallows none of those after it."""
    rest, number = iter(lines), 1
    taken: list[str] = []
    again: list[str] = []

    def feed() -> Iterator[str]:
        while line := again.pop() if again else next(rest, ""):
            taken.append(line)
            yield line

    while True:
        try:
            for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True):
                if any(map(str.strip, cells)) and not (len(cells) == 1 and CODE_FENCE.fullmatch(cells[0])):
                    yield number, tuple(cells)
                number += len(taken)
                taken.clear()
            return
        except csv.Error:
            again += reversed(taken[1:])
            mended = re.sub(_SPACE_AFTER_QUOTE.format(re.escape(delimiter)), '"', taken[-1])
            if mended != taken[-1]:
                del again[len(again) - len(taken) + 1 :]
                again += reversed([*taken[:-1], mended])
            else:
                yield number, _unquoted(taken[0], delimiter)
                number += 1
            taken.clear()


def _unquoted(line: str, delimiter: str) -> Cells | str:
    """Many programs that write tabs never quote, so there a quote is only a character."""
    if delimiter == "\t":
        return tuple(line.rstrip("\r\n").split("\t"))
    return 'a quoted cell does not end where it should. Check its quotes: one within a cell is written "".'


def _to_columns(rows: list[Cells]) -> list[Column]:
    cells = pc.utf8_trim_whitespace(pa.array(list(chain.from_iterable(rows)), pa.large_string()))
    by_column = cells.take(np.arange(len(cells)).reshape(len(rows), -1).T.ravel())
    return [by_column[start : start + len(rows)] for start in range(0, len(cells), len(rows))]
