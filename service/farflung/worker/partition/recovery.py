"""Which checkpoint a partition goes on from, and when going on would be wrong."""

from dataclasses import dataclass, replace
from logging import WARNING
from typing import Any

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.settings import first_difference
from farflung.core.errors import FormatError, InputError
from farflung.state.checkpoint import Checkpoint, Header, StoredCheckpoint
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.events import Found, Log, LogOffsets

_REBUILD = "pass --rebuild to start again from what the topic holds"
_NO_TOPIC_ID = ("", "None")  # checkpoints before format 3 have the second


class CannotResumeError(InputError):
    """The stored state does not fit the topic or the settings."""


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

    def mismatch(self, header: Header) -> str | None:
        """Why this checkpoint is not of this service's stream, if it is not."""
        if header.topic != self.topic:
            return (
                f"is of the topic {header.topic}, not {self.topic}. Use another --name and --state-dir, or {_REBUILD}"
            )
        if not may_be_same_topic(header.topic_id, self.topic_id):
            return f"is of an earlier topic {self.topic}, which was deleted and made anew. To go on, {_REBUILD}"
        if difference := first_difference(self.settings, header.settings):
            return f"has {difference}. Start with that setting, or {_REBUILD}"
        return None

    def decode(self, stored: StoredCheckpoint) -> Checkpoint:
        return stored.decode(self.blank.settings.problem.matroid)

    def best(self, found: Found) -> tuple[Checkpoint | None, str | None, list[str]]:
        """The highest sound checkpoint; where it was stored, unless it is the one in memory; and all damage found."""
        damage = list(found.damage)
        for stored in sorted(found.stored, key=lambda stored: stored.header.rank, reverse=True):
            header = stored.header
            if found.in_memory and found.in_memory.header.rank >= header.rank:
                break
            if mismatch := self.mismatch(header):
                if header.rank == (0, 0):  # it has read nothing, and only records that the log then began at 0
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

    def fresh(self, partition: int, offset: int = 0, generation: int = 0) -> Checkpoint:
        header = Header(
            topic=self.topic,
            topic_id=self.topic_id,
            partition=partition,
            generation=generation,
            offset=offset,
            skipped=0,
            settings=self.settings,
        )
        return Checkpoint(header, self.blank)

    def within_log(self, checkpoint: Checkpoint, log: LogOffsets, now: float) -> tuple[Checkpoint, list[Log]]:
        """The checkpoint from which this log can be read on, and a warning if it had to skip a gap."""
        start, end = log.start, log.end
        header = checkpoint.header
        place, lost = f"Partition {header.partition} of {self.topic}", start - header.offset
        if header.offset > end:
            raise CannotResumeError(
                f"{place} ends at offset {end:,}, but its summary has read up to {header.offset:,}: Kafka has lost "
                f"messages. To go on, {_REBUILD}."
            )
        if lost <= 0:
            return checkpoint, []
        gap = f"{place} now starts at offset {start:,}, so retention removed {lost:,} that its summary has not read"
        if not self.skip_gaps:
            raise CannotResumeError(f"{gap}. Pass --on-gap skip to go on without them, or restore a later checkpoint.")
        generation = max(header.generation + 1, generation_at(now))
        skipped = header.model_copy(
            update={"generation": generation, "offset": start, "skipped": header.skipped + lost}
        )
        return replace(checkpoint, header=skipped), [Log(WARNING, f"{gap}. Skipping them, as --on-gap says.")]


def may_be_same_topic(one_id: str, other_id: str) -> bool:
    """Old brokers have no topic ids, and a topic gets one when its cluster is upgraded."""
    return one_id == other_id or one_id in _NO_TOPIC_ID or other_id in _NO_TOPIC_ID


def generation_at(now: float) -> int:
    """Generations are numbered by the time in milliseconds, so that instances need not agree on the next one."""
    return int(1000 * now)
