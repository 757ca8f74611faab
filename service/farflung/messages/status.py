"""What a running service tells about itself, and offers to its HTTP server."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from farflung.core.coreset.groups import GroupCounts
from farflung.core.search.view import CoresetView
from farflung.messages.models import Reply, Request


@dataclass(frozen=True)
class PartitionStatus:
    lag: int
    checkpoint_lag: int
    centers: int
    delegates: int
    radius: float
    wear: float
    """From 0 to 1: the share of the dropped points' stand-ins that deletes and updates have taken away."""


@dataclass(frozen=True)
class RecentReject:
    time: float
    partition: int
    offset: int
    reason: str


@dataclass(frozen=True)
class Status:
    not_ready: str | None
    """Why the service cannot answer yet, or None if it can."""
    accepted: int
    rejected: int
    deleted: int
    partitions: dict[int, PartitionStatus]
    """Those that this instance consumes."""
    solutions: dict[str, tuple[float, float | None]]
    """By objective, the value of the latest answer for the service's k, and its bound."""
    last_checkpoint: float
    checkpoint_failures: int
    recent_rejects: Sequence[RecentReject]
    """This instance's last few, the newest first."""
    broker_reachable: bool = True
    """Whether the leaders of all partitions of points have answered lately."""
    waits_for_registry: bool = False
    outliers: int = 0
    stored_outliers: int = 0
    """As the summaries of all partitions have counted them, also before this process began."""
    rebuilds: int = 0
    """Heals count too."""
    replaying: int = 0
    """How many of its partitions are being healed or rebuilt now."""
    groups: int = 0
    """Over all partitions."""


class Answering(Protocol):
    def status(self) -> Status: ...

    def answer(self, request: Request, is_wanted: Callable[[], bool] = ...) -> Reply | None:
        """Only once it is ready. None if too many callers are searching. It ends early once it is not wanted."""

    def view(self, request: Request) -> CoresetView:
        """What this request's answer would be chosen from now. Raises InputError for a bad request."""

    @property
    def objective(self) -> str:
        """That of a request which names none."""

    @property
    def group_fields(self) -> tuple[str, ...]: ...

    def groups(self) -> Mapping[str, GroupCounts]:
        """By key, those that have points."""
