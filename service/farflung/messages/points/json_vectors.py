"""Cuts the dense vectors out of JSON messages, and leaves the rest to a parser that makes Python objects."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import uint64

from farflung.core.compiled import in_place_kernel, leaf_kernel
from farflung.core.data.arrays import Floats, Mask
from farflung.messages.fields import Fields, steps
from farflung.messages.limits import DENSE_DIMENSIONS
from farflung.messages.points.connect import DELETED
from farflung.messages.points.json_numbers import NO_END, PADDING, Text, after_spaces, read_list

_QUOTE, _BACKSLASH, _COLON, _OPEN_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\:[{}'


class Cut(NamedTuple):
    messages: Sequence[bytes | None]
    """Each is valid JSON only if it was so before, and says the same, but for a vector that is now empty."""
    vectors: list[bytes | None]
    """As float64. None for a message that is left as it was."""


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
        text = np.frombuffer(b"\0".join([*present, PADDING]), np.uint8)
        rest, numbers, is_cut = np.empty_like(text), np.empty((len(values), self._dim)), np.zeros(len(values), bool)
        length = _cut_all(text, self._name, rest, numbers, is_cut)
        if length == NO_END or not is_cut.any():
            return Cut(values, [None] * len(values))
        vectors = numbers.view(f"V{8 * self._dim}").ravel().tolist()
        for row in np.flatnonzero(~is_cut).tolist():
            vectors[row] = None
        return Cut(rest[: length - 1].tobytes().split(b"\0"), vectors)


@in_place_kernel
def _cut_all(text: Text, name: Text, rest: Text, numbers: Floats, is_cut: Mask) -> int:
    """A zero byte ends each message, also in `rest`. Returns the length of that; NO_END if a message holds a zero."""
    at = length = 0
    for row in range(len(is_cut)):
        start, stop = _find_vector(text, at, name, numbers[row])
        is_cut[row] = stop != NO_END
        while True:
            at = stop if at == start and is_cut[row] else at
            rest[uint64(length)] = byte = text[uint64(at)]
            at, length = at + 1, length + 1
            if not byte:
                break
    return length if at == len(text) - len(PADDING) else NO_END


@leaf_kernel
def _find_vector(text: Text, at: int, name: Text, numbers: Floats) -> tuple[int, int]:
    """Read the list under this top-level key, and give the span within its brackets. The key must be unique."""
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
            if has_escapes or start != NO_END or text[at] != _OPEN_LIST:
                return NO_END, NO_END
            start, stop = at + 1, read_list(text, at + 1, numbers)
            if stop == NO_END:
                break
            at = stop + 1
    return start, stop
