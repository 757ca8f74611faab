"""Batches of points as plain arrays and JSON values, and back. What is read is checked, since kernels trust it."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.arrays import is_sparse
from farflung.core.data.bits import Bits
from farflung.core.data.categories import Categories
from farflung.core.data.coercion import as_categories
from farflung.core.data.group_keys import is_group_key
from farflung.core.data.points import Points, id_column, objects
from farflung.core.data.spelling import composed
from farflung.core.problem import Problem

_DTYPES = ("<f4", "<f8", "<i8", "|u1")
OPTIONAL_NUMBERS = ("scores", "times", "weights")


def write_points(points: Points, sparse: bool, arrays: list[NDArray[Any]]) -> dict[str, Any]:
    categories, payloads = points.categories.compact(), points.payload_column().tolist()
    vectors = points.with_layout(sparse=sparse).vectors
    values = vectors.packed if isinstance(vectors, Bits) else narrowest(vectors.data if is_sparse(vectors) else vectors)
    arrays += [categories.codes, categories.counts, values if len(points) else np.empty(0, np.float32)]
    if is_sparse(vectors):
        arrays += [vectors.indices.astype(np.int64), vectors.indptr.astype(np.int64)]
    has_payloads = any(payload is not None for payload in payloads)
    numbers = {name: getattr(points, name) for name in OPTIONAL_NUMBERS}
    numbers = {name: column for name, column in numbers.items() if column is not None and not np.isnan(column).all()}
    arrays += numbers.values()
    groups = Categories.from_lists([points.group_keys()]) if points.groups is not None and len(points) else None
    arrays += [groups.codes] if groups else []
    return ({"groups": groups.names} if groups else {}) | {
        "ids": points.ids.tolist(),
        "categories": categories.names,
        "payloads": payloads if has_payloads else None,
        "numbers": list(numbers),
    }


def narrowest(values: NDArray[Any]) -> NDArray[Any]:
    """float32 where that loses nothing, whatever type the values came in."""
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32, copy=False)
    return singles if np.array_equal(singles, values) else values


def read_points(
    problem: Problem, batch: dict[str, Any], dim: int, sparse: bool, arrays: Iterator[NDArray[Any]]
) -> Points:
    ids, names, payloads = id_column(batch["ids"]), batch["categories"], batch["payloads"]
    require(all(isinstance(name, str) for name in names), "a category that is not text")
    codes = read_column(arrays, np.int64, None, 0, len(names) - 1)
    counts = read_column(arrays, np.int64, len(ids), 0, len(codes))
    require(counts.sum() == len(codes) and (payloads is None or len(payloads) == len(ids)), "columns of unequal length")
    values = next(arrays)
    is_packed = values.dtype == np.uint8 and problem.distance.takes_bits and not sparse
    require(values.dtype.kind == "f" or is_packed, "vectors that are not numbers")
    if sparse:
        layout = tuple(read_column(arrays, np.int64, count, 0, np.inf) for count in (len(values), len(ids) + 1))
    numbers = {name: next(arrays) for name in OPTIONAL_NUMBERS if name in batch["numbers"]}
    require(
        all(one.dtype == "f8" and len(one) == len(ids) for one in numbers.values()), "wrong scores, times or weights"
    )
    if keys := batch.get("groups"):
        require(all(map(is_group_key, keys)), "a group that makes no sense")
        numbers["groups"] = objects(list(map(sys.intern, keys)))[
            read_column(arrays, np.int64, len(ids), 0, len(keys) - 1)
        ]
    if not len(ids):
        return Points.empty()
    if sparse:
        vectors = scipy.sparse.csr_array((values, *layout), shape=(len(ids), dim))
        vectors.check_format(full_check=True)
    else:
        vectors = Bits(values.reshape(len(ids), -1), dim) if is_packed else values.reshape(len(ids), dim)
    categories = Categories.from_counts(names, codes, counts)
    if any(name != composed(name) for name in categories.names):  # as earlier releases stored them
        categories = as_categories(categories.lists())
    points = Points(vectors, ids, categories, None if payloads is None else objects(payloads), **numbers)
    problem.check(points)
    return points


def read_column(
    arrays: Iterator[NDArray[Any]], dtype: type, count: int | None, least: float, most: float
) -> NDArray[Any]:
    array = next(arrays)
    fitting = array.dtype == dtype and count in (None, len(array)) and ((least <= array) & (array <= most)).all()
    require(fitting, "a column of the wrong type, length or range")
    return array


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def read_arrays(shapes: list[tuple[str, int]], body: memoryview) -> Iterator[NDArray[Any]]:
    offset = 0
    for dtype, count in shapes:
        require(dtype in _DTYPES and count >= 0, "an unknown kind of array")
        array = np.frombuffer(body, dtype, count, offset)
        offset += array.nbytes
        yield array.astype(array.dtype.newbyteorder("="))


def flattened(arrays: list[NDArray[Any]], header: dict[str, Any]) -> list[memoryview]:
    """The arrays' bytes. Their types and lengths go into the header, for `read_arrays`."""
    arrays = [np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1) for array in arrays]
    header["arrays"] = [[array.dtype.str, array.size] for array in arrays]
    return [array.data for array in arrays]
