"""Array types, and the few operations that must work on dense and sparse vectors alike."""

import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.bits import Bits

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


class Sparse(Protocol):
    """SciPy's CSR array, with sorted indices and no stored zeros. SciPy has no types, and is slow to import."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[Any]
    nnz: int
    shape: tuple[int, int]

    def __getitem__(self, rows: Any) -> Self: ...
    def __neg__(self) -> Self: ...
    def astype(self, dtype: Any, *, copy: bool = True) -> Self: ...
    def copy(self) -> Self: ...
    def toarray(self) -> NDArray[Any]: ...


Dense: TypeAlias = NDArray[Any]
Numbers: TypeAlias = Dense | Sparse
Vectors: TypeAlias = Numbers | Bits
"""One vector a row."""

NO_ROWS: Ints = np.empty(0, np.int64)
SHORT_SPARSE_DIM = 64  # a dense row of so many numbers takes only 512 bytes

_CELLS_AT_ONCE = 1 << 21  # a temporary matrix of 16 MB
_MIN_TO_SORT_TWICE = 1024  # from here, two unstable sorts in SIMD lanes are quicker than a stable one
_MIN_TO_AVERAGE = 16  # from a mean of fewer, a deleted vector could be worked out

# Freeing one large block raises glibc's mmap threshold. Without that, it returns each batch's temporaries to the system
# and takes a page fault for every 4 KB of the next batch's.
np.empty(30 * 2**20, np.uint8)


def is_sparse(vectors: Vectors) -> "TypeIs[Sparse]":
    return not isinstance(vectors, np.ndarray | Bits)


def csr(*arguments: Any, **options: Any) -> Sparse:
    """`scipy.sparse.csr_array`, with its type."""
    made: Sparse = scipy.sparse.csr_array(*arguments, **options)
    return made


def is_scipy(given: object) -> bool:
    """Whether it is one of SciPy's sparse matrices. It does not load `scipy.sparse`, which is slow."""
    return type(given) is not np.ndarray and "scipy.sparse" in sys.modules and bool(scipy.sparse.issparse(given))


def dense(vectors: Vectors) -> Dense:
    return vectors if isinstance(vectors, np.ndarray) else vectors.toarray()


def dense_if_short(vectors: Vectors) -> Vectors:
    """Sparse rows of few columns, as from a one-hot encoding, are measured up to ten times as quickly when dense."""
    return vectors.toarray() if is_sparse(vectors) and vectors.shape[1] <= SHORT_SPARSE_DIM else vectors


def unpacked(vectors: Vectors) -> Numbers:
    return vectors.toarray() if isinstance(vectors, Bits) else vectors


def stack(parts: Sequence[Vectors]) -> Vectors:
    if any(map(is_sparse, parts)):
        return csr(scipy.sparse.vstack([csr(unpacked(part)) for part in parts], format="csr"))
    if len(bits := [part for part in parts if isinstance(part, Bits)]) == len(parts):
        return Bits.of_words(np.concatenate([part.words for part in bits]), bits[0].dim)
    return np.concatenate(list(map(dense, parts)))


def rows_of(vectors: Vectors, rows: Ints | slice) -> Vectors:
    """`vectors[rows]`, where a slice has no step. SciPy would test each entry of a slice against a range of columns."""
    if not (is_sparse(vectors) and isinstance(rows, slice)):
        return vectors[rows]
    start, stop, _ = rows.indices(vectors.shape[0])
    starts = vectors.indptr[start : max(start, stop) + 1]
    parts = vectors.data[starts[0] : starts[-1]], vectors.indices[starts[0] : starts[-1]], starts - starts[0]
    return csr(parts, (len(starts) - 1, vectors.shape[1]))


def stored_numbers(vectors: Vectors) -> int:
    """How many numbers they take in memory. A word of bits counts as one."""
    return int(vectors.nnz if is_sparse(vectors) else vectors.words.size if isinstance(vectors, Bits) else vectors.size)


def mean_of(vectors: Vectors) -> Dense | None:
    """The mean as one row. None for sparse vectors, and for too few distinct ones."""
    if is_sparse(vectors) or len(np.unique(fingerprints(vectors))) < _MIN_TO_AVERAGE:
        return None
    return np.asarray(dense(vectors).mean(axis=0, keepdims=True))


def fingerprints(vectors: Vectors) -> Floats:
    """One number for each row, which all but surely differs between different rows."""
    if isinstance(vectors, Bits):
        vectors = vectors.words.view(np.uint16)
    rows, columns = vectors.shape
    if not is_sparse(vectors):
        return np.asarray(np.einsum("ij,j->i", vectors, np.sin(np.arange(1.0, columns + 1))))
    pieces = (vectors[run] for run in slices(rows, 1 + vectors.nnz // max(1, rows)))
    sums = (run_sums(piece.data * np.sin(piece.indices + 1.0), piece.indptr) for piece in pieces)
    return np.concatenate([np.empty(0), *sums])


def column_sums(matrix: Floats) -> Floats:
    """A column's sum rounds alike whatever stands beside it. NumPy would add up a lone column in another order."""
    width = matrix.shape[1]
    return np.asarray((matrix.repeat(2, axis=1) if width == 1 else np.ascontiguousarray(matrix)).sum(axis=0)[:width])


def run_sums(values: Floats, starts: Ints) -> Floats:
    """The sum from each start to the next."""
    return np.where(np.diff(starts) > 0, np.add.reduceat(np.append(values, 0.0), starts[:-1]), 0.0)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, contiguous view, so that numba compiles a kernel for only one kind of array."""
    view = (array if array.flags.c_contiguous and array.flags.aligned else array.copy()).view()
    view.flags.writeable = False
    return view


def slices(rows: int, columns: int) -> Iterator[slice]:
    """Cut `rows` into runs short enough that a run times `columns` is a small matrix."""
    step = max(1, _CELLS_AT_ONCE // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def ascending(numbers: Ints) -> Ints:
    """Positions from the least to the greatest; among equals, the earlier first. Small ones sort in linear time."""
    largest = numbers.max(initial=0)
    if 2**16 <= largest < 2**31:  # sorting these with their positions attached is ten times as quick as argsort
        return np.sort(numbers.astype(np.int64) << 32 | np.arange(len(numbers))) & (2**32 - 1)
    return np.argsort(numbers.astype(np.min_scalar_type(largest)), kind="stable")


def descending(scores: Floats) -> Ints:
    """Positions from the highest score to the lowest; among equals, the earlier first."""
    if len(scores) < _MIN_TO_SORT_TWICE:
        return np.argsort(-scores, kind="stable")
    order, ranks = np.argsort(-scores), np.zeros(len(scores), np.int64)
    in_order = scores[order]
    np.cumsum(in_order[1:] != in_order[:-1], out=ranks[1:])
    return np.sort(ranks << 32 | order) & (2**32 - 1)


def ranks_within(groups: Ints, values: Floats) -> Ints:
    """For each entry, how many of its group come before it, from the least value up."""
    order, ranks = np.lexsort((values, groups)), np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
