"""A file of points, which can be read any number of times, a batch at a time."""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from farflung.core.data.arrays import Ints, Vectors
from farflung.core.data.points import Points, objects
from farflung.core.errors import InputError
from farflung.core.problem import Problem
from farflung.files.chunk import Chunk, Faults, Row, Wanted
from farflung.files.columns.layout import MissingColumnError
from farflung.files.columns.parser import Parser
from farflung.files.columns.scaling import Scaling
from farflung.files.formats import reader_for
from farflung.files.formats.origin import Origin
from farflung.files.options import ReadingOptions

Check = Callable[[Points], Faults]

_MAX_BYTES_KEPT = 2**26  # a table up to this size stays in memory between readings


class PointFile:
    """`say` is told each choice made for the user. That of the columns waits until they have given a good row."""

    def __init__(
        self,
        path: Path,
        options: ReadingOptions,
        say: Callable[[str], None] = lambda line: None,
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self._on_progress = on_progress
        self.skipped = 0
        """How many bad rows the latest whole reading passed over."""
        self.first_skipped = ""
        self._kept: list[Chunk] = []
        with _reading(str(path)):
            self._origin = origin = Origin(path, options)
            self._reader = reader_for(origin)
        self.name, self._say = origin.name, say
        first = next(self._chunks(Wanted()), None)
        for note in origin.notes:
            say(note)
        if first is None:
            raise InputError(f"{self.name} has no rows.")
        if not first.columns:
            raise InputError(self._fault(first, *min(first.faults.items(), default=(0, "it is empty."))))
        self._parser = Parser(self.name, first, origin.options, on_progress)
        *notes, self._choice = self._parser.notes
        for note in notes:
            say(note)
        self.layout, self.names = self._parser.layout, list(first.columns)
        self.has_category_lists = self._parser.has_category_lists
        self.options = origin.options
        self.is_csv = bool(first.delimiter)
        self._has_fixed_columns = not any(isinstance(column, list) for column in first.columns.values())

    @cached_property
    def scaling(self) -> Scaling | None:
        """With `standardize`, the first use reads the whole file."""
        if not self._origin.options.standardize:
            return None
        return Scaling.measure(points.vectors for _, points, _ in self._read(None, None, Wanted(self.layout.used)))

    def companion(self, path: Path, on_progress: Callable[[float], None]) -> "PointFile":
        """Another file of such vectors: in the same columns if it has those, and else in the obvious ones."""
        shared = self.options.model_dump(include={"text", "smiles", "model", "bits", "dim", "skip_bad_rows"})

        def say(line: str) -> None:
            self._say(f"{path}: {line}")

        if self.layout.vector:
            with suppress(MissingColumnError):
                return PointFile(path, ReadingOptions(**shared, vector=",".join(self.layout.vector)), say, on_progress)
        return PointFile(path, ReadingOptions(**shared), say, on_progress)

    def batches(self, check: Check | None = None, *, payloads: bool = False) -> Iterator[Points]:
        """The rows that can be read and that pass `check`.

        With `payloads`, each carries its other columns as JSON. That is slow, so without, each carries its position in
        their place, by which `rows_at` finds the few that are chosen.
        """
        for chunk, points, rows in self._read(check, self.scaling, Wanted(None if payloads else self.layout.used)):
            carried = objects(self._parser.payloads(chunk, rows.tolist())) if payloads else chunk.position + rows
            yield replace(points, payloads=carried)

    def rows_at(self, positions: Iterable[int], without: Collection[str] = ()) -> dict[int, Row]:
        """The rows at these positions, less some columns. Nothing is read that the format lets one skip."""
        wanted, left_out = sorted(positions), set(without)
        names = [name for name in self.names if name not in left_out] if self._has_fixed_columns else None
        found: dict[int, Row] = {position: {} for position in wanted}
        if not wanted or names == []:
            return found
        for chunk in self._chunks(Wanted(names, wanted)):
            end = chunk.position + len(chunk)
            for position in wanted[bisect_left(wanted, chunk.position) : bisect_left(wanted, end)]:
                row = position - chunk.position
                found[position] = {name: chunk.cell(name, row) for name in chunk.columns if name not in left_out}
            self._on_progress(chunk.progress)
            if end > wanted[-1]:
                break
        return found

    def vector_of(self, position: int, row: Row) -> Vectors:
        """A matrix of one row: that of `rows_at`, in the file's own units."""
        return self._parser.points(Chunk(row, position, [0], 1), self._origin.options.dim, {}).vectors

    def _read(
        self, check: Check | None, scaling: Scaling | None, wanted: Wanted
    ) -> Iterator[tuple[Chunk, Points, Ints]]:
        options = self._origin.options
        skipped, first_skipped, dim = 0, "", options.dim
        for chunk in self._chunks(wanted):
            faults = dict(chunk.faults)
            points = self._parser.points(chunk, dim, faults)
            if len(faults) < len(chunk):
                if dim not in (None, points.dim):
                    raise InputError(f"{self.name}: its vectors have {points.dim} numbers, but --dim is {dim}.")
                dim = points.dim
                points = replace(points, vectors=scaling.applied(points.vectors)) if scaling else points
                faults = (check(points) if check else {}) | faults
            if faults:
                first_skipped = first_skipped or self._fault(chunk, *min(faults.items()))
                if not options.skip_bad_rows:
                    raise InputError(f"{first_skipped} Fix the row, or pass --skip-bad-rows.")
            good = np.ones(len(chunk), bool)
            good[list(faults)] = False
            skipped += len(faults)
            if good.any():
                if self._choice:
                    self._say(self._choice)
                    self._choice = ""
                yield chunk, points.where(good), np.flatnonzero(good)
            self._on_progress(chunk.progress)
        self.skipped, self.first_skipped = skipped, first_skipped

    def _chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        """Tables are slow to split into cells, so a small one is split only once."""
        if self._kept:
            yield from self._kept
            return
        kept: list[Chunk] = []
        size = 0.0
        with _reading(self.name):
            for chunk in self._reader(self._origin, wanted):
                size += chunk.size if chunk.delimiter is not None else math.inf
                kept = [*kept, chunk] if size <= _MAX_BYTES_KEPT else []
                yield chunk
        self._kept = kept

    def _fault(self, chunk: Chunk, row: int, reason: str) -> str:
        file = Path(self.name, chunk.part) if chunk.part else self.name
        return f"{file}, row {chunk.numbers[row]:,}: {reason}"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


def _check_for(problem: Problem, source: PointFile) -> Check:
    def check(points: Points) -> dict[int, str]:
        if source.layout.category is None and problem.matroid.faults(points.categories):
            raise InputError(f"{source.name}: the quotas need categories. Name their column with --category.")
        problem.distance.check_dim(points.dim)
        if not (faults := problem.faults(points)):
            return faults
        of_vectors, layout = problem.distance.faults(points.vectors), source.layout
        names = layout.vector or layout.text
        vector = ", ".join(f'"{name}"' for name in names[:3]) + "..." * (len(names) > 3)
        category = f'"{layout.category}"'
        return {row: f"in {vector if row in of_vectors else category}, {why}" for row, why in faults.items()}

    return check


def read_for(problem: Problem, source: PointFile) -> Iterator[Points]:
    """The rows that this problem can use."""
    batches = source.batches(_check_for(problem, source))
    if problem.distance.streams:
        yield from batches
    else:
        whole = Points.concat(batches)
        yield replace(whole, vectors=problem.distance.adopt(whole.vectors))
