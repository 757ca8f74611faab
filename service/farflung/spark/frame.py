"""A DataFrame of points, which can be read any number of times. This runs on the driver."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as sql

from farflung.core.data.arrays import is_sparse
from farflung.core.data.categories import Categories
from farflung.core.data.points import Id, Points
from farflung.core.engine.request import RequestResolver
from farflung.core.errors import InputError, whole_number
from farflung.core.matroids.caps import count_categories
from farflung.core.problem import Problem
from farflung.files.census import repeated_ids
from farflung.files.columns.mixed import Extent
from farflung.files.columns.parser import Parser
from farflung.files.options import ReadingOptions
from farflung.spark import columns, tree
from farflung.spark.batches import collected, first_rows, mapped
from farflung.spark.mounted import MountedFiles
from farflung.spark.reader import CONTENT_HASH, FLOAT16, GROUP, POSITION, RANK, Reader, RowCounts, as_chunk

_ROW_ORDER = "farflung serial"
_ROWS_WITH_ID = "farflung rows"
_ROWS_TO_PROBE = 256  # to tell what the columns hold
_NO_POSITIONS = (
    "This Spark refuses to keep a copy of the frame, so its rows have no firm positions, and the ids are hashes of the "
    "points. Get the chosen rows from rows(), or name a column with id=."
)


class FilterCounts(NamedTuple):
    read: int
    kept: int
    warnings: list[str]
    nothing_matches: str | None
    """The sentence that says so, if it is so."""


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
        self._filtered_by = list(dict.fromkeys(_outermost(path, self._columns) for _, path in layout.conditions))
        needed = list(dict.fromkeys([*layout.used, *self._filtered_by]))
        self._used = list(map(columns.named, dict.fromkeys([self._id.name, *needed])))
        if mixed := self.parser.mixed:
            reader = Reader(self.parser, float16_columns, options.skip_bad_rows)
            parts = mapped(self._frame.select(*self._used), reader.extent, "extent binary").collect()
            rows = (np.frombuffer(part["extent"]).reshape(-1, len(mixed.scales)) for part in parts)
            self.parser.mixed = mixed.spanning(Extent.of(rows, len(mixed.scales)))
        self.reader = self._with_shape(Reader(self.parser, float16_columns, options.skip_bad_rows, options.dim), first)
        may_bypass = is_scan and layout.id and not partitions
        self._files = MountedFiles.of(frame, needed) if may_bypass else None
        if layout.id and not options.id and self._id_counts["distinct"] < self._id_counts["rows"]:
            raise repeated_ids(name, layout.id)

    @property
    def is_dealt_by_id(self) -> bool:
        """Whether rows that share an id are sure to share a partition."""
        return bool(self._partitions)

    def read_for(self, problem: Problem) -> None:
        """From now on, a row that does not suit this problem is a bad one."""
        if not problem.distance.streams:
            raise InputError("A precomputed matrix cannot be split into partitions. Use select without Spark.")
        if not (self.parser.layout.category or self.parser.layout.quotas) and problem.matroid.faults(
            Categories.none(1)
        ):
            raise InputError(f"{self._name}: the quotas need categories. Name their column with --category.")
        if self.reader.dim is not None:
            problem.distance.check_dim(self.reader.dim)
        self.reader = replace(self.reader, problem=problem)

    def fold(self, leaf: tree.Leaf, merge: tree.Merge) -> tree.Node:
        if files := self._files:
            reader = replace(self.reader, float16_columns=())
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
        return tree.fold(frame, self.reader.points, leaf, merge)

    def dealt_by_group(self) -> DataFrame:
        """The rows that the filter keeps, those of a group in one partition and in the frame's order."""
        frame = _with_row_order(self._frame.select(*self._used)).withColumn(GROUP, sql.lit(""))
        keyed = mapped(frame, self.reader.with_groups)
        shuffled = keyed.repartition(self._partitions, GROUP) if self._partitions else keyed.repartition(GROUP)
        return shuffled.sortWithinPartitions(_ROW_ORDER).drop(_ROW_ORDER, GROUP)

    def count(self) -> int:
        """Of the usable rows that no later one replaces. Only to tell those from bad ones are they parsed."""
        if self.parser.layout.id:
            return int(self._id_counts["distinct"])
        if self.reader.skip_bad_rows:
            return self.fold(_count, _add_counts).accepted
        return self.filter_counts.kept if self.filter_counts else self._frame.count()

    @cached_property
    def _id_counts(self) -> Row:
        """Of the usable rows, and of their ids. Each group has its own."""
        frame, own_id = self._frame.select(*self._used), columns.named(self._id.name)
        if self.reader.skip_bad_rows or self.parser.filter:
            frame = mapped(frame, self.reader.usable_rows)
        key = [own_id, *map(columns.named, self.parser.layout.groups.values())]
        # Without `repartition`, Spark also groups the rows before its shuffle, which is wasted work if few ids repeat.
        each = frame.where(own_id.isNotNull()).repartition(*key).groupBy(*key).agg(sql.count("*").alias(_ROWS_WITH_ID))
        rows = sql.coalesce(sql.sum(_ROWS_WITH_ID), sql.lit(0))
        return each.agg(rows.alias("rows"), sql.count("*").alias("distinct")).collect()[0]

    @cached_property
    def filter_counts(self) -> FilterCounts | None:
        """The first use reads the filter's columns, if there is one."""
        if not (row_filter := self.parser.filter):
            return None
        frame = self._frame.select(*map(columns.named, self._filtered_by))
        parts = mapped(frame, self.reader.filter_counts, "read long, kept long, found string").collect()
        read, kept = (sum(part[name] for part in parts) for name in ("read", "kept"))
        found = {(place, text) for part in parts for place, text in json.loads(part["found"])}
        return FilterCounts(read, kept, list(row_filter.warnings(found)), None if kept else row_filter.nothing_matches)

    def category_counts(self) -> Counter[str]:
        return Counter(json.loads(self.fold(_count, _add_counts).value))

    def warnings(self, request: RequestResolver) -> list[str]:
        """Of the values, categories and ids that the request names and no row has. Each kind takes a pass."""
        named = request.named()
        if named.categories.missing:
            named.see_categories(self.category_counts())
        if named.ids.missing:
            named.see(self.points_of(list(request.query.exclude)))
        of_filter = self.filter_counts.warnings if self.filter_counts else ()
        return [*(f"Warning: {warning}" for warning in of_filter), *named.warnings()]

    def repeated(self, ids: Collection[Id]) -> list[Id]:
        """Those of these ids that several rows have. Only the column of ids is read."""
        if not self.parser.layout.id:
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
        return Points.concat(self.reader.points(batches, RowCounts()))

    def payloads_of(self, ids: Collection[Id]) -> dict[str, str | None]:
        """Their other columns, by key. Looked up afterwards, since a payload for every row would be slow."""
        if not ids or not self.parser.layout.others(self._columns):
            return {}
        batch = collected(self._last_rows(ids))
        payloads = self.parser.payloads(as_chunk(batch, self.reader.float16_columns), range(len(batch)))
        return dict(zip(self.reader.parse(batch)[0].keys(), payloads, strict=True))

    def rows_in_groups(self, picks: Sequence[tuple[str, Id]]) -> DataFrame:
        """As `rows_of`, for ids that each come with their group's key."""
        ranks = {(key, str(one)): rank for rank, (key, one) in enumerate(picks)}
        found = self._frame.where(columns.has_id_in(self._id, {one for _, one in ranks}))
        ranked = mapped(found.withColumn(RANK, sql.lit(0)), partial(self.reader.with_ranks, ranks))
        return _last_of_each(ranked, sql.col(RANK), sql.col(RANK)).select(*map(columns.named, self._columns))

    def payloads_in_groups(self, picks: Sequence[tuple[str, Id]]) -> list[str | None]:
        """The other columns of each of those rows."""
        if not picks or not self.parser.layout.others(self._columns):
            return [None] * len(picks)
        batch = collected(self.rows_in_groups(picks))
        return self.parser.payloads(as_chunk(batch, self.reader.float16_columns), range(len(batch)))

    def _last_rows(self, ids: Collection[Id]) -> DataFrame:
        found = self._frame.where(columns.has_id_in(self._id, ids))
        if self.reader.skip_bad_rows or self.parser.filter:
            found = mapped(found, self.reader.usable_rows)
        return _last_of_each(found, columns.named(self._id.name), columns.rank_in(self._id, ids))

    def _with_shape(self, reader: Reader, first: pa.RecordBatch) -> Reader:
        """With the length and layout of the first matching vectors, which all partitions must then follow."""
        vector = self.parser.layout.vector[0]
        first = next(iter(reader.matching_rows([first])), first[:0])
        if as_chunk(first, ()).column(vector).null_count == len(first):
            rest = self._frame.where(columns.named(vector).isNotNull()).select(*self._used)
            first = first_rows(mapped(rest, reader.matching_rows) if self.parser.filter else rest, _ROWS_TO_PROBE)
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


def _outermost(path: str, names: Collection[str]) -> str:
    """The column that a dotted path leads into."""
    return path if path in names else next(name for name in names if path.startswith(f"{name}."))


def _last_of_each(few_rows: DataFrame, key: Column, rank: Column) -> DataFrame:
    from_the_end = sql.row_number().over(Window.partitionBy(key).orderBy(sql.desc(_ROW_ORDER)))
    last = _with_row_order(few_rows).withColumn(_ROW_ORDER, from_the_end).where(sql.col(_ROW_ORDER) == 1)
    return last.drop(_ROW_ORDER).coalesce(1).sortWithinPartitions(rank)


def _with_row_order(frame: DataFrame) -> DataFrame:
    return frame.withColumn(_ROW_ORDER, sql.monotonically_increasing_id())


def _count(batches: Iterable[Points]) -> bytes:
    return json.dumps(count_categories(batches)).encode()


def _add_counts(values: Sequence[bytes]) -> bytes:
    return json.dumps(sum((Counter(json.loads(value)) for value in values), Counter[str]())).encode()
