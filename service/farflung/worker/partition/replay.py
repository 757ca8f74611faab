"""Reading a partition's log again into a new summary, without the points that were later deleted or replaced.

The topic is the store of all that a summary has dropped. A replay reads it twice, up to one fixed offset:

1. The scan notes where each id was last deleted or sent again.
2. The second pass is ordinary intake, except that a point which the scan knows to be dead is taken as a delete. So no
   live point is dropped in favour of a dead one.

The result is right whatever the scan has missed, since the second pass applies every delete and update itself. It
follows that compaction between the two passes does no harm. Retention during the second pass starts that pass again.

A point can also be dead by a message that is not in this log: a tombstone that compaction has removed, which the
checkpoint remembers, or a message in another partition, of which the caller tells it.
"""

import math
from dataclasses import replace
from logging import WARNING

import numpy as np

from farflung.core.coreset.blocks import Delete
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points
from farflung.messages.points.decoded import Decoded, Origin, PartialUpdate
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.record import column
from farflung.state.checkpoint import Checkpoint
from farflung.state.mentions import NEVER, Ledger, Mentions, stamps
from farflung.worker.partition.audit import seen_from
from farflung.worker.partition.bloom import BloomFilter
from farflung.worker.partition.events import Count, Effect, Fetched, Log, Reject, Replayed, ReplayPlan, Seek
from farflung.worker.partition.key_index import key_names
from farflung.worker.partition.names import mentions_in, names_of
from farflung.worker.partition.recovery import LostTombstonesError, Recovery
from farflung.worker.partition.update import Update, as_deleted

MAX_REMEMBERED = 2**20  # mentions in this partition, and as many in the others: 24 MB each

_INHERITING = "retention has removed the start of the log, so the rebuild begins with the old summary's points."
_NOT_INHERITING = (
    "retention has removed the start of the log, and an expired tombstone may have deleted any point from there, so "
    "the rebuild leaves all those out."
)
_DOUBTING = (
    "some points are older than deletes that are no longer known. Of those, the replay takes only the ones that the "
    "summary still holds."
)


class Replay:
    """Like a partition's state machine, it does no I/O. The caller begins with `start_at`."""

    def __init__(self, plan: ReplayPlan, recovery: Recovery, decoder: PointDecoder) -> None:
        self.plan, self._recovery, self._decoder = plan, recovery, decoder
        self._seen_keys, self._later, self.elsewhere = BloomFilter(), Ledger(), Ledger()
        self.unknown_before = NEVER
        """Other partitions may have lost messages up to this stamp."""
        self._is_scanning, self._position, self._log_start, self._first_time = True, 0, 0, math.inf
        self._checkpoint, self._has_refused, self._has_doubted = plan.blank, False, False
        self._inherited: Checkpoint | None = None
        self._inherited_up_to = 0
        """The points before this offset have been counted as seen by the summary from which it inherits."""
        self._has_lost_tombstones = False
        self._reported = 0
        """Rejects and counts have been given for the offsets before this."""

    def note_elsewhere(self, partition: int, mentions: Mentions) -> None:
        mentions = replace(mentions, stamps=seen_from(self.plan.partition, partition, mentions.stamps))
        self.elsewhere = self.elsewhere.extended(mentions, MAX_REMEMBERED)

    @property
    def result(self) -> Replayed | None:
        if self._is_scanning or self._position < self.plan.end:
            return None
        is_whole = not (self._log_start or self._has_refused or self._has_doubted)
        return Replayed(self.plan, self._checkpoint, is_whole)

    def start_at(self, log_start: int, now: float, first_time: float = math.inf) -> list[Effect]:
        """At first, and after a poll has failed. Raises CannotResumeError if a rebuild meets a gap."""
        self._log_start, self._first_time = max(self._log_start, log_start), first_time
        if self.plan.rebuild and log_start:
            self._inherited = self._inherited or self.plan.inherited()
        if self._is_scanning and log_start < self.plan.end:
            self._position = max(self._position, log_start)
        elif self._is_scanning or log_start > self._position:
            return self._begin_second_pass(now)
        return [Seek(self._position)]

    def _begin_second_pass(self, now: float) -> list[Effect]:
        plan, log_start = self.plan, self._log_start
        self._is_scanning, self._position = False, log_start
        checkpoint, warnings = plan.blank, list[Effect]()
        if plan.rebuild and log_start:
            if inherited := plan.inherited():
                checkpoint = replace(inherited, deletes=plan.blank.deletes)
                if self._has_lost_tombstones:
                    checkpoint = replace(checkpoint, summary=plan.blank.summary.having_seen(inherited.summary.seen))
                warnings.append(self._warning(_NOT_INHERITING if self._has_lost_tombstones else _INHERITING))
            checkpoint, skipped = self._recovery.past_gap(checkpoint, log_start, now, self._first_time)
            self._inherited_up_to = checkpoint.header.offset
            warnings += skipped
        unread = plan.blank.header.model_dump(include={"caught_up_at", "last_message", "placed", "timeline", "audited"})
        self._checkpoint = checkpoint.with_header(offset=log_start, **unread)
        return [*warnings, Seek(log_start)]

    def take(self, fetched: Fetched) -> list[Effect]:
        if fetched.position <= self._position or self._position >= self.plan.end:
            return []
        if self._position < (cut := self._inherited_up_to) < fetched.position and not self._is_scanning:
            return [*self.take(fetched.up_to(cut)), *self.take(fetched.since(cut))]
        fetched = fetched.up_to(self.plan.end)
        self._position = fetched.position
        if not self._is_scanning:
            return self._advance(fetched)
        self._scan(fetched)
        self._check_inherited(fetched)
        return self._begin_second_pass(fetched.now) if self._position >= self.plan.end else []

    def _scan(self, fetched: Fetched) -> None:
        """The first message under a key seldom replaces or deletes anything, so it is not even decoded."""
        keys, values = column(fetched.records, "key"), column(fetched.records, "value")
        known = self._seen_keys.may_have(hashes := np.fromiter(map(hash, keys), np.int64)).tolist()
        self._seen_keys.add(hashes)
        last = {key: place for place, key in enumerate(keys)}
        is_repeated = {key for place, key in enumerate(keys) if last[key] != place}
        records = [
            fetched.records[place]
            for place, key in enumerate(keys)
            if known[place] or key is None or values[place] is None or key in is_repeated
        ]
        decoded = self._decoder.decode(self.plan.partition, records, fetched.now)
        # A partial update needs the version before it, which must therefore be read.
        mentions = mentions_in(decoded, self._decoder.keys, without=(PartialUpdate,))
        self._later = self._later.extended(mentions, MAX_REMEMBERED)

    def _check_inherited(self, fetched: Fetched) -> None:
        """Whether what the old summary has not read may lack a tombstone. `_inherited` only keeps track of that."""
        if (old := self._inherited) and not self._has_lost_tombstones and fetched.position > old.header.offset:
            try:
                self._inherited, _ = self._recovery.having_read(old, old, fetched.since(old.header.offset))
            except LostTombstonesError:
                self._has_lost_tombstones = True

    def _advance(self, fetched: Fetched) -> list[Effect]:
        before, had_doubted = self._checkpoint, self._has_doubted
        decoded = self._decoder.decode(self.plan.partition, fetched.records, fetched.now)
        live, left_out = self._without_the_dead(decoded)
        update = Update(before, self._recovery, self._decoder, fetched.now)
        update.take(live)
        after = update.checkpoint(decoded, self.plan.partitions)
        is_counted = fetched.position <= self._inherited_up_to
        more = before.summary.seen - after.summary.seen if is_counted else left_out
        after = replace(after, summary=after.summary.having_seen(more))
        # A tombstone expires only after its point is gone, so the scan has met those of all the points that are left.
        recovery = self._recovery if self._later.forgotten > NEVER else replace(self._recovery, tombstone_seconds=None)
        self._checkpoint, warnings = recovery.having_read(before, after, fetched)
        self._has_refused |= update.has_refused
        doubts: list[Effect] = [self._warning(_DOUBTING)] if self._has_doubted and not had_doubted else []
        if not self.plan.rebuild or fetched.position <= self._reported:
            return doubts  # intake has reported these messages
        rejects = [reject for reject in update.sorted_rejects if reject[0].offset >= self._reported]
        self._reported = fetched.position
        count = Count(after.summary.seen - before.summary.seen, decoded.deleted)
        return [*doubts, *warnings, *([Reject(rejects)] if rejects else []), count]

    def _without_the_dead(self, decoded: Decoded) -> tuple[Decoded, int]:
        """The same changes, with deletes in place of the dead points; and how many points that leaves out."""
        live, left_out = Decoded(rejects=decoded.rejects, respelled=decoded.respelled), 0
        for change, origin in decoded.runs():
            if isinstance(change, Points) and (is_dead := self._are_dead(change, origin)).any():
                deletes, stays = as_deleted(change, origin, is_dead)
                live.add(*deletes)
                live.add(*stays)
                left_out += len(change) - len(stays[0])
            elif isinstance(change, PartialUpdate) and self._is_outdated(change):
                live.add(Delete(change.ids), origin)  # the version before it was left out, and that is no fault
            else:
                live.add(change, origin)
        return live, left_out

    def _is_outdated(self, update: PartialUpdate) -> bool:
        return bool(self._later.latest(names_of(update.keys(), [None]))[0][0] > update.record.offset)

    def _are_dead(self, points: Points, origin: Origin) -> Mask:
        assert points.times is not None
        ids, keys, deletes = points.keys(), key_names(points, origin.keys, self._decoder.keys), self.plan.blank.deletes
        names, offsets, own = names_of(ids, keys), np.array(origin.offsets()), stamps(points.times)
        deleted_at, deleted = deletes.latest(names)
        is_dead: Mask = (self._later.latest(names)[0] > offsets) | (self.elsewhere.latest(names)[1] > own)
        is_dead |= (deleted_at > offsets) & (deleted > own)  # offsets alone may be those of messages that Kafka lost
        # Compaction removes a point before a tombstone that has its key, and a key that is the id is the only one.
        is_doubted: Mask = (own < self.unknown_before) | (
            (own < deletes.forgotten) & np.array(keys, object).astype(bool)
        )
        is_doubted &= ~is_dead
        if is_doubted.any():
            held = old.summary.holding(ids) if (old := self.plan.inherited()) else set()
            is_doubted &= np.array([one not in held for one in ids])
            self._has_doubted |= bool(is_doubted.any())
        return is_dead | is_doubted

    def _warning(self, text: str) -> Log:
        return Log(WARNING, f"Partition {self.plan.partition}: {text}")
