"""A partition as a state machine: events in, effects out. Every transition is in `PartitionMachine.handle`.

    Standby --Assigned--> Restoring --Loaded--> Consuming
                              |                     ^
                              +--> Scanning --> Replaying      (with --rebuild)

From any state, `Revoked` leads to Standby and `Assigned` to Restoring, as does the news of a later generation. (A
summary's generation rises with each rebuild. It is not that of the consumer group.) So does a message of a new leader
epoch, since the new leader may lack messages that were already read.

The caller carries out effects in order, and stops at the first that fails. Two promises follow from that order:

- A reject is on its topic before any checkpoint passes it. After a crash in between, it is sent again.
- A summary and its offset move together, as one `Checkpoint`, so each point counts exactly once.

A rebuild reads the log twice. Scanning collects the ids whose last message is a tombstone. Replaying leaves their
points out, so that no live point is dropped in favour of one that will be deleted. Compaction between the two passes
changes no id's last message. Until the replay ends, the old checkpoint stands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from logging import INFO, WARNING

from farflung.core.coreset.base import Delete
from farflung.core.data.points import Points
from farflung.messages.points.decoder import Decoded, PointDecoder
from farflung.state.checkpoint import Checkpoint, StoredCheckpoint
from farflung.worker.partition.events import (
    Assigned,
    Count,
    Effect,
    Event,
    Fetched,
    Found,
    GenerationSeen,
    Load,
    Loaded,
    Log,
    Publish,
    Reject,
    Revoked,
    Save,
    Seek,
    Started,
)
from farflung.worker.partition.key_index import KeyIndex
from farflung.worker.partition.recovery import Recovery
from farflung.worker.partition.update import Update


@dataclass(frozen=True)
class Consuming:
    checkpoint: Checkpoint


@dataclass(frozen=True)
class Rebuilding:
    checkpoint: Checkpoint
    """The new summary so far."""
    end: int
    """Both passes stop exactly here, since a later message may bring a deleted id back."""
    deleted: set[str]
    """The ids whose last message so far is a tombstone. It can be large, so a scan changes it in place."""
    leader_epoch: int
    """At its start. After an election the log may be another one, so the rebuild starts again."""


@dataclass(frozen=True)
class Scanning(Rebuilding):
    position: int
    keys: KeyIndex
    """Of all points so far, held or not."""


@dataclass(frozen=True)
class Replaying(Rebuilding):
    pass


@dataclass(frozen=True)
class Standby:
    paused: Rebuilding | None = None
    """A rebalance revokes every partition, so a rebuild is kept in case its partition comes back."""


@dataclass(frozen=True)
class Restoring:
    paused: Rebuilding | None


State = Standby | Restoring | Consuming | Rebuilding
Transition = tuple[State, list[Effect]]


class PartitionMachine:
    def __init__(self, partition: int, recovery: Recovery, decoder: PointDecoder, rebuild_as: int | None) -> None:
        """With `rebuild_as`, it rebuilds the summary as that generation, unless another instance does so first."""
        self.state: State = Standby()
        self._partition, self._recovery, self._decoder, self._rebuild_as = partition, recovery, decoder, rebuild_as
        self._damage_logged: set[str] = set()
        self._checked_epoch, self._is_only_partition = -1, False

    def handle(self, event: Event) -> list[Effect]:
        """Raises CannotResumeError where going on would be silently wrong."""
        transition: Transition
        match self.state, event:
            case Standby() as state, Started(found):
                transition = state, self._start(found)
            case _, Assigned():
                transition = Restoring(self._rebuild_under_way), [Load()]
            case _, Revoked():
                transition = Standby(self._rebuild_under_way), []
            case Restoring(paused), Loaded() as loaded:
                transition = self._resume(paused, loaded)
            case Consuming(checkpoint), Fetched(_, position, _, at) if position == checkpoint.header.offset:
                transition = Consuming(_still_caught_up(checkpoint, at)), []
            case Consuming(checkpoint) | Rebuilding(checkpoint), Fetched(_, position) if (
                position <= checkpoint.header.offset
            ):
                return []  # nothing new
            case Consuming() | Rebuilding(), Fetched(records) if (
                records and records[-1].leader_epoch > self._checked_epoch
            ):
                self._checked_epoch = records[-1].leader_epoch
                return self.handle(Assigned())
            case Consuming(checkpoint), Fetched() as fetched:
                transition = self._consume(checkpoint, fetched)
            case Scanning() as scan, Fetched() as fetched:
                transition = self._scan(scan, fetched)
            case Replaying() as replay, Fetched() as fetched:
                transition = self._replay(replay, fetched)
            case Consuming(checkpoint) | Rebuilding(checkpoint), GenerationSeen(generation):
                # An earlier owner's last checkpoint may arrive late. If its generation is later, ours is of no use.
                return self.handle(Assigned()) if generation > checkpoint.header.generation else []
            case state, _:
                raise AssertionError(f"A partition that is {type(state).__name__} got {type(event).__name__}.")
        self.state, effects = transition
        return effects

    @property
    def _rebuild_under_way(self) -> Rebuilding | None:
        if isinstance(self.state, Standby | Restoring):
            return self.state.paused
        return self.state if isinstance(self.state, Rebuilding) else None

    def _start(self, found: Found) -> list[Effect]:
        """Publish the best stored checkpoint. If it has other settings, refuse now, before the group is disturbed."""
        if self._rebuild_as is not None:
            self._rebuild_as = max([self._rebuild_as, *(stored.header.generation + 1 for stored in found.stored)])
            found = replace(found, on_disk=self._fitting(found.on_disk), on_topic=self._fitting(found.on_topic))
        checkpoint, _, effects = self._restore(found)
        if checkpoint:
            effects.append(Publish(checkpoint))
            # A crash may have left a new generation on this disk alone. Save it, so that the partition's owner adopts
            # it. Otherwise it would outrank the owner's checkpoints here for ever.
            if checkpoint.header.generation > max((one.header.generation for one in found.on_topic), default=0):
                effects.append(Save(checkpoint))
        return effects

    def _fitting(self, stored: Sequence[StoredCheckpoint]) -> list[StoredCheckpoint]:
        return [one for one in stored if not self._recovery.mismatch(one.header)]

    def _resume(self, paused: Rebuilding | None, loaded: Loaded) -> Transition:
        self._checked_epoch = max(self._checked_epoch, loaded.log.epochs.current)
        self._is_only_partition = loaded.partitions == 1
        if self._rebuild_as is not None and all(one.generation < self._rebuild_as for one in loaded.found.headers):
            return self._resume_rebuild(paused, loaded, self._rebuild_as)
        checkpoint, is_damaged, effects = self._restore(loaded.found)
        if not checkpoint and is_damaged:  # from 0: if retention has removed any of what it had read, that is a gap
            checkpoint = self._recovery.fresh(self._partition)
            effects.append(self._log(WARNING, "no checkpoint is usable, so replaying the topic."))
        elif not checkpoint:
            checkpoint = self._recovery.fresh(self._partition, offset=loaded.log.start)
            effects.append(self._log(INFO, f"no checkpoint yet, so starting at offset {loaded.log.start}."))
        checkpoint, warnings = self._recovery.within_log(checkpoint, loaded.log, loaded.now)
        state, published = _consuming(checkpoint)
        return state, [*effects, *warnings, *published, Seek(checkpoint.header.offset)]

    def _resume_rebuild(self, paused: Rebuilding | None, loaded: Loaded, generation: int) -> Transition:
        epoch = loaded.log.epochs.current
        paused = paused if paused and paused.leader_epoch == epoch else None
        logs = [] if paused else [self._log(INFO, "rebuilding from the start of the topic.")]
        fresh = self._recovery.fresh(self._partition, generation=generation)
        rebuild = paused or Scanning(fresh, loaded.log.stable_end, set(), epoch, 0, KeyIndex({}, self._decoder.keys))
        checkpoint, warnings = self._recovery.within_log(rebuild.checkpoint, loaded.log, loaded.now)
        state, published = _finish_if_at_end(replace(rebuild, checkpoint=checkpoint))
        position = max(checkpoint.header.offset, state.position if isinstance(state, Scanning) else 0)
        return state, [*logs, *warnings, *published, Seek(position)]

    def _restore(self, found: Found) -> tuple[Checkpoint | None, bool, list[Effect]]:
        """The best checkpoint, whether any was damaged, and the lines for the log. Each damage is logged once."""
        checkpoint, source, damage = self._recovery.best(found)
        logs = [
            self._log(WARNING, f"passing over a checkpoint. {one}") for one in damage if one not in self._damage_logged
        ]
        self._damage_logged.update(damage)
        if checkpoint and source:
            logs.append(self._log(INFO, f"restored offset {checkpoint.header.offset} from {source}."))
        return checkpoint, bool(damage), logs

    def _consume(self, checkpoint: Checkpoint, fetched: Fetched) -> Transition:
        advanced, effects = self._advance(checkpoint, fetched, set())
        state, published = _consuming(advanced)
        return state, [*effects, *published]

    def _scan(self, scan: Scanning, fetched: Fetched) -> Transition:
        fetched = _up_to(scan.end, fetched)
        decoded = self._decode(fetched)
        for sent, keys in zip(decoded.changes, decoded.keys, strict=True):
            for change in scan.keys.resolve(sent, keys) if isinstance(sent, Points | Delete) else ():
                (scan.deleted.update if isinstance(change, Delete) else scan.deleted.difference_update)(change.keys())
        if fetched.position < scan.end:
            return replace(scan, position=fetched.position), []
        replay = Replaying(scan.checkpoint, scan.end, scan.deleted, scan.leader_epoch)
        return replay, [Seek(scan.checkpoint.header.offset)]

    def _replay(self, replay: Replaying, fetched: Fetched) -> Transition:
        advanced, effects = self._advance(replay.checkpoint, _up_to(replay.end, fetched), replay.deleted)
        state, published = _finish_if_at_end(replace(replay, checkpoint=advanced))
        return state, [*effects, *published, *([Seek(replay.end)] if fetched.position > replay.end else [])]

    def _advance(self, checkpoint: Checkpoint, fetched: Fetched, left_out: set[str]) -> tuple[Checkpoint, list[Effect]]:
        """The checkpoint after these messages. Points whose ids are `left_out` only count as seen."""
        decoded = self._decode(fetched)
        update = Update(
            checkpoint,
            self._recovery,
            self._decoder.keys,
            partial(self._decoder.complete, self._partition, fetched.now),
            left_out=left_out,
            is_only_partition=self._is_only_partition,
            now=fetched.now,
        )
        update.take(decoded)
        advanced, warnings = self._recovery.having_read(checkpoint, update.checkpoint(), fetched)
        count = Count(accepted=advanced.summary.seen - checkpoint.summary.seen, deleted=decoded.deleted)
        rejects = sorted(update.rejects, key=lambda reject: reject[0].offset)
        return advanced, [*warnings, *([Reject(rejects)] if rejects else []), count]

    def _decode(self, fetched: Fetched) -> Decoded:
        return self._decoder.decode(self._partition, fetched.records, fetched.now)

    def _log(self, level: int, text: str) -> Effect:
        return Log(level, f"Partition {self._partition}: {text}")


def _consuming(checkpoint: Checkpoint) -> Transition:
    return Consuming(checkpoint), [Publish(checkpoint), Save(checkpoint)]


def _finish_if_at_end(rebuild: Rebuilding) -> Transition:
    """The new summary stays unseen until it reaches the rebuild's end."""
    return _consuming(rebuild.checkpoint) if rebuild.checkpoint.header.offset >= rebuild.end else (rebuild, [])


def _up_to(end: int, fetched: Fetched) -> Fetched:
    if fetched.position <= end:
        return fetched
    return Fetched([record for record in fetched.records if record.offset < end], end, fetched.now)


def _still_caught_up(checkpoint: Checkpoint, at: float) -> Checkpoint:
    """It is saved with the next message."""
    before = checkpoint.header.caught_up_at
    return checkpoint.with_header(caught_up_at=at) if before is not None and at > before else checkpoint
