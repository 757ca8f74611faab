"""The categories of a batch of points, as integer codes into the batch's own dictionary."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.data.spelling import composed

_FEW_NAMES = 128  # up to so many, keeping unused names costs less than removing them


def category_name(value: object) -> str:
    """The text by which a category is compared; empty for a missing one. Integers with gaps arrive as floats."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return "" if value is None or value is np.ma.masked else composed(str(value))


@dataclass(frozen=True, eq=False)
class Categories:
    """Point i belongs to `names[code]` for each code in `codes[starts[i]:starts[i + 1]]`.

    No dictionary outlives its batch, so a stream of ever new categories takes no more memory than any other.
    """

    names: tuple[str, ...]
    codes: Ints
    starts: Ints

    @classmethod
    def none(cls, points: int) -> Self:
        return cls((), np.empty(0, np.int64), np.zeros(points + 1, np.int64))

    @classmethod
    def of_single(cls, names: tuple[str, ...], codes: Ints) -> Self:
        """For points that have one category each."""
        categories = cls(names, codes, np.arange(len(codes) + 1))
        vars(categories)["are_single"] = True  # known, so it need not be worked out
        return categories

    @classmethod
    def from_counts(cls, names: Iterable[str], codes: Iterable[int], counts: Sequence[int] | Ints) -> Self:
        starts = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=starts[1:])
        return cls(tuple(names), np.array(codes, np.int64), starts)

    @classmethod
    def from_lists(cls, lists: Sequence[Sequence[str]]) -> Self:
        code_of: dict[str, int] = {}
        codes = [code_of.setdefault(name, len(code_of)) for names in lists for name in names]
        return cls.from_counts(code_of, codes, list(map(len, lists)))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        names, codes = parts[0].names, [part.codes for part in parts]
        if any(part.names != names for part in parts):
            code_of: dict[str, int] = {}
            codes = [
                np.array([code_of.setdefault(name, len(code_of)) for name in part.names], np.int64)[part.codes]
                for part in parts
            ]
            names = tuple(code_of)
        if all(part.are_single for part in parts):
            return cls.of_single(names, np.concatenate(codes))
        return cls.from_counts(names, np.concatenate(codes), np.concatenate([part.counts for part in parts]))

    @property
    def counts(self) -> Ints:
        """How many categories each point has."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def are_single(self) -> bool:
        return len(self.codes) == len(self.starts) - 1 and bool(self.counts.all())

    def take(self, rows: Ints) -> Self:
        if len(self.names) <= _FEW_NAMES and self.are_single:
            return self.of_single(self.names, self.codes[rows])
        firsts = self.starts[rows]
        counts = self.starts[1:][rows] - firsts
        starts = np.zeros(len(rows) + 1, np.int64)
        counts.cumsum(out=starts[1:])
        entries = np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(counts)
        taken = type(self)(self.names, self.codes[entries], starts)
        return taken.compact() if len(self.names) > max(len(entries), _FEW_NAMES) else taken

    def between(self, start: int, stop: int) -> Self:
        if len(self.names) <= _FEW_NAMES and self.are_single:
            return self.of_single(self.names, self.codes[start:stop])
        starts = self.starts[start : stop + 1]
        taken = type(self)(self.names, self.codes[starts[0] : starts[-1]], starts - starts[0])
        return taken.compact() if len(self.names) > max(len(taken.codes), _FEW_NAMES) else taken

    def compact(self) -> Self:
        """The one form that equal categories share: only the names in use, in order of first use."""
        used, first_use, codes = np.unique(self.codes, return_index=True, return_inverse=True)
        order = np.argsort(first_use)
        return type(self)(tuple(self.names[code] for code in used[order]), np.argsort(order)[codes], self.starts)

    def of(self, row: int) -> list[str]:
        return [self.names[code] for code in self.codes[self.starts[row] : self.starts[row + 1]]]

    def lists(self) -> list[list[str]]:
        names = [self.names[code] for code in self.codes.tolist()]
        return [names[start:stop] for start, stop in pairwise(self.starts.tolist())]
