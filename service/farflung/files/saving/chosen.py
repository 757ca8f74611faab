"""The rows of a file that answers name."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from farflung.core.data.arrays import Vectors, dense, stack, unpacked
from farflung.core.engine.answer import Answer
from farflung.files.chunk import Chunk, Column, Row, payload, plain, python_values
from farflung.files.columns.layout import Layout
from farflung.files.saving.table import Table
from farflung.files.source import PointFile

_MAX_COORDINATES_SHOWN = 4


class ChosenRows:
    """`answers` are of points from `source.batches()`, and perhaps of some that were included whole."""

    def __init__(self, source: PointFile, answers: Sequence[Answer], *, whole: bool) -> None:
        self._source, self._answers, self._layout = source, answers, source.layout
        self._picks = [(answer, row) for answer in answers for row in range(len(answer.ids))]
        self._carried = [carried for answer in answers for carried in answer.payloads]
        self._shown = shown_coordinates(self._layout)
        needed = {*self._shown, *self._layout.others(self._layout.used)}
        self._positions = {at: carried for at, carried in enumerate(self._carried) if isinstance(carried, int)}
        found = source.rows_at(self._positions.values(), () if whole else set(self._layout.used) - needed)
        self._rows = [
            found[self._positions[at]] if at in self._positions else self._included_row(at)
            for at in range(len(self._picks))
        ]

    def answers(self) -> list[Answer]:
        """With the rows' other columns as payloads."""
        payloads = list(self._carried)
        for at in self._positions:
            row = self._rows[at]
            payloads[at] = payload(plain({name: row[name] for name in self._layout.others(row) if name in row}))
        rest = iter(payloads)
        return [replace(answer, payloads=list(islice(rest, len(answer.ids)))) for answer in self._answers]

    def coordinates(self) -> list[list[dict[str, Any]]]:
        """For each answer, the coordinates of each row, if they are few enough for a table."""
        cells = ({name: Chunk(row, 0, [0], 1).values(name)[0] for name in self._shown} for row in self._rows)
        return [list(islice(cells, len(answer.ids))) for answer in self._answers]

    def table(self) -> Table:
        rows = self._rows
        if self._source.has_matrices:
            rows = [{"id": [answer.ids[at]], **row} for (answer, at), row in zip(self._picks, rows, strict=True)]
        names = list(dict.fromkeys(name for row in rows for name in row))
        part = Chunk({name: _joined([row.get(name, [None]) for row in rows]) for name in names}, 0, range(len(rows)), 1)
        return table_of(self._source, names, lambda: [part], len(rows), lambda: [self._vectors()])

    def _vectors(self) -> Vectors:
        parts = [
            self._source.vector_of(self._positions[at], row) if at in self._positions else self._included_vector(at)
            for at, row in enumerate(self._rows)
        ]
        return stack(parts) if parts else np.empty((0, 0))

    def _included_row(self, at: int) -> Row:
        """A point that is not from the file, in the file's columns."""
        answer, row = self._picks[at]
        layout, vector, names = self._layout, self._included_vector(at), answer.categories[row]
        cells: dict[str | None, Any] = {
            layout.id or "id": [answer.ids[row]],
            layout.category: [names[0] if len(names) == 1 else names],
        }
        if layout.is_spread:
            cells |= {name: [number] for name, number in zip(layout.vector, dense(vector)[0].tolist(), strict=True)}
        elif layout.vector and not layout.is_mixed:
            cells[layout.vector[0]] = python_values(unpacked(vector))
        return {name: cell for name, cell in cells.items() if name}

    def _included_vector(self, at: int) -> Vectors:
        answer, row = self._picks[at]
        vector, scaling = answer.vectors[[row]], self._source.scaling
        return scaling.undone(vector) if scaling else vector


def shown_coordinates(layout: Layout) -> Sequence[str]:
    """The vector's columns, if they are few enough for a person to read."""
    return layout.vector if layout.is_spread and len(layout.vector) <= _MAX_COORDINATES_SHOWN else ()


def table_of(
    source: PointFile,
    more_names: Iterable[str],
    parts: Callable[[], Iterable[Chunk]],
    count: int,
    vectors: Callable[[], Iterable[Vectors]],
) -> Table:
    """Of whole rows of this file. Those of a matrix need an id, since nothing else tells them apart."""
    layout, names = source.layout, list(dict.fromkeys([*["id"] * source.has_matrices, *source.names, *more_names]))
    labels = {layout.id, layout.category, *layout.text, *layout.quotas.values(), *layout.groups.values()}
    measured = {*(() if layout.is_mixed else layout.vector), layout.score or "", layout.weight or ""}
    return Table(names, parts, count, vectors, set(names) - labels if source.is_csv else (), measured)


def _joined(cells: list[Column]) -> Column:
    """With their type, if they have one."""
    with suppress(pa.ArrowException):
        if all(isinstance(cell, pa.Array) for cell in cells):
            return pa.concat_arrays(cells)
    return [python_values(cell)[0] for cell in cells]
