"""The two tables of a deduplication: the rows that are kept, and each dropped row beside the one that it repeats."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from farflung.core.data.arrays import Ints, Vectors, slices
from farflung.core.data.points import Points
from farflung.core.engine.duplicates import Duplicates
from farflung.files.chunk import Chunk
from farflung.files.saving.chosen import shown_coordinates, table_of
from farflung.files.saving.table import Table
from farflung.files.source import PointFile

ORIGINAL = "duplicate_of"


@dataclass(frozen=True, eq=False)
class HeldFile:
    source: PointFile
    points: Points
    """From `source.read_for`, so that their payloads are their positions."""

    def whole(self, rows: Ints) -> Table:
        """These rising rows, with all their columns."""
        source, positions = self.source, self.points.payload_column()[rows].astype(np.int64)

        def parts() -> Iterator[Chunk]:
            for part in source.parts_at(positions):
                needs_ids = source.has_matrices and "id" not in part.columns
                yield replace(part, columns={"id": list(part.numbers), **part.columns}) if needs_ids else part

        def vectors() -> Iterator[Vectors]:
            for run in slices(max(1, len(rows)), self.points.dim):
                held = self.points.vectors[rows[run]]
                yield source.scaling.undone(held) if source.scaling else held

        seen = () if source.has_fixed_columns else (name for part in parts() for name in part.columns)
        return table_of(source, seen, parts, len(rows), vectors)

    @cached_property
    def telling(self) -> list[str]:
        """The columns by which a person knows a row, with the texts first. A long vector tells nothing."""
        layout = self.source.layout
        hidden = {layout.id, *layout.vector} - {*shown_coordinates(layout), *layout.others(layout.vector)}
        return [name for name in dict.fromkeys([*layout.text, *self.source.names]) if name not in hidden]

    def cells(self, rows: Ints) -> dict[str, list[Any]]:
        """The telling columns of these rows, which may come in any order and more than once."""
        positions, places = np.unique(self.points.payload_column()[rows].astype(np.int64), return_inverse=True)
        columns: dict[str, list[Any]] = {name: [] for name in self.telling}
        for part in self.source.parts_at(positions, set(self.source.names) - set(columns)):
            for name, cells in columns.items():
                cells += part.values(name)
        return {name: list(map(cells.__getitem__, places.tolist())) for name, cells in columns.items()}


def side_by_side(file: HeldFile, originals: HeldFile, found: Duplicates, rows: Ints) -> dict[str, list[Any]]:
    """For these dropped rows: both ids, how alike they are, and then each column beside the original's."""
    theirs, measure = found.duplicate_of[rows], found.distances if found.similarities is None else found.similarities
    columns = {"id": file.points.ids[rows].tolist(), ORIGINAL: originals.points.ids[theirs].tolist()}
    columns["distance" if found.similarities is None else "similarity"] = [float(f"{one:.9g}") for one in measure[rows]]
    own, others = file.cells(rows), originals.cells(theirs)
    for name in own | others:
        if name in own:
            columns[f"row.{name}" if name in columns else name] = own[name]
        if name in others:
            columns[f"{ORIGINAL}.{name}"] = others[name]
    return columns
