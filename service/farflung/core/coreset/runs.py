"""The points of many groups in shared arrays, found by group or by id: a log-structured merge tree.

New points form a run, and runs of like size are merged, so a point is copied a few times in all. A run is sorted by
group. Its arrays never change: a point that goes is only marked, until the run is next merged.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import NO_ROWS, Ints, Mask, stored_numbers
from farflung.core.data.points import Points, id_codes, objects

PAGE_ROWS = 256  # what a checkpoint writes again when one of them goes
_FAN_IN = 4  # runs merged at once
_MAX_RUN_ROWS, _MAX_RUN_BYTES = 2**17, 2**25  # so that no merge holds up intake for long
_BYTES_PER_POINT = 160  # of its id's object, its other columns and its places in the indexes


def size_in_bytes(points: Points) -> int:
    """An estimate that errs on the high side."""
    payloads = () if points.payloads is None else filter(None, points.payloads.tolist())
    of_texts = sum(
        map(len, chain(payloads, points.keys() if points.ids.dtype == object else (), points.categories.names))
    )
    width = points.vectors.itemsize if isinstance(points.vectors, np.ndarray) else 16
    of_numbers = width * stored_numbers(points.vectors) + points.categories.codes.nbytes
    return of_texts + of_numbers + _BYTES_PER_POINT * len(points)


def _group_codes(keys: Collection[str]) -> Ints:
    """Hashes differ from process to process, so they may order the rows of a run, and nothing else."""
    return np.fromiter(map(hash, keys), np.int64, len(keys))


class _Index:
    """From codes to rows. Two values may share a code, so it keeps the values too."""

    def __init__(self, values: NDArray[Any], codes: Ints) -> None:
        self.values, self.codes, self._rows = values, codes, np.argsort(codes, kind="stable")
        self._sorted = codes[self._rows]

    def rows_of(self, wanted: "_Index") -> Ints:
        """In ascending order."""
        ours, theirs = self._sorted, wanted._sorted
        if not (len(ours) and len(theirs)) or theirs[0] > ours[-1]:  # ids that only rise need no search
            return NO_ROWS
        starts = ours.searchsorted(theirs)
        if not len(found := np.flatnonzero(ours.take(starts, mode="clip") == theirs)):
            return NO_ROWS
        starts = starts[found]
        counts = ours.searchsorted(theirs[found], "right") - starts
        rows = self._rows[np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)]
        values, asked = self.values[rows], wanted.values[wanted._rows[found]].repeat(counts)
        is_equal = values == asked
        for place in np.flatnonzero(~is_equal).tolist():
            is_equal[place] = str(values[place]) == str(asked[place])
        return np.unique(rows[is_equal])


def _of_ids(ids: NDArray[Any]) -> _Index:
    return _Index(ids, id_codes(ids))


def _of_groups(keys: Collection[str]) -> _Index:
    return _Index(objects(keys), _group_codes(keys))


@dataclass(frozen=True, eq=False)
class Rows:
    """All that a run ever had: one batch if it was made here, or the pages of a checkpoint."""

    parts: Sequence[Points]
    codes: tuple[Ints, Ints] | None = None
    """Those of the ids and of the groups, if they are known."""

    @cached_property
    def pages(self) -> list[Points]:
        return [
            part.between(start, min(start + PAGE_ROWS, len(part)))
            for part in self.parts
            for start in range(0, len(part), PAGE_ROWS)
        ]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0, *map(len, self.parts)])

    @cached_property
    def by_id(self) -> _Index:
        ids = np.concatenate([part.ids for part in self.parts])
        return _Index(ids, self.codes[0]) if self.codes else _of_ids(ids)

    @cached_property
    def by_group(self) -> _Index:
        keys = np.concatenate([part.groups for part in self.parts if part.groups is not None])
        return _Index(keys, self.codes[1] if self.codes else _group_codes(keys))

    @cached_property
    def nbytes(self) -> int:
        return sum(map(size_in_bytes, self.parts))

    def take(self, rows: Ints) -> list[Points]:
        """For rows in ascending order."""
        cuts, taken = rows.searchsorted(self.starts), []
        for at in np.flatnonzero(np.diff(cuts)).tolist():
            part, own = self.parts[at], rows[cuts[at] : cuts[at + 1]]
            taken.append(part if len(own) == len(part) else part.take(own - self.starts[at]))
        return taken


@dataclass(frozen=True, eq=False)
class Run:
    rows: Rows
    is_live: Mask

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls(rows, np.ones(rows.starts[-1], bool))

    @classmethod
    def sorted(cls, points: Points, of_ids: Ints, of_groups: Ints) -> Self:
        """Given the codes of their ids and of their groups. Points of one group keep their order."""
        order = np.argsort(of_groups, kind="stable")
        return cls.of(Rows([points.take(order)], (of_ids[order], of_groups[order])))

    @classmethod
    def merged(cls, runs: Sequence["Run"]) -> Self:
        of_ids = np.concatenate([run.rows.by_id.codes[run.is_live] for run in runs])
        of_groups = np.concatenate([run.rows.by_group.codes[run.is_live] for run in runs])
        return cls.sorted(Points.concat(part for run in runs for part in run.live), of_ids, of_groups)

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
    counts: Counter[str] = field(default_factory=Counter)
    """By group, how many points it has. None is 0."""

    @classmethod
    def of(cls, runs: Iterable[Run]) -> Self:
        runs = tuple(runs)
        return cls(runs, Counter(chain.from_iterable(run.rows.by_group.values[run.is_live].tolist() for run in runs)))

    @property
    def nbytes(self) -> int:
        return sum(run.rows.nbytes for run in self.runs)

    def points(self) -> Points:
        return Points.concat(part for run in self.runs for part in run.live)

    def of_groups(self, keys: Collection[str]) -> Points:
        """Those of each group are in the order in which they came."""
        wanted = _of_groups(keys)
        return Points.concat(part for run in self.runs for part in run.rows.take(run.found(run.rows.by_group, wanted)))

    def groups_by_id(self, ids: NDArray[Any]) -> dict[str, list[str]]:
        """For those of these ids that it has."""
        wanted, found = _of_ids(ids), dict[str, list[str]]()
        for run in self.runs:
            if len(rows := run.found(run.rows.by_id, wanted)):
                for point, group in zip(
                    run.rows.by_id.values[rows].tolist(), run.rows.by_group.values[rows], strict=True
                ):
                    found.setdefault(str(point), []).append(group)
        return found

    def extended(self, points: Points) -> Self:
        if not len(points):
            return self
        counts, keys = self.counts.copy(), points.group_keys()
        counts.update(keys)
        run = Run.sorted(points, id_codes(points.ids), _group_codes(keys))
        return replace(self, runs=_compacted([*self.runs, run]), counts=counts)

    def without_ids(self, ids: NDArray[Any]) -> Self:
        wanted = _of_ids(ids)
        return self._without([run.found(run.rows.by_id, wanted) for run in self.runs])

    def without_groups(self, keys: Collection[str]) -> Self:
        wanted = _of_groups(keys)
        return self._without([run.found(run.rows.by_group, wanted) for run in self.runs])

    def _without(self, rows_by_run: list[Ints]) -> Self:
        pairs = list(zip(self.runs, rows_by_run, strict=True))
        gone = Counter(chain.from_iterable(run.rows.by_group.values[rows].tolist() for run, rows in pairs if len(rows)))
        if not gone:
            return self
        counts, runs = self.counts.copy(), (run.without(rows) if len(rows) else run for run, rows in pairs)
        for key, count in gone.items():
            counts[key] -= count
            if not counts[key]:
                del counts[key]
        return replace(self, runs=_compacted([run for run in runs if run.size]), counts=counts)


def _compacted(runs: list[Run]) -> tuple[Run, ...]:
    """Merge neighbours of like size, and write anew a run of which half has gone."""
    done: list[Run] = []
    for run in runs:
        done.append(run if 2 * run.size > len(run.is_live) else Run.merged([run]))
        while len(last := done[-_FAN_IN:]) == _FAN_IN and last[0].size <= sum(one.size for one in last[1:]):
            if sum(one.size for one in last) > _MAX_RUN_ROWS or sum(one.rows.nbytes for one in last) > _MAX_RUN_BYTES:
                break
            done[-_FAN_IN:] = [Run.merged(last)]
    return tuple(done)
