"""A spreadsheet runs a cell of CSV that starts like a formula, unless an apostrophe comes first.

A cell that already has apostrophes there, as '=A1 does, gets one more. So reading can always take one off.
"""

import re
from dataclasses import replace

import pyarrow.compute as pc

from farflung.files.chunk import Chunk, Column

_SPACE = "[\t-\r\x1c- \x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]"  # Arrow's \s is only ASCII
_FORMULA = f"'*(?:{_SPACE}*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r])"
_GUARDED = f"^'({_FORMULA})"


def guarded(text: str) -> str:
    return f"'{text}" if re.match(_FORMULA, text) else text


def unguarded(chunk: Chunk) -> Chunk:
    """Of a chunk whose columns are all text."""
    columns = {re.sub(_GUARDED, r"\1", name): _unguarded(cells) for name, cells in chunk.columns.items()}
    return replace(chunk, columns=columns)


def _unguarded(cells: Column) -> Column:
    has_apostrophes = pc.any(pc.starts_with(cells, "'")).as_py()
    return pc.replace_substring_regex(cells, _GUARDED, r"\1") if has_apostrophes else cells
