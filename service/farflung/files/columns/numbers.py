"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5. What could be either is never guessed at."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from farflung.core.data.arrays import Floats
from farflung.files.chunk import Chunk, Column, Faults, is_blank, is_text, python_values, shown

_BOOLEANS = ("false", "true", "f", "t", "no", "yes")
_SAMPLE_CELLS = 2**14  # in all columns together, to tell the decimal mark


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '’])(?:\d\d\1)*(?:\d{{3}}\1)*\d{{3}}"  # noqa: RUF001
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_STYLES = {
    "point": (_pattern(".", ","), str.maketrans("", "", ", '’")),  # noqa: RUF001
    "comma": (_pattern(",", "."), str.maketrans(",", ".", ". '’")),  # noqa: RUF001
}


def _readings(text: str) -> dict[str, float]:
    """What the text means under each decimal mark that fits it."""
    text = text.strip()
    if not text.isascii() and not any(unicodedata.category(character) == "No" for character in text):  # 10² is no 102
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return {mark: float(text.translate(table)) for mark, (form, table) in _STYLES.items() if form.fullmatch(text)}


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_readings(cell))
    return isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)


def is_boolean(cell: Any) -> bool:
    return isinstance(cell, bool) or (isinstance(cell, str) and cell.lower() in _BOOLEANS)


def truth_of(text: str) -> bool | None:
    return bool(_BOOLEANS.index(text.lower()) % 2) if is_boolean(text) else None


@dataclass(frozen=True)
class BooleanColumn:
    """True is 1, and false is 0."""

    name: str

    def read(self, chunk: Chunk, faults: Faults) -> Floats:
        column = chunk.column(self.name)
        if isinstance(column, pa.BooleanArray) and not column.null_count:
            return np.asarray(column, np.float64)
        spelled = column if is_text(column) else pa.array(list(map(str, python_values(column))))
        places = pc.index_in(pc.ascii_lower(spelled), pa.array([*_BOOLEANS, "0", "1"]))
        for row in np.flatnonzero(places.is_null()).tolist():
            faults.setdefault(row, f'"{self.name}" is {shown(spelled[row].as_py())}, but must be true or false.')
        return np.asarray(places.fill_null(0), np.float64) % 2


@dataclass(frozen=True)
class NumberColumn:
    name: str
    mark: str | None
    """The decimal mark, if the user or the first rows have told it."""

    @classmethod
    def infer(cls, first: Chunk, names: Sequence[str], mark: str | None) -> list[Self]:
        """Each column has the mark that most of its cells need; if none needs one, that of the other columns."""
        if mark:
            return [cls(name, mark) for name in names]
        marks = [_needed_mark(first.values(name, max(32, _SAMPLE_CELLS // len(names)))) for name in names]
        shared = found.pop() if len(found := set(marks) - {None}) == 1 else None
        return [cls(name, own or shared) for name, own in zip(names, marks, strict=True)]

    def read(self, chunk: Chunk, faults: Faults, *, optional: bool = False) -> Floats:
        """NaN where there is a fault, or where a cell is empty and may be."""
        column, mark = chunk.column(self.name), "point" if self.has_point_in(chunk) else self.mark
        if (numbers := _at_once(column, mark, optional=optional)) is not None:
            return numbers
        numbers = np.full(len(chunk), np.nan)
        for row, cell in enumerate(python_values(column)):
            try:
                if not (optional and is_blank(cell)):
                    numbers[row] = self.number_in(cell, chunk)
            except ValueError as error:
                faults.setdefault(row, f'"{self.name}" {error}')
        return numbers

    def has_point_in(self, chunk: Chunk) -> bool:
        """Whether 1.234 is about one. Between semicolons, that cannot be assumed."""
        return self.mark == "point" if self.mark else chunk.delimiter != ";"

    def number_in(self, cell: Any, chunk: Chunk) -> float:
        """Raises ValueError with the rest of a sentence that begins with the column's name."""
        if not isinstance(cell, str) or not (readings := _readings(cell)):
            return plain_number(cell)
        if self.mark in readings:
            return readings[self.mark]
        if self.mark:
            raise ValueError(
                f"is {shown(cell)}, but the numbers have a decimal {self.mark}. If they do not, pass --decimal."
            )
        if len(set(readings.values())) == 1 or (self.has_point_in(chunk) and "," not in cell):
            return next(iter(readings.values()))
        point, comma = (f"{number:g}" for number in readings.values())
        raise ValueError(f"is {shown(cell)}: {point} with --decimal point, or {comma} with --decimal comma. Pass one.")


def plain_number(cell: Any) -> float:
    if is_blank(cell):
        raise ValueError("is empty, but must be a number.")
    with suppress(ValueError, TypeError, OverflowError):
        if not (isinstance(cell, str) and "_" in cell):
            return float(cell)
    raise ValueError(f"is {shown(cell)}, which is not a number. Write numbers plainly, as in -1234.5.")


def _needed_mark(cells: list[Any]) -> str | None:
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    needs = Counter(next(iter(fitting)) for fitting in readings if len(fitting) == 1)
    return None if needs["point"] == needs["comma"] else needs.most_common(1)[0][0]


def _at_once(column: Column, mark: str | None, *, optional: bool) -> Floats | None:
    """A column of plain numbers, without a Python object for any of them."""
    if not isinstance(column, pa.Array):
        return np.array(column, np.float64) if set(map(type, column)) == {float} else None
    if is_text(column):
        if mark != "point" and pc.any(pc.match_substring(column, ".")).as_py():
            return None
        if mark == "comma":
            column = pc.replace_substring(column, ",", ".")
        if optional:
            column = pc.if_else(pc.equal(column, ""), None, column)
    elif not any(is_kind(column.type) for is_kind in (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)):
        return None
    with suppress(pa.ArrowException):
        if optional or not column.null_count:
            return np.asarray(column.cast(pa.float64(), safe=False))
    return None
