"""From a chunk's columns to vectors, ids and categories. A cell that cannot be used is noted, and never guessed at."""

import ast
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import ValidationError
from scipy.sparse import csr_array

from farflung.core.arrays import Vectors
from farflung.core.categories import Categories
from farflung.core.coercion import MOST_SPARSE_DIMENSIONS, as_categories, as_vectors
from farflung.core.points import id_column
from farflung.files.chunk import Chunk, is_matrix
from farflung.messages.models import SparseVector

Faults = dict[int, str]

_LIST_ITEM = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+""")
_GROUPED_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def read_coordinates(chunk: Chunk, names: Sequence[str], faults: Faults) -> Vectors:
    """Vectors with one column for each number."""
    matrix = np.zeros((len(chunk), len(names)))
    for place, name in enumerate(names):
        column = chunk.columns.get(name)
        if isinstance(column, pa.Array) and _is_numeric(column.type) and not column.null_count:
            matrix[:, place] = column.to_numpy()
            continue
        cells = chunk.values(name)
        if chunk.decimal_comma and any("," in cell for cell in cells):
            # Beside decimal commas, 1.234 may be a thousand. The mark makes it a fault.
            cells = [f"{cell} ?" if _GROUPED_OR_DECIMAL.fullmatch(cell) else cell.replace(",", ".") for cell in cells]
        for row, cell in enumerate(cells):
            try:
                matrix[row, place] = _number(cell)
            except ValueError as error:
                faults.setdefault(row, f'"{name}" {error}')
    return matrix


def read_vectors(chunk: Chunk, name: str, dim: int | None, faults: Faults) -> Vectors:
    """Vectors from one column. They must be `dim` long, or as long as the first."""
    column = chunk.columns.get(name)
    if (whole := column if is_matrix(column) else _arrow_matrix(column)) is not None:
        if dim not in (None, whole.shape[1]):
            faults |= dict.fromkeys(range(len(chunk)), _wrong_length(name, whole.shape[1], dim))
        return as_vectors(whole)
    vectors: dict[int, Any] = {}
    for row, cell in enumerate(chunk.values(name)):
        try:
            vectors[row] = _vector(cell)
        except ValueError as error:
            faults.setdefault(row, f'"{name}" {error}')
    if any(isinstance(vector, SparseVector) for vector in vectors.values()):
        return _sparse_matrix(name, vectors, len(chunk), dim or MOST_SPARSE_DIMENSIONS, faults)
    dim = dim or next(map(len, vectors.values()), 1)
    matrix = np.zeros((len(chunk), dim))
    for row, vector in vectors.items():
        if len(vector) == dim:
            matrix[row] = vector
        else:
            faults.setdefault(row, _wrong_length(name, len(vector), dim))
    return matrix


def read_ids(chunk: Chunk, name: str, faults: Faults) -> NDArray[Any]:
    column = chunk.columns.get(name)
    if isinstance(column, pa.Array) and pa.types.is_signed_integer(column.type) and not column.null_count:
        return np.asarray(column.to_numpy(), np.int64)
    ids = chunk.values(name)
    for row, given in enumerate(ids):
        if type(given) is float and given.is_integer():
            ids[row] = int(given)
        elif isinstance(given, UUID | Decimal):
            ids[row] = str(given)
        elif type(given) not in (int, str) or given == "":
            problem = "is empty" if given in (None, "") else f"is {_shown(given)}"
            faults.setdefault(row, f'"{name}" {problem}, but an id must be a whole number or text.')
            ids[row] = 0
    return id_column(ids)


def read_categories(chunk: Chunk, name: str) -> Categories:
    column = chunk.columns.get(name)
    if isinstance(column, pa.Array) and pa.types.is_string(column.type) and not column.null_count:
        coded = column.dictionary_encode()
        if "" not in (names := coded.dictionary.to_pylist()):
            return Categories(tuple(names), np.array(coded.indices, np.int64), np.arange(len(chunk) + 1))
    return as_categories([category_cell(cell) for cell in chunk.values(name)])


def category_cell(cell: Any) -> Any:
    """A list, if the cell is one as JSON or Python writes it, or as numpy does, without commas."""
    if isinstance(cell, str) and cell[:1] + cell[-1:] == "[]" and not _LIST_ITEM.sub("", cell[1:-1]).strip(", \r\n"):
        with suppress(ValueError, SyntaxError):
            return [json.loads(item) if item[0] == '"' else ast.literal_eval(item) for item in _LIST_ITEM.findall(cell)]
    return cell


def _is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _arrow_matrix(column: Any) -> Vectors | None:
    """A column of equally long lists of numbers, without a Python object for any of them."""
    if not isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray) or column.null_count:
        return None
    numbers, lengths = column.flatten(), column.value_lengths().to_numpy()
    if not _is_numeric(numbers.type) or numbers.null_count or not lengths[0] or (lengths != lengths[0]).any():
        return None
    return numbers.to_numpy().reshape(len(column), -1)


def _number(cell: Any) -> float:
    if cell is None or cell == "":
        raise ValueError("is empty, but must be a number.")
    with suppress(ValueError, TypeError, OverflowError):
        if not isinstance(cell, bool):
            return float(cell)
    raise ValueError(f"is {_shown(cell)}, which is not a number. Write numbers plainly, as in -1234.5.")


def _vector(cell: Any) -> list[float] | SparseVector:
    if isinstance(cell, dict):
        try:
            return SparseVector.model_validate(cell)
        except ValidationError:
            raise ValueError('must be a list of numbers, or {"indices": [...], "values": [...]}.') from None
    if isinstance(cell, str):
        if "..." in cell:
            raise ValueError('was cut short with "..." when it was printed. Save the vectors with tolist().')
        if cell[:1] + cell[-1:] not in ("[]", "{}", "()"):
            return [_number(cell)]
        inside = cell[1:-1].strip()
        cell = inside.split("," if "," in inside else None)
    if cell == []:
        raise ValueError("has no numbers.")
    return [_number(number) for number in (cell if isinstance(cell, list) else [cell])]


def _sparse_matrix(name: str, vectors: dict[int, Any], count: int, dim: int, faults: Faults) -> Vectors:
    rows, columns, values = [], [], []
    for row, vector in vectors.items():
        if not isinstance(vector, SparseVector):
            vector = SparseVector(indices=list(range(len(vector))), values=vector)
        if fault := vector.fault(dim):
            faults.setdefault(row, f'"{name}": {fault}')
            continue
        rows += [row] * len(vector.values)
        columns += vector.indices
        values += vector.values
    return as_vectors(csr_array((values, (rows, columns)), shape=(count, dim), dtype=np.float64))


def _wrong_length(name: str, length: int, dim: int | None) -> str:
    return f'"{name}" has {length} numbers, but the rows before it have {dim}.'


def _shown(cell: Any) -> str:
    return repr(cell.removesuffix(" ?") if isinstance(cell, str) else cell)[:60]
