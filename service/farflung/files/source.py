"""A file of points, which can be read any number of times, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from farflung.core.categories import Categories
from farflung.core.errors import InputError
from farflung.core.points import Id, Points, objects
from farflung.files import binary, cells, text
from farflung.files.chunk import Chunk
from farflung.files.layout import Layout
from farflung.messages.fields import Fields

_READERS: dict[str, Callable[[Path], Iterator[Chunk]]] = {
    ".parquet": binary.read_parquet,
    ".csv": text.read_csv,
    ".tsv": text.read_csv,
    ".jsonl": text.read_json_lines,
    ".ndjson": text.read_json_lines,
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
}

Check = Callable[[Points], dict[int, str]]


class PointFile:
    def __init__(self, path: Path, fields: Fields, *, skip_bad_rows: bool = False, dim: int | None = None) -> None:
        self.path, self._skip_bad_rows, self._dim = path, skip_bad_rows, dim
        self.on_progress: Callable[[float], None] = lambda share: None
        self.skipped = 0
        """How many bad rows the latest whole reading passed over."""
        first = next(self._chunks(), None)
        if first is None:
            raise InputError(f"{path} has no rows.")
        if not first.columns:
            raise self._bad_row(first, *min(first.faults.items(), default=(0, "it is empty.")))
        self.layout = Layout.find(path, first.columns, fields)
        self._has_payloads = bool(self.layout.others(first.columns))
        category_cells = first.values(self.layout.category) if self.layout.category else []
        self.has_category_lists = any(isinstance(cells.category_cell(cell), list) for cell in category_cells)

    def batches(self, check: Check | None = None, *, payloads: bool = False) -> Iterator[Points]:
        """The rows that can be read and that pass `check`. With `payloads`, each carries its other columns as JSON."""
        for chunk, points, rows in self._read(check):
            yield replace(points, payloads=objects(self._payloads(chunk, rows))) if payloads else points

    def payloads_of(self, ids: Sequence[Id], check: Check) -> list[str | None]:
        """Looked up afterwards, since few rows are chosen and a payload for every row would be slow."""
        found: dict[str, str | None] = dict.fromkeys(map(str, ids))
        for chunk, points, rows in self._read(check) if self._has_payloads and ids else ():
            wanted = {key: row for key, row in zip(points.keys(), rows, strict=True) if key in found}
            found.update(zip(wanted, self._payloads(chunk, list(wanted.values())), strict=True))
        return list(found.values())

    def _read(self, check: Check | None) -> Iterator[tuple[Chunk, Points, list[int]]]:
        position, skipped, dim = 0, 0, self._dim
        for chunk in self._chunks():
            faults = dict(chunk.faults)
            points = self._points(chunk, position, dim, faults)
            if len(faults) < len(chunk):
                dim = points.dim
                faults = (check(points) if check else {}) | faults
            if faults and not self._skip_bad_rows:
                raise self._bad_row(chunk, *min(faults.items()))
            good = np.ones(len(chunk), bool)
            good[list(faults)] = False
            position, skipped = position + len(chunk), skipped + len(faults)
            if good.any():
                yield chunk, points.where(good), np.flatnonzero(good).tolist()
            self.on_progress(chunk.progress)
        self.skipped = skipped

    def _chunks(self) -> Iterator[Chunk]:
        read = _READERS.get(self.path.suffix.lower())
        try:
            if read is None:
                self.path.stat()
                raise InputError(f"{self.path}: the name of the file must end in one of {', '.join(_READERS)}.")
            yield from read(self.path)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror or error}.") from error

    def _points(self, chunk: Chunk, position: int, dim: int | None, faults: cells.Faults) -> Points:
        layout = self.layout
        if len(layout.vector) > 1:
            vectors = cells.read_coordinates(chunk, layout.vector, faults)
        else:
            vectors = cells.read_vectors(chunk, layout.vector[0], dim, faults)
        return Points(
            vectors,
            cells.read_ids(chunk, layout.id, faults) if layout.id else position + np.arange(len(chunk)),
            cells.read_categories(chunk, layout.category) if layout.category else Categories.none(len(chunk)),
        )

    def _payloads(self, chunk: Chunk, rows: list[int]) -> list[str | None]:
        columns = {name: chunk.values(name, rows) for name in self.layout.others(chunk.columns)}
        filled = (
            {name: cells[at] for name, cells in columns.items() if cells[at] is not None} for at in range(len(rows))
        )
        return [_payload(fields) for fields in filled]

    def _bad_row(self, chunk: Chunk, row: int, reason: str) -> InputError:
        return InputError(f"{self.path}, row {chunk.numbers[row]:,}: {reason} Fix the row, or pass --skip-bad-rows.")


def _payload(fields: dict[str, Any]) -> str | None:
    """A row that is already a message keeps its payload as it is."""
    value = fields["payload"] if list(fields) == ["payload"] else fields
    return to_json(value, inf_nan_mode="null", bytes_mode="base64", fallback=str).decode() if fields else None
