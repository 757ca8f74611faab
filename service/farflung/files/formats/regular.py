"""Lines of CSV that hold no surprise, split by Arrow: with no Python object for a cell, and without the GIL."""

from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from farflung.files.chunk import Column

_SPACE, _LINE_FEED, _RETURN = b" \n\r"
_MAX_CHARACTERS = 2**28  # their bytes fit in one of Arrow's blocks


def regular_columns(text: str, delimiter: str, width: int, *, has_quotes: bool) -> list[Column] | None:
    """The trimmed cells. None unless each line is one row of `width` cells, not blank, and quoted by the book."""
    is_plain_delimiter = delimiter.isascii() and delimiter not in ' "\r\n'
    if width < 2 or not is_plain_delimiter or not 0 < len(text) <= _MAX_CHARACTERS or text[0] == "\ufeff":
        return None
    data, names = text.encode(), list(map(str, range(width)))
    if has_quotes and '"' in text and not _is_quoted_by_the_book(data, delimiter):
        return None
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=delimiter, quote_char='"' if has_quotes else False),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowException:
        return None
    columns = [one.chunk(0) if one.num_chunks == 1 else one.combine_chunks() for one in table.columns]
    lines, has_spaces = _lines_and_spaces(data, delimiter)
    if has_spaces or not text.isascii():
        columns = list(map(pc.utf8_trim_whitespace, columns))
    return None if len(table) != lines or _has_blank_row(columns) else columns


def _lines_and_spaces(data: bytes, delimiter: str) -> tuple[int, bool]:
    """How many lines it has, and whether it has any other spaces or control characters. NumPy releases the GIL."""
    codes = np.frombuffer(data, np.uint8)
    places = np.flatnonzero(codes <= _SPACE)
    found = codes[places]
    is_feed, is_return = found == _LINE_FEED, found == _RETURN
    pairs = is_return[:-1] & is_feed[1:] & (np.diff(places) == 1)
    lines = int(is_feed.sum() + is_return.sum() - pairs.sum()) + (data[-1] not in (_LINE_FEED, _RETURN))
    return lines, not (is_feed | is_return | (found == ord(delimiter))).all()


def _is_quoted_by_the_book(data: bytes, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells of one line. Arrow would read others in its own way, and say nothing."""
    ends = rf"\x{ord(delimiter):02x}\r\n"
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"{ends}]*)'
    return bool(pc.match_substring_regex(pa.scalar(data), rf"\A(?:{cell}[{ends}])*{cell}\z").as_py())


def _has_blank_row(columns: list[Column]) -> bool:
    if pc.min(pc.binary_length(columns[0])).as_py():
        return False
    return not pc.min(reduce(pc.add, map(pc.binary_length, columns))).as_py()
