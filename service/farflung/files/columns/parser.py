"""From chunks to points. A cell that cannot be used is noted as a fault, and never guessed at."""

from collections.abc import Callable, Iterable
from dataclasses import asdict

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints, Vectors, dense, is_sparse
from farflung.core.data.bits import Bits
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.core.matroids.intersection import labelled
from farflung.core.storage.extras import Extras
from farflung.files.chunk import Chunk, Faults, payload
from farflung.files.columns.bits import BitCells, are_packed, as_bits
from farflung.files.columns.doubts import doubts
from farflung.files.columns.encoded import EncodedCells, Halves
from farflung.files.columns.filtering import RowFilter, offsets_in
from farflung.files.columns.groups import read_groups
from farflung.files.columns.guess import sample
from farflung.files.columns.labels import CategoryColumn, read_ids
from farflung.files.columns.layout import Layout
from farflung.files.columns.mixed import MixedColumns
from farflung.files.columns.numbers import BooleanColumn, NumberColumn, is_boolean
from farflung.files.columns.places import read_places
from farflung.files.columns.text import TextColumns
from farflung.files.columns.vectors import read_vectors
from farflung.files.options import ReadingOptions

_LARGEST = 1e100  # as for distances: squares and their sums stay finite
_NOT_FOR_SCALING = ("haversine", "jaccard", "hamming", "precomputed")


class Parser:
    """Whatever must be worked out about the columns is worked out once, from the first chunk."""

    def __init__(
        self,
        place: str,
        first: Chunk,
        options: ReadingOptions,
        on_progress: Callable[[float], None] | None = None,
        mixed: MixedColumns | None = None,
    ) -> None:
        """`place` is what errors call the file or table. `mixed` is that of a table whose scales this one shares."""
        self.notes: list[str] = []
        """The choices made for the user. The last is that of the columns."""
        self.layout = layout = Layout.find(place, first, options, self.notes.append)
        bits_or_places = "jaccard" if options.smiles or layout.has_bits else "haversine" * layout.is_geographic
        self.usual_metric = "cosine" if options.text else first.roles.metric or bits_or_places or "euclidean"
        if options.standardize and (metric := options.metric or self.usual_metric) in _NOT_FOR_SCALING:
            remedy = "Leave out one of them." if options.metric else "Leave it out, or pass --metric euclidean."
            raise InputError(f"--standardize would spoil what --metric {metric} measures. {remedy}")
        self.filter = RowFilter.infer(place, first, layout, options) if layout.conditions else None
        self.text = TextColumns(first, layout.text, options, on_progress) if layout.text else None
        self._categories = None
        if layout.category:
            separator = options.category_separator
            self._categories = CategoryColumn.infer(first, layout.category, separator, self.notes.append)
        self._by_column = {
            name: CategoryColumn.infer(first, column, options.category_separator, self.notes.append)
            for name, column in layout.quotas.items()
        }
        self.has_category_lists = bool(self._categories and self._categories.has_lists)
        spread = list(layout.vector) if layout.is_spread else []
        numbers = NumberColumn.infer(first, [*spread, *filter(None, [layout.score, layout.weight])], options.decimal)
        self._weight = numbers.pop() if layout.weight else None
        self._score, self._score_was_named = numbers.pop() if layout.score else None, bool(options.score)
        self._coordinates: list[NumberColumn | BooleanColumn] = [
            BooleanColumn(one.name) if (cells := sample(first, one.name)) and all(map(is_boolean, cells)) else one
            for one in numbers
        ]
        self.mixed = (mixed or MixedColumns.infer(first, layout.vector, options)) if layout.is_mixed else None
        """Its reader must give it the ranges before any point is read."""
        if self.mixed and not mixed:
            self.notes.append(f"gower compares {self.mixed}.")
        if not self.mixed:
            self._infer_vectors(place, first, options)
        self.notes.append(f"Columns: {layout}.")

    @property
    def extras(self) -> Extras:
        """What a summary of these rows must remember, so that later points are measured alike."""
        columns = self.layout.vector if self.layout.is_spread or self.mixed else ()
        return Extras(columns=tuple(columns), scales=tuple(map(asdict, self.mixed.scales if self.mixed else ())))

    @property
    def refined_metric(self) -> str | None:
        return self.mixed.metric if self.mixed else None

    def _infer_vectors(self, place: str, first: Chunk, options: ReadingOptions) -> None:
        layout = self.layout
        cell = layout.vector[0] if layout.vector and not (layout.is_spread or layout.has_places) else None
        self._bit_cells = BitCells.infer(first, cell) if cell and layout.has_bits else None
        self._encoded = EncodedCells.infer(place, first, cell, options.dtype) if cell and not layout.has_bits else None
        self._halves = (
            Halves.infer(first, layout.vector, options.dtype) if layout.vector and not self._encoded else None
        )
        self._are_packed = layout.has_bits and not self._bit_cells and are_packed(self._numbers(first, None, {}))
        if layout.has_bits:
            form = self._bit_cells.form if self._bit_cells else "packed bytes" if self._are_packed else "one a number"
            self.notes.append(f"The bits are read as {form}.")
        elif self._encoded and not options.dtype:
            self.notes.append(f"The vectors' bytes are read as {self._encoded.dtype}. If they are not, pass --dtype.")
        elif layout.vector:
            faults = dict(first.faults)
            vectors = self._numbers(first, options.dim, faults)
            if not is_sparse(vectors):
                self.notes += doubts(place, np.delete(vectors, list(faults), axis=0), layout, options)

    def points(self, chunk: Chunk, dim: int | None, faults: Faults) -> Points:
        """A point for each row. The contents of those in `faults` mean nothing."""
        layout, vectors = self.layout, self._vectors(chunk, dim, faults)
        for row in _rows_beyond_range(vectors).tolist():
            if row not in faults:
                faults[row] = self._why_not_finite(vectors[[row]])
        return Points(
            vectors,
            read_ids(chunk, layout.id, faults) if layout.id else chunk.position + offsets_in(chunk),
            self._labels(chunk, faults),
            scores=self._scores(chunk, self._score, faults) if self._score else None,
            groups=read_groups(chunk, layout.groups, faults) if layout.groups else None,
            weights=self._weight.read(chunk, faults) if self._weight else None,
        )

    def category_spelled(self, name: str) -> str:
        """A name that the user gives, as the points' categories have it."""
        column, _, value = name.partition("=")
        if own := self._by_column.get(column):
            return f"{column}={own.spelled(value)}"
        return self._categories.spelled(name) if self._categories else name

    def _labels(self, chunk: Chunk, faults: Faults) -> Categories:
        if self._by_column:
            return labelled({name: column.read(chunk, faults) for name, column in self._by_column.items()})
        return self._categories.read(chunk, faults) if self._categories else Categories.none(len(chunk))

    def payloads(self, chunk: Chunk, rows: Iterable[int]) -> list[str | None]:
        """The other columns of these rows, as JSON."""
        columns = {name: chunk.values(name) for name in self.layout.others(chunk.columns)}
        return [payload({name: cells[row] for name, cells in columns.items()}) for row in rows]

    def _vectors(self, chunk: Chunk, dim: int | None, faults: Faults) -> Vectors:
        if self.mixed:
            return self.mixed.read(chunk, faults)
        if self.text:
            return self.text.read(chunk, faults)
        if self._bit_cells:
            return self._bit_cells.read(chunk, dim, faults)
        if not self.layout.has_bits:
            return self._numbers(chunk, dim, faults)
        numbers = self._numbers(chunk, dim and -(-dim // 8) if self._are_packed else dim, faults)
        return as_bits(self.layout.vector[0], numbers, dim, faults, packed=self._are_packed)

    def _numbers(self, chunk: Chunk, dim: int | None, faults: Faults) -> Vectors:
        layout = self.layout
        if self._encoded:
            return self._encoded.read(chunk, dim, faults)
        if layout.has_places:
            return read_places(chunk, layout.vector[0], faults)
        if self._coordinates:
            numbers: Vectors = np.column_stack([column.read(chunk, faults) for column in self._coordinates])
        else:
            words = self._halves.words_per_number if self._halves else 1
            numbers = read_vectors(chunk, layout.vector[0], dim and dim * words, faults)
        if is_sparse(numbers):
            return numbers
        if self._halves:
            return self._halves.read(dense(numbers))
        return np.ascontiguousarray(numbers[:, 1::-1]) if layout.is_reversed else numbers

    def _scores(self, chunk: Chunk, column: NumberColumn, faults: Faults) -> Floats:
        """Unless the user named the column, a cell that is no number is a missing score, and not a fault."""
        faults = faults if self._score_was_named else {}
        scores = column.read(chunk, faults, optional=True)
        for row in np.flatnonzero(beyond := np.abs(scores) > _LARGEST).tolist():
            faults.setdefault(row, f'"{column.name}" is {scores[row]:g}. Give a finite number up to 1e100, or none.')
        return np.where(beyond, np.nan, scores)

    def _why_not_finite(self, vector: Vectors) -> str:
        numbers = np.asarray(vector.data if is_sparse(vector) else vector[0], np.float64)
        place = int(np.argmin(np.abs(numbers) <= _LARGEST))
        name = (self.layout.vector or self.layout.text)[place if self._coordinates else 0]
        return f'"{name}" holds {numbers[place]:g}. Give finite numbers, up to 1e100.'


def _rows_beyond_range(vectors: Vectors) -> Ints:
    """The rows with a cell that is NaN or too large. A distance would refuse them too, but could not name the cell."""
    if isinstance(vectors, Bits):
        return NO_ROWS
    values = vectors.data if is_sparse(vectors) else vectors
    if not values.size or (float(values.min()) >= -_LARGEST and float(values.max()) <= _LARGEST):
        return NO_ROWS
    beyond = ~(np.abs(values) <= np.float64(_LARGEST))
    if is_sparse(vectors):
        return np.unique(np.searchsorted(vectors.indptr, np.flatnonzero(beyond), side="right") - 1)
    return np.flatnonzero(beyond.any(axis=1))
