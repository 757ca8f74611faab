"""The last so many seconds of a stream: one summary for each pane of time. Like a summary, it is an immutable value.

A pane's state depends only on the stream, never on the clock, which decides only when the pane goes.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress
from operator import add
from typing import Generic, Self, TypeVar

import numpy as np

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.blocks import Change, Interleaved
from farflung.core.coreset.groups import GroupCounts, Groups
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import NO_ROWS, Ints, Mask
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points, objects
from farflung.core.errors import InputError, real_number
from farflung.core.search.view import CoresetView

PANES = 8  # more would expire points in finer steps, but each holds a whole summary
MAX_PANES = PANES + 2  # with one that is expiring, and one for clocks that run ahead
FUTURE_SECONDS = 300  # how far a producer's clock may run ahead
LATEST_TIME = 1e12  # a larger number is likely to be in milliseconds


def latest_allowed(now: float, window_seconds: float) -> float:
    """The latest time that a point may have. One from further ahead would outstay the others, in a pane of its own."""
    return now + min(FUTURE_SECONDS, window_seconds)


def check_span(asked: float, window_seconds: float) -> None:
    if real_number("window_s", asked, 0) > window_seconds:
        raise InputError(f"window_s is {asked:g}, but the window is {window_seconds:g} seconds. Ask for less.")


Pane = TypeVar("Pane", Summary, Groups)


@dataclass(frozen=True, eq=False)
class Window(Generic[Pane]):
    """Implements `Coreset`."""

    blank: Pane
    """What every pane starts as. It has the settings, and the form of the vectors once one has come."""
    seconds: float
    now: float = -LATEST_TIME
    panes: Mapping[int, Pane] = field(default_factory=dict)
    """Pane n has the times from n to n + 1 times a pane's length."""
    seen: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "seconds", real_number("window_s", self.seconds, 0.001))

    @property
    def settings(self) -> CoresetSettings:
        return self.blank.settings

    @property
    def summaries(self) -> list[Summary]:
        return [summary for pane in self.panes.values() for summary in pane.summaries]

    @property
    def needs_healing(self) -> bool:
        return any(pane.needs_healing for pane in self.panes.values())

    def held(self) -> Points:
        return Points.concat(pane.held() for _, pane in sorted(self.panes.items()))

    def servable(self) -> Iterator[Points]:
        for pane in self.panes.values():
            yield from pane.servable()

    def holding(self, keys: Collection[str]) -> set[str]:
        return set[str]().union(*(pane.holding(keys) for pane in self.panes.values()))

    def point(self, key: str) -> Points:
        return Points.concat(pane.point(key) for pane in self.panes.values())

    def healed(self, replayed: Self, current: Callable[[Points], Points], *, is_whole: bool) -> Self:
        panes = {
            at: pane.healed(replayed.panes.get(at, self.blank), current, is_whole=is_whole)
            for at, pane in self.panes.items()
        }
        return replace(self, panes=panes)

    def rebuilt_from(self, old: Self) -> Self:
        panes = {number: self.blank.rebuilt_from(pane) for number, pane in old.panes.items()}
        blank = self.blank.shaped_like(points) if len(points := old.held()) else self.blank
        return replace(self, blank=blank, now=old.now, panes=panes, seen=old.seen)

    @property
    def wear(self) -> float:
        return max((pane.wear for pane in self.panes.values()), default=0.0)

    def at(self, now: float) -> Self:
        """Without the panes that have wholly expired by then. Time never runs back."""
        now = max(now, self.now)
        oldest = self._pane_of(now - self.seconds)
        return replace(self, now=now, panes={number: pane for number, pane in self.panes.items() if number >= oldest})

    def having_seen(self, more: int) -> Self:
        return replace(self, seen=self.seen + more)

    def changed(self, changes: Sequence[Change], now: float | None = None) -> Self:
        """Each point joins the pane of its time, and takes its id out of all the others."""
        return reduce(type(self)._interleaving, Interleaved.joined(changes), self if now is None else self.at(now))

    def _interleaving(self, change: Interleaved) -> Self:
        points, oldest = change.points, self._pane_of(self.now - self.seconds)
        blank = self.blank.shaped_like(points) if len(points) else self.blank
        numbers: Ints = self._panes_of(points) if len(points) else NO_ROWS
        panes, keys = {}, change.keys()
        for number in sorted(number for number in {*self.panes, *np.unique(numbers).tolist()} if number >= oldest):
            pane = self.panes.get(number, blank)
            panes[number] = pane.changed([_share_of(pane, change, keys, numbers == number)])
        return replace(self, blank=blank, panes=panes, seen=self.seen + len(points))

    def merged(self, other: Self) -> Self:
        if other.seconds != self.seconds:
            raise InputError(f"The other window is {other.seconds:g} s long, not {self.seconds:g}. They cannot merge.")
        self.blank.check_mergeable(other.blank)
        self.view().check_disjoint(other.view())
        shared = {
            number: pane.merged(other.panes[number]) for number, pane in self.panes.items() if number in other.panes
        }
        blank = self.blank if self.blank.dim else other.blank
        both = replace(self, blank=blank, panes={**self.panes, **other.panes, **shared}, seen=self.seen + other.seen)
        return both.at(other.now)

    def view(self, now: float | None = None, seconds: float | None = None) -> CoresetView:
        """Of the points that are no more than `seconds` old at `now`."""
        return replace(CoresetView.union(self.views(now, seconds)), seen=self.seen)

    def views(
        self, now: float | None = None, seconds: float | None = None, where: Where | None = None
    ) -> list[CoresetView]:
        """As `view`, pane by pane."""
        since = self._start(now, seconds)
        first = self._pane_of(since)
        return [
            view.since(since) if number == first else view
            for number, pane in sorted(self.panes.items())
            if number >= first
            for view in pane.views(where=where)
        ]

    def _start(self, now: float | None, seconds: float | None) -> float:
        if seconds is not None:
            check_span(seconds, self.seconds)
        asked = (self.now if now is None else now) - (self.seconds if seconds is None else seconds)
        return max(asked, self.now - self.seconds)

    @property
    def _pane_seconds(self) -> float:
        return self.seconds / PANES

    def _pane_of(self, time: float) -> int:
        return int(time // self._pane_seconds)

    def _panes_of(self, points: Points) -> Ints:
        assert points.times is not None
        return (points.times // self._pane_seconds).astype(np.int64)


def live_groups(coreset: Coreset, now: float | None) -> list[Groups]:
    """The `Groups` that it is made of, the oldest first, without panes that have expired by `now`."""
    if isinstance(coreset, Window):
        parts = [pane for _, pane in sorted((coreset if now is None else coreset.at(now)).panes.items())]
        return [part for part in parts if isinstance(part, Groups)]
    return [coreset] if isinstance(coreset, Groups) else []


def outlier_counts(coreset: Coreset) -> dict[int, int]:
    """By pane, how many outliers its whole blocks have had. Without a window there is one pane."""
    panes = coreset.panes if isinstance(coreset, Window) else {0: coreset}
    return {number: outliers.count for number, pane in panes.items() if (outliers := pane.summaries[0].outliers)}


def group_counts(coresets: Iterable[Coreset], now: float | None) -> dict[str, GroupCounts]:
    """Added up by group. A window's oldest pane counts whole, although some of it has expired."""
    first, *others = [part.counts for coreset in coresets for part in live_groups(coreset, now)] or [{}]
    total = dict(first)
    for counts in others:
        for key, own in counts.items():
            total[key] = GroupCounts(*map(add, total[key], own)) if key in total else own
    return total


def _share_of(pane: Coreset, change: Interleaved, keys: list[str], is_own: Mask) -> Interleaved:
    """The changes as one pane sees them: its own points, and as deletes, the others' that have an id of its own."""
    if is_own.all():
        return change
    count, known = len(is_own), pane.holding(keys).union(compress(keys, is_own.tolist()))
    is_delete = np.fromiter(map(known.__contains__, keys), bool, len(keys))
    is_delete[:count] &= ~is_own
    entries = np.flatnonzero(is_delete)  # among the points and then the deletes, as `keys` are
    places = np.append(np.arange(count), change.places)[entries]
    order = np.lexsort((entries < count, places))
    deleted = objects([keys[entry] for entry in entries[order].tolist()])
    return Interleaved(change.points.where(is_own), deleted, np.append(0, is_own.cumsum())[places[order]])
