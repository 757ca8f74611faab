"""Which cells of a column meet a condition. A cell is compared as what it is: a number, a time, a truth or text."""

import operator
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from farflung.core.data.arrays import Mask
from farflung.core.data.columns import as_lists
from farflung.core.data.group_keys import group_value
from farflung.core.data.spelling import tidy
from farflung.files.chunk import Chunk, Column, Faults, is_blank, is_missing, is_text, shown
from farflung.files.columns.labels import CategoryColumn, distinct_cells
from farflung.files.columns.numbers import NumberColumn, is_number, truth_of
from farflung.messages.conditions import Condition, Value, in_utc, time_in, whole_number_in

_ORDERS: dict[str, tuple[Callable[[Any, Any], bool], str]] = {
    "<": (operator.lt, "less"),
    "<=": (operator.le, "less_equal"),
    ">": (operator.gt, "greater"),
    ">=": (operator.ge, "greater_equal"),
}
_CODE = re.compile(r"0\d+")  # such as 007, which is not 7
_EXACT_IN_FLOAT = 2**53


class Matches(NamedTuple):
    rows: Mask
    faults: Faults
    """The rows whose cell cannot be compared."""
    values: set[Value]
    """Those of the condition that some cell has."""


@dataclass(frozen=True)
class Matcher:
    condition: Condition
    numbers: NumberColumn
    lists: CategoryColumn

    @property
    def name(self) -> str:
        return self.numbers.name

    def matches(self, chunk: Chunk) -> Matches:
        """A list meets the condition if any of its items does. != is the opposite of =."""
        column, owners = chunk.column(self.name), np.arange(len(chunk))
        if lists := as_lists(column):
            column, owners = lists[0], np.repeat(owners, lists[1])
        found = self._at_once(chunk, column) or self._one_by_one(chunk, column)
        rows = np.bincount(owners[found.rows], minlength=len(chunk)) > 0
        if lists and (of_gaps := self._equal_to(None, chunk)) and (lists[1] == 0).any():
            rows |= lists[1] == 0
            found.values.update(of_gaps)
        faults = {int(owners[item]): reason for item, reason in found.faults.items()}
        return Matches(~rows if self.condition.operator == "!=" else rows, faults, found.values)

    def _at_once(self, chunk: Chunk, column: Column) -> Matches | None:
        """A range of plain numbers or times, whose cells mostly differ, without a Python object for any."""
        if not (self.condition.is_range and isinstance(column, pa.Array)):
            return None
        bound, kind = self.condition.values[0], column.type
        with suppress(pa.ArrowException, OverflowError):
            if bound.time and (pa.types.is_timestamp(kind) or pa.types.is_date(kind) or is_text(column)):
                cells, limit = column.cast(pa.timestamp("us"), safe=False), pa.scalar(bound.time)
                cells = cells if isinstance(bound.time, datetime) else cells.cast(pa.date32())
            elif bound.number is None:
                return None
            elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
                cells, limit = column, pa.scalar(bound.number, kind if pa.types.is_floating(kind) else None)
            elif is_text(column) and self.numbers.has_point_in(chunk) and abs(bound.number) < _EXACT_IN_FLOAT:
                cells, limit = column.cast(pa.float64()), pa.scalar(bound.number)
            else:
                return None
            met = pc.call_function(_ORDERS[self.condition.operator][1], [cells, limit])
            return Matches(np.asarray(met.fill_null(False)), {}, set())
        return None

    def _one_by_one(self, chunk: Chunk, column: Column) -> Matches:
        cells, codes = distinct_cells(column)
        met, reasons, values = np.zeros(len(cells), bool), {}, set[Value]()
        for code in np.unique(codes).tolist():
            try:
                if self.condition.is_range:
                    met[code] = any(self._is_in_range(item, chunk) for item in self._items(cells[code]))
                elif equal := [one for item in self._items(cells[code]) for one in self._equal_to(item, chunk)]:
                    met[code] = True
                    values.update(equal)
            except ValueError as error:
                reasons[code] = f'"{self.name}" {error}'
        faults = {row: reasons[codes[row]] for row in np.flatnonzero(np.isin(codes, list(reasons))).tolist()}
        return Matches(met[codes], faults, values)

    def _items(self, cell: Any) -> list[Any]:
        """Text that lists several values may also be asked for whole. An empty list is a gap."""
        items = self.lists.names_in(cell)
        if not isinstance(items, list):
            return [items]
        if isinstance(cell, str) and is_number(cell):
            return [cell]
        return [*(items or [None]), *[cell] * (isinstance(cell, str) and not self.condition.is_range)]

    def _is_in_range(self, cell: Any, chunk: Chunk) -> bool:
        bound, holds = self.condition.values[0], _ORDERS[self.condition.operator][0]
        if bound.is_quoted:
            return not _is_gap(cell) and holds(tidy(group_value(cell)), bound.text)
        if _is_gap(cell) or is_missing(cell):
            return False
        if bound.time and (time := _time_of(cell)):
            return holds(time if isinstance(bound.time, datetime) else time.date(), bound.time)
        if bound.number is not None and is_number(cell):
            return holds(self._number_of(cell, chunk), bound.number)
        kind = "date such as 2024-03-01" if bound.time else "number"
        raise ValueError(f"is {shown(cell)}, but --where {self.condition.typed!r} needs a {kind}.")

    def _equal_to(self, cell: Any, chunk: Chunk) -> list[Value]:
        return [value for meaning in self._meanings(cell, chunk) for value in self._wanted.get(meaning, ())]

    def _meanings(self, cell: Any, chunk: Chunk) -> Iterator[Hashable]:
        """Text stands for a number or a truth only in a table, which has no other way to write them."""
        if isinstance(cell, dict | list):
            raise ValueError(f"is {shown(cell)}, but --where compares single values, and lists of them.")
        is_written = isinstance(cell, str)
        yield "text", tidy(group_value(cell))
        if isinstance(cell, bool):
            yield "truth", cell
        elif is_written and chunk.delimiter is not None:
            yield "written truth", truth_of(cell)
        may_be_number = not is_written or (chunk.delimiter is not None and not _CODE.fullmatch(cell))
        if "number" in self._kinds and may_be_number and is_number(cell):
            yield "written number" if is_written else "number", self._number_of(cell, chunk)
        if "time" in self._kinds and (time := _time_of(cell)):
            yield from (("time", time), ("time", time.date()))

    @cached_property
    def _wanted(self) -> dict[Hashable, list[Value]]:
        wanted = defaultdict[Hashable, list[Value]](list)
        for value in () if self.condition.is_range else self.condition.values:
            truth = None if value.is_quoted else truth_of(value.text)
            meanings = {
                "text": value.text,
                "truth": bool(value.number) if value.number in (0, 1) else truth,
                "written truth": truth if value.text.lower() in ("true", "false") else None,
                "number": value.number,
                "written number": None if _CODE.fullmatch(value.text) else value.number,
                "time": value.time,
            }
            for kind, meaning in meanings.items():
                if meaning is not None:
                    wanted[kind, meaning].append(value)
        return dict(wanted)

    @cached_property
    def _kinds(self) -> Collection[str]:
        """Reading a cell as a number or a time is slow, and so is done only if a value is one."""
        values = self.condition.values
        return ["number"] * any(one.number is not None for one in values) + ["time"] * any(one.time for one in values)

    def _number_of(self, cell: Any, chunk: Chunk) -> int | float:
        whole = whole_number_in(str(cell)) if isinstance(cell, str | int | Decimal) else None
        return self.numbers.number_in(cell, chunk) if whole is None else whole


def _is_gap(cell: Any) -> bool:
    return is_blank(cell) or not group_value(cell)


def _time_of(cell: Any) -> datetime | None:
    time = time_in(cell) if isinstance(cell, str) else cell
    return in_utc(time) if isinstance(time, date) else None
