"""Hashes of ids and keys, many at a time, that are the same in every process."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from farflung.core.compiled import in_place_kernel
from farflung.core.data.arrays import Ints
from farflung.core.data.points import as_keys

_MURMUR_SEED, _MURMUR_FACTOR = 0x9747B28C, 0x5BD1E995
_FNV_BASIS, _FNV_PRIME = 0xCBF29CE484222325, 0x100000001B3
_MAX_DIGITS = 20  # of an int64, with its sign

_Bytes = NDArray[np.uint8]
Packed = tuple[_Bytes, Ints]
"""Byte strings, each followed by a zero byte, and where those are."""


def packed(items: Sequence[bytes]) -> Packed:
    return np.frombuffer(b"\0".join([*items, b""]), np.uint8), _ends(items)


def packed_ids(ids: NDArray[Any]) -> Packed:
    """As text, which for numbers is much quicker made here than by Python."""
    if ids.dtype == object:
        return _packed_texts(as_keys(ids))
    data, ends = np.empty((_MAX_DIGITS + 1) * len(ids), np.uint8), np.empty(len(ids), np.int64)
    data = data[: _spell(ids, data, ends)]
    data.flags.writeable = False  # like the others, so that one compiled kernel takes all
    return data, ends


def joined_ids(ids: NDArray[Any]) -> bytes:
    """As text, with zero bytes between them."""
    return "\0".join(as_keys(ids)).encode() if ids.dtype == object else packed_ids(ids)[0][:-1].tobytes()


def _packed_texts(texts: Sequence[str]) -> Packed:
    if not (joined := "\0".join([*texts, ""])).isascii():
        return packed(list(map(str.encode, texts)))
    return np.frombuffer(joined.encode(), np.uint8), _ends(texts)


def _ends(items: Sequence[Sized]) -> Ints:
    ends: Ints = (np.fromiter(map(len, items), np.int64, len(items)) + 1).cumsum() - 1
    return ends


def murmur2(keys: Packed) -> Ints:
    """The numbers by which Java's producer chooses partitions."""
    _murmur2(*keys, hashes := np.empty(len(keys[1]), np.int64))
    return hashes


def fnv(texts: Sequence[str]) -> Ints:
    """FNV-1a of 64 bits. Checkpoints store these."""
    _fnv(*_packed_texts(texts), hashes := np.empty(len(texts), np.int64))
    return hashes


def warm_up() -> None:
    murmur2(packed_ids(fnv([""])))


@in_place_kernel
def _spell(numbers: Ints, data: _Bytes, ends: Ints) -> int:
    """Returns how many bytes that took."""
    end = uint64(0)
    for row, number in enumerate(numbers):
        if number < 0:
            data[end], end = ord("-"), end + uint64(1)
        rest, power = uint64(-number if number < 0 else number), uint64(10)
        end += uint64(1)
        while power <= rest:
            power, end = power * uint64(10), end + uint64(1)
        ends[row], data[end], at = end, 0, end
        while at == end or rest > 0:
            at -= uint64(1)
            data[at], rest = uint64(ord("0")) + rest % uint64(10), rest // uint64(10)
        end += uint64(1)
    return int(end)


@in_place_kernel
def _murmur2(data: _Bytes, ends: Ints, hashes: Ints) -> None:
    start = 0
    for row, end in enumerate(ends):
        state, word = uint32(_MURMUR_SEED ^ (end - start)), uint32(0)
        for place in range(end - start):
            word = uint32(word | data[start + place] << 8 * (place % 4))
            if place % 4 == 3:
                word = uint32(word * _MURMUR_FACTOR)
                state, word = uint32(state * _MURMUR_FACTOR ^ (word ^ word >> 24) * _MURMUR_FACTOR), uint32(0)
        if (end - start) % 4:
            state = uint32((state ^ word) * _MURMUR_FACTOR)
        state = uint32((state ^ state >> 13) * _MURMUR_FACTOR)
        hashes[row], start = (state ^ state >> 15) & 0x7FFFFFFF, end + 1


@in_place_kernel
def _fnv(data: _Bytes, ends: Ints, hashes: Ints) -> None:
    start = 0
    for row, end in enumerate(ends):
        state = uint64(_FNV_BASIS)
        for place in range(start, end):
            state = (state ^ uint64(data[place])) * uint64(_FNV_PRIME)
        hashes[row], start = state, end + 1
