"""Each row's group, from the columns of --group-by."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.group_keys import group_key, group_value
from farflung.core.data.points import objects
from farflung.core.data.spelling import tidy, without_zero_fraction
from farflung.files.chunk import Chunk, Faults, shown
from farflung.files.columns.labels import distinct_cells
from farflung.messages.conditions import in_utc


def read_groups(chunk: Chunk, columns: Mapping[str, str], faults: Faults) -> NDArray[Any]:
    """Each row's key. `columns` gives the column for each of its fields."""
    fields, rows = tuple(columns), list(zip(*(_values(chunk, name, faults) for name in columns.values()), strict=True))
    key_of = {values: group_key(fields, values) for values in set(rows)}
    return objects(list(map(key_of.__getitem__, rows)))


def _values(chunk: Chunk, name: str, faults: Faults) -> list[str]:
    cells, codes = distinct_cells(chunk.column(name))
    values = objects([_value(cell, is_table=chunk.delimiter is not None) for cell in cells])[codes]
    for row in np.flatnonzero(values == "").tolist():
        problem = f"is {shown(cell)}" if isinstance(cell := cells[codes[row]], dict | list) else "is empty"
        faults.setdefault(row, f'"{name}" {problem}, but --group-by needs one value there: text or a number.')
    return list(values.tolist())


def _value(cell: Any, *, is_table: bool) -> str:
    """A table's 7.0 and TRUE are spelled as the numbers and truths of other formats, and of messages, are."""
    if isinstance(cell, dict | list):
        return ""
    text = tidy(group_value(in_utc(cell) if isinstance(cell, datetime) else cell))
    if not is_table:
        return text
    return text.lower() if text.lower() in ("true", "false") else without_zero_fraction(text)
