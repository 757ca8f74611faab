"""Vectors of bits in a file: as packed bytes, as numbers that are 0 or 1, or as text."""

import re
from base64 import b64decode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from farflung.core.data.arrays import Vectors, dense
from farflung.core.data.bits import Bits, is_binary
from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Faults, is_blank, is_matrix, is_missing, shown

_SAMPLE_ROWS = 256  # so many hex or base64 cells cannot all look like something narrower by chance
_WORD = 64  # bits. A number that short, such as a perceptual hash, is often printed without its leading zeros
_FORMS = {  # the narrowest first
    "0 and 1": re.compile("(?:0b)?([01]+)"),
    "integers": re.compile(r"(-?[1-9]\d{0,200}|0)"),
    "hex": re.compile(r"(?:0[xX]|\\x|[adpw]:)?([0-9a-fA-F]+)"),  # goimagehash puts the kind of hash first
    "base64": re.compile("([A-Za-z0-9+/]+)={0,2}"),
}
_BITS_PER_DIGIT = {"0 and 1": 1, "hex": 4}


def holds_bits(cell: Any) -> bool:
    """Whether a cell looks like a whole vector of them."""
    return isinstance(cell, bytes) or (len(str(cell)) >= 8 and bool(_FORMS["hex"].fullmatch(str(cell).lstrip("-"))))


def are_bit_strings(cells: Sequence[Any], least: int) -> bool:
    """Whether most are texts of 0 and 1, of one length and at least so long. As numbers they would mean nothing."""
    lengths = [len(cell) for cell in cells if isinstance(cell, str) and _FORMS["0 and 1"].fullmatch(cell)]
    return bool(lengths) and lengths[0] >= least and 2 * lengths.count(lengths[0]) > len(cells)


@dataclass(frozen=True)
class BitCells:
    """A column in which each cell spells a vector: as bytes, as text, or as one integer."""

    name: str
    form: str
    unpadded_bits: int = 0
    """If cells lack their leading zeros, the length to which they are padded."""

    @classmethod
    def infer(cls, first: Chunk, name: str) -> Self | None:
        """None if the column holds lists of numbers instead."""
        cells = [] if is_matrix(first.column(name)) else first.values(name, _SAMPLE_ROWS)
        if any(isinstance(cell, bytes) for cell in cells):
            return cls(name, "bytes")
        texts = [str(cell).strip() for cell in cells if isinstance(cell, str | int) and not is_missing(cell)]
        if not (form := "integers" if int in map(type, cells) else _form_of(texts)):
            return None
        digits = [found[1] for found in map(_FORMS[form].fullmatch, texts) if found]
        if form == "integers":
            longest = max((abs(int(one)).bit_length() for one in digits), default=0)
            return cls(name, form, _WORD * max(1, -(-longest // _WORD)))
        is_short = form in _BITS_PER_DIGIT and max(map(len, digits)) * _BITS_PER_DIGIT[form] <= _WORD
        is_unpadded = is_short and len(set(map(len, digits))) > 1 and not any(re.match("0.", one) for one in digits)
        return cls(name, form, _WORD * is_unpadded)

    def read(self, chunk: Chunk, dim: int | None, faults: Faults) -> Bits:
        """They must be `dim` bits long, or as long as most of the first."""
        cells = [self._packed(row, cell, faults) for row, cell in enumerate(chunk.values(self.name))]
        lengths = [length for _, length in cells if length][:64]
        dim = dim or max(lengths, key=lengths.count, default=8)
        width, spare = -(-dim // 8), 0xFF >> dim % 8 if dim % 8 else 0
        for row, (packed, length) in enumerate(cells):
            is_padded = self.form != "0 and 1" and length > dim and len(packed) == width and not packed[-1] & spare
            if length != dim and not is_padded:
                faults.setdefault(row, f'"{self.name}" has {length} bits, but the other rows have {dim}.')
                cells[row] = bytes(width), dim
        return Bits(np.frombuffer(b"".join(packed for packed, _ in cells), np.uint8).reshape(-1, width), dim)

    def _packed(self, row: int, cell: Any, faults: Faults) -> tuple[bytes, int]:
        if self.form == "bytes":
            if isinstance(cell, bytes):
                return cell, 8 * len(cell)
        elif cell is not None and (found := _FORMS[self.form].fullmatch(str(cell).strip())):
            with suppress(ValueError, OverflowError):
                return self._from_digits(found[1])
        problem = "is empty" if is_blank(cell) else f"is {shown(cell)}"
        faults.setdefault(row, f'"{self.name}" {problem}, but the other rows hold bits as {self.form}.')
        return b"", 0

    def _from_digits(self, digits: str) -> tuple[bytes, int]:
        if self.form == "base64":
            return (packed := b64decode(digits + "==")), 8 * len(packed)
        each = _BITS_PER_DIGIT.get(self.form)
        number, length = int(digits, 2**each if each else 10), self.unpadded_bits or len(digits) * (each or 0)
        return (number << -length % 8).to_bytes(-(-length // 8), signed=number < 0), length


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
    """The narrowest form that most of these have. But a column is not decimal if any cell can only be hex."""
    fitting = {form: [one for one in texts if pattern.fullmatch(one)] for form, pattern in _FORMS.items()}
    if set(fitting["hex"]) - set(fitting["integers"]):
        del fitting["integers"]
    return next((form for form, found in fitting.items() if 2 * len(found) > len(texts)), None)
