"""One pass over a frame: each partition is reduced to some bytes, and those are merged in a tree.

Everything a task learns, its counts included, is in its one output row, so a retried task counts nothing twice.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import groupby

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from farflung.core.data.points import Points
from farflung.core.errors import InputError
from farflung.spark.batches import Batches, mapped
from farflung.spark.reader import RowCounts

FAN_IN = 8
"""So many values are merged at once. The driver gets only the root."""

_PARALLEL_LEVELS = 2  # each costs a shuffle; one task merges the 64th of the values that they leave
_UPPER_LEVELS = 9  # with these, the tree has room for more partitions than Spark can number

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
    """The root. A frame without partitions gives what an empty partition would.

    The plan does not depend on the number of partitions, which Spark Connect tells only by running the frame.
    """
    level = mapped(frame, partial(_leaf, read, leaf), _SPARK_SCHEMA)
    for _ in range(_PARALLEL_LEVELS):
        siblings = level.groupBy(sql.expr(f"place div {FAN_IN}").alias("parent"))
        level = siblings.applyInArrow(
            lambda rows: _parent(merge, _nodes(rows.sort_by("place"))).as_table(), _SPARK_SCHEMA
        )
    top = level.repartition(1).sortWithinPartitions("place").mapInArrow(partial(_root, merge), _SPARK_SCHEMA)
    root = next(_nodes(top.toArrow()), None) or Node(0, leaf([]))
    if root.fault:
        raise InputError(root.fault)
    return root


def partition() -> int:
    """The number of the one that this task reads."""
    task = TaskContext.get()
    assert task is not None
    return task.partitionId()


def _leaf(read: Read, leaf: Leaf, batches: Batches) -> Batches:
    row_counts = RowCounts()
    try:
        node = Node(partition(), leaf(read(batches, row_counts)), row_counts.accepted, row_counts.skipped)
    except InputError as error:
        node = Node(partition(), fault=str(error))
    yield from node.as_table().to_batches()


def _root(merge: Merge, batches: Batches) -> Iterator[pa.RecordBatch]:
    """The levels that are left, in one pass over nodes that come in order."""
    nodes: Iterator[Node] = (node for batch in batches for node in _nodes(batch))
    for _ in range(_UPPER_LEVELS):
        nodes = (_parent(merge, siblings) for _, siblings in groupby(nodes, lambda node: node.place // FAN_IN))
    for node in nodes:
        yield from node.as_table().to_batches()


def _nodes(rows: pa.Table | pa.RecordBatch) -> Iterator[Node]:
    return (Node(**rows.slice(row, 1).to_pylist()[0]) for row in range(len(rows)))


def _parent(merge: Merge, siblings: Iterable[Node]) -> Node:
    children = list(siblings)
    place = children[0].place // FAN_IN
    if len(children) == 1:
        return replace(children[0], place=place)
    if fault := next((child.fault for child in children if child.fault), None):
        return Node(place, fault=fault)
    try:
        value = merge([child.value for child in children])
    except InputError as error:
        return Node(place, fault=str(error))
    return Node(place, value, sum(child.accepted for child in children), sum(child.skipped for child in children))
