"""What every coreset of a stream offers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Protocol, Self, TypeVar

from farflung.core.coreset.blocks import Change
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points
from farflung.core.search.view import CoresetView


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
    def summaries(self) -> list[Summary]:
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
