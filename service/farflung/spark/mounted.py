"""Parquet on a disk that the executors have mounted, read by PyArrow in each task.

Spark would turn the columns into rows and back, number by number, which can cost more than summarizing them.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

from farflung.core.errors import InputError
from farflung.files.chunk import ROWS
from farflung.spark.batches import Batches


@dataclass(frozen=True)
class MountedFiles:
    """The files are laid end to end, and each task takes the row groups that start in its equal share of the bytes."""

    paths: list[Path]
    edges: list[int]
    columns: list[str]
    task_count: int

    @classmethod
    def of(cls, scan: DataFrame, columns: Collection[str]) -> Self | None:
        """`scan` is Parquet just as Spark reads it. None if it is remote, or a column comes from its folders' names."""
        if type(scan).__module__.startswith("pyspark.sql.connect"):  # the files are on the server's disk
            return None
        urls = sorted(map(urlsplit, scan.inputFiles()))
        if not urls or any(url.scheme != "file" for url in urls):
            return None
        paths = [Path(unquote(url.path)) for url in urls]
        if not set(columns) <= set(pq.read_schema(paths[0]).names):
            return None
        edges = list(accumulate((path.stat().st_size for path in paths), initial=0))
        return cls(paths, edges, list(columns), scan.rdd.getNumPartitions())

    def tasks(self, scan: DataFrame) -> DataFrame:
        return scan.sparkSession.range(self.task_count, numPartitions=self.task_count)

    def read(self, tasks: Batches) -> Batches:
        for task in (task for batch in tasks for task in batch["id"].to_pylist()):
            for path, (start, end) in zip(self.paths, pairwise(self.edges), strict=True):
                if self._owner(start) <= task <= self._owner(end):
                    yield from self._share(task, path, start, end - start)

    def _owner(self, offset: int) -> int:
        return offset * self.task_count // self.edges[-1]

    def _share(self, task: int, path: Path, start: int, size: int) -> Batches:
        try:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
                count = file.num_row_groups
                if groups := [group for group in range(count) if self._owner(start + size * group // count) == task]:
                    yield from file.iter_batches(ROWS, groups, self.columns, use_threads=False)
        except pa.ArrowException as error:
            raise InputError(f"{path} is not a sound Parquet file ({error}).") from error
