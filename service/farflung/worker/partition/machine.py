"""A partition as a state machine: events in, effects out. Every transition is in `PartitionMachine.handle`.

    Standby --Assigned--> Restoring --Loaded--> Consuming --Replayed, for a heal--> Consuming
                              |                     |
                              |                     +--Replayed, for a rebuild--> CatchingUp --> Consuming
                              +--> Rebuilding --Replayed--> Restoring

From any state, `Revoked` leads to Standby and `Assigned` to Restoring, as does the news of a later generation. (That of
the summary, not that of the consumer group.) So does a message of a new leader epoch, since the new leader may lack
messages that were already read.

The caller carries out effects in order, and stops at the first that fails. Two promises follow from that order:

- A reject is on its topic before any checkpoint passes it. After a crash in between, it is sent again.
- A summary and its offset move together, as one `Checkpoint`, so each point counts exactly once.

`Worn` and `RebuildAsked` plan a replay, which another thread runs while the partition goes on consuming. It is
Rebuilding, and waits, only if it has no checkpoint that it can go on from: `--rebuild` finds none, or tombstones may
have expired unread, or the settings have changed. `Audited` takes out the points that other partitions have outdated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from logging import INFO, WARNING

from farflung.core.coreset.window import outlier_counts
from farflung.messages.points.decoded import Decoded
from farflung.messages.points.decoder import PointDecoder
from farflung.state.checkpoint import Checkpoint, StoredCheckpoint
from farflung.worker.partition.audit import after_audit
from farflung.worker.partition.events import (
    Assigned,
    Audited,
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
    RebuildAsked,
    Reject,
    Remember,
    Replayed,
    ReplayFailed,
    ReplayPlan,
    Revoked,
    Save,
    Seek,
    Started,
    Worn,
)
from farflung.worker.partition.healing import Healing
from farflung.worker.partition.names import mentions_in
from farflung.worker.partition.recovery import CannotResumeError, LostTombstonesError, Recovery, generation_at
from farflung.worker.partition.update import Update


@dataclass(frozen=True)
class Consuming:
    checkpoint: Checkpoint
    healing: Healing | None = None


@dataclass(frozen=True)
class Rebuilding:
    plan: ReplayPlan
    leader_epoch: int
    """At its start. After an election the log may be another one, so the rebuild starts again."""


@dataclass(frozen=True)
class CatchingUp:
    """A rebuilt summary reads what came during its replay. It stays unseen until then, so no deleted point returns."""

    checkpoint: Checkpoint
    until: int


@dataclass(frozen=True)
class Standby:
    paused: Consuming | Rebuilding | None = None
    """A rebalance revokes every partition, so a replay is kept in case its partition comes back."""


@dataclass(frozen=True)
class Restoring:
    paused: Consuming | Rebuilding | None


FOR_NEW_SETTINGS = 1
"""The number of a rebuild that no flag asked for. Those of `--rebuild` are times, and so are higher."""
State = Standby | Restoring | Consuming | Rebuilding | CatchingUp
Transition = tuple[State, list[Effect]]


class PartitionMachine:
    def __init__(self, partition: int, recovery: Recovery, decoder: PointDecoder, rebuild: int = 0) -> None:
        """With `rebuild`, it rebuilds any summary that has not been through a `--rebuild` of so high a number."""
        self.state: State = Standby()
        self._partition, self._recovery, self._decoder, self._rebuild = partition, recovery, decoder, rebuild
        self._damage_logged: set[str] = set()
        self._checked_epoch, self._partitions, self._is_stuck = -1, 1, False
        self._lost_tombstones: LostTombstonesError | None = None
        """What the last poll found, until the partition has been loaded again."""
        self._change = ""
        """How the settings have changed, if that is why it rebuilds."""
        self._has_just_mended = False
        """It has rebuilt itself for that, and not caught up since. Another try might be followed by another."""

    def handle(self, event: Event) -> list[Effect]:
        """Raises CannotResumeError where going on would be silently wrong."""
        transition: Transition
        match self.state, event:
            case Standby() as state, Started(found):
                transition = state, self._start(found)
            case _, Assigned():
                transition = Restoring(self._replaying), [Load()]
            case _, Revoked():
                transition = Standby(self._replaying), []
            case Restoring(paused), Loaded() as loaded:
                transition = self._resume(paused, loaded)
            case Consuming(checkpoint) as state, Fetched(_, position, _, at) if position <= checkpoint.header.offset:
                caught_up_at = at if position == checkpoint.header.offset else 0.0
                self._has_just_mended &= not caught_up_at
                transition = replace(state, checkpoint=_still_caught_up(checkpoint, caught_up_at)), []
            case Consuming() | CatchingUp(), Fetched(records) if (
                records and records[-1].leader_epoch > self._checked_epoch
            ):
                self._checked_epoch = records[-1].leader_epoch
                return self.handle(Assigned())
            case Consuming() as state, Fetched() as fetched:
                transition = self._consume(state, fetched)
            case CatchingUp(checkpoint) as state, Fetched(_, position) as fetched if (
                position > checkpoint.header.offset
            ):
                transition = self._catch_up(state, fetched)
            case Consuming(checkpoint) | CatchingUp(checkpoint) | Rebuilding(ReplayPlan(checkpoint)), GenerationSeen(
                generation
            ):
                # An earlier owner's last checkpoint may arrive late. If its generation is later, ours is of no use.
                return self.handle(Assigned()) if generation > checkpoint.header.generation else []
            case state, RebuildAsked(number):
                self._rebuild = max(self._rebuild, number)
                transition = self._rebuilding_if_asked(state) if isinstance(state, Consuming) else (state, [])
            case Consuming(checkpoint, None), Worn(heals) if heals == checkpoint.header.heals:
                transition = self._start_replay(checkpoint, 0)
            case Consuming(checkpoint) as state, Audited(of) as audited if _follows(checkpoint, of):
                transition = self._take_audit(state, audited)
            case Consuming(checkpoint), Audited(of) if of.header.rank >= checkpoint.header.rank:
                return self.handle(Assigned())  # answers come from an earlier owner's checkpoint, so go on from that
            case Consuming(checkpoint, Healing(plan) as healing), Replayed() as replayed if replayed.plan is plan:
                if plan.rebuild:
                    transition = self._replace(checkpoint, replayed)
                else:
                    transition = self._switch_over(healing.healed(checkpoint, replayed), "healed")
            case Rebuilding(plan), Replayed() as replayed if replayed.plan is plan:
                self.state, effects = self._switch_over(_rebuilt(replayed), "rebuilt")
                self._is_stuck = False
                return [*effects, *self.handle(Assigned())]  # the log may have changed meanwhile
            case Consuming(checkpoint, Healing(plan)), ReplayFailed(failed, reason) if failed is plan:
                transition = Consuming(checkpoint), [self._log(WARNING, f"keeping the summary as it is. {reason}")]
            case Rebuilding(plan), ReplayFailed(failed, reason) if failed is plan:
                raise CannotResumeError(f"{reason} {self._change}".strip())
            case (Rebuilding() | CatchingUp(), Fetched()) | (_, Worn() | Replayed() | ReplayFailed() | Audited()):
                return []  # of no use any more
            case state, _:
                raise AssertionError(f"A partition that is {type(state).__name__} got {type(event).__name__}.")
        self.state, effects = transition
        return effects

    @property
    def plan(self) -> ReplayPlan | None:
        """The replay that it waits for, or would if its partition came back."""
        state = self._replaying
        return state.plan if isinstance(state, Rebuilding) else state.healing.plan if state and state.healing else None

    @property
    def _replaying(self) -> Consuming | Rebuilding | None:
        state = self.state
        if isinstance(state, Standby | Restoring):
            return state.paused
        return state if isinstance(state, Rebuilding) or (isinstance(state, Consuming) and state.healing) else None

    def _start(self, found: Found) -> list[Effect]:
        """Publish the best stored checkpoint. If it has other settings, refuse now, before the group is disturbed."""
        if self._is_to_rebuild(found):
            found = replace(found, on_disk=self._fitting(found.on_disk), on_topic=self._fitting(found.on_topic))
        checkpoint, _, effects = self._restore(found)
        if checkpoint:
            effects.append(Publish(checkpoint))
            # A crash may have left it on this disk alone. Save it, so that the partition's owner learns of it.
            # Otherwise it might outrank the owner's checkpoints here for ever.
            if any(rank := checkpoint.header.rank) and all(rank > one.header.rank for one in found.on_topic):
                effects.append(Save(checkpoint))
        return effects

    def _is_to_rebuild(self, found: Found) -> bool:
        best = max(found.headers, key=lambda header: header.rank, default=None)
        return self._rebuild > (best.rebuilt if best else 0)

    def _fitting(self, stored: Sequence[StoredCheckpoint]) -> list[StoredCheckpoint]:
        return [one for one in stored if not self._recovery.mismatch(one.header)]

    def _resume(self, paused: Consuming | Rebuilding | None, loaded: Loaded) -> Transition:
        self._checked_epoch = max(self._checked_epoch, loaded.log.epochs.current)
        self._partitions = loaded.partitions
        error, self._lost_tombstones, self._change = self._lost_tombstones, None, ""
        if former := loaded.found.former:
            self._change = (
                f"The stored summary {self._recovery.other_settings(former[0].header) or 'is another edition'}."
            )
            if self._rebuild <= FOR_NEW_SETTINGS and self._recovery.lacks_backfill_of(former[0].header):
                raise CannotResumeError(f"{self._change} To go on without the file's points, pass --rebuild.")
            self._rebuild = max(self._rebuild, FOR_NEW_SETTINGS)
            return self._start_rebuild(paused, loaded)
        if error and not self._is_to_rebuild(loaded.found):
            # A rebuild makes up for them, and loses nothing, if all the points come from a log that is whole.
            if loaded.log.start or self._recovery.backfill.summary.seen or self._has_just_mended:
                raise error
            earlier = max((header.rebuilt for header in loaded.found.headers), default=0)
            self._rebuild, self._has_just_mended = max(earlier + 1, generation_at(loaded.now)), True
        is_to_rebuild = self._is_to_rebuild(loaded.found)
        if is_to_rebuild and (self._is_stuck or not loaded.found.headers):
            return self._start_rebuild(paused, loaded)
        try:
            checkpoint, effects = self._checkpoint_to_resume(loaded)
        except CannotResumeError:
            if not is_to_rebuild:
                raise
            return self._start_rebuild(paused, loaded)
        if is_to_rebuild and self._recovery.is_overdue(checkpoint.header.caught_up_at, loaded.now):
            return self._start_rebuild(paused, loaded)  # only a replay up to the end tells what it may inherit
        # A heal goes on only if it has been told of every message since it began.
        healing = None
        if isinstance(paused, Consuming) and paused.checkpoint.header.rank == checkpoint.header.rank:
            healing = paused.healing
        state, logs = self._rebuilding_if_asked(Consuming(checkpoint, healing))
        return state, [*effects, *logs, Publish(checkpoint), Save(checkpoint), Seek(checkpoint.header.offset)]

    def _checkpoint_to_resume(self, loaded: Loaded) -> tuple[Checkpoint, list[Effect]]:
        checkpoint, is_damaged, effects = self._restore(loaded.found)
        if not checkpoint and is_damaged:  # from 0: if retention has removed any of what it had read, that is a gap
            checkpoint = self._recovery.fresh(self._partition)
            effects.append(self._log(WARNING, "no checkpoint is usable, so replaying the topic."))
        elif not checkpoint:
            checkpoint = self._recovery.fresh(self._partition, offset=loaded.log.start)
            effects.append(self._log(INFO, f"no checkpoint yet, so starting at offset {loaded.log.start}."))
        checkpoint, warnings = self._recovery.within_log(checkpoint, loaded.log, loaded.now)
        return checkpoint, [*effects, *warnings]

    def _start_rebuild(self, paused: Consuming | Rebuilding | None, loaded: Loaded) -> Transition:
        found, log = loaded.found, loaded.log
        generation = max([self._rebuild, *(header.generation + 1 for header in found.headers)])
        is_same_log = isinstance(paused, Rebuilding) and paused.leader_epoch == log.epochs.current
        if isinstance(paused, Rebuilding) and is_same_log and paused.plan.blank.header.generation >= generation:
            return paused, []
        # Without any checkpoint nothing was ever read, so what retention has removed is no gap.
        offset = 0 if found.predecessors or found.damage else log.start
        blank = self._recovery.blank_for_replay(found, self._partition, offset, generation)
        inherited = cache(partial(self._recovery.inherited, found))
        plan = ReplayPlan(
            blank.with_header(rebuilt=self._rebuild), log.stable_end, self._partitions, self._rebuild, inherited
        )
        return Rebuilding(plan, log.epochs.current), [
            self._log(INFO, f"rebuilding from the start of the topic. {self._change}".strip())
        ]

    def _rebuilding_if_asked(self, state: Consuming) -> Transition:
        under_way = state.healing.plan.rebuild if state.healing else 0
        if self._rebuild > max(under_way, state.checkpoint.header.rebuilt):
            return self._start_replay(state.checkpoint, self._rebuild)
        return state, []

    def _start_replay(self, checkpoint: Checkpoint, rebuild: int) -> Transition:
        header, found = checkpoint.header, Found(in_memory=checkpoint)
        blank = self._recovery.blank_for_replay(found, self._partition, 0, max(rebuild, header.generation + 1))
        inherited = cache(partial(self._recovery.inherited, found))
        plan = ReplayPlan(blank.with_header(rebuilt=rebuild), header.offset, self._partitions, rebuild, inherited)
        what = "rebuilding from the start of the topic" if rebuild else "healing, since deletes or updates have worn it"
        log = self._log(INFO, f"{what}. Intake goes on while the log is replayed up to offset {header.offset:,}.")
        return Consuming(checkpoint, Healing(plan, self._decoder.keys)), [log]

    def _replace(self, live: Checkpoint, replayed: Replayed) -> Transition:
        rebuilt = _rebuilt(replayed)
        if rebuilt.header.offset > replayed.plan.end:  # it skipped, for retention, messages that intake has read
            return self._rebuilding_if_asked(Consuming(live))
        if rebuilt.header.offset == live.header.offset:
            return self._switch_over(rebuilt, "rebuilt")
        return CatchingUp(rebuilt, live.header.offset), [Seek(rebuilt.header.offset)]

    def _catch_up(self, state: CatchingUp, fetched: Fetched) -> Transition:
        """Intake has reported the messages before `until`, and reads those after it again."""
        fetched, before = fetched.up_to(state.until), state.checkpoint
        decoded = self._decoder.decode(self._partition, fetched.records, fetched.now)
        after = self._update(before, decoded, fetched.now).checkpoint(decoded, self._partitions)
        after, warnings = self._recovery.having_read(before, after, fetched)
        if after.header.offset < state.until:
            return CatchingUp(after, state.until), [*warnings]
        consuming, effects = self._switch_over(after, "rebuilt")
        return consuming, [*warnings, *effects, Seek(state.until)]

    def _switch_over(self, checkpoint: Checkpoint, done: str) -> Transition:
        log = self._log(INFO, f"{done} at offset {checkpoint.header.offset:,}.")
        state, logs = self._rebuilding_if_asked(Consuming(checkpoint))
        return state, [Publish(checkpoint), Save(checkpoint), Count(rebuilds=1), log, *logs]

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

    def _consume(self, state: Consuming, fetched: Fetched) -> Transition:
        before, decoded = state.checkpoint, self._decoder.decode(self._partition, fetched.records, fetched.now)
        update = self._update(before, decoded, fetched.now)
        try:
            after, warnings = self._recovery.having_read(before, update.checkpoint(decoded, self._partitions), fetched)
        except LostTombstonesError as error:
            self._lost_tombstones, self._is_stuck = error, True
            return Restoring(None), [Log(WARNING, f"{error.gap}."), Load()]
        self._has_just_mended &= not fetched.was_end_at
        if state.healing:
            state.healing.note(decoded)
        count = Count(after.summary.seen - before.summary.seen, decoded.deleted, _new_outliers(before, after))
        rejects = [Reject(update.sorted_rejects)] if update.rejects else []
        remember = Remember(before.header.offset, fetched.position, partial(mentions_in, decoded, self._decoder.keys))
        return replace(state, checkpoint=after), [*warnings, *rejects, count, remember, Publish(after), Save(after)]

    def _take_audit(self, state: Consuming, audited: Audited) -> Transition:
        after = after_audit(state.checkpoint, audited)
        lost = f"retention removed {audited.lost:,} messages of other partitions, which may have outdated its points."
        warnings = [self._log(WARNING, lost)] if audited.lost else []
        return replace(state, checkpoint=after), [*warnings, Publish(after), Save(after)]

    def _update(self, checkpoint: Checkpoint, decoded: Decoded, now: float) -> Update:
        update = Update(checkpoint, self._recovery, self._decoder, now)
        update.take(decoded)
        return update

    def _log(self, level: int, text: str) -> Effect:
        return Log(level, f"Partition {self._partition}: {text}")


def _follows(checkpoint: Checkpoint, earlier: Checkpoint) -> bool:
    """Whether every point that it has gained since came from a new message."""
    ours, theirs = ((one.lineage, one.header.generation, one.header.heals) for one in (checkpoint, earlier))
    return ours == theirs


def _rebuilt(replayed: Replayed) -> Checkpoint:
    """It may have inherited the header of an earlier generation."""
    return replayed.checkpoint.with_header(**replayed.plan.blank.header.model_dump(include={"generation", "rebuilt"}))


def _new_outliers(before: Checkpoint, after: Checkpoint) -> int:
    """Pane by pane, since the count of a pane expires with it."""
    if not after.summary.settings.outliers:
        return 0
    old, new = (outlier_counts(one.summary) for one in (before, after))
    return sum(max(0, count - old.get(pane, 0)) for pane, count in new.items())


def _still_caught_up(checkpoint: Checkpoint, at: float) -> Checkpoint:
    """It is saved with the next message."""
    before = checkpoint.header.caught_up_at
    return checkpoint.with_header(caught_up_at=at) if before is not None and at > before else checkpoint
