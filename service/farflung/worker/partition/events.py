"""What a partition's state machine is told (events), and what it asks to have done (effects)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from farflung.messages.record import LeaderEpochs, Record
from farflung.state.checkpoint import Checkpoint, Header, StoredCheckpoint
from farflung.state.mentions import Mentions


@dataclass(frozen=True)
class Found:
    """All the checkpoints of a partition that this instance can find."""

    on_disk: Sequence[StoredCheckpoint] = ()
    on_topic: Sequence[StoredCheckpoint] = ()
    damage: Sequence[str] = ()
    """What is wrong with those that could not be read."""
    in_memory: Checkpoint | None = None
    former: Sequence[StoredCheckpoint] = ()
    """If there are no others: those that were made with other settings, the best first."""

    @property
    def stored(self) -> list[StoredCheckpoint]:
        return [*self.on_disk, *self.on_topic]

    @property
    def ranked(self) -> list[Checkpoint | StoredCheckpoint]:
        """The best first."""
        everywhere: list[Checkpoint | StoredCheckpoint] = [*filter(None, [self.in_memory]), *self.stored]
        return sorted(everywhere, key=lambda one: one.header.rank, reverse=True)

    @property
    def predecessors(self) -> Sequence[Checkpoint | StoredCheckpoint]:
        """What a rebuild may inherit from."""
        return self.former or self.ranked

    @property
    def headers(self) -> list[Header]:
        return [one.header for one in self.ranked]

    @property
    def leader_epochs(self) -> set[int]:
        return {header.last_message[1] for header in self.headers if header.last_message}


@dataclass(frozen=True)
class LogOffsets:
    start: int
    stable_end: int
    """Where committed messages end: at the first open transaction, or else at `end`."""
    end: int
    epochs: LeaderEpochs = field(default_factory=LeaderEpochs)
    """With the ends of the epochs that the partition's checkpoints name."""
    first_time: float = math.inf
    """That of its oldest message, in seconds since 1970."""


@dataclass(frozen=True, eq=False)
class ReplayPlan:
    blank: Checkpoint
    end: int
    """Both passes stop exactly here, since a later message may bring a deleted id back."""
    partitions: int
    rebuild: int = 0
    """The number of the `--rebuild` that asked for it, if one did. Its result then replaces the summary."""
    inherited: Callable[[], Checkpoint | None] = lambda: None
    """What such a summary begins with if retention has removed the start of the log."""

    @property
    def partition(self) -> int:
        return self.blank.header.partition


@dataclass(frozen=True)
class Started:
    """The service is starting, and has not yet joined its group."""

    found: Found


@dataclass(frozen=True)
class Assigned:
    """The partition is ours, but the consumer's position in it is unknown: after a rebalance, or a failed poll."""


@dataclass(frozen=True)
class Loaded:
    """The answer to `Load`."""

    found: Found
    log: LogOffsets
    now: float
    partitions: int = 1


@dataclass(frozen=True)
class Fetched:
    records: Sequence[Record]
    position: int
    """The next offset to read. Compaction and transactions leave gaps, so it may lie well past the last record."""
    now: float
    was_end_at: float = 0.0
    """A time at which the log reached no further than `position`."""

    def up_to(self, end: int) -> "Fetched":
        if self.position <= end:
            return self
        return Fetched([record for record in self.records if record.offset < end], end, self.now)

    def since(self, start: int) -> "Fetched":
        return replace(self, records=[record for record in self.records if record.offset >= start])


@dataclass(frozen=True)
class GenerationSeen:
    """The generation of the best checkpoint known, which may have come from an earlier owner."""

    generation: int


@dataclass(frozen=True)
class Revoked:
    """The group has taken the partition away."""


@dataclass(frozen=True)
class Worn:
    """Deletes and updates have made the summary's answers worse."""

    heals: int
    """Those of the checkpoint in which that was found."""


@dataclass(frozen=True)
class RebuildAsked:
    """Some instance was started with `--rebuild`."""

    number: int


@dataclass(frozen=True)
class Replayed:
    plan: ReplayPlan
    checkpoint: Checkpoint
    is_whole: bool
    """It has taken every message that the partition ever had, unless compaction removed it."""


@dataclass(frozen=True)
class ReplayFailed:
    plan: ReplayPlan
    reason: str


@dataclass(frozen=True)
class Audited:
    checkpoint: Checkpoint
    offsets: Mapping[int, int]
    """For `Header.audited`."""
    outdated: Mapping[str, float]
    """By id, the times of its points that other partitions have since replaced or deleted."""
    lost: int = 0
    """How many of their offsets retention removed before they were looked at."""


Event = (
    Started
    | Assigned
    | Loaded
    | Fetched
    | GenerationSeen
    | Revoked
    | Worn
    | RebuildAsked
    | Replayed
    | ReplayFailed
    | Audited
)


@dataclass(frozen=True)
class Load:
    """Find the partition's checkpoints and the extent of its log, and answer with `Loaded`."""


@dataclass(frozen=True)
class Seek:
    offset: int


@dataclass(frozen=True)
class Reject:
    """Put these messages, with their reasons, on the rejects topic, and wait until they are there."""

    rejects: Sequence[tuple[Record, str]]


@dataclass(frozen=True)
class Count:
    accepted: int = 0
    deleted: int = 0
    outliers: int = 0
    rebuilds: int = 0


@dataclass(frozen=True)
class Remember:
    """Keep what the messages between these offsets mention, if audits need it."""

    start: int
    end: int
    mentions: Callable[[], Mentions]


@dataclass(frozen=True)
class Publish:
    """Answer from this checkpoint, unless a higher one is known."""

    checkpoint: Checkpoint


@dataclass(frozen=True)
class Save:
    """Have this checkpoint written to disk and to the state topic, in due course."""

    checkpoint: Checkpoint


@dataclass(frozen=True)
class Log:
    level: int
    text: str


Effect = Load | Seek | Reject | Count | Remember | Publish | Save | Log
