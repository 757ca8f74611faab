"""A file of points, which can be read any number of times, a batch at a time."""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from farflung.core.data.arrays import Ints, Vectors
from farflung.core.data.batches import in_large_batches
from farflung.core.data.points import Id, Points, objects
from farflung.core.data.spelling import without_zero_fraction
from farflung.core.engine.request import RequestResolver
from farflung.core.errors import InputError
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem, weight_faults
from farflung.files.ahead import read_ahead
from farflung.files.census import Census, Repeats, repeated_ids
from farflung.files.chunk import Chunk, Faults, Row, Wanted, is_matrix, taken
from farflung.files.columns.filtering import offsets_in
from farflung.files.columns.layout import FOR_MIXED, MissingColumnError
from farflung.files.columns.mixed import Extent, MixedColumns
from farflung.files.columns.parser import Parser
from farflung.files.columns.scaling import Scaling
from farflung.files.formats import reader_for
from farflung.files.formats.frames import FrameOrigin
from farflung.files.formats.origin import Origin
from farflung.files.formats.several import expanded, origins_of
from farflung.files.options import ReadingOptions
from farflung.messages.typed import entries

Check = Callable[[Points], Faults]

_FOR_A_MATRIX = "or, if this is a triangle, look for a bad cell in any row and leave out all other columns."
_IF_NO_DEGREES = " If these are no places on the globe, pass --metric euclidean."
_MAX_BYTES_KEPT = 2**26  # a table up to this size stays in memory between readings


class PointFile:
    """`say` is told each choice made for the user. That of the columns waits until they have given a good row."""

    def __init__(
        self,
        path: Path | Sequence[Path] | FrameOrigin,
        options: ReadingOptions,
        say: Callable[[str], None] = lambda line: None,
        on_progress: Callable[[float], None] = lambda share: None,
        *,
        mixed: MixedColumns | None = None,
        is_of_stream: bool = False,
        replaces: bool = True,
    ) -> None:
        """Under gower it takes the scales of `mixed`, or else measures its ranges, unless it `is_of_stream`.

        Without `replaces`, ids only label the rows, and the census counts every row that shares one.
        """
        self._on_progress, self._replaces = on_progress, replaces
        self._kept: list[Chunk] = []
        self._origins: list[Origin | FrameOrigin] = [path] if isinstance(path, FrameOrigin) else []
        self._say, self._said, self._choice = say, set[str](), ""
        for one in () if isinstance(path, FrameOrigin) else expanded([path] if isinstance(path, Path) else path):
            with _reading(str(one)):
                self._origins += origins_of(one, options)
        self.name = self._origins[0].name + f" and {len(self._origins) - 1:,} more" * (len(self._origins) > 1)
        first = next(self._chunks(Wanted()), None)
        if first is None:
            raise InputError(f"{self.name} has no rows.")
        if not first.columns:
            raise InputError(self._fault(first, *min(first.faults.items(), default=(0, "it is empty."))))
        options = self._origins[0].options
        self.parser = Parser(self.name, first, options, on_progress, mixed)
        *notes, self._choice = self.parser.notes
        for note in notes:
            say(note)
        self.layout, self.names = self.parser.layout, list(first.columns)
        self.options = options.model_copy(update={"bits": self.layout.has_bits})
        ids = first.values(self.layout.id) if self.layout.id else []
        self._text_ids = {one for one in ids if isinstance(one, str)}
        self.is_csv = bool(first.delimiter)
        self.has_fixed_columns = not any(isinstance(column, list) for column in first.columns.values())
        self.has_matrices = any(map(is_matrix, first.columns.values()))
        self._refuses_repeats = False
        self.census = self._new_census()
        """Of the first whole reading that is checked for a problem, or that carries payloads."""
        self._is_counted = False
        if (own := self.parser.mixed) and not mixed:
            chunks = self._matching(self._chunks(Wanted(self.layout.needed)), None)
            self.parser.mixed = (
                own.for_stream()
                if is_of_stream
                else own.spanning(Extent.of(map(own.usable_values, chunks), len(own.scales)))
            )

    @cached_property
    def scaling(self) -> Scaling | None:
        """With `standardize`, the first use reads the whole file."""
        if not self.options.standardize:
            return None
        return Scaling.measure(points.vectors for _, points, _ in self._read(None, None, Wanted(self.layout.needed)))

    def companion(self, path: Path, on_progress: Callable[[float], None]) -> "PointFile":
        """Another file of such vectors: in the same columns if it has those, and else in the obvious ones."""
        shared = self.options.model_dump(include={"model", "embeddings", "dtype", "metric", "skip_bad_rows"})
        own = self.options.model_dump(include={"text", "smiles", "bits", "dim"})

        def opened(**options: Any) -> PointFile:
            reading, mixed = ReadingOptions(**shared, **options), self.parser.mixed
            return PointFile(
                path, reading, lambda line: self._say(f"{path}: {line}"), on_progress, mixed=mixed, replaces=False
            )

        if self.parser.mixed:
            return opened(vector=",".join(self.layout.vector))
        with suppress(MissingColumnError):
            other = opened(**own, vector=",".join(self.layout.vector) or None)
            if other.parser.text and self.parser.text:
                other.parser.text.encoder = self.parser.text.encoder
            return other
        return opened(bits=own["bits"], dim=own["dim"])

    def fitted(self, request: RequestResolver) -> RequestResolver:
        """The request in this file's terms: its metric, spellings and units.

        From now on, a reading watches for what it names, and stops if an id column that was only guessed has repeats.
        """
        request, query, target = request.for_columns(self.parser), request.query, request.target
        self.census.named, self._refuses_repeats = request.named(), not self.options.id
        include = [one if isinstance(one, Mapping) else self._id_spelled(one) for one in query.include]
        query = replace(query, include=include, exclude=[*query.exclude, *map(self._id_spelled, query.exclude)])
        if isinstance(target, str):
            target = self.parser.text.vector_of(target) if self.parser.text else entries("avoid", [target])[0]
        if self.scaling:
            query = self.scaling.applied_to_query(query)
            target = None if target is None else self.scaling.applied_to_one(target)
        return replace(request, query=query, target=target)

    def _id_spelled(self, given: Id) -> Id:
        """A whole number that the user gives as an id, as the file writes it: 7 or 7.0."""
        whole = without_zero_fraction(str(given))
        if str(given) in self._text_ids or not whole.lstrip("-").isdecimal():
            return given
        has_fractions = bool(self._text_ids) and all(one.endswith(".0") for one in self._text_ids)
        return f"{whole}.0" if has_fractions else given if whole == str(given) else whole

    def batches(self, check: Check | None = None, *, payloads: bool = False) -> Iterator[Points]:
        """The rows that the filter keeps, that can be read and that pass `check`.

        With `payloads`, each carries its other columns as JSON. That is slow, so without, each carries its position in
        their place, by which `rows_at` finds the few that are chosen.
        """
        census = self.census if (check or payloads) and not self._is_counted else None
        self._is_counted |= bool(census)
        wanted = Wanted(None if payloads else self.layout.needed)
        for chunk, points, rows in self._read(check, self.scaling, wanted, census):
            positions = chunk.position + offsets_in(chunk)[rows]
            carried = objects(self.parser.payloads(chunk, rows.tolist())) if payloads else positions
            yield replace(points, payloads=carried)

    def read_for(self, problem: Problem) -> Iterator[Points]:
        """The rows that this problem can use."""
        batches = self.batches(partial(self._faults_for, problem))
        if problem.distance.streams:
            # Embedding a chunk of text takes too long for Ctrl-C to wait for it on another thread.
            yield from batches if self.layout.text else read_ahead(in_large_batches(batches))
        else:
            whole = Points.concat(batches)
            yield replace(whole, vectors=problem.distance.adopt(whole.vectors))

    def count(self) -> int:
        """Without the rows that a later one replaces, as in `category_counts` and `latest`."""
        return self._unchecked_census.counts()["used"]

    def category_counts(self) -> Counter[str]:
        return count_categories(self._unchecked_census.repeats.without_replaced(self.batches()))

    def latest(self, problem: Problem) -> Iterator[Points]:
        """`read_for` once more, after it has been read to its end."""
        yield from self.census.repeats.without_replaced(self.read_for(problem))

    @cached_property
    def _unchecked_census(self) -> Census:
        deque(self._read(None, None, Wanted(self.layout.needed), census := self._new_census()), maxlen=0)
        return census

    def _new_census(self) -> Census:
        return Census(Repeats(per_group=bool(self.layout.groups)), self.parser.filter)

    def rows_at(self, positions: Iterable[int], without: Collection[str] = ()) -> dict[int, Row]:
        """As `parts_at`, with each row by itself."""
        wanted = np.unique(np.fromiter(positions, np.int64))
        rows = (
            {name: taken(column, np.array([row])) for name, column in part.columns.items()}
            for part in self.parts_at(wanted, without)
            for row in range(len(part))
        )
        return dict(zip(wanted.tolist(), rows, strict=True))

    def parts_at(self, positions: Ints, without: Collection[str] = ()) -> Iterator[Chunk]:
        """The rows at these rising positions, less some columns. Nothing is read that the format lets one skip.

        The `numbers` of each part are its rows' positions.
        """
        wanted, left_out = positions.tolist(), set(without)
        names = [name for name in self.names if name not in left_out] if self.has_fixed_columns else None
        if wanted and names == []:
            yield Chunk({}, 0, wanted, 1)
        for chunk in self._chunks(Wanted(names, wanted)) if wanted and names != [] else ():
            end = chunk.position + len(chunk)
            if len(rows := positions[slice(*positions.searchsorted([chunk.position, end]))] - chunk.position):
                columns = {name: taken(one, rows) for name, one in chunk.columns.items() if name not in left_out}
                yield Chunk(columns, 0, (chunk.position + rows).tolist(), chunk.progress)
            self._on_progress(chunk.progress)
            if end > wanted[-1]:
                break

    def vector_of(self, position: int, row: Row) -> Vectors:
        """A matrix of one row: that of `rows_at`, in the file's own units."""
        return self.parser.points(Chunk(row, position, [0], 1), self.options.dim, {}).vectors

    def _faults_for(self, problem: Problem, points: Points) -> Faults:
        layout = self.layout
        if not (layout.category or layout.quotas) and problem.matroid.faults(points.categories):
            raise InputError(f"{self.name}: the quotas need categories. Name their column with --category.")
        problem.distance.check_dim(points.dim)
        if not (faults := problem.faults(points)):
            return faults
        of_vectors, names = problem.distance.faults(points.vectors), layout.vector or layout.text
        vector = ", ".join(f'"{name}"' for name in names[:3]) + "..." * (len(names) > 3)
        remedy = _IF_NO_DEGREES if layout.is_geographic and not self.options.metric else ""
        of_weights = weight_faults(points)
        places = dict.fromkeys(faults, f'"{layout.category}"') | dict.fromkeys(of_weights, f'"{layout.weight}"')
        return {
            row: f"in {vector}, {why}{remedy}" if row in of_vectors else f"in {places[row]}, {why}"
            for row, why in (faults | of_weights | of_vectors).items()
        }

    def _read(
        self, check: Check | None, scaling: Scaling | None, wanted: Wanted, census: Census | None = None
    ) -> Iterator[tuple[Chunk, Points, Ints]]:
        options = self.options
        first_skipped, dim = "", options.dim
        for chunk in self._matching(read_ahead(self._chunks(wanted)), census):
            faults = dict(chunk.faults)
            points = self.parser.points(chunk, dim, faults)
            if len(faults) < len(chunk):
                if dim not in (None, points.dim):
                    raise InputError(f"{self.name}: its vectors have {points.dim} numbers, but --dim is {dim}.")
                dim = points.dim
                points = replace(points, vectors=scaling.applied(points.vectors)) if scaling else points
                faults = (check(points) if check else {}) | faults
            if faults:
                first_skipped = first_skipped or self._fault(chunk, *min(faults.items()))
                if not options.skip_bad_rows:
                    remedy = _FOR_A_MATRIX if options.metric == "precomputed" else "or pass --skip-bad-rows."
                    may_be_mixed = self.layout.is_spread and not self.layout.is_geographic and "number" in first_skipped
                    hint = f" {FOR_MIXED}" * (may_be_mixed and options.metric != "precomputed")
                    raise InputError(f"{first_skipped} Fix the row, {remedy}{hint}")
            good = np.ones(len(chunk), bool)
            good[list(faults)] = False
            if census:
                census.skipped += len(faults)
                census.first_skipped = first_skipped
            if good.any():
                if self._choice:
                    self._say(self._choice)
                    self._choice = ""
                points = points.where(good)
                if census:
                    census.see(points, has_ids=self._replaces and bool(self.layout.id))
                yield chunk, points, np.flatnonzero(good)
            self._on_progress(chunk.progress)
        if census:
            census.repeats.finish()
            if census.repeats.count and self._refuses_repeats:
                raise repeated_ids(self.name, str(self.layout.id))

    def _matching(self, chunks: Iterable[Chunk], census: Census | None) -> Iterator[Chunk]:
        for chunk in chunks:
            verdict = self.parser.filter.judge(chunk) if self.parser.filter else None
            kept = verdict.applied(chunk) if verdict else chunk
            if census:
                census.read, census.filtered = census.read + len(chunk), census.filtered + len(chunk) - len(kept)
                census.found.update(verdict.found if verdict else ())
            if len(kept):
                yield kept
            else:
                self._on_progress(chunk.progress)

    def _chunks(self, wanted: Wanted) -> Generator[Chunk, None, None]:
        """Tables are slow to split into cells, so a small one is split only once."""
        if self._kept:
            yield from self._kept
            return
        kept: list[Chunk] = []
        size = 0.0
        for chunk in self._joined(wanted):
            size += chunk.size if chunk.delimiter is not None else math.inf
            kept = [*kept, chunk] if size <= _MAX_BYTES_KEPT else []
            yield chunk
        self._kept = kept

    def _joined(self, wanted: Wanted) -> Iterator[Chunk]:
        """The chunks of all the files, as of one. A choice that a reader makes is told once, whenever it is made."""
        count, start, names = len(self._origins), 0, None
        wanted = wanted if count == 1 else replace(wanted, positions=None)  # a file's first position is not yet known
        for done, origin in enumerate(self._origins):
            rows = 0
            with _reading(origin.name):
                for chunk in (
                    origin.chunks(wanted) if isinstance(origin, FrameOrigin) else reader_for(origin)(origin, wanted)
                ):
                    names = names or set(chunk.columns)
                    if done and not rows and chunk.delimiter and (odd := names ^ set(chunk.columns)):
                        origin.note(f'Warning: {origin.name} and the first file differ in the column "{min(odd)}".')
                    for note in [note for note in origin.notes if note not in self._said]:
                        self._said.add(note)
                        self._say(note)
                    rows, part = chunk.position + len(chunk), chunk.part or origin.name
                    yield replace(
                        chunk, position=start + chunk.position, progress=(done + chunk.progress) / count, part=part
                    )
            start += rows

    def _fault(self, chunk: Chunk, row: int, reason: str) -> str:
        return f"{chunk.part}, row {chunk.numbers[row]:,}: {reason}"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error
