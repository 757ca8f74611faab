"""All that the service's threads tell each other, as one immutable value that is replaced whole."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from farflung.core.coreset.window import live_groups, outlier_counts
from farflung.messages.status import PartitionStatus, RecentReject, Status
from farflung.state.checkpoint import Checkpoint, Header
from farflung.state.mentions import Ledger
from farflung.worker.partition.events import ReplayPlan
from farflung.worker.partition.placement import audited_offsets

_UNREACHABLE_SECONDS = 10  # the end offsets are looked up every second, and a lookup may take five
_REJECTS_SHOWN = 10  # on the page
_BEHIND = 1000  # messages


@dataclass(frozen=True)
class ServiceView:
    # Each of these comes from one thread.
    phase: str | None = "starting"
    """None once it is ready."""
    edition: str = ""
    leading_edition: str = ""
    """The one that writes the topic of solutions."""
    is_stopping: bool = False
    owned: frozenset[int] | None = None
    """This instance's partitions. None until it has joined its group."""
    replays: Mapping[int, ReplayPlan] = field(default_factory=dict)
    waits_for_registry: bool = False
    on_disk: Mapping[int, Header] = field(default_factory=dict)
    last_checkpoint: float = 0.0
    checkpoint_failures: int = 0
    stable_ends: Mapping[int, int] = field(default_factory=dict)
    """Where committed messages ended a moment ago: at the first open transaction, or else at the log's end."""
    former_deletes: Mapping[int, Ledger] = field(default_factory=dict)
    """Those of the checkpoints that this instance found at its start, which may have had other settings."""

    # These come from several threads, through the methods below, which say how updates combine.
    checkpoints: Mapping[int, Checkpoint] = field(default_factory=dict)
    """The best known of each partition, whichever instance made it. Answers come from these."""
    unsaved: Mapping[int, Checkpoint] = field(default_factory=dict)
    accepted: int = 0
    deleted: int = 0
    rejected: int = 0
    outliers: int = 0
    rebuilds: int = 0
    recent_rejects: Sequence[RecentReject] = ()
    rebuild: int = 0
    """The number of the latest `--rebuild` of any instance."""
    ends: Mapping[int, int] = field(default_factory=dict)
    """The high watermarks, which open transactions do not hold back."""
    ends_lookup: int = -1
    ends_at: float = 0.0
    """When the lookup of `ends` began, in seconds since 1970."""
    solutions: Mapping[str, tuple[float, float | None]] = field(default_factory=dict)

    def with_checkpoint(self, checkpoint: Checkpoint) -> Self:
        """The higher rank wins."""
        if not self.would_take(checkpoint.header):
            return self
        return replace(self, checkpoints={**self.checkpoints, checkpoint.header.partition: checkpoint})

    def would_take(self, header: Header) -> bool:
        best = self.checkpoints.get(header.partition)
        return best is None or header.rank > best.header.rank

    def with_unsaved(self, checkpoint: Checkpoint) -> Self:
        return replace(self, unsaved={**self.unsaved, checkpoint.header.partition: checkpoint})

    def with_saved(self, saved: Mapping[int, Checkpoint], now: float) -> Self:
        """A checkpoint that came while these were being saved stays unsaved."""
        unsaved = {partition: one for partition, one in self.unsaved.items() if one is not saved.get(partition)}
        return replace(self, unsaved=unsaved, last_checkpoint=now)

    def with_counts(self, **more: Any) -> Self:
        return replace(self, **{name: getattr(self, name) + count for name, count in more.items()})

    def with_rejects(self, rejects: Sequence[RecentReject]) -> Self:
        recent = [*reversed(rejects[-_REJECTS_SHOWN:]), *self.recent_rejects][:_REJECTS_SHOWN]
        return replace(self, rejected=self.rejected + len(rejects), recent_rejects=recent)

    def with_rebuild(self, number: int) -> Self:
        return replace(self, rebuild=max(self.rebuild, number))

    def with_ends(self, ends: Mapping[int, int], lookup: int, at: float) -> Self:
        """Lookups are numbered as they begin. The later wins, even if the broker answered it sooner."""
        return replace(self, ends=ends, ends_lookup=lookup, ends_at=at) if lookup > self.ends_lookup else self

    def with_solution(self, objective: str, value: float, bound: float | None) -> Self:
        return replace(self, solutions={**self.solutions, objective: (value, bound)})

    @property
    def not_ready(self) -> str | None:
        """Why the service cannot answer, or None if it can."""
        return "stopping" if self.is_stopping else self.phase

    @property
    def pushes_solutions(self) -> bool:
        """Just one instance does."""
        return 0 in (self.owned or ()) and self.edition == self.leading_edition and not self.not_ready

    @property
    def offsets(self) -> dict[int, int]:
        known = {partition: checkpoint.header.offset for partition, checkpoint in self.checkpoints.items()}
        return dict(sorted((dict.fromkeys(self.ends, 0) | known).items()))

    @cached_property
    def audited(self) -> dict[int, dict[int, int]]:
        """Empty while no id can be in two partitions."""
        return audited_offsets(self.checkpoints)

    @cached_property
    def settled(self) -> dict[int, int]:
        """The offsets before which every message has had its effect, also on the points of other partitions."""
        audits = self.audited.values()
        return {one: min([read, *(own.get(one, read) for own in audits)]) for one, read in self.offsets.items()}

    @property
    def lags(self) -> dict[int, int]:
        read = self.offsets  # which may be ahead of the last lookup
        return {one: max(self.ends.get(one, 0), read[one]) - offset for one, offset in self.settled.items()}

    @property
    def is_intake_behind(self) -> bool:
        read = self.offsets
        return sum(self.stable_ends.get(one, 0) - read.get(one, 0) for one in self.owned or ()) > _BEHIND

    def reaches(self, targets: Mapping[int, int]) -> bool:
        return all(self.settled.get(partition, 0) >= target for partition, target in targets.items())

    def reaches_broker(self, now: float) -> bool:
        return now - self.ends_at < _UNREACHABLE_SECONDS

    def status(self, now: float) -> Status:
        lags, coresets = self.lags, [checkpoint.summary for checkpoint in self.checkpoints.values()]
        return Status(
            not_ready=self.not_ready,
            accepted=self.accepted,
            rejected=self.rejected,
            deleted=self.deleted,
            outliers=self.outliers,
            stored_outliers=sum(sum(outlier_counts(one).values()) for one in coresets),
            rebuilds=self.rebuilds,
            replaying=len(self.replays.keys() & (self.owned or ())),
            groups=len(set[str]().union(*(part.occupied for one in coresets for part in live_groups(one, now)))),
            partitions={one: self._partition_status(one, lags.get(one, 0)) for one in sorted(self.owned or ())},
            solutions=dict(self.solutions),
            last_checkpoint=self.last_checkpoint,
            checkpoint_failures=self.checkpoint_failures,
            recent_rejects=self.recent_rejects,
            waits_for_registry=self.waits_for_registry,
            broker_reachable=self.reaches_broker(now),
        )

    def _partition_status(self, partition: int, lag: int) -> PartitionStatus:
        if partition not in self.checkpoints:
            return PartitionStatus(lag, checkpoint_lag=0, centers=0, delegates=0, radius=0, wear=0)
        header, summary = self.checkpoints[partition].header, self.checkpoints[partition].summary
        saved, clusterings = self.on_disk.get(partition), [one.sketch.clustering for one in summary.summaries]
        return PartitionStatus(
            lag=lag,
            checkpoint_lag=header.offset - (saved.offset if saved and saved.generation == header.generation else 0),
            centers=sum(len(clustering.centers) for clustering in clusterings),
            delegates=sum(len(clustering.delegates) for clustering in clusterings),
            radius=max((summary.settings.separation(clustering.scale) for clustering in clusterings), default=0),
            wear=summary.wear,
        )


class SharedView:
    """Readers take `current` and need no lock. Writers publish a new view, one at a time."""

    def __init__(self) -> None:
        self.current = ServiceView()
        self._lock = threading.Lock()

    def update(self, change: Callable[..., ServiceView], *arguments: Any, **fields: Any) -> None:
        """Publish `change(current, ...)`."""
        with self._lock:
            self.current = change(self.current, *arguments, **fields)

    def set(self, **fields: Any) -> None:
        """For the fields that only the calling thread writes."""
        self.update(replace, **fields)
