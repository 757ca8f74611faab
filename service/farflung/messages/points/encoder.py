"""Batches of points as messages."""

import math
from base64 import b64encode
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import from_json, to_json

from farflung.core.data.arrays import Vectors, is_sparse
from farflung.core.data.bits import Bits
from farflung.core.data.group_keys import group_of
from farflung.core.data.points import Points
from farflung.messages import limits
from farflung.messages.limits import BATCH_ROWS
from farflung.messages.models import BitVector, Point
from farflung.messages.record import ARROW, Outgoing

_BATCH_BYTES = limits.MESSAGE_BYTES * 7 // 8  # leaves room for Kafka's own framing


def encode_points(points: Points, *, with_ids: bool, base64: bool = False) -> Iterator[Outgoing]:
    """A JSON message for each point, keyed by its id."""
    columns = zip(points.ids.tolist(), _vector_values(points.vectors, base64), points.payload_column(), strict=True)
    for row, (point_id, vector, payload) in enumerate(columns):
        message = {"id": point_id, "vector": vector} if with_ids else {"vector": vector}
        if categories := points.categories.of(row):
            message["categories"] = categories
        if points.scores is not None and not math.isnan(points.scores[row]):
            message["score"] = float(points.scores[row])
        if points.weights is not None:
            message["weight"] = float(points.weights[row])
        if payload is not None:
            message["payload"] = from_json(payload)
        if points.groups is not None:
            message |= _group_fields(group_of(points.groups[row]))
        yield Outgoing(str(point_id).encode() if with_ids else None, to_json(message))


def encode_batches(points: Points, *, with_ids: bool, partition: int | None = None) -> Iterator[Outgoing]:
    """Arrow messages, each as large as a broker takes by default."""
    if not len(points):
        return
    batch, sink = _record_batch(points, with_ids), pa.BufferOutputStream()
    pieces = max(math.ceil(batch.nbytes / _BATCH_BYTES), math.ceil(len(points) / BATCH_ROWS))
    if pieces == 1 or len(points) == 1:
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write_batch(batch)
        yield Outgoing(None, sink.getvalue().to_pybytes(), [("content-type", ARROW.encode())], partition)
        return
    for rows in np.array_split(np.arange(len(points)), pieces):
        yield from encode_batches(points.take(rows), with_ids=with_ids, partition=partition)


def _vector_values(vectors: Vectors, base64: bool) -> Iterator[Any]:
    if is_sparse(vectors):
        runs = map(slice, vectors.indptr, vectors.indptr[1:])
        return ({"indices": vectors.indices[run].tolist(), "values": vectors.data[run].tolist()} for run in runs)
    if isinstance(vectors, Bits):
        return (BitVector.of(vector.tobytes()) for vector in vectors.packed)
    if base64:
        with np.errstate(over="ignore"):  # the service rejects the infinity
            return (b64encode(vector.tobytes()).decode() for vector in vectors.astype("<f4"))
    return (vector.tolist() for vector in vectors)


def _record_batch(points: Points, with_ids: bool) -> Any:
    vectors, categories, columns = points.vectors, points.categories.compact(), {}
    if with_ids:
        columns["id"] = pa.array(points.keys() if points.ids.dtype == object else points.ids)
    if is_sparse(vectors):
        parts = [pa.ListArray.from_arrays(vectors.indptr, part) for part in (vectors.indices, vectors.data)]
        columns["vector"] = pa.StructArray.from_arrays(parts, ["indices", "values"])
    elif isinstance(vectors, Bits):
        columns["vector"] = pa.array(map(bytes, vectors.packed), pa.binary(vectors.packed.shape[1]))
    else:
        columns["vector"] = pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), points.dim)
    if categories.names:
        names = pa.DictionaryArray.from_arrays(categories.codes.astype(np.int32), list(categories.names))
        one_each = (categories.counts == 1).all()
        columns["categories"] = names if one_each else pa.ListArray.from_arrays(categories.starts, names)
    if points.scores is not None:
        columns["score"] = pa.array(points.scores, from_pandas=True)
    if points.weights is not None:
        columns["weight"] = pa.array(points.weights)
    if points.payloads is not None:
        columns["payload"] = pa.array(points.payloads.tolist(), pa.json_())
    if points.groups is not None:
        groups = pa.Table.from_pylist([_group_fields(group_of(key)) for key in points.group_keys()])
        columns |= {name: groups[name].combine_chunks() for name in groups.column_names}
    return pa.record_batch(columns)


def _group_fields(group: Mapping[str, str]) -> dict[str, Any]:
    """Each is a field of the message, unless a point has another use for that name."""
    clashing = {name: value for name, value in group.items() if name in Point.model_fields}
    return {name: value for name, value in group.items() if name not in clashing} | (
        {"groups": clashing} if clashing else {}
    )
