"""A table of numbers, dates, categories and gaps, for Gower's distance."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from farflung.core.data.arrays import Floats
from farflung.core.distances.gower import Gower, GowerWithoutGaps
from farflung.core.errors import InputError
from farflung.files.chunk import MISSING, Chunk, Faults, is_blank, is_matrix, is_missing, is_text
from farflung.files.columns.guess import labels_rows, left_out
from farflung.files.columns.labels import distinct_cells
from farflung.files.columns.numbers import NumberColumn, is_number
from farflung.files.options import ReadingOptions
from farflung.messages.scales import Scale, described, encoded, level_of, seconds_of, stated_scales, weighted

_SAMPLE_ROWS = 1024
_MOSTLY = 0.9  # of a column's cells. The others are then reported as bad, and do not make it a category
_FEW_LEVELS, _MIN_TO_BE_UNIQUE = 20, 8
_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")


class Extent(NamedTuple):
    """What a pass over the rows tells."""

    lows: Floats
    highs: Floats
    has_gaps: bool

    @classmethod
    def of(cls, batches: Iterable[Floats], columns: int) -> Self:
        lows, highs, has_gaps = np.full(columns, np.inf), np.full(columns, -np.inf), False
        for values in batches:
            lows, highs = np.fmin.reduce(np.vstack([lows, values])), np.fmax.reduce(np.vstack([highs, values]))
            has_gaps |= bool(np.isnan(values).any())
        return cls(lows, highs, has_gaps)

    def as_rows(self) -> Floats:
        """Rows that have this extent, by which those of several parts are joined."""
        rows = np.vstack([self.lows, self.highs, np.full((int(self.has_gaps), len(self.lows)), np.nan)])
        return np.where(np.isinf(rows), np.nan, rows) if self.has_gaps or np.isfinite(rows).all() else rows[:0]


@dataclass(frozen=True)
class MixedColumns:
    scales: Sequence[Scale]
    marks: Sequence[NumberColumn]
    has_gaps: bool = True
    """False once a pass has shown that the table has none."""

    @classmethod
    def infer(cls, first: Chunk, names: Sequence[str], options: ReadingOptions) -> Self:
        stated = stated_scales(options.ranges, names)
        reasons = left_out(first, names, by_values=True)
        scales = [stated.get(name) or _scale_of(first, name, reasons.get(name)) for name in names]
        return cls(weighted(scales, options.column_weights), NumberColumn.infer(first, names, options.decimal))

    @classmethod
    def of(cls, scales: Sequence[Scale]) -> Self:
        """For scales that are known already."""
        return cls(scales, [NumberColumn(scale.name, None) for scale in scales])

    @property
    def unspanned(self) -> list[str]:
        """The columns whose range only a pass over all the rows can tell."""
        return [scale.name for scale in self.scales if scale.kind != "category" and scale.span is None]

    def spanning(self, extent: Extent) -> Self:
        scales = [
            replace(scale, span=(low, high) if low <= high else (0, 0)) if scale.name in self.unspanned else scale
            for scale, low, high in zip(self.scales, extent.lows.tolist(), extent.highs.tolist(), strict=True)
        ]
        return replace(self, scales=scales, has_gaps=extent.has_gaps)

    def for_stream(self) -> Self:
        """With all of an ordered column's levels as its range. Raises if another range is not given."""
        scales = [replace(one, span=one.span or (0, len(one.levels) - 1)) if one.levels else one for one in self.scales]
        if unspanned := (mixed := replace(self, scales=scales)).unspanned:
            raise InputError(
                "gower scales each column by its range, and a stream's ranges are not known in advance. "
                f"Give those of {', '.join(unspanned)}: pass --ranges {unspanned[0]}=0..100."
            )
        return mixed

    @property
    def metric(self) -> str:
        return (Gower if self.has_gaps else GowerWithoutGaps).name

    def usable_values(self, chunk: Chunk) -> Floats:
        values = self._values(chunk, faults := dict(chunk.faults))
        return np.delete(values, list(faults), axis=0)

    def read(self, chunk: Chunk, faults: Faults) -> Floats:
        return encoded(self.scales, self._values(chunk, faults))

    def __str__(self) -> str:
        return described(self.scales)

    def _values(self, chunk: Chunk, faults: Faults) -> Floats:
        columns = zip(self.scales, self.marks, strict=True)
        return np.column_stack(
            [
                _numbers(chunk, mark, faults) if one.kind == "number" else _others(chunk, one, faults)
                for one, mark in columns
            ]
        )


def unmeasured(first: Chunk, names: Sequence[str]) -> dict[str, str]:
    """The reason for each of these columns that tells nothing of how alike two rows are."""
    reasons = {name: why for name, why in left_out(first, names, by_values=True).items() if why == "serial numbers"}
    for name in names:
        cells = [] if is_matrix(first.column(name)) else _present(first, name)
        if labels_rows(first, name):
            reasons[name] = "an id or index"
        elif is_matrix(first.column(name)) or any(isinstance(cell, list | dict) for cell in cells):
            reasons[name] = "lists"
        elif not cells:
            reasons[name] = f"empty in the first {len(first):,} rows"
        elif not (_is_coded(first, name) or _mostly(is_number, cells) or _mostly(_is_date, cells)):
            levels = len(set(map(str, cells)))
            if levels > max(_FEW_LEVELS, len(cells) / 2) or levels == len(cells) >= _MIN_TO_BE_UNIQUE:
                reasons[name] = "ids or free text"
    return reasons


def _scale_of(first: Chunk, name: str, why_no_coordinate: str | None) -> Scale:
    if isinstance(column := first.column(name), pa.DictionaryArray) and column.type.ordered:
        return Scale(name, "ordered", levels=tuple(map(level_of, column.dictionary.to_pylist())))
    cells = _present(first, name)
    if _is_coded(first, name) or why_no_coordinate in ("labels", "codes with leading zeros"):
        return Scale(name, "category")
    return Scale(name, "number" if _mostly(is_number, cells) else "date" if _mostly(_is_date, cells) else "category")


def _is_coded(first: Chunk, name: str) -> bool:
    """Whether the format itself calls the column categorical."""
    return isinstance(first.column(name), pa.DictionaryArray)


def _present(first: Chunk, name: str) -> list[Any]:
    """The first cells that are no gaps."""
    for most in (_SAMPLE_ROWS, None):
        if cells := [cell for cell in first.values(name, most) if not is_missing(cell) and cell == cell]:
            break
    return cells[:_SAMPLE_ROWS]


def _mostly(test: Callable[[Any], bool], cells: list[Any]) -> bool:
    return bool(cells) and sum(map(test, cells)) >= min(_MOSTLY * len(cells), max(2, len(cells) - 1))


def _is_date(cell: Any) -> bool:
    with suppress(ValueError):
        return (not isinstance(cell, str | int) or bool(_DATE.match(str(cell)))) and seconds_of(cell) is not None
    return False


def _numbers(chunk: Chunk, number: NumberColumn, faults: Faults) -> Floats:
    column = chunk.column(number.name)
    if is_text(column):
        column = pc.if_else(
            pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column)), pa.array(sorted(MISSING))), None, column
        )
    elif isinstance(column, list):
        column = [None if is_missing(cell) else cell for cell in column]
    values = number.read(replace(chunk, columns={number.name: column}), faults, optional=True)
    for row in np.flatnonzero(np.isinf(values)).tolist():
        faults.setdefault(row, f'"{number.name}" is infinite. Give a finite number, or none.')
    return np.where(np.isinf(values), np.nan, values)


def _others(chunk: Chunk, scale: Scale, faults: Faults) -> Floats:
    """A table in text has no other way to write a gap than NA and the like. But "none" is a usual category."""
    cells, places = distinct_cells(chunk.column(scale.name))
    values, may_mark = np.full(len(cells), np.nan), chunk.delimiter is not None or scale.kind == "date"
    for place, cell in enumerate(cells):
        is_marked = may_mark and is_missing(cell) and str(cell).strip().lower() != "none"
        try:
            if not (is_blank(cell) or is_marked or cell != cell):
                values[place] = scale.value_of(cell)
        except ValueError as error:
            faults |= dict.fromkeys(np.flatnonzero(places == place).tolist(), f'"{scale.name}" {error}') | faults
    return values[places]
