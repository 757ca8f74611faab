"""Ids and categories. Both keep their spelling."""

import ast
import csv
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any, Self
from uuid import UUID

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from farflung.core.data.arrays import Ints
from farflung.core.data.categories import Categories
from farflung.core.data.coercion import as_categories, as_ids, decoded_categories
from farflung.core.data.columns import as_coded, as_lists
from farflung.core.data.points import id_column
from farflung.core.data.spelling import tidy, without_zero_fraction
from farflung.files.chunk import ROWS, Chunk, Column, Faults, is_blank, is_text, python_values, shown

_LIST_ITEM = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+""")
_USUAL_SEPARATORS = ("|", ";")


def read_ids(chunk: Chunk, name: str, faults: Faults) -> NDArray[Any]:
    column = chunk.column(name)
    if isinstance(column, pa.Array) and not column.null_count and (is_text(column) or pa.types.is_integer(column.type)):
        whole = as_ids(column)
        if not is_text(column) or whole.all():
            return whole
    ids = chunk.values(name)
    for row, given in enumerate(ids):
        if type(given) is float and given.is_integer() and abs(given) < 2**53:
            ids[row] = int(given)
        elif isinstance(given, UUID | Decimal | date):
            ids[row] = str(given)
        elif type(given) not in (int, str) or given == "":
            problem = "is empty" if is_blank(given) else f"is {shown(given)}"
            faults.setdefault(row, f'"{name}" {problem}, but an id must be a whole number or text.')
            ids[row] = 0
    return id_column(ids)


@dataclass(frozen=True)
class CategoryColumn:
    name: str
    separators: tuple[str, ...]
    has_lists: bool
    has_numbers: bool = False
    """1 and 1.0 are the same name. Only a format that tells text from numbers may keep them apart."""

    @classmethod
    def infer(cls, first: Chunk, name: str, given: str | None, note: Callable[[str], None]) -> Self:
        """Text is split unasked only in a table, whose cells cannot be lists."""
        cells = first.values(name, ROWS)
        texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str) and _bracketed(cell) is None))
        separators: tuple[str, ...]
        if given:
            separators = () if given == "none" else (given,)
        elif first.delimiter is None:
            separators = ()
        else:
            separators = (*_USUAL_SEPARATORS, *[","] * _lists_by_commas(name, texts))
        column = cls(name, separators, False)
        split = next((text for text in texts if isinstance(column.names_in(text), list)), None)
        if not given and split:
            note(f"{shown(split)} is several categories. If it is one, pass --category-separator none.")
        elif not given and (whole := next(filter(None, (re.search(r".+([|;,]).+", text) for text in texts)), None)):
            note(f"{shown(whole[0])} is one category. If it is several, pass --category-separator '{whole[1]}'.")
        lists = as_lists(first.column(name)) or any(isinstance(column.names_in(cell), list) for cell in cells)
        has_numbers = first.delimiter is not None or not any(isinstance(cell, str) for cell in cells)
        return cls(name, separators, bool(lists or (given and separators)), has_numbers)

    def read(self, chunk: Chunk, faults: Faults) -> Categories:
        categories = self._as_written(chunk, faults)
        spelled = tuple(map(self.spelled, categories.names))
        if spelled == categories.names:
            return categories
        return as_categories(replace(categories, names=spelled).lists())  # two spellings may now be one name

    def spelled(self, name: str) -> str:
        """The form in which a name is compared."""
        return without_zero_fraction(tidy(name)) if self.has_numbers else tidy(name)

    def _as_written(self, chunk: Chunk, faults: Faults) -> Categories:
        column = chunk.column(self.name)
        if (lists := as_lists(column)) and not pa.types.is_nested(lists[0].type):
            return as_categories(column)
        if coded := as_coded(column):
            return decoded_categories(list(map(self.names_in, coded[0])), coded[1])
        cells = list(map(self.names_in, chunk.values(self.name)))
        for row, cell in enumerate(cells):
            if any(isinstance(item, dict | list) for item in (cell if isinstance(cell, list) else [cell])):
                faults.setdefault(row, f'"{self.name}" is {shown(cell)}, but must be a name or a list of names.')
        return as_categories(cells)

    def names_in(self, cell: Any) -> Any:
        """A list, if the cell holds one."""
        if not isinstance(cell, str):
            return cell
        text = tidy(cell)
        if (names := _bracketed(text)) is not None:
            return names
        separator = next((separator for separator in self.separators if separator in text), None)
        return [name.strip() for name in text.split(separator)] if separator else text


def distinct_cells(column: Column) -> tuple[list[Any], Ints]:
    """Cells as Python values, each once if Arrow can tell them apart; and each row's index among them."""
    if isinstance(column, pa.FloatArray):  # by way of text, so that 0.1 does not become 0.10000000149
        column = column.cast(pa.string()).cast(pa.float64())
    elif isinstance(column, pa.TimestampArray):
        column = column.cast(pa.timestamp("us"), safe=False)
    with suppress(ValueError, OverflowError):
        if isinstance(column, pa.Array) and (coded := as_coded(column)):
            return coded
    cells = python_values(column)
    return cells, np.arange(len(cells))


def _bracketed(text: str) -> list[Any] | None:
    """A list as JSON, Python, numpy or Postgres writes it."""
    ends, inside = text[:1] + text[-1:], text[1:-1]
    with suppress(ValueError, SyntaxError, csv.Error):
        if ends == "[]" and not _LIST_ITEM.sub("", inside).strip(", \r\n"):
            return [json.loads(item) if item[0] == '"' else ast.literal_eval(item) for item in _LIST_ITEM.findall(text)]
        if ends == "{}":
            quote = "'" if inside.startswith("'") else '"'
            names = next(csv.reader([inside], quotechar=quote, escapechar="\\", skipinitialspace=True), [])
            return [name for name in names if name != "NULL"]
    return None


def _lists_by_commas(name: str, texts: list[str]) -> bool:
    """A comma may be part of a name, as in "Korea, Republic of". In lists, the later parts also come first or alone."""
    lists = [[part.strip() for part in text.split(",")] for text in texts]
    later = {part for parts in lists for part in parts[1:]}
    is_plural = name.casefold() in ("categories", "tags", "labels", "genres", "topics", "keywords")
    return is_plural or 2 * len(later.intersection(parts[0] for parts in lists)) > len(later)
