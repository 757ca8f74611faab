"""A DataFrame of points, which can be read any number of times. This runs on the driver."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as sql

from farflung.core.data.arrays import is_sparse
from farflung.core.data.categories import Categories
from farflung.core.data.points import Id, Points
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem
from farflung.files.columns.parser import Parser
from farflung.files.options import ReadingOptions
from farflung.spark import columns, tree
from farflung.spark.batches import collected, first_rows, mapped
from farflung.spark.mounted import MountedFiles
from farflung.spark.reader import CONTENT_HASH, FLOAT16, POSITION, Reader, RowCounts, as_chunk

_ROW_ORDER = "farflung serial"
_ROWS_TO_PROBE = 256  # to tell what the columns hold
_NO_POSITIONS = (
    "This Spark refuses to keep a copy of the frame, so its rows have no firm positions, and the ids are hashes of the "
    "points. Get the chosen rows from rows(), or name a column with id=."
)


class PointFrame:
    def __init__(
        self, frame: DataFrame, name: str, options: ReadingOptions, partitions: int | None, *, is_scan: bool = False
    ) -> None:
        """`is_scan` says that the frame is Parquet files, with nothing done to them."""
        if not isinstance(frame, DataFrame):
            raise InputError(f"Give a Spark DataFrame, not {type(frame).__name__}; farflung.select takes the others.")
        if frame.isStreaming:
            raise InputError("A streaming DataFrame has no end to wait for. Use `farflung serve` for streams.")
        self._name, self._columns = name, frame.columns
        self._partitions = None if partitions is None else whole_number("partitions", partitions, 1)
        float16_columns = [field.name for field in frame.schema if FLOAT16 in field.metadata]
        first = first_rows(frame, _ROWS_TO_PROBE)
        self.parser = Parser(name, as_chunk(first, float16_columns), options)
        layout = self.parser.layout
        nested = {path: sql.col(path) for path in layout.used if path not in frame.columns}
        frame = frame.withColumns(nested) if nested else frame
        self._frame, id_name = (frame, layout.id) if layout.id else _with_ids(frame, layout.used, is_ordered=is_scan)
        self._id = self._frame.schema[id_name]
        self._used = list(map(columns.named, dict.fromkeys([self._id.name, *layout.used])))
        self._reader = self._with_shape(Reader(self.parser, float16_columns, options.skip_bad_rows, options.dim), first)
        may_bypass = is_scan and layout.id and not partitions
        self._files = MountedFiles.of(frame, list(dict.fromkeys(layout.used))) if may_bypass else None

    def read_for(self, problem: Problem) -> None:
        """From now on, a row that does not suit this problem is a bad one."""
        if not problem.distance.streams:
            raise InputError("A precomputed matrix cannot be split into partitions. Use select without Spark.")
        if self.parser.layout.category is None and problem.matroid.faults(Categories.none(1)):
            raise InputError(f"{self._name}: the quotas need categories. Name their column with --category.")
        if self._reader.dim is not None:
            problem.distance.check_dim(self._reader.dim)
        self._reader = replace(self._reader, problem=problem)

    def fold(self, leaf: tree.Leaf, merge: tree.Merge) -> tree.Node:
        if files := self._files:
            reader = replace(self._reader, float16_columns=())
            return tree.fold(
                files.tasks(self._frame),
                lambda tasks, row_counts: reader.points(files.read(tasks), row_counts),
                leaf,
                merge,
            )
        frame = self._frame.select(*self._used)
        if self._partitions:
            # By id and then in the frame's order, so that the same frame always gives the same answer.
            shuffled = _with_row_order(frame).repartition(self._partitions, columns.named(self._id.name))
            frame = shuffled.sortWithinPartitions(_ROW_ORDER).drop(_ROW_ORDER)
        return tree.fold(frame, self._reader.points, leaf, merge)

    def count(self) -> int:
        """Of the usable rows. Only to tell those from bad ones are they parsed."""
        return self.fold(_count, _add_counts).accepted if self._reader.skip_bad_rows else self._frame.count()

    def category_counts(self) -> Counter[str]:
        return Counter(json.loads(self.fold(_count, _add_counts).value))

    def repeated(self, ids: Collection[Id]) -> list[Id]:
        """Those of these ids that may stand in several partitions. Only the column of ids is read."""
        if self._partitions or not self.parser.layout.id:
            return []
        found = self._frame.where(columns.has_id_in(self._id, ids)).select(columns.named(self._id.name).alias("id"))
        counted = found.repartition(1).groupBy("id").count()  # so few rows need no wide shuffle
        keys = sorted(row["id"] for row in counted.where("count > 1").collect())
        return [int(key) if isinstance(key, float) else key for key in keys]

    def rows_of(self, ids: Collection[Id]) -> DataFrame:
        """The last usable row of each id, whole, in the order of `ids`."""
        return self._last_rows(ids).select(*map(columns.named, self._columns))

    def points_of(self, ids: Collection[Id]) -> Points:
        """The same rows, as points."""
        batches = [collected(self._last_rows(ids).select(*self._used))] if ids else []
        return Points.concat(self._reader.points(batches, RowCounts()))

    def payloads_of(self, ids: Collection[Id]) -> dict[str, str | None]:
        """Their other columns, by key. Looked up afterwards, since a payload for every row would be slow."""
        if not ids or not self.parser.layout.others(self._columns):
            return {}
        batch = collected(self._last_rows(ids))
        payloads = self.parser.payloads(as_chunk(batch, self._reader.float16_columns), range(len(batch)))
        return dict(zip(self._reader.parse(batch)[0].keys(), payloads, strict=True))

    def _last_rows(self, ids: Collection[Id]) -> DataFrame:
        found = self._frame.where(columns.has_id_in(self._id, ids))
        if self._reader.skip_bad_rows:
            found = mapped(found, self._reader.usable_rows)
        from_the_end = sql.row_number().over(
            Window.partitionBy(columns.named(self._id.name)).orderBy(sql.desc(_ROW_ORDER))
        )
        last = (
            _with_row_order(found).withColumn(_ROW_ORDER, from_the_end).where(sql.col(_ROW_ORDER) == 1).drop(_ROW_ORDER)
        )
        return last.coalesce(1).sortWithinPartitions(columns.rank_in(self._id, ids))

    def _with_shape(self, reader: Reader, first: pa.RecordBatch) -> Reader:
        """With the length and layout of the first vectors, which all partitions must then follow."""
        vector = self.parser.layout.vector[0]
        if as_chunk(first, ()).column(vector).null_count == len(first):
            first = first_rows(self._frame.where(columns.named(vector).isNotNull()), _ROWS_TO_PROBE)
        if not len(first):
            return reader
        vectors = self.parser.points(as_chunk(first, reader.float16_columns), reader.dim, {}).vectors
        return replace(reader, dim=reader.dim or vectors.shape[1], sparse=is_sparse(vectors))


def _with_ids(frame: DataFrame, used: Iterable[str], *, is_ordered: bool) -> tuple[DataFrame, str]:
    """For a frame without ids: the frame with a column that tells its rows apart at every pass, and that column."""
    if not is_ordered:
        # Spark may order and split the rows otherwise at each pass, as after a sort. Positions need one order.
        try:
            frame = frame.localCheckpoint(eager=True, storageLevel=StorageLevel.DISK_ONLY)
        except PySparkException as error:
            if not re.search("not.?supported|unsupported", str(error).partition("\n")[0], re.IGNORECASE):
                raise
            warnings.warn(_NO_POSITIONS, stacklevel=4)
            return frame.withColumn(CONTENT_HASH, sql.xxhash64(*map(columns.named, used))), CONTENT_HASH
    return frame.withColumn(POSITION, columns.positions(frame)), POSITION


def _with_row_order(frame: DataFrame) -> DataFrame:
    return frame.withColumn(_ROW_ORDER, sql.monotonically_increasing_id())


def _count(batches: Iterable[Points]) -> bytes:
    return json.dumps(count_categories(batches)).encode()


def _add_counts(values: Sequence[bytes]) -> bytes:
    return json.dumps(sum((Counter(json.loads(value)) for value in values), Counter[str]())).encode()
