"""Which checkpoint a partition goes on from, and when going on would be wrong."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from logging import INFO, WARNING
from typing import Any

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.settings import first_difference
from farflung.core.errors import FormatError, InputError
from farflung.core.storage.pieces import Joiner
from farflung.state.checkpoint import Checkpoint, Header, StoredCheckpoint
from farflung.state.mentions import Ledger
from farflung.worker.partition.admission import GroupLimits
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.events import Fetched, Found, Log, LogOffsets

_REBUILD = "pass --rebuild to start again from what the topic holds"
# The settings that decide which points are kept, and not what a point is.
_ADJUSTABLE = {"k", "matroid", "clusters", "epsilon", "contenders", "outliers", "sample"}
_NO_TOPIC_ID = ("", "None")  # checkpoints before format 3 have the second


class CannotResumeError(InputError):
    """The stored state does not fit the topic or the settings."""


class LostTombstonesError(CannotResumeError):
    """Compaction may have removed tombstones before they were read."""

    def __init__(self, gap: str) -> None:
        super().__init__(
            f"{gap}. To drop their points, and any that retention has removed, {_REBUILD}; to keep them, pass "
            "--on-gap skip."
        )
        self.gap = gap


@dataclass(frozen=True)
class Recovery:
    blank: Coreset
    """What a partition starts as."""
    backfill: Backfill
    settings: dict[str, Any]
    """All that decides how messages become a summary, as checkpoints store it."""
    topic: str
    topic_id: str
    skip_gaps: bool = False
    tombstone_seconds: float | None = None
    """How long the topic keeps a tombstone, if it is compacted."""
    group_limits: GroupLimits | None = None
    retention_seconds: float | None = None
    """How long the topic keeps a message at least, if it removes them by age alone."""
    is_guess: bool = False
    """Kafka does not tell the topic's settings, so `tombstone_seconds` assumes the worst."""

    def mismatch(self, header: Header) -> str | None:
        """Why this checkpoint is not of this service's stream, if it is not."""
        if header.topic != self.topic:
            return (
                f"is of the topic {header.topic}, not {self.topic}. Use another --name and --state-dir, or {_REBUILD}"
            )
        if not may_be_same_topic(header.topic_id, self.topic_id):
            return f"is of an earlier topic {self.topic}, which was deleted and made anew. To go on, {_REBUILD}"
        return self.other_settings(header)

    def other_settings(self, header: Header) -> str | None:
        """How this checkpoint's settings differ from the service's, if they do."""
        stored = header.settings
        if header.keys is None and stored.get("id") is None and self.settings.get("id") == "id":
            stored = stored | {"id": "id"}  # before keys were recorded, --id id changed nothing
        whole, ours = stored.get("vector"), self.settings.get("vector")
        if ours == f"{whole}.0,{whole}.1":  # the same numbers, in the same order
            stored = stored | {"vector": ours}
        if (stored.get("metric"), self.settings.get("metric")) == ("euclidean", "haversine"):
            return "was made on the plane, not the globe. To stay there, pass --metric euclidean"
        if ours == f"{whole}.1,{whole}.0":
            return f"took the latitude from {whole}.0. If it is there, pass --vector {whole}.0,{whole}.1"
        if difference := first_difference(self.settings, stored):
            return f"has {difference}. To go on from it, start with that setting"
        return None

    def lacks_backfill_of(self, header: Header) -> bool:
        """Neither the topic nor this checkpoint could supply the points of its --start-from."""
        return bool(header.settings.get("start_from") and not self.settings.get("start_from"))

    def can_inherit(self, header: Header) -> bool:
        """Whether it would fit with today's values of the adjustable settings."""
        stored = {name: value for name, value in header.settings.items() if name not in _ADJUSTABLE}
        settings = {name: value for name, value in self.settings.items() if name in _ADJUSTABLE} | stored
        return not self.mismatch(header.model_copy(update={"settings": settings}))

    def decode(self, stored: StoredCheckpoint, joiner: Joiner | None = None) -> Checkpoint:
        return stored.decode(self.blank.settings.problem.matroid, joiner)

    def best(self, found: Found) -> tuple[Checkpoint | None, str | None, list[str]]:
        """The highest sound checkpoint; where it was stored, unless it is the one in memory; and all damage found."""
        damage = list(found.damage)
        for stored in sorted(found.stored, key=lambda stored: stored.header.rank, reverse=True):
            header = stored.header
            if found.in_memory and found.in_memory.header.rank >= header.rank:
                break
            if mismatch := self.mismatch(header):
                if not any(header.rank):  # it has read nothing, and only records that the log then began at 0
                    is_same = may_be_same_topic(header.topic_id, self.topic_id)
                    return self.fresh(header.partition) if is_same else None, None, damage
                raise CannotResumeError(
                    f"The checkpoint of partition {header.partition} in {stored.source} {mismatch}."
                )
            try:
                return self.decode(stored), stored.source, damage
            except FormatError as error:
                damage.append(f"{stored.source}: {error}")
        return found.in_memory, None, damage

    def inherited(self, found: Found) -> Checkpoint | None:
        """For a rebuild after retention: the best checkpoint under today's settings, if its points can be used so."""
        for one in found.predecessors:
            if not self.can_inherit(one.header):
                return None
            with suppress(FormatError):
                old = one if isinstance(one, Checkpoint) else self.decode(one)
                if (held := old.summary.held()) and self.blank.settings.problem.faults(held):
                    return None
                return replace(old, summary=self.blank.rebuilt_from(old.summary)).with_header(settings=self.settings)
        return None

    def deleted(self, found: Found) -> tuple[tuple[str, ...], Ledger]:
        """`withdrawn` and `deletes` of the best checkpoint of this topic, whatever its settings."""
        for one in found.predecessors:
            if one.header.topic == self.topic and may_be_same_topic(one.header.topic_id, self.topic_id):
                with suppress(FormatError):
                    return one.header.withdrawn, one.deletes if isinstance(one, Checkpoint) else one.deletes()
        return (), Ledger()

    def blank_for_replay(self, found: Found, partition: int, offset: int, generation: int) -> Checkpoint:
        """It knows what was deleted, since the log may no longer say so."""
        withdrawn, deletes = self.deleted(found)
        blank = replace(self.fresh(partition, offset, generation), deletes=deletes)
        return blank.with_header(withdrawn=tuple(sorted({*withdrawn, *self.backfill.deleted_in(deletes)})))

    def fresh(self, partition: int, offset: int = 0, generation: int = 0) -> Checkpoint:
        header = Header(
            topic=self.topic,
            topic_id=self.topic_id,
            partition=partition,
            generation=generation,
            offset=offset,
            skipped=0,
            settings=self.settings,
            keys={},
        )
        return Checkpoint(header, self.blank)

    def within_log(self, checkpoint: Checkpoint, log: LogOffsets, now: float) -> tuple[Checkpoint, list[Log]]:
        """The checkpoint from which this log can be read on, and a warning if it had to skip a gap."""
        start, end = log.start, log.end
        checkpoint = self._on_same_log(checkpoint, log, now)
        header = checkpoint.header
        place = f"Partition {header.partition} of {self.topic}"
        if header.offset > end:
            raise CannotResumeError(
                f"{place} ends at offset {end:,}, but its summary has read up to {header.offset:,}: Kafka has lost "
                f"messages. To go on, {_REBUILD}."
            )
        if header.caught_up_at is not None and header.offset >= log.stable_end:
            checkpoint = checkpoint.with_header(caught_up_at=now)
        return self.past_gap(checkpoint, start, now, log.first_time)

    def past_gap(
        self, checkpoint: Checkpoint, start: int, now: float, first_time: float = math.inf
    ) -> tuple[Checkpoint, list[Log]]:
        """For a log that starts here. Raises if it lacks unread messages that may matter, unless gaps are skipped."""
        header = checkpoint.header
        if start <= header.offset:
            return checkpoint, []
        if (lost := start - max(header.offset, header.passed)) <= 0:
            return _moved(checkpoint, start, now), []
        place = f"Partition {header.partition} of {self.topic}"
        gap = f"{place} now starts at offset {start:,}, so retention removed {lost:,} that its summary has not read"
        if self._is_outside_window(header, now, first_time):
            return _moved(checkpoint, start, now), [Log(INFO, f"{gap}. They were older than the window.")]
        if not self.skip_gaps:
            raise CannotResumeError(f"{gap}. Pass --on-gap skip to go on without them, or restore a later checkpoint.")
        skipped = _moved(checkpoint, start, now).with_header(skipped=header.skipped + lost)
        return skipped, [Log(WARNING, f"{gap}. Skipping them, as --on-gap says.")]

    def _is_outside_window(self, header: Header, now: float, first_time: float) -> bool:
        """Whether the unread messages that retention removed had expired: they precede one that has, or grew old."""
        window, kept = self.settings.get("window"), self.retention_seconds
        if not window:
            return False
        return bool(first_time <= now - window or (kept and window <= kept <= now - (header.caught_up_at or 0)))

    def is_overdue(self, caught_up_at: float | None, now: float) -> bool:
        """Whether the log has gone unread for so long that a tombstone may have expired."""
        limit = self.tombstone_seconds
        return caught_up_at is not None and limit is not None and caught_up_at < now - limit

    def having_read(self, before: Checkpoint, after: Checkpoint, fetched: Fetched) -> tuple[Checkpoint, list[Log]]:
        """`after`, with a header that has moved past these messages, and a warning if it had to skip a gap."""
        caught_up_at, warnings = self._check_tombstones(before, fetched)
        last_message = before.header.last_message
        if fetched.records:
            last = fetched.records[-1]
            last_message = (last.offset, last.leader_epoch) if last.leader_epoch >= 0 else None
            caught_up_at = max(caught_up_at, min(last.timestamp / 1000, fetched.now))
        return after.with_header(
            topic_id=self.topic_id or before.header.topic_id,
            settings=self.settings,
            offset=fetched.position,
            last_message=last_message,
            caught_up_at=max(caught_up_at, fetched.was_end_at),
        ), warnings

    def _on_same_log(self, checkpoint: Checkpoint, log: LogOffsets, now: float) -> Checkpoint:
        """Raise if the log has lost a message that was read. Others may have taken its offset, so only epochs tell."""
        header = checkpoint.header
        if not header.last_message or (diverges := log.epochs.ends.get(header.last_message[1])) is None:
            return checkpoint
        if diverges <= header.last_message[0]:
            raise CannotResumeError(
                f"Partition {header.partition} of {self.topic} was cut back to offset {diverges:,}, but its summary "
                f"has read up to {header.offset:,}: Kafka has lost messages. To go on, {_REBUILD}."
            )
        # The offsets after the last message held nothing to read. If a later leader has them, now they may.
        unsure = max(diverges, log.start)
        if unsure >= header.offset:
            return checkpoint
        return _moved(checkpoint, unsure, now).with_header(passed=max(header.passed, header.offset))

    def _check_tombstones(self, checkpoint: Checkpoint, fetched: Fetched) -> tuple[float, list[Log]]:
        """Raise if a missing offset may have been a tombstone that expired unread. Returns the new `caught_up_at`.

        A tombstone stays for `tombstone_seconds` after it has removed its point from the log. That was after the
        summary began, after the reader was last at the end of the log, and after the message before it was written.
        """
        header = checkpoint.header
        if header.caught_up_at is None:
            return fetched.now, []
        since, expected = header.caught_up_at, header.offset
        if not self.is_overdue(since, fetched.now):
            return since, []
        for record in fetched.records:
            if record.offset > expected:
                break
            since, expected = max(since, min(record.timestamp / 1000, fetched.now)), expected + 1
        if expected == fetched.position or not self.is_overdue(since, fetched.now):
            return since, []
        limit = "what is assumed without the right DescribeConfigs," if self.is_guess else "its delete.retention.ms of"
        gap = (
            f"Partition {header.partition} of {self.topic} lacks offset {expected:,}, and went unread for longer than "
            f"{limit} {self.tombstone_seconds:g} s, so compaction may have removed unread tombstones"
        )
        if not self.skip_gaps:
            raise LostTombstonesError(gap)
        return fetched.now, [Log(WARNING, f"{gap}. Their points stay, as --on-gap says.")]


def _moved(checkpoint: Checkpoint, offset: int, now: float) -> Checkpoint:
    """The same summary at another offset, which makes it a new generation."""
    return checkpoint.with_header(generation=max(checkpoint.header.generation + 1, generation_at(now)), offset=offset)


def may_be_same_topic(one_id: str, other_id: str) -> bool:
    """Old brokers have no topic ids, and a topic gets one when its cluster is upgraded."""
    return one_id == other_id or one_id in _NO_TOPIC_ID or other_id in _NO_TOPIC_ID


def generation_at(now: float) -> int:
    """Generations are numbered by the time in milliseconds, so that instances need not agree on the next one."""
    return int(1000 * now)
