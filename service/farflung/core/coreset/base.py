"""What a stream is made of, and what every coreset of one offers."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from numpy.typing import NDArray

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.arrays import is_sparse
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points, as_keys, objects
from farflung.core.search.view import CoresetView

if TYPE_CHECKING:
    from farflung.core.coreset.summary import Summary


@dataclass(frozen=True, eq=False)
class Delete:
    """Takes the points of these ids out of the stream."""

    ids: NDArray[Any]

    def __len__(self) -> int:
        return len(self.ids)

    def keys(self) -> list[str]:
        return as_keys(self.ids)


Change = Points | Delete


class Coreset(Protocol):
    """A `Summary` of a stream, `Groups` of them, or a `Window` of either. Each change returns a new value."""

    @property
    def settings(self) -> CoresetSettings: ...

    @property
    def seen(self) -> int:
        """How many points were ever added."""

    @property
    def wear(self) -> float:
        """From 0 to 1: the share of the kept points that deletes and updates have taken away."""

    @property
    def needs_healing(self) -> bool:
        """Whether deletes and updates have made its answers worse. Finding out may take a search."""

    @property
    def summaries(self) -> list["Summary"]:
        """All that it is made of."""

    def held(self) -> Points:
        """The latest version of every point that it holds."""

    def servable(self) -> Iterator[Points]:
        """Every point that some answer might hold, outliers too. An id may come more than once."""

    def holding(self, keys: Collection[str]) -> set[str]:
        """Those of these ids of which it keeps anything."""

    def point(self, key: str) -> Points:
        """The point of this id, or none."""

    def changed(self, changes: Sequence[Change], now: float | None = None) -> Self:
        """After these changes, and without what has expired by `now`, in seconds since 1970."""

    def having_seen(self, more: int) -> Self:
        """With so many more points counted as seen, although they were never added."""

    def merged(self, other: Self) -> Self: ...

    def healed(self, replayed: Self, current: Callable[[Points], Points], *, is_whole: bool) -> Self:
        """With what a replay of the same stream has kept. `current` leaves out the points that have changed since.

        Unless the replay `is_whole`, the wear that it had too few points to mend remains.
        """

    def rebuilt_from(self, old: Self) -> Self:
        """This blank one, with the points of one that has other settings, and covering those that it has dropped."""

    def views(
        self, now: float | None = None, seconds: float | None = None, where: Where | None = None
    ) -> list[CoresetView]:
        """Views that together hold what is live at `now`. With `seconds`, points that have times are no older."""


_Kind = TypeVar("_Kind", bound=Coreset)


def superseded(worn: _Kind, replayed: _Kind) -> _Kind:
    """A replay of all the live points, in the place of a worn coreset.

    Wear that the replay could not avoid is written off, or a quiet stream would be healed again and again.
    """
    healed = replayed.healed(replayed, lambda points: points, is_whole=True)
    return healed.having_seen(worn.seen - healed.seen)


def take_commuting(waiting: deque[Change], room: int) -> tuple[NDArray[Any], Points]:
    """Take changes off the front, and return them as ids to delete and then points to add, with the same effect.

    A delete may move ahead of points with other ids, unless those complete the block, which takes `room` more.
    """
    gone: list[Any] = []
    added: list[Points] = []
    added_keys, keyed = set[str](), 0
    while waiting:
        change = waiting[0]
        if isinstance(change, Points):
            if added and is_sparse(change.vectors) != is_sparse(added[0].vectors):  # the first point sets the layout
                break
            added.append(change)
            room -= len(change)
        else:
            if room <= 0:
                break
            added_keys.update(*(points.keys() for points in added[keyed:]))
            keyed = len(added)
            if not added_keys.isdisjoint(change.keys()):
                break
            gone += change.ids.tolist()
        waiting.popleft()
    return objects(gone), Points.concat(added)
