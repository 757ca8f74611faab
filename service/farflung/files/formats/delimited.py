"""CSV and TSV. Every cell stays text, so that the id 007 and the country NA keep their spelling."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from io import StringIO
from itertools import chain, islice, takewhile
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from farflung.files.chunk import Chunk, Column, Wanted, is_missing
from farflung.files.columns.numbers import is_number
from farflung.files.columns.vectors import is_vector
from farflung.files.formats.decoding import CODE_FENCE, open_text
from farflung.files.formats.formulas import unguarded
from farflung.files.formats.origin import Origin
from farflung.files.formats.regular import regular_columns
from farflung.files.formats.tables import SAMPLE_ROWS, Cells, Row, Run, table_chunks
from farflung.files.formats.words import word_rows

_DELIMITERS = "\t;,|"
_MAX_CELL_CHARACTERS = 2**24  # room for any vector; the csv module's own limit is 131,072
_EXCEL_DELIMITER = re.compile(r'"?sep=([^"\r\n])"?[,;\s]*', re.IGNORECASE)
_COMMENT = re.compile(r"#+(?: +|(?=[\r\n]))")
_STRAY_QUOTES = (
    "Some quotes would join whole rows into one cell, so they are read as text. If not, pass --quotes double."
)
_SPACE_AFTER_QUOTE = r'"[ \xa0]+(?={}|[\r\n]|$)'


def read_csv(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    csv.field_size_limit(_MAX_CELL_CHARACTERS)
    with open_text(origin) as (file, progress):
        lines, delimiter = list(islice(file, 4 * SAMPLE_ROWS)), origin.options.delimiter
        if lines and (told := _EXCEL_DELIMITER.fullmatch(lines[0])):
            lines[0], delimiter = "\n", delimiter or told[1]
        is_matrix = origin.options.metric == "precomputed"
        if not (delimiter or is_matrix or origin.options.header_row) and (rows := word_rows(lines, chain(lines, file))):
            yield from table_chunks(origin, rows, progress, " ", _to_columns, header_row=0)
            return
        body = [line for line in lines if not _COMMENT.match(line)] or lines
        delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _find_delimiter(body, ragged=is_matrix)
        first_rows, header_row = [cells for _, cells in _rows(body, delimiter)], None
        # Where every row starts with a number, a line that starts with "# " is a comment, as numpy.savetxt writes them.
        has_comments = bool(first_rows) and all(isinstance(row, tuple) and is_number(row[0]) for row in first_rows)
        comments = list(takewhile(_COMMENT.match, lines))
        if has_comments and comments and (heading := _as_heading(comments[-1], delimiter, len(first_rows[0]))):
            header_row = len(comments)
            lines[header_row - 1] = heading
        splitter = _Splitter(lines, file, delimiter, origin.options.quotes, origin.note, has_comments=has_comments)
        rows = splitter.rows()
        chunks = table_chunks(origin, rows, progress, delimiter, _to_columns, header_row, splitter.take_regular)
        yield from chunks if is_matrix else map(unguarded, chunks)


def _as_heading(comment: str, delimiter: str, width: int) -> str | None:
    """The comment as a row, if it has a name for each cell."""
    heading = _COMMENT.sub("", comment)
    spellings = heading, re.sub(r"[\s,;]+", delimiter, heading.strip()) + "\n"
    return next((one for one in spellings if any(len(set(row)) == width for _, row in _rows([one], delimiter))), None)


def _find_delimiter(lines: list[str], *, ragged: bool) -> str:
    """The one that leaves the fewest rows unsplit, and then the fewest unlike. Spaces are the last resort."""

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
    rows = [cells for _, cells in _rows(lines, " ") if isinstance(cells, tuple)]
    fitting_rows = [cells for cells in rows if len(cells) > 1 and (ragged or len(cells) == len(rows[-1]))]
    has_numbers = any(any(map(is_number, cells)) for cells in fitting_rows)
    is_quoted = text.startswith('"') and '" "' in text
    ends_in_numbers = 2 * sum(all(map(_is_value, cells[1:])) for cells in fitting_rows) >= len(fitting_rows)
    # A header may be one cell short, as R's is. But a single heading stands over vectors that are written as text.
    has_header_room = bool(rows) and (ragged or len(rows[0]) >= max(2, len(rows[-1]) - 1))
    is_table = has_numbers and 2 * len(fitting_rows) >= len(rows) and has_header_room
    return " " if is_table and (is_quoted or ends_in_numbers or len(rows[0]) > 2) and "[" not in text else ","


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    return _Splitter(lines, StringIO(), delimiter, None, lambda choice: None).rows()


class _Splitter:
    """Splits lines into cells. Between any two of its `rows`, a run of regular ones may be taken at once."""

    def __init__(
        self,
        first_lines: list[str],
        rest: TextIO,
        delimiter: str,
        quotes: str | None,
        note: Callable[[str], None],
        *,
        has_comments: bool = False,
    ) -> None:
        self._rest, self._delimiter, self._quotes, self._note = rest, delimiter, quotes, note
        self._has_comments, self._number = has_comments, 1
        self._line_length = 1 + sum(map(len, first_lines)) // max(1, len(first_lines))
        self._again = first_lines[::-1]
        """Lines that were put back, the next one last."""

    def take_regular(self, count: int, width: int) -> Run | None:
        """About so many rows. They are read as one text, since making a string of each line would hold the GIL long."""
        lines = [self._again.pop() for _ in range(min(count, len(self._again)))]
        more = "" if self._again else self._rest.read((count - len(lines)) * self._line_length) + self._rest.readline()
        text, columns = "".join([*lines, more]), None
        if not (self._has_comments and "#" in text):
            columns = regular_columns(text, self._delimiter, width, has_quotes=self._quotes != "none")
        if columns is None:
            self._again += reversed([*lines, *StringIO(more, newline="")])
            return None
        first, self._number = self._number, self._number + len(columns[0])
        return range(first, self._number), columns, {}

    def rows(self) -> Iterator[Row]:
        """A stray quote swallows no line: neither one that is never closed, nor one that a later row seems to close."""
        delimiter, again, taken = self._delimiter, self._again, list[str]()
        quoting: Any = csv.QUOTE_NONE if self._quotes == "none" else csv.QUOTE_MINIMAL

        def feed() -> Iterator[str]:
            while line := again.pop() if again else self._rest.readline():
                if self._has_comments and _COMMENT.match(line):
                    line = "\n"
                elif delimiter == " ":
                    line = line.strip(" \r\n") + "\n"
                taken.append(line)
                yield line

        while True:
            try:
                for cells in csv.reader(
                    feed(), delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
                ):
                    if len(taken) > 1 and not self._quotes and _are_rows(taken, delimiter, len(cells)):
                        self._note(_STRAY_QUOTES)
                        raise csv.Error
                    self._number += len(taken)
                    if any(map(str.strip, cells)) and not (len(cells) == 1 and CODE_FENCE.fullmatch(cells[0])):
                        yield self._number - len(taken), tuple(cells)
                    taken.clear()
                return
            except csv.Error:
                mended = re.sub(_SPACE_AFTER_QUOTE.format(re.escape(delimiter)), '"', taken[-1])
                if mended != taken[-1]:
                    again += reversed([*taken[:-1], mended])
                else:
                    again += reversed(taken[1:])
                    self._number += 1
                    yield self._number - 1, _unquoted(taken[0], delimiter)
                taken.clear()


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines that quotes have joined into one row are each a whole row, with numbers in the same place."""
    split = [line.rstrip("\r\n").split(delimiter) for line in lines if line.strip()]
    if width < 2 or len(split) < 2 or len(set(map(len, split))) > 1 or len(split[0]) < width:
        return False
    return any(all(is_number(cell) or is_vector(cell) for cell in column) for column in zip(*split, strict=True))


def _unquoted(line: str, delimiter: str) -> Cells | str:
    """Many programs that write tabs never quote, so there a quote is only a character."""
    if delimiter == "\t":
        return tuple(line.rstrip("\r\n").split("\t"))
    return (
        'a quoted cell does not end where it should. Check its quotes: one within a cell is written "". '
        "If no cell is quoted, pass --quotes none; if one holds several lines, --quotes double."
    )


def _to_columns(rows: list[Cells]) -> list[Column]:
    cells = pc.utf8_trim_whitespace(pa.array(list(chain.from_iterable(rows)), pa.large_string()))
    by_column = cells.take(np.arange(len(cells)).reshape(len(rows), -1).T.ravel())
    return [by_column[start : start + len(rows)] for start in range(0, len(cells), len(rows))]
