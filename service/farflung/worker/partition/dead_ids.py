"""What a replay knows of the ids that were deleted or replaced, in bounded memory.

Both structures hold hashes, and each errs only on its safe side: at worst a heal restores less than it could.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Ints, Mask

MAX_REMEMBERED = 2**20  # 16 MB, and for a moment several times that
_FILTER_BITS = 2**26  # 8 MB. After a million ids it errs for one in a thousand, and after ten million for one in 15


def _hashes(items: Collection[Hashable]) -> Ints:
    return np.fromiter(map(hash, items), np.int64, len(items))


class OffsetMap:
    """The last offset of each item, as Kafka's log cleaner keeps it. When it is full, it forgets the oldest."""

    def __init__(self) -> None:
        self._hashes, self._offsets = NO_ROWS, NO_ROWS
        self._unsorted: list[Ints] = []
        self._unsorted_offsets: list[int] = []

    def put(self, items: Collection[Hashable], offsets: Sequence[int]) -> None:
        """Offsets must not fall from one call to the next."""
        self._unsorted.append(_hashes(items))
        self._unsorted_offsets += offsets
        if len(self._unsorted_offsets) > MAX_REMEMBERED // 4:
            self._sort()

    def has_later(self, items: Collection[Hashable], offsets: Ints) -> Mask:
        if self._unsorted:
            self._sort()
        if not len(self._hashes):
            return np.zeros(len(items), bool)
        hashes = _hashes(items)
        rows = self._hashes.searchsorted(hashes).clip(max=len(self._hashes) - 1)
        return np.asarray((self._hashes[rows] == hashes) & (self._offsets[rows] > offsets))

    def _sort(self) -> None:
        offsets = np.append(self._offsets, np.array(self._unsorted_offsets, np.int64))[::-1]
        self._hashes, last = np.unique(np.concatenate([self._hashes, *self._unsorted])[::-1], return_index=True)
        self._offsets, self._unsorted, self._unsorted_offsets = offsets[last], [], []
        if len(last) > MAX_REMEMBERED:
            rows = np.sort(np.argpartition(self._offsets, -MAX_REMEMBERED)[-MAX_REMEMBERED:])
            self._hashes, self._offsets = self._hashes[rows], self._offsets[rows]


class BloomFilter:
    """It may claim an item that it was never given, but never denies one that it was."""

    def __init__(self) -> None:
        self._bytes = np.zeros(_FILTER_BITS // 8, np.uint8)

    def add(self, items: Collection[Hashable]) -> None:
        np.bitwise_or.at(self._bytes, *self._places(items))

    def may_have(self, items: Collection[Hashable]) -> Mask:
        places, bits = self._places(items)
        return np.asarray((self._bytes[places] & bits).reshape(2, -1).all(axis=0))

    @staticmethod
    def _places(items: Collection[Hashable]) -> tuple[Ints, Ints]:
        hashes = _hashes(items)
        positions = np.concatenate([hashes, hashes >> 32]) & (_FILTER_BITS - 1)
        return positions >> 3, (1 << (positions & 7)).astype(np.uint8)
