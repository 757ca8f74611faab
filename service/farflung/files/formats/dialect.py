"""How a text separates and quotes its cells, and that text in a form that any parser of CSV reads alike.

Arrow's parser says nothing of a stray quote, and lets it swallow the rows that follow.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from farflung.files.chunk import is_missing
from farflung.files.columns.numbers import is_number
from farflung.files.columns.vectors import is_vector
from farflung.files.formats.tables import SAMPLE_ROWS, Cells, Row

MAX_CELL_CHARACTERS = 2**24  # room for any vector; the csv module's own limit is 131,072
COMMENT = r"#+(?: [^\r\n]*)?\r?$"
BROKEN = "\ufffe"
"""No text has this character. It marks a cell whose quote does not end, unless tabs separate the cells."""

_DELIMITERS = "\t;,|"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quotes: str | None = None
    """As the user has said. If they have not, quotes enclose cells, but never whole rows."""
    has_comments: bool = False
    on_joined_rows: Callable[[], None] = lambda: None
    """Called when quotes are taken for text because they would join rows."""

    def tidied(self, text: str, more: Callable[[], str] = str) -> str:
        """Quotes then enclose whole cells only. `more` gives the next lines, for a cell that goes on there."""
        if self.quotes != "none" and '"' in text and not self._is_quoted_by_the_book(text):
            text = "".join(self._requoted(text, more))
        if self.has_comments and "#" in text:
            text = re.sub(f"(?m)^{COMMENT}", "", text)
        if self.delimiter == " ":
            padding = r'(?m)("[^"\n]*")|^ +| +\r?$|( ) +'
            text = pc.replace_substring_regex(pa.scalar(text, pa.large_string()), padding, r"\1\2").as_py()
        return text

    def split(self, tidied: str) -> Iterator[Cells]:
        csv.field_size_limit(2 * MAX_CELL_CHARACTERS)
        quoting: Any = csv.QUOTE_NONE if self.quotes == "none" else csv.QUOTE_MINIMAL
        rows = csv.reader(StringIO(tidied, newline=""), delimiter=self.delimiter, quoting=quoting)
        return (tuple(map(str.strip, cells)) for cells in rows)

    def rows(self, text: str) -> Iterator[Row]:
        rows = self.split(self.tidied(text).replace(BROKEN, ""))
        return ((number, cells) for number, cells in enumerate(rows, 1) if any(cells))

    def _is_quoted_by_the_book(self, text: str) -> bool:
        """Whether quotes only enclose whole cells that cannot be rows. This is much quicker than `_requoted`."""
        delimiter = rf"\x{{{ord(self.delimiter):x}}}"
        ends = rf"{delimiter}\r\n"
        cell = rf'(?:"(?:[^"\r\n]|"")*"|"(?:[^"{delimiter}]|"")*"|[^"{ends}]*)'
        return bool(pc.match_substring_regex(pa.scalar(text), rf"\A(?:{cell}[{ends}])*{cell}\z").as_py())

    def _requoted(self, text: str, more: Callable[[], str]) -> Iterator[str]:
        """In pieces, without the spaces around quoted cells. A quote that opens no cell becomes a character."""
        within = rf"[^{re.escape(self.delimiter)}\r\n]"
        opening, at = re.compile(rf'(?<!{within}) *("{within}*)'), 0
        quoted = re.compile(rf'("(?:[^"]++|"")*+)(?:\Z|(")[ \xa0]*(?!{within}))')
        while start := opening.search(text, at):
            cell = quoted.match(text, start.start(1))
            if cell and not cell[2] and len(cell[0]) < MAX_CELL_CHARACTERS and (following := more()):
                text += following
                continue
            yield text[at : start.start()]
            if cell and cell[2] and not self._joins_rows(text, cell):
                yield cell[1] + cell[2]
                at = cell.end()
            else:
                yield '"' + BROKEN * (self.delimiter != "\t") + start[1].replace('"', '""') + '"'
                at = start.end()
        yield text[at:]

    def _joins_rows(self, text: str, cell: re.Match[str]) -> bool:
        """Whether the cell's lines are each a whole row, with numbers in the same place."""
        if self.quotes or "\n" not in cell[0] or self.delimiter not in cell[0]:
            return False
        lines = text[text.rfind("\n", 0, cell.start()) + 1 : text.find("\n", cell.end()) % (len(text) + 1)]
        rows = [line.split(self.delimiter) for line in lines.split("\n") if line.strip()]
        if len(rows) < 2 or len(rows[0]) < 2 or len(set(map(len, rows))) > 1:
            return False
        if is_joined := any(all(is_number(one) or is_vector(one) for one in ones) for ones in zip(*rows, strict=True)):
            self.on_joined_rows()
        return is_joined


def find_delimiter(text: str, *, ragged: bool) -> str:
    """The one that leaves the fewest rows unsplit, and then the fewest unlike. Spaces are the last resort.

    csv.Sniffer takes decimal commas for delimiters. CleverCSV is mostly right, but needs a second for a wide table.
    """

    def rows_by(delimiter: str) -> list[Cells]:
        return [cells for _, cells in islice(Dialect(delimiter).rows(text), SAMPLE_ROWS)]

    def misfit(delimiter: str) -> tuple[float, ...]:
        rows = rows_by(delimiter)
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        ends_as_table = bool(rows) and widths[len(rows[-1])] > 2
        if 2 * widths.total() <= len(rows) and not ends_as_table:
            return (math.inf,)
        loose_quotes = sum(cell.count('"') for cells in rows for cell in cells)
        return len(rows) - widths.total(), len(rows) - max(widths.values()), loose_quotes

    misfits = {delimiter: misfit(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    if fitting := [delimiter for delimiter in misfits if misfits[delimiter] < (math.inf,)]:
        return min(fitting, key=misfits.__getitem__)
    rows = rows_by(" ")
    fitting_rows = [cells for cells in rows if len(cells) > 1 and (ragged or len(cells) == len(rows[-1]))]
    has_numbers = any(any(map(is_number, cells)) for cells in fitting_rows)
    is_quoted = text.startswith('"') and '" "' in text
    numeric = sum(all(is_number(cell) or is_missing(cell) for cell in cells[1:]) for cells in fitting_rows)
    # A header may be one cell short, as R's is. But a single heading stands over vectors that are written as text.
    has_header_room = bool(rows) and (ragged or len(rows[0]) >= 2)
    is_table = has_numbers and 2 * len(fitting_rows) >= len(rows) and has_header_room and "[" not in text
    return (
        " "
        if is_table and (is_quoted or 2 * numeric >= len(fitting_rows) or len(rows[0]) == len(rows[-1]) > 2)
        else ","
    )
