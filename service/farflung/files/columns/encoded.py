"""Vectors as raw little-endian numbers, as Redis, SQLite and embedding services give them: in binary, base64 or hex."""

import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Faults, is_blank, is_matrix, shown
from farflung.files.columns.numbers import is_number
from farflung.files.tensors import from_bfloat16

_SAMPLE_ROWS = 64
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_HEX = re.compile(r"(?:\\x|0x)((?:[0-9a-fA-F]{2})+)")
_SMALLEST, _LARGEST = 1e-10, 1e9  # nearly all real coordinates lie between; bytes read as the wrong type do not


@dataclass(frozen=True)
class EncodedCells:
    name: str
    dtype: str

    @classmethod
    def infer(cls, place: str, first: Chunk, name: str, dtype: str | None) -> Self | None:
        """None if the column holds something else."""
        if is_matrix(first.column(name)):
            return None
        cells = [cell for cell in first.values(name, _SAMPLE_ROWS) if not is_blank(cell)]
        found = [raw for raw in map(_bytes_of, cells) if raw]
        are_words = all(isinstance(cell, str) for cell in cells) and 2 * len(set(map(len, found))) > len(found) + 1
        if 2 * len(found) <= len(cells) or are_words:
            return None
        if not (dtype := dtype or _evident_dtype([raw for raw in found if len(raw) == len(found[0])])):
            raise InputError(
                f'{place}: "{name}" holds bytes that are not clearly float32 or float64. Say what they are with '
                "--dtype, or pass --bits. To embed a column of text, name it with --text."
            )
        return cls(name, dtype)

    def read(self, chunk: Chunk, dim: int | None, faults: Faults) -> NDArray[Any]:
        cells, size = chunk.values(self.name), 2 if self.dtype == "bfloat16" else np.dtype(self.dtype).itemsize
        raws = list(map(_bytes_of, cells))
        lengths = [len(raw) // size for raw in raws if len(raw) >= size][:_SAMPLE_ROWS]
        dim = dim or max(lengths, key=lengths.count, default=1)
        for row, raw in enumerate(raws):
            if len(raw) != dim * size:
                problem = (
                    f"has {len(raw)} bytes"
                    if raw
                    else "is empty"
                    if is_blank(cells[row])
                    else f"is {shown(cells[row])}"
                )
                faults.setdefault(
                    row, f'"{self.name}" {problem}, but the other rows have {dim} numbers in {self.dtype}.'
                )
                raws[row] = bytes(dim * size)
        return _numbers(b"".join(raws), self.dtype).reshape(-1, dim)


@dataclass(frozen=True)
class Halves:
    """Numbers of 16 bits in a format that lacks them: each as one integer, or as two bytes, as Milvus writes them."""

    dtype: str
    words_per_number: int

    @classmethod
    def infer(cls, first: Chunk, names: Sequence[str], dtype: str | None) -> Self | None:
        """None unless the user has named such a type, and the cells hold integers."""
        if dtype not in ("float16", "bfloat16"):
            return None
        cells = str([cell for name in names for cell in first.values(name, _SAMPLE_ROWS)])
        if re.search(r"\d[.eE]", cells) or not (words := list(map(int, re.findall(r"-?\d+", cells)))):
            return None
        return cls(dtype, 2 if min(words) >= -128 and max(words) < 256 else 1)

    def read(self, words: NDArray[Any]) -> NDArray[Any]:
        if words.shape[1] % self.words_per_number:
            raise InputError(f"The rows have {words.shape[1]} bytes, but each {self.dtype} takes two. Check --dtype.")
        raw = np.nan_to_num(words).clip(-(2**15), 2**16 - 1).astype(np.int64).astype(f"<u{2 // self.words_per_number}")
        return _numbers(raw.tobytes(), self.dtype).reshape(len(words), -1)


def may_be_bfloat16(numbers: NDArray[Any]) -> bool:
    """Whether these whole numbers would make an ordinary embedding if they were its bits."""
    is_whole = bool(((numbers == np.floor(numbers)) & (numbers >= -(2**15)) & (numbers < 2**16)).all())
    return is_whole and numbers.size >= 64 and _is_usual(values := from_bfloat16(numbers)) and bool((values < 0).any())


def _numbers(raw: bytes, dtype: str) -> NDArray[Any]:
    if dtype == "bfloat16":
        return from_bfloat16(np.frombuffer(raw, "<u2"))
    numbers = np.frombuffer(raw, np.dtype(dtype).newbyteorder("<"))
    return numbers.astype(np.float64 if dtype == "float64" else np.float32)


def _evident_dtype(raws: list[bytes]) -> str | None:
    if len(raws[0]) % 4:
        return None
    singles = _numbers(raw := b"".join(raws), "float32")
    may_be_double = not len(raws[0]) % 8 and _is_usual(_numbers(raw, "float64"))
    if may_be_double and not (_is_usual(singles) and singles[::2].any()):
        return "float64"
    lower_halves = _numbers(raw, "bfloat16")[::2]
    are_pairs = np.count_nonzero(lower_halves) >= 8 and _is_usual(lower_halves)
    return "float32" if _is_usual(singles) and not are_pairs else None


def _is_usual(numbers: NDArray[Any]) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(numbers[numbers != 0])
        return bool(np.count_nonzero((sizes > _SMALLEST) & (sizes < _LARGEST)) >= 0.98 * len(sizes))


def _bytes_of(cell: Any) -> bytes:
    """Empty for what is no such cell. Lance keeps bfloat16 as a list of two bytes each."""
    if isinstance(cell, list) and all(isinstance(part, bytes) for part in cell):
        return b"".join(cell)
    if isinstance(cell, str):
        if found := _HEX.fullmatch(cell):
            return bytes.fromhex(found[1])
        return b64decode(cell) if len(cell) >= 8 and _BASE64.fullmatch(cell) and not is_number(cell) else b""
    return cell if isinstance(cell, bytes) else b""
