"""Vectors of 0 and 1, packed 64 to a word."""

from base64 import b64decode
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.compiled import kernel
from farflung.core.errors import InputError, whole_number

_CELLS_AT_ONCE = 2**20  # of an unpacked matrix, which may be huge, so that the temporaries stay in cache
_RDKIT_VERSION = -32  # its stored form begins with this, the number of bits, and how many are set


class Bits:
    """Vectors of bits, such as fingerprints or binary embeddings, for the metrics `jaccard` and `hamming`.

    Args:
        packed: one row of bytes for each vector, as `numpy.packbits(x, axis=1)` gives them; or a list of `bytes`.
        dim: the number of bits, if the last byte is not full.

    `numpy.asarray(bits)` unpacks them.

    >>> ff.select(ff.Bits([b"\\xf0", b"\\xe0", b"\\x0f"]), k=2, metric="hamming").value
    8.0
    """

    ndim = 2

    def __init__(self, packed: Any, dim: int | None = None) -> None:
        rows = _as_bytes(packed)
        width = rows.shape[1]
        self.dim = 8 * width if dim is None else whole_number("dim", dim, 8 * width - 7, 8 * width)
        if self.dim % 8 and (rows[:, -1] & (0xFF >> self.dim % 8)).any():
            raise InputError(f"Bits beyond the first {self.dim} are set. Pack them with numpy.packbits, or omit dim.")
        padded = np.pad(rows, ((0, 0), (0, -width % 8))) if width % 8 else np.ascontiguousarray(rows)
        self.words: NDArray[np.uint64] = np.require(padded.view(np.uint64), requirements="A")

    @classmethod
    def of_words(cls, words: NDArray[np.uint64], dim: int) -> Self:
        bits = cls.__new__(cls)
        bits.words, bits.dim = words, dim
        return bits

    @classmethod
    def of_nonzero(cls, matrix: NDArray[Any]) -> Self:
        packed = np.empty((len(matrix), -(-matrix.shape[1] // 8)), np.uint8)
        for run in _runs(matrix):
            packed[run] = np.packbits(matrix[run] != 0, axis=1)
        return (
            cls(packed, matrix.shape[1]) if matrix.shape[1] else cls.of_words(np.empty((len(matrix), 0), np.uint64), 0)
        )

    @classmethod
    def of_rdkit(cls, fingerprints: Sequence[Any]) -> Self:
        """From the form that RDKit stores them in, which is the quickest way out of it."""
        stored = [one.ToBinary() for one in fingerprints]
        starts, data = np.cumsum([0, *map(len, stored)]), np.frombuffer(b"".join(stored), np.uint8)
        versions, lengths, counts = data[starts[:-1, None] + np.arange(12)].view("<i4").T
        if (lengths != lengths[0]).any():
            raise InputError(f"Some fingerprints have {lengths.min()} bits and some {lengths.max()}. Make them alike.")
        if (versions != _RDKIT_VERSION).any():
            return cls.of_nonzero(np.array([list(one) for one in fingerprints], bool))
        packed = np.zeros((len(stored), -(-lengths[0] // 8)), np.uint8)
        _read_run_lengths(data, starts + 12, counts.astype(np.int64), packed)
        return cls(packed, int(lengths[0]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.words), self.dim

    @property
    def packed(self) -> NDArray[np.uint8]:
        """The rows of bytes."""
        return self.words.view(np.uint8)[:, : -(-self.dim // 8)]

    @cached_property
    def counts(self) -> NDArray[np.float64]:
        """How many bits each vector has set."""
        return np.asarray(np.bitwise_count(self.words).sum(axis=1, dtype=np.uint32), np.float64)

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, rows: Any) -> Self:
        """These rows. Even a single one is still a matrix."""
        return self.of_words(np.ascontiguousarray(np.atleast_2d(self.words[rows])), self.dim)

    def __iter__(self) -> Any:
        return (self[row].toarray()[0] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.unpackbits(self.packed, axis=1, count=self.dim).astype(dtype or np.uint8, copy=False)

    def tolist(self) -> list[list[int]]:
        return list(np.asarray(self).tolist())

    def toarray(self) -> NDArray[np.float32]:
        return self.__array__(np.float32)

    def copy(self) -> Self:
        return self.of_words(self.words.copy(), self.dim)

    def __repr__(self) -> str:
        return f"<Bits: {len(self):,} vectors of {self.dim:,}>"


def from_base64(text: str, dim: int | None) -> bytes:
    """One packed vector, checked against the number of bits if that is known."""
    try:
        packed = b64decode(text, validate=True)
    except ValueError:
        raise InputError("the bits must be the base64 of their bytes.") from None
    if dim and len(packed) != -(-dim // 8):
        raise InputError(f"the bits take {len(packed)} bytes, but vectors of {dim} take {-(-dim // 8)}.")
    if dim and dim % 8 and packed[-1] & (0xFF >> dim % 8):
        raise InputError(f"bits beyond the first {dim} are set. The first bit is the highest of the first byte.")
    return packed


@kernel
def _read_run_lengths(data: NDArray[np.uint8], starts: NDArray[np.int64], counts: NDArray[np.int64], out: Any) -> None:
    """RDKit stores the run of zeros before each set bit in 1 to 4 bytes, whose lowest bits say how many."""
    for row in range(len(counts)):
        at, bit = starts[row], -1
        for _ in range(counts[row]):
            size = 1 if not data[at] & 1 else 2 if not data[at] & 2 else 3 if not data[at] & 4 else 4
            number: Any = 0
            for place in range(size):
                number |= np.int64(data[at + place]) << 8 * place
            bit += 1 + (number >> min(size, 3)) + (size > 1) * 2**7 + (size > 2) * 2**14 + (size > 3) * 2**21
            out[row, bit >> 3] |= 128 >> (bit & 7)
            at += size


def is_binary(matrix: NDArray[Any]) -> bool:
    """Whether it holds only 0 and 1."""
    return matrix.dtype == bool or all(((matrix[run] == 0) | (matrix[run] == 1)).all() for run in _runs(matrix))


def is_rdkit(given: Any) -> bool:
    """Whether it is a sequence of RDKit's fingerprints. They are known by name, since RDKit is optional."""
    is_objects = isinstance(given, list | tuple) or getattr(getattr(given, "dtype", None), "kind", "") == "O"
    return is_objects and [kind.__name__ for kind in set(map(type, given))] == ["ExplicitBitVect"]


def _runs(matrix: NDArray[Any]) -> list[slice]:
    step = 1 + _CELLS_AT_ONCE // max(1, matrix.shape[1])
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def _as_bytes(packed: Any) -> NDArray[np.uint8]:
    if isinstance(packed, Bits):
        return packed.packed
    try:
        if not isinstance(packed, np.ndarray) or packed.dtype == object:
            packed = list(packed)
            if packed and all(isinstance(row, bytes) and len(row) == len(packed[0]) for row in packed):
                packed = np.frombuffer(b"".join(packed), np.uint8).reshape(len(packed), -1)
        rows = np.asarray(packed)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim == 2 and rows.shape[1] and rows.dtype.kind in "iu":
        if rows.dtype.itemsize == 1:  # some libraries keep packed bits as int8
            return rows.view(np.uint8)
        if not rows.size or 0 <= rows.min() <= rows.max() <= 255:
            return rows.astype(np.uint8)
    raise InputError(
        "Bits takes one row of equally many bytes for each vector, as numpy.packbits(x, axis=1) gives; "
        f"got {rows.dtype} of shape {rows.shape}. An array of 0 and 1 needs no Bits: pass it as it is."
    )
