"""CSV and TSV, split by Arrow. Every cell stays text, so that the id 007 and the country NA keep their spelling."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice, takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from farflung.core.errors import InputError
from farflung.files.chunk import BYTES, ROWS, Chunk, Column, Faults, Wanted
from farflung.files.columns.numbers import is_number
from farflung.files.formats.decoding import open_text
from farflung.files.formats.dialect import BROKEN, COMMENT, Dialect, find_delimiter
from farflung.files.formats.formulas import unguarded
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import SAMPLE_ROWS, Cells, Row, Run, fitted, table_chunks
from farflung.files.formats.words import are_word_vectors, word_cells

Mend = Callable[[Cells, int], Cells]

_BROKEN_QUOTE = (
    'a quoted cell does not end where it should. Check its quotes: one within a cell is written "". '
    "If no cell is quoted, pass --quotes none."
)
_EXCEL_DELIMITER = re.compile(r'"?sep=([^"\r\n])"?[,;\s]*', re.IGNORECASE)
_UNIT_SEPARATOR = "\x1f"  # stands in for a delimiter of several bytes, which Arrow does not take


def read_csv(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    options, is_matrix = origin.options, origin.options.metric == "precomputed"
    with open_text(origin) as (file, _):
        lines = list(islice(file, None if is_matrix else 4 * SAMPLE_ROWS + (options.header_row or 0)))
    block = min(BYTES // 2, 1 + ROWS * sum(map(len, lines)) // max(1, len(lines)))
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    if lines and (told := _EXCEL_DELIMITER.fullmatch(lines[0])):
        lines[0], delimiter = "\n", delimiter or told[1]
    if not (delimiter or is_matrix or options.header_row) and (found := are_word_vectors(lines)):
        dialect, (first, dim) = Dialect(" ", "none"), found
        sample = [(at, word_cells(cells, dim + 1)) for at, cells in dialect.rows("".join(lines)) if at >= first]
        yield from table_chunks(origin, sample, partial(_runs, origin, dialect, block, word_cells), " ", header_row=0)
        return
    body = "".join([line for line in lines if not re.match(COMMENT, line)][: 4 * SAMPLE_ROWS] or lines)
    dialect = Dialect(delimiter or find_delimiter(body, ragged=is_matrix), options.quotes)
    # Where every row starts with a number, a line that starts with "# " is a comment, as numpy.savetxt writes them.
    has_comments = {is_number(cells[0]) for _, cells in dialect.rows(body)} == {True}
    dialect = replace(dialect, has_comments=has_comments, on_joined_rows=partial(_stray_quotes, origin, dialect))
    sample = list(dialect.rows("".join(lines)))
    heading = _commented_heading(lines, dialect, len(sample[0][1])) if has_comments and sample else []
    runs = partial(_runs, origin, dialect, block, lambda cells, width: cells)
    chunks = table_chunks(origin, heading + sample, runs, dialect.delimiter, heading[0][0] if heading else None)
    yield from chunks if is_matrix else map(unguarded, chunks)


def _stray_quotes(origin: Origin, dialect: Dialect) -> None:
    """Many programs that write tabs never quote."""
    if dialect.delimiter != "\t":
        raise InputError(
            f"{origin.name} has quotes that would join whole rows into one cell. If they are only characters, pass "
            "--quotes none. If a cell does hold those lines, pass --quotes double."
        )
    origin.note(
        "Some quotes would join whole rows into one cell, so they are read as text. If not, pass --quotes double."
    )


def _commented_heading(lines: list[str], dialect: Dialect, width: int) -> list[Row]:
    """The last comment above the rows, if it has a name for each cell."""
    comments = list(takewhile(partial(re.match, COMMENT), lines))
    heading = "".join(comments[-1:]).lstrip("#").strip()
    spellings = [*dialect.split(heading), tuple(re.findall(r"[^\s,;]+", heading))]
    return [(len(comments), names) for names in spellings if len(set(names)) == width][:1]


def _runs(origin: Origin, dialect: Dialect, block: int, mend: Mend, width: int, first: int) -> Iterator[Run]:
    """The rows from number `first` on, in blocks of so many characters. `mend` gets those that are not `width` wide."""
    with open_text(origin) as (file, progress):

        def lines() -> str:
            return file.read(block) + file.readline()

        start = 1
        while text := lines():
            columns, faults = _columns(dialect.tidied(text, lines), dialect, width, mend)
            numbers = start + np.arange(len(columns[0]))
            is_kept, start = _is_filled(columns), start + len(numbers)
            is_kept[list(faults)] = True
            is_kept &= numbers >= first
            if is_kept.any():
                places = is_kept.cumsum() - 1
                faults = {int(places[row]): reason for row, reason in faults.items() if is_kept[row]}
                columns = columns if is_kept.all() else [one.filter(is_kept) for one in columns]
                yield Run(numbers[is_kept].tolist(), columns, faults, progress())


def _columns(text: str, dialect: Dialect, width: int, mend: Mend) -> tuple[list[Column], Faults]:
    """With a cell for every row of the tidied text."""
    # Excel may end every row with empty cells. Arrow is only quick for rows that have the expected number.
    spare = max(0, len(next(dialect.split(text[: text.find("\n")]), ())) - width)
    columns, odd = _split(text, dialect, width + spare)
    if spare and _is_filled(columns[width:]).any():
        columns, odd = _split(text, dialect, width)
    table, too_long = fitted([mend(cells, width) for cells in odd.values()], width)
    faults = {row: too_long[place] for place, row in enumerate(odd) if place in too_long}
    if odd:
        order = np.argsort(np.append(np.delete(np.arange(len(columns[0]) + len(odd)), list(odd)), list(odd)))
        parts = zip(columns[:width], zip(*table, strict=True), strict=True)
        columns = [pa.concat_arrays([one, pa.array(cells, one.type)]).take(order) for one, cells in parts]
    for one in columns if BROKEN in text else ():
        faults |= dict.fromkeys(np.flatnonzero(pc.starts_with(one, BROKEN)).tolist(), _BROKEN_QUOTE)
    return columns[:width], faults


def _split(text: str, dialect: Dialect, width: int) -> tuple[list[Column], dict[int, Cells]]:
    """The trimmed columns of the rows that are so wide; and by their places among all, the other rows."""
    odd, names = dict[int, Cells](), list(map(str, range(width)))
    delimiter = dialect.delimiter if dialect.delimiter.isascii() else _UNIT_SEPARATOR

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = next(dialect.split(row.text.replace(delimiter, dialect.delimiter)))
        return "skip"

    data = (text.replace(dialect.delimiter, delimiter) if text else "\n").encode()
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            quote_char='"' if dialect.quotes != "none" else False,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),
    )
    columns = [one.chunk(0) if one.num_chunks == 1 else one.combine_chunks() for one in table.columns]
    if delimiter != dialect.delimiter:
        columns = [pc.replace_substring(one, delimiter, dialect.delimiter) for one in columns]
    if not text.isascii() or any(space in text for space in ' \t"'.replace(delimiter, "")):
        columns = list(map(pc.utf8_trim_whitespace, columns))
    return columns, odd


def _is_filled(columns: list[Column]) -> Any:
    """By row, whether any cell is. Mostly the first column tells."""
    telling = columns[:1] if pc.min(pc.binary_length(columns[0])).as_py() else columns
    return np.asarray(reduce(pc.add, map(pc.binary_length, telling))) > 0
