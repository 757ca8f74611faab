"""Which points some messages were about, and when. They are kept as hashes, so that they take little room."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Floats, Ints
from farflung.core.storage.pieces import table_from_bytes, table_to_bytes

NEVER = -(2**62)
"""An offset or a stamp before all others."""
_LAYERS_AT_LIMIT = 8  # so a full ledger forgets an eighth at a time


def stamps(times: Floats, *, of_deletes: bool = False) -> Ints:
    """Timestamps in half milliseconds, so that a delete can count as later than a point of the same millisecond.

    A point without a time, which an earlier release stored, is older than any message.
    """
    return 2 * np.rint(1000 * np.nan_to_num(times, nan=-1)).astype(np.int64) + of_deletes


@dataclass(frozen=True, eq=False)
class Mentions:
    """Row by row: the hash of a name, and the offset and the stamp of a message that gave that name."""

    hashes: Ints
    offsets: Ints
    stamps: Ints

    def __len__(self) -> int:
        return len(self.hashes)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([NO_ROWS, *(vars(part)[name] for part in parts)]) for name in cls.__match_args__))

    def latest(self) -> Self:
        """One row for each hash, in their order."""
        order = np.argsort(self.hashes)
        hashes, firsts = np.unique(self.hashes[order], return_index=True)
        return type(self)(hashes, *(np.maximum.reduceat(one[order], firsts) for one in (self.offsets, self.stamps)))

    def to_bytes(self) -> bytes:
        return table_to_bytes({name: column.tolist() for name, column in vars(self).items()})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(**{name: np.array(column, np.int64) for name, column in table_from_bytes(data).items()})


@dataclass(frozen=True)
class Ledger:
    """The latest mention of each name. When it is full, it forgets the oldest."""

    layers: tuple[Mentions, ...] = ()
    """The oldest first. Those of like size are merged, so a checkpoint writes a mention only a few times in all."""
    forgotten: int = NEVER
    """The latest stamp of those that it has forgotten."""

    def extended(self, mentions: Mentions, limit: int) -> "Ledger":
        if not len(mentions):
            return self
        layers, forgotten = list(self.layers), self.forgotten
        while layers and len(layers[-1]) <= min(2 * len(mentions), limit // _LAYERS_AT_LIMIT - len(mentions)):
            mentions = Mentions.joined([layers.pop(), mentions])
        layers.append(mentions.latest())
        while sum(map(len, layers)) > limit:
            forgotten = max(forgotten, int(layers.pop(0).stamps.max()))
        return Ledger(tuple(layers), forgotten)

    def latest(self, names: Ints) -> tuple[Ints, Ints]:
        """For each column of hashes, the last offset and the last stamp at which any of them was mentioned."""
        offsets, found_stamps = np.full((2, names.shape[1]), NEVER)
        for layer in self.layers:
            rows = layer.hashes.searchsorted(names).clip(max=len(layer) - 1)
            is_found = layer.hashes[rows] == names
            for latest, column in ((offsets, layer.offsets), (found_stamps, layer.stamps)):
                np.maximum(latest, column[rows].max(axis=0, initial=NEVER, where=is_found), out=latest)
        return offsets, found_stamps
