"""From a partition's Arrow batches to checked points. This runs on the executors."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.core.problem import Problem
from farflung.files.chunk import Chunk, Faults
from farflung.files.columns.filtering import Found
from farflung.files.columns.groups import read_groups
from farflung.files.columns.mixed import Extent
from farflung.files.columns.parser import Parser
from farflung.spark.batches import Batches

POSITION = "farflung position"
"""The column that serves as the id where there is none."""
CONTENT_HASH = "farflung hash"
"""The column that serves in its place where rows have no firm order."""
GROUP, RANK = "farflung group", "farflung rank"
"""Columns that the driver adds and the executors fill: a group's key, and a chosen row's place among those."""
FLOAT16 = "farflung.float16"
"""In a column's metadata: its lists hold float16 numbers, each as two bytes."""


def as_chunk(batch: pa.RecordBatch, float16_columns: Collection[str]) -> Chunk:
    """`float16_columns` names the lists of float16, which Spark can only pass on as pairs of bytes."""
    columns = {name: batch[name] for name in batch.schema.names if name not in (POSITION, CONTENT_HASH)}
    for name in columns.keys() & float16_columns:
        columns[name] = columns[name].cast(pa.list_(pa.binary(2))).view(pa.list_(pa.float16()))
    return Chunk(columns, 0, range(len(batch)), progress=0)


@dataclass
class RowCounts:
    accepted: int = 0
    skipped: int = 0


@dataclass(frozen=True)
class Reader:
    parser: Parser
    float16_columns: Collection[str]
    skip_bad_rows: bool
    dim: int | None = None
    sparse: bool = False
    """Like `dim`, settled on the driver, since summaries that differ in either cannot be merged."""
    problem: Problem | None = None
    """Rows must suit it. There is none yet while the categories are counted for its caps."""

    def points(self, batches: Batches, row_counts: RowCounts) -> Iterator[Points]:
        for _, points, usable in self._read(batches):
            row_counts.accepted += int(usable.sum())
            row_counts.skipped += int((~usable).sum())
            if usable.any():
                yield points.where(usable).with_layout(sparse=self.sparse)

    def usable_rows(self, batches: Batches) -> Batches:
        return (batch.filter(usable) for batch, _, usable in self._read(batches))

    def matching_rows(self, batches: Batches) -> Batches:
        return (batch for batch, _ in self._matching(batches))

    def filter_counts(self, batches: Batches) -> Batches:
        """One row: how many were read and how many kept, and as JSON, which values of the filter were found."""
        assert self.parser.filter
        read, kept, found = 0, 0, set[Found]()
        for batch in filter(len, batches):
            verdict = self.parser.filter.judge(as_chunk(batch, self.float16_columns))
            read, kept, found = read + len(batch), kept + int(verdict.kept.sum()), found | verdict.found
        yield pa.RecordBatch.from_pylist([{"read": read, "kept": kept, "found": json.dumps(list(found))}])

    def extent(self, batches: Batches) -> Batches:
        """One row, with the ranges of a mixed table."""
        mixed = self.parser.mixed
        assert mixed
        chunks = (as_chunk(batch, self.float16_columns) for batch in self.matching_rows(batches))
        rows = Extent.of(map(mixed.usable_values, chunks), len(mixed.scales)).as_rows()
        yield pa.RecordBatch.from_pylist([{"extent": rows.tobytes()}])

    def with_groups(self, batches: Batches) -> Batches:
        """The matching rows, with GROUP filled. One that has no group is found out when it is parsed."""
        for batch in self.matching_rows(batches):
            yield _filled(batch, GROUP, read_groups(as_chunk(batch, ()), self.parser.layout.groups, {}))

    def with_ranks(self, ranks: Mapping[tuple[str, str], int], batches: Batches) -> Batches:
        """The usable rows whose group and id are in `ranks`, with RANK filled."""
        for batch, points, usable in self._read(batches):
            found = np.array([ranks.get(pick, -1) for pick in zip(points.group_keys(), points.keys(), strict=True)])
            yield _filled(batch, RANK, found).filter(usable & (found >= 0))

    def parse(self, batch: pa.RecordBatch) -> tuple[Points, Faults]:
        """A point for every row, and why each of those that cannot be used is so."""
        faults: Faults = {}
        points = self.parser.points(as_chunk(batch, self.float16_columns), self.dim, faults)
        if self.problem and len(faults) < len(batch):
            faults = self.problem.faults(points) | faults
        if self.parser.layout.id:
            return points, faults
        return replace(
            points, ids=batch[POSITION if POSITION in batch.schema.names else CONTENT_HASH].to_numpy()
        ), faults

    def _matching(self, batches: Batches) -> Iterator[tuple[pa.RecordBatch, Faults]]:
        """The rows that the filter keeps, and why it could not judge some of them."""
        for batch in filter(len, batches):
            if not self.parser.filter:
                yield batch, {}
            elif (verdict := self.parser.filter.judge(as_chunk(batch, self.float16_columns))).kept.any():
                yield batch.filter(verdict.kept), verdict.faults

    def _read(self, batches: Batches) -> Iterator[tuple[pa.RecordBatch, Points, Mask]]:
        for batch, of_filter in self._matching(batches):
            points, faults = self.parse(batch)
            faults |= of_filter
            if faults and not self.skip_bad_rows:
                raise self._bad_row(batch, *min(faults.items()))
            usable = np.ones(len(batch), bool)
            usable[list(faults)] = False
            yield batch, points, usable

    def _bad_row(self, batch: pa.RecordBatch, row: int, reason: str) -> InputError:
        column = self.parser.layout.id or POSITION
        given = batch[column][row].as_py() if column in batch.schema.names else None
        place = f"at position {given:,}" if column == POSITION else f"with the id {given!r}"
        return InputError(
            f"{'A row' if given is None else f'The row {place}'}: {reason} "
            "Fix the row, or pass --skip-bad-rows (in Python, skip_bad_rows=True)."
        )


def _filled(batch: pa.RecordBatch, name: str, values: Collection[object]) -> pa.RecordBatch:
    field = batch.schema.field(name)
    return batch.set_column(batch.schema.get_field_index(name), field, pa.array(values, field.type))
