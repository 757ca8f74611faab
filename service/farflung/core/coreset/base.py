"""What a stream is made of, and what every coreset of one offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

from numpy.typing import NDArray

from farflung.core.coreset.clustering import Clustering
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.data.points import Points
from farflung.core.search.view import CoresetView


@dataclass(frozen=True, eq=False)
class Delete:
    """Takes the points of these ids out of the stream."""

    ids: NDArray[Any]

    def __len__(self) -> int:
        return len(self.ids)

    def keys(self) -> list[str]:
        return list(map(str, self.ids.tolist()))


Change = Points | Delete


class Coreset(Protocol):
    """A `Summary` of a whole stream, or a `Window` over its recent part. Each change returns a new value."""

    @property
    def settings(self) -> CoresetSettings: ...

    @property
    def seen(self) -> int:
        """How many points were ever added."""

    @property
    def wear(self) -> float:
        """From 0 to 1: the share of the kept points that deletes and updates have taken away."""

    @property
    def clusterings(self) -> list[Clustering]: ...

    def changed(self, changes: Sequence[Change], now: float | None = None) -> Self:
        """After these changes, and without what has expired by `now`, in seconds since 1970."""

    def having_seen(self, more: int) -> Self:
        """With so many more points counted as seen, although they were never added."""

    def merged(self, other: Self) -> Self: ...

    def views(self, now: float | None = None, seconds: float | None = None) -> list[CoresetView]:
        """Views that together hold what is live at `now`. With `seconds`, points that have times are no older."""
