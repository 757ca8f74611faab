"""A set of hashes in fixed memory."""

import numpy as np

from farflung.core.data.arrays import Ints, Mask

_FILTER_BITS = 2**26  # 8 MB. After a million hashes it errs for one in a thousand, and after ten million for one in 15


class BloomFilter:
    """It may claim a hash that it was never given, but never denies one that it was."""

    def __init__(self) -> None:
        self._bytes = np.zeros(_FILTER_BITS // 8, np.uint8)

    def add(self, hashes: Ints) -> None:
        np.bitwise_or.at(self._bytes, *_places(hashes))

    def may_have(self, hashes: Ints) -> Mask:
        places, bits = _places(hashes)
        return np.asarray((self._bytes[places] & bits).all(axis=0))


def _places(hashes: Ints) -> tuple[Ints, Ints]:
    positions = np.stack([hashes, hashes >> 32]) & (_FILTER_BITS - 1)
    return positions >> 3, (1 << (positions & 7)).astype(np.uint8)
