"""One pass over a frame: each partition is reduced to some bytes, and those are merged in a tree.

Everything a task learns, its counts included, is in its one output row, so a retried task counts nothing twice.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.spark.batches import Batches, mapped
from farflung.spark.reader import RowCounts

FAN_IN = 8
"""No process holds more values than this at once. The driver gets only the root."""

Read = Callable[[Batches, RowCounts], Iterable[Points]]
Leaf = Callable[[Iterable[Points]], bytes]
Merge = Callable[[Sequence[bytes]], bytes]
"""Takes the values of neighbouring partitions, in their order."""

_SPARK_SCHEMA = "place long, value binary, accepted long, skipped long, fault string"
_ARROW_SCHEMA = pa.schema(
    {"place": pa.int64(), "value": pa.binary(), "accepted": pa.int64(), "skipped": pa.int64(), "fault": pa.string()}
)


@dataclass(frozen=True)
class Node:
    place: int
    value: bytes = b""
    accepted: int = 0
    skipped: int = 0
    fault: str | None = None
    """Bad input travels as a value. Raised in a task, it would be retried in vain and come back wrapped in Java."""

    def as_table(self) -> pa.Table:
        return pa.Table.from_pylist([asdict(self)], _ARROW_SCHEMA)


def fold(frame: DataFrame, read: Read, leaf: Leaf, merge: Merge) -> Node:
    """The root. A frame without partitions gives what an empty partition would."""
    # Kept on the executors' disks, so that the height of the tree is known without reading the frame twice.
    leaves = mapped(frame, partial(_leaf, read, leaf), _SPARK_SCHEMA).persist(StorageLevel.DISK_ONLY)
    try:
        level, last = leaves, leaves.select(sql.max("place")).collect()[0][0]
        if last is None:
            return Node(0, leaf([]))
        while last:
            siblings = level.groupBy(sql.expr(f"place div {FAN_IN}").alias("parent"))
            level, last = siblings.applyInArrow(lambda rows: _parent(merge, rows), _SPARK_SCHEMA), last // FAN_IN
        root = Node(**level.toArrow().to_pylist()[0])
    finally:
        leaves.unpersist()
    if root.fault:
        raise InputError(root.fault)
    return root


def _leaf(read: Read, leaf: Leaf, batches: Batches) -> Batches:
    task, row_counts = TaskContext.get(), RowCounts()
    assert task is not None
    try:
        node = Node(task.partitionId(), leaf(read(batches, row_counts)), row_counts.accepted, row_counts.skipped)
    except InputError as error:
        node = Node(task.partitionId(), fault=str(error))
    yield from node.as_table().to_batches()


def _parent(merge: Merge, rows: pa.Table) -> pa.Table:
    children = [Node(**row) for row in rows.sort_by("place").to_pylist()]
    place = children[0].place // FAN_IN
    if fault := next((child.fault for child in children if child.fault), None):
        return Node(place, fault=fault).as_table()
    try:
        value = merge([child.value for child in children])
    except InputError as error:
        return Node(place, fault=str(error)).as_table()
    accepted, skipped = sum(child.accepted for child in children), sum(child.skipped for child in children)
    return Node(place, value, accepted, skipped).as_table()
