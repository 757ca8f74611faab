"""Vectors that stand in one column: as lists, as text, or sparse."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy
from pydantic import ValidationError

from farflung.core.data.arrays import Vectors
from farflung.core.data.coercion import MAX_SPARSE_DIMENSIONS, as_vectors
from farflung.core.data.columns import as_lists, as_matrix, unwrapped
from farflung.files.chunk import Chunk, Faults, is_blank, is_matrix, is_text, shown
from farflung.files.columns.numbers import plain_number
from farflung.messages.models import SparseVector

_SPARK_FIELDS = {"type", "size", "indices", "values"}
_NUMPY_REPR = re.compile(r"(?:array|tensor)\((\[.*\])(?:,\s*\w+=.*)?\)", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^)]*)\)")
_SPARSEVEC = re.compile(r"\{([^{}]*)\}/(\d{1,9})")
_TEXT_VECTOR = re.compile(
    r"(array\(|tensor\()?[\[{(]\s*(np\.\w+\()?[-+]?\.?\d[\d.eE+-]*\)?\s*([,\s].*)?[\]})]", re.DOTALL
)


class _Sparsevec(SparseVector):
    """pgvector's, which states its length."""

    size: int


def is_vector(cell: Any) -> bool:
    """Whether it looks like one. It may still be broken."""
    if isinstance(cell, dict):
        return cell.keys() >= {"indices", "values"}
    if isinstance(cell, list):
        return bool(cell) and type(cell[0]) in (int, float)
    return isinstance(cell, str) and bool(_TEXT_VECTOR.fullmatch(cell.strip()) or _SPARSEVEC.fullmatch(cell))


def read_vectors(chunk: Chunk, name: str, dim: int | None, faults: Faults) -> Vectors:
    """They must be `dim` long, or as long as most of the first."""
    column = chunk.column(name)
    if isinstance(column, pa.StructArray) and set(column.type.names) == _SPARK_FIELDS:
        return _spark_vectors(name, column, dim, faults)
    whole = column if is_matrix(column) else as_matrix(_as_lists(column) if is_text(column) else unwrapped(column))
    if whole is not None and whole.dtype.kind in "biuf":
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
        sizes = (vector.size for vector in vectors.values() if isinstance(vector, _Sparsevec))
        return _sparse_matrix(name, vectors, len(chunk), dim or next(sizes, MAX_SPARSE_DIMENSIONS), faults)
    lengths = list(map(len, vectors.values()))[:64]
    dim = dim or max(lengths, key=lengths.count, default=1)
    matrix = np.zeros((len(chunk), dim))
    for row, vector in vectors.items():
        if len(vector) == dim:
            matrix[row] = vector
        else:
            faults.setdefault(row, _wrong_length(name, len(vector), dim))
    return matrix


def _as_lists(texts: Any) -> Any:
    """A column in which each cell is written as [1, 2.5], with no Python object for a number. None for any other."""
    if texts.null_count or not pc.all(pc.and_(pc.starts_with(texts, "["), pc.ends_with(texts, "]"))).as_py():
        return None
    lists = pc.split_pattern(pc.binary_slice(texts.cast(pa.large_binary()), 1, -1).view(pa.large_string()), ",")
    with suppress(pa.ArrowException):
        return type(lists).from_arrays(lists.offsets, pc.ascii_trim_whitespace(lists.values).cast(pa.float64()))
    return None


def _vector(cell: Any) -> list[float] | SparseVector:
    if is_blank(cell):
        raise ValueError("is empty, but must be a vector.")
    if isinstance(cell, str) and (found := _SPARSEVEC.fullmatch(cell)):
        try:
            entries = [entry.split(":") for entry in found[1].split(",") if entry.strip()]
            indices, values = [int(index) - 1 for index, _ in entries], [float(value) for _, value in entries]
        except ValueError:
            raise ValueError(f"is {shown(cell)}, but a sparsevec is written as {{1:0.5,3:2}}/4.") from None
        return _Sparsevec(indices=indices, values=values, size=min(max(1, int(found[2])), MAX_SPARSE_DIMENSIONS))
    if isinstance(cell, str) and '"indices"' in cell:
        with suppress(ValidationError):
            return SparseVector.model_validate_json(cell)
    if isinstance(cell, dict):
        try:
            return SparseVector.model_validate(cell)
        except ValidationError:
            raise ValueError('must be a list of numbers, or {"indices": [...], "values": [...]}.') from None
    numbers = _split(cell.strip()) if isinstance(cell, str) else cell if isinstance(cell, list) else [cell]
    if not numbers:
        raise ValueError("has no numbers.")
    with suppress(ValueError, TypeError, OverflowError):
        return list(map(float, numbers))
    if isinstance(cell, str) and not any(character.isdigit() for character in cell[:20]):
        raise ValueError(f"is {shown(cell)}, which is not a vector. To embed a column of text, name it with --text.")
    try:
        return list(map(plain_number, numbers))
    except ValueError as error:
        raise ValueError(f"has an entry that {error}") from None


def _split(text: str) -> list[str]:
    if wrapped := _NUMPY_REPR.fullmatch(text):
        text = wrapped[1]
    if "np." in text:
        text = _NUMPY_SCALAR.sub(r"\1", text)
    if text[0] + text[-1] in ("[]", "{}", "()"):
        text = text[1:-1]
        if "..." in text or "\N{HORIZONTAL ELLIPSIS}" in text:
            raise ValueError('was cut short with "..." when it was printed. Save the vectors with tolist().')
    elif text[0] in "[{(":
        raise ValueError(f"was cut short: it ends after {len(text):,} characters with no closing bracket.")
    text = text.replace("\N{MINUS SIGN}", "-")
    return text.strip().removesuffix(",").split("," if "," in text else None)


def _spark_vectors(name: str, column: Any, dim: int | None, faults: Faults) -> Vectors:
    """Spark ML's: one column mixes dense vectors, which have only values, with sparse ones, whose type is 0."""
    parts = dict(zip(column.type.names, column.flatten(), strict=True))
    values, counts = as_lists(parts["values"]) or ([], np.zeros(len(column), np.int64))
    indices, index_counts = as_lists(parts["indices"]) or ([], np.zeros(len(column), np.int64))
    is_dense = np.asarray(parts["type"].fill_null(1)) == 1
    sizes = np.where(is_dense, counts, parts["size"].fill_null(0))
    dim = dim or max(1, int(sizes[np.argmax(sizes > 0)]))
    for row in np.flatnonzero(sizes != dim).tolist():
        faults.setdefault(row, _wrong_length(name, sizes[row], dim))
    if is_dense.all() and (sizes == dim).all():
        return as_vectors(np.asarray(values).reshape(-1, dim))
    owners = np.arange(len(column)).repeat(counts)
    places = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    is_paired = ~is_dense & (index_counts == counts)
    places[is_paired[owners]] = np.asarray(indices)[is_paired.repeat(index_counts)]
    fits = (places >= 0) & (places < dim)
    for row in {*owners[~fits].tolist(), *np.flatnonzero(~is_dense & ~is_paired).tolist()}:
        faults.setdefault(row, f'"{name}" must have one index from 0 to {dim - 1} for each of its values.')
    matrix = scipy.sparse.csr_array((np.asarray(values)[fits], (owners[fits], places[fits])), shape=(len(column), dim))
    return as_vectors(matrix.toarray() if is_dense.all() else matrix)


def _sparse_matrix(name: str, vectors: dict[int, Any], count: int, dim: int, faults: Faults) -> Vectors:
    rows, columns, values = [], [], []
    for row, vector in vectors.items():
        if not isinstance(vector, SparseVector):
            vector = SparseVector(indices=list(range(len(vector))), values=vector)
        if isinstance(vector, _Sparsevec) and vector.size != dim:
            faults.setdefault(row, _wrong_length(name, vector.size, dim))
            continue
        if fault := vector.fault(dim):
            faults.setdefault(row, f'"{name}": {fault}')
            continue
        rows += [row] * len(vector.values)
        columns += vector.indices
        values += vector.values
    return as_vectors(scipy.sparse.csr_array((values, (rows, columns)), shape=(count, dim), dtype=np.float64))


def _wrong_length(name: str, length: int, dim: int | None) -> str:
    return f'"{name}" has {length} numbers, but the other rows have {dim}.'
