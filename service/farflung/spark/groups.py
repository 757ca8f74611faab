"""One selection for each group. A shuffle brings a group's rows to one task, and the driver gets only the answers."""

import json
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from farflung.core.data.categories import Categories
from farflung.core.data.points import Id, Points
from farflung.core.engine.answer import Answer
from farflung.core.engine.by_group import check_by_group, gathered, split
from farflung.core.engine.request import RequestResolver
from farflung.core.engine.selection import Resources
from farflung.core.errors import InputError
from farflung.core.matroids import Uniform
from farflung.core.parallel import Workers
from farflung.core.problem import Problem
from farflung.core.storage.transit import points_from_bytes, points_to_bytes
from farflung.files.spool import hold
from farflung.memory import memory_limit
from farflung.spark.batches import Batches, mapped
from farflung.spark.frame import PointFrame
from farflung.spark.reader import Reader, RowCounts
from farflung.spark.rounds import joined, parts_of

_SPARK_SCHEMA = "key string, answer binary, skipped long, fault string"
_ARROW_SCHEMA = pa.schema({"key": pa.string(), "answer": pa.binary(), "skipped": pa.int64(), "fault": pa.string()})


@dataclass(frozen=True)
class GroupAnswers:
    by_key: dict[str, Answer]
    skipped: int

    @property
    def picks(self) -> list[tuple[str, Id]]:
        """Each one's group and id."""
        return [(key, one) for key, answer in self.by_key.items() for one in answer.ids]


def select_by_group(source: PointFrame, request: RequestResolver, method: str) -> GroupAnswers:
    problem, query = request.common_problem, request.query
    check_by_group(request, method)
    source.read_for(problem)
    results = mapped(source.dealt_by_group(), partial(_task, source.reader, problem, request, method), _SPARK_SCHEMA)
    rows = results.toArrow().to_pylist()
    if fault := min((row["fault"] for row in rows if row["fault"]), default=None):
        raise InputError(fault)
    answers = ((row["key"], _from_bytes(problem, row["answer"])) for row in rows if row["key"])
    return GroupAnswers(
        gathered(answers, list(source.parser.layout.groups), query), sum(row["skipped"] for row in rows)
    )


def _task(reader: Reader, problem: Problem, request: RequestResolver, method: str, batches: Batches) -> Batches:
    """Bad input travels as a value, since a task that raised it would be retried in vain."""
    row_counts = RowCounts()
    try:
        for key, answer in _answers(problem, request, method, reader.points(batches, row_counts)):
            yield _row(key=key, answer=_to_bytes(problem, answer), skipped=0)
    except InputError as error:
        yield _row(fault=str(error))
    yield _row(skipped=row_counts.skipped)


def _answers(
    problem: Problem, request: RequestResolver, method: str, batches: Iterable[Points]
) -> Iterator[tuple[str, Answer]]:
    resources = Resources(time.monotonic, Workers(), hold, memory_limit)
    for key, group in split(hold(map(problem.compact, batches))).items():
        yield key, group.select(request, method, resources)


def _row(**cells: object) -> pa.RecordBatch:
    return pa.RecordBatch.from_pylist([cells], _ARROW_SCHEMA)


def _to_bytes(problem: Problem, answer: Answer) -> bytes:
    count, fields = len(answer.ids), vars(answer) | {"vectors": None}
    vectors = points_to_bytes(_of_vectors(problem), Points(answer.vectors, np.arange(count), Categories.none(count)))
    return joined(json.dumps(fields, default=lambda number: number.item()).encode(), vectors)


def _from_bytes(problem: Problem, value: bytes) -> Answer:
    fields, vectors = parts_of(value)
    return Answer(**json.loads(fields) | {"vectors": points_from_bytes(_of_vectors(problem), vectors).vectors})


def _of_vectors(problem: Problem) -> Problem:
    return replace(problem, matroid=Uniform())
