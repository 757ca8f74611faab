"""The points of many groups in shared arrays, found by group or by id: a log-structured merge tree.

New points form a run, and runs of like size are merged, so a point is copied a few times in all. A run is sorted by
group and cut into pages. No page is ever changed: a point that goes is only marked, until its run is next merged.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Ints, Mask, stored_numbers
from farflung.core.data.points import Points

PAGE_ROWS = 256  # what a checkpoint writes again when one of them goes
_FAN_IN = 4  # runs merged at once
_MAX_RUN_ROWS, _MAX_RUN_BYTES = 2**16, 2**25  # so that no merge holds up intake for long
_BYTES_PER_POINT = 160  # of its id's object, its other columns and its places in the indexes


def size_in_bytes(points: Points) -> int:
    """An estimate that errs on the high side."""
    texts = chain(filter(None, points.payload_column().tolist()), points.keys() if points.ids.dtype == object else ())
    width = points.vectors.itemsize if isinstance(points.vectors, np.ndarray) else 16
    of_categories = sum(map(len, points.categories.names)) + 8 * len(points.categories.codes)
    return (
        width * stored_numbers(points.vectors) + sum(map(len, texts)) + of_categories + _BYTES_PER_POINT * len(points)
    )


def _hashes(texts: Collection[str]) -> Ints:
    """They differ from process to process, so they may order the rows of an index, and nothing else."""
    return np.fromiter(map(hash, texts), np.int64, len(texts))


class _Index:
    def __init__(self, texts: list[str]) -> None:
        hashes = _hashes(texts)
        self._texts, self._rows = np.array(texts, object), np.argsort(hashes)
        self._hashes = hashes[self._rows]

    def rows_of(self, wanted: "_Index") -> Ints:
        """In ascending order. The wanted texts must be distinct."""
        starts = self._hashes.searchsorted(wanted._hashes)
        found = np.flatnonzero(self._hashes.take(starts, mode="clip") == wanted._hashes)
        if not len(found):
            return NO_ROWS
        starts = starts[found]
        counts = self._hashes.searchsorted(wanted._hashes[found], "right") - starts
        rows = self._rows[np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)]
        return np.sort(rows[self._texts[rows] == wanted._texts[wanted._rows[found]].repeat(counts)])

    def texts(self, rows: Ints) -> list[str]:
        return list(self._texts[rows].tolist())


@dataclass(frozen=True, eq=False)
class Pages:
    """The rows of a run, whether or not they have gone."""

    pages: Sequence[Points]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0, *map(len, self.pages)])

    @cached_property
    def by_id(self) -> _Index:
        return _Index([key for page in self.pages for key in page.keys()])  # noqa: SIM118

    @cached_property
    def by_group(self) -> _Index:
        return _Index([key for page in self.pages for key in page.group_keys()])

    @cached_property
    def nbytes(self) -> int:
        return sum(map(size_in_bytes, self.pages))

    def take(self, rows: Ints) -> list[Points]:
        """For rows in ascending order."""
        cuts = rows.searchsorted(self.starts)
        return [
            self.pages[page] if stop - start == len(self.pages[page]) else self._part(page, rows[start:stop])
            for page in np.flatnonzero(np.diff(cuts)).tolist()
            for start, stop in [cuts[page : page + 2]]
        ]

    def _part(self, page: int, rows: Ints) -> Points:
        return self.pages[page].take(rows - self.starts[page])


@dataclass(frozen=True, eq=False)
class Run:
    rows: Pages
    is_live: Mask

    @classmethod
    def of(cls, points: Points) -> Self:
        """Points of one group keep their order."""
        return cls.in_order(points.take(np.argsort(_hashes(points.group_keys()), kind="stable")))

    @classmethod
    def in_order(cls, points: Points) -> Self:
        starts = range(0, len(points), PAGE_ROWS)
        pages = [points.between(start, min(start + PAGE_ROWS, len(points))) for start in starts]
        return cls(Pages(pages), np.ones(len(points), bool))

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.is_live))

    @property
    def live(self) -> list[Points]:
        return self.rows.take(np.flatnonzero(self.is_live))

    def found(self, index: _Index, wanted: _Index) -> Ints:
        rows = index.rows_of(wanted)
        return rows[self.is_live[rows]]

    def without(self, rows: Ints) -> Self:
        is_live = self.is_live.copy()
        is_live[rows] = False
        return replace(self, is_live=is_live)


@dataclass(frozen=True, eq=False)
class Runs:
    runs: tuple[Run, ...] = ()
    """The oldest first."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """By group, how many points it has. None is 0."""

    @classmethod
    def of(cls, runs: Iterable[Run]) -> Self:
        runs = tuple(runs)
        keys = (run.rows.by_group.texts(np.flatnonzero(run.is_live)) for run in runs)
        return cls(runs, dict(Counter(chain.from_iterable(keys))))

    @property
    def nbytes(self) -> int:
        return sum(run.rows.nbytes for run in self.runs)

    def points(self) -> Points:
        return Points.concat(page for run in self.runs for page in run.live)

    def of_groups(self, keys: Collection[str]) -> Points:
        """Those of each group are in the order in which they came."""
        wanted = _Index(list(keys))
        return Points.concat(page for run in self.runs for page in run.rows.take(run.found(run.rows.by_group, wanted)))

    def groups_by_id(self, keys: Collection[str]) -> dict[str, list[str]]:
        """For those of these distinct ids that it has."""
        wanted, found = _Index(list(keys)), dict[str, list[str]]()
        for run in self.runs:
            if len(rows := run.found(run.rows.by_id, wanted)):
                for point, group in zip(run.rows.by_id.texts(rows), run.rows.by_group.texts(rows), strict=True):
                    found.setdefault(point, []).append(group)
        return found

    def extended(self, points: Points) -> Self:
        if not len(points):
            return self
        return replace(
            self, runs=_compacted([*self.runs, Run.of(points)]), counts=self._counting(points.group_keys(), 1)
        )

    def without_ids(self, keys: Collection[str]) -> Self:
        wanted = _Index(list(keys))
        return self._without([run.found(run.rows.by_id, wanted) for run in self.runs])

    def without_groups(self, keys: Collection[str]) -> Self:
        wanted = _Index(list(keys))
        return self._without([run.found(run.rows.by_group, wanted) for run in self.runs])

    def _without(self, rows_by_run: list[Ints]) -> Self:
        pairs = list(zip(self.runs, rows_by_run, strict=True))
        if not (gone := [key for run, rows in pairs if len(rows) for key in run.rows.by_group.texts(rows)]):
            return self
        runs = (run.without(rows) if len(rows) else run for run, rows in pairs)
        return replace(self, runs=_compacted([run for run in runs if run.size]), counts=self._counting(gone, -1))

    def _counting(self, keys: list[str], sign: int) -> dict[str, int]:
        counts = dict(self.counts)
        for key, count in Counter(keys).items():
            if total := counts.get(key, 0) + sign * count:
                counts[key] = total
            else:
                del counts[key]
        return counts


def _compacted(runs: list[Run]) -> tuple[Run, ...]:
    """Merge neighbours of like size, and write anew a run of which half has gone."""
    done: list[Run] = []
    for run in runs:
        done.append(run if 2 * run.size > len(run.is_live) else Run.of(Points.concat(run.live)))
        while len(last := done[-_FAN_IN:]) == _FAN_IN and last[0].size <= sum(one.size for one in last[1:]):
            if sum(one.size for one in last) > _MAX_RUN_ROWS or sum(one.rows.nbytes for one in last) > _MAX_RUN_BYTES:
                break
            done[-_FAN_IN:] = [Run.of(Points.concat(page for one in last for page in one.live))]
    return tuple(done)
