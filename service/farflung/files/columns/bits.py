"""Vectors of bits in a file: as packed bytes, as numbers that are 0 or 1, or as text."""

import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from farflung.core.data.arrays import Vectors, dense
from farflung.core.data.bits import Bits, is_binary
from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Faults, is_blank, is_matrix, shown

_SAMPLE_ROWS = 256  # so many hex or base64 cells cannot all look like something narrower by chance
_HEX_PREFIX = re.compile(r"0x|\\x")
_FORMS = {
    "0 and 1": re.compile("[01]+"),
    "hex": re.compile(r"(0x|\\x)?([0-9a-fA-F]{2})+"),
    "base64": re.compile("[A-Za-z0-9+/]+={0,2}"),
}


def holds_bits(cell: Any) -> bool:
    """Whether a cell looks like a whole vector of them."""
    return isinstance(cell, bytes) or (
        isinstance(cell, str) and len(cell) >= 8 and _form_of([cell]) in ("0 and 1", "hex")
    )


def are_bit_strings(cells: Sequence[Any], least: int) -> bool:
    """Whether most are texts of 0 and 1, of one length and at least so long. As numbers they would mean nothing."""
    lengths = [len(cell) for cell in cells if isinstance(cell, str) and _FORMS["0 and 1"].fullmatch(cell)]
    return bool(lengths) and lengths[0] >= least and 2 * lengths.count(lengths[0]) > len(cells)


@dataclass(frozen=True)
class BitCells:
    """A column in which each cell spells a vector: as bytes, as text, or as one integer of 64 bits."""

    name: str
    form: str

    @classmethod
    def infer(cls, first: Chunk, name: str) -> Self | None:
        """None if the column holds lists of numbers instead."""
        if is_matrix(column := first.column(name)):
            return None
        cells = [cell for cell in first.values(name, _SAMPLE_ROWS) if not is_blank(cell)]
        if isinstance(column, pa.Array) and pa.types.is_integer(column.type):
            return cls(name, "integers")
        if any(isinstance(cell, bytes) for cell in cells):
            return cls(name, "bytes")
        form = _form_of([cell for cell in cells if isinstance(cell, str)])
        return cls(name, form) if form else None

    def read(self, chunk: Chunk, dim: int | None, faults: Faults) -> Bits:
        """They must be `dim` bits long, or as long as most of the first."""
        cells = [self._packed(row, cell, faults) for row, cell in enumerate(chunk.values(self.name))]
        lengths = [length for _, length in cells if length][:64]
        dim = dim or max(lengths, key=lengths.count, default=8)
        width, spare = -(-dim // 8), 0xFF >> dim % 8 if dim % 8 else 0
        for row, (packed, length) in enumerate(cells):
            is_padded = self.form != "0 and 1" and len(packed) == width and not packed[-1] & spare
            if length != dim and not is_padded:
                faults.setdefault(row, f'"{self.name}" has {length} bits, but the other rows have {dim}.')
                cells[row] = bytes(width), dim
        return Bits(np.frombuffer(b"".join(packed for packed, _ in cells), np.uint8).reshape(-1, width), dim)

    def _packed(self, row: int, cell: Any, faults: Faults) -> tuple[bytes, int]:
        if self.form == "integers" and cell is not None:
            return (cell % 2**64).to_bytes(8), 64
        if self.form == "bytes" and isinstance(cell, bytes):
            return cell, 8 * len(cell)
        if self.form in _FORMS and isinstance(cell, str) and _FORMS[self.form].fullmatch(text := cell.strip()):
            if self.form == "0 and 1":
                return np.packbits(np.frombuffer(text.encode(), np.uint8) & 1).tobytes(), len(text)
            if self.form == "hex" or len(text) % 4 == 0:
                packed = bytes.fromhex(_HEX_PREFIX.sub("", text, 1)) if self.form == "hex" else b64decode(text)
                return packed, 8 * len(packed)
        problem = "is empty" if is_blank(cell) else f"is {shown(cell)}"
        faults.setdefault(row, f'"{self.name}" {problem}, but the other rows hold bits as {self.form}.')
        return b"", 0


def as_bits(name: str, numbers: Vectors, dim: int | None, faults: Faults, *, packed: bool) -> Bits:
    """From a matrix whose numbers are each a byte, or else each a bit."""
    numbers = dense(numbers)
    low, high, kind = (-128, 255, "bytes") if packed else (0, 1, "0 and 1")
    is_valid = (numbers >= low) & (numbers <= high) & (numbers == np.floor(numbers))
    for row in np.flatnonzero(~is_valid.all(axis=1)).tolist():
        faults.setdefault(row, f'"{name}" holds {numbers[row][~is_valid[row]][0]:g}, but --bits takes {kind} here.')
    whole = np.where(is_valid, numbers, 0).astype(np.int16).astype(np.uint8)
    if not packed:
        return Bits.of_nonzero(whole)
    if dim is not None and whole.shape[1] != -(-dim // 8):
        raise InputError(f'"{name}" has {whole.shape[1]} bytes a row, which is not {dim} bits. Check --dim.')
    return Bits(whole, dim)


def are_packed(numbers: Vectors) -> bool:
    """Whether the first rows of a file are bytes. Bytes that are all 0 or 1 are taken for bits."""
    return not is_binary(np.nan_to_num(dense(numbers)))


def _form_of(texts: Sequence[str]) -> str | None:
    """The narrowest form that most of these have."""
    fitting = (
        form
        for form, pattern in _FORMS.items()
        if 2 * sum(bool(pattern.fullmatch(one.strip())) for one in texts) > len(texts)
    )
    return next(fitting, None)
