"""Cuts the dense vectors out of JSON messages, and leaves the rest to a parser that makes Python objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import uint64

from farflung.core.compiled import in_place_kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Ints
from farflung.messages.fields import Fields, steps
from farflung.messages.limits import DENSE_DIMENSIONS
from farflung.messages.points.connect import DELETED
from farflung.messages.points.json_numbers import NO_END, PADDING, Text, after_spaces, read_list

_QUOTE, _BACKSLASH, _COLON, _OPEN_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\:[{}'
_PLUS, _EQUALS, _A, _Z = b"+=az"


class Cut(NamedTuple):
    messages: Sequence[bytes | None]
    """Each is valid JSON only if it was so before, and says the same, but for a vector that is now empty."""
    vectors: list[bytes | str | None]
    """A list as float64, and base64 as its text. None for a message that is left as it was."""


class VectorCutter:
    def __init__(self, name: str, dim: int) -> None:
        self._name, self._dim = np.frombuffer(name.encode(), np.uint8), dim
        self.cut([b""])  # loads the kernel

    @classmethod
    def of(cls, fields: Fields, dim: int) -> Self | None:
        """None unless dense vectors lie in one top-level field, which serves for nothing else."""
        name, others = fields.vector or "vector", fields.model_copy(update={"vector": None}).names
        taken = {"id", "category", "categories", "score", "payload", DELETED, *(steps(other)[0] for other in others)}
        return cls(name, dim) if name.isidentifier() and name not in taken and dim <= DENSE_DIMENSIONS else None

    def cut(self, values: Sequence[bytes | None]) -> Cut:
        present: Any = values if all(values) else [value or b"" for value in values]
        joined = b"\0".join([*present, PADDING])
        text, spans = np.frombuffer(joined, np.uint8), np.empty((2, len(values)), np.int64)
        rest, numbers, (starts, stops) = np.empty_like(text), np.empty((len(values), self._dim)), spans
        length = _cut_all(text, self._name, rest, numbers, spans)
        if length == NO_END or not (is_cut := stops != NO_END).any():
            return Cut(values, [None] * len(values))
        is_list = is_cut & (text[starts - 1] == _OPEN_LIST)
        vectors = numbers.view(f"V{8 * self._dim}").ravel().tolist() if is_list.any() else [None] * len(values)
        others = np.flatnonzero(~is_list)
        for row, start, stop in zip(others.tolist(), *spans[:, others].tolist(), strict=True):
            vectors[row] = None if stop == NO_END else joined[start:stop].decode()
        return Cut(rest[: length - 1].tobytes().split(b"\0"), vectors)


@in_place_kernel
def _cut_all(text: Text, name: Text, rest: Text, numbers: Floats, spans: Ints) -> int:
    """A zero byte ends each message, also in `rest`. Returns the length of that; NO_END if a message holds a zero."""
    at = length = 0
    for row in range(len(numbers)):
        spans[0, row], spans[1, row] = start, stop = _find_vector(text, at, name, numbers[row])
        while True:
            at = stop if at == start and stop != NO_END else at
            rest[uint64(length)] = byte = text[uint64(at)]
            at, length = at + 1, length + 1
            if not byte:
                break
    return length if at == len(text) - len(PADDING) else NO_END


@leaf_kernel
def _find_vector(text: Text, at: int, name: Text, numbers: Floats) -> tuple[int, int]:
    """The span within the brackets or quotes under this top-level key, which must be unique. A list is also read."""
    depth, start, stop = 0, NO_END, NO_END
    while text[uint64(at)]:
        byte, at = text[uint64(at)], at + 1
        depth += int(byte | 32 == _OPEN_OBJECT) - int(byte | 32 == _CLOSE_OBJECT)  # lists differ only in that bit
        if byte != _QUOTE:
            continue
        first, has_escapes = at, False
        while text[uint64(at)] != _QUOTE:
            byte = text[uint64(at)]
            if not byte or (byte == _BACKSLASH and not text[at + 1]):
                return NO_END, NO_END
            has_escapes |= byte == _BACKSLASH
            at += 1 + int(byte == _BACKSLASH)
        is_name = at - first == len(name)
        for place in range(len(name) if is_name else 0):
            is_name &= text[first + place] == name[place]
        at = after_spaces(text, at + 1)
        if depth == 1 and text[uint64(at)] == _COLON and (is_name or has_escapes):
            at = after_spaces(text, at + 1)
            if has_escapes or start != NO_END or (text[at] != _OPEN_LIST and text[at] != _QUOTE):
                return NO_END, NO_END
            start = at + 1
            stop = (
                read_list(text, start, numbers) if text[at] == _OPEN_LIST else _end_of_base64(text, start, len(numbers))
            )
            if stop == NO_END:
                break
            at = stop + 1
    return start, stop


@leaf_kernel
def _end_of_base64(text: Text, start: int, dim: int) -> int:
    """The place of the closing quote, if the text is as long as `dim` float32s in base64.

    Only letters and the bytes from "+" to "=" pass. JSON escapes none of them; whether they are base64 is found later.
    """
    stop = start + (4 * dim + 2) // 3 * 4
    if stop >= len(text) or text[stop] != _QUOTE:
        return NO_END
    others = 0
    for at in range(uint64(start), uint64(stop)):  # without a branch, so that it runs in SIMD lanes
        byte = text[at]
        others |= ((byte < _PLUS) | (byte > _EQUALS)) & ((byte | 32 < _A) | (byte | 32 > _Z))
    return NO_END if others else stop
