"""Reading a partition's log again into a new summary, without the points that were later deleted or replaced.

The topic is the store of all that a summary has dropped. A replay reads it twice, up to one fixed offset:

1. The scan notes where each id was last deleted or sent again.
2. The second pass is ordinary intake, except that a point which the scan knows to be dead is taken as a delete. So no
   live point is dropped in favour of a dead one.

The result is right whatever the scan has missed, since the second pass applies every delete and update itself. It
follows that compaction between the two passes does no harm. Retention during the second pass starts that pass again.
"""

from collections.abc import Sequence
from dataclasses import replace
from logging import WARNING

import numpy as np

from farflung.core.coreset.base import Delete
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points, objects
from farflung.messages.points.decoder import Decoded, Origin, PartialUpdate, PointDecoder
from farflung.messages.record import Record, column
from farflung.worker.partition.dead_ids import BloomFilter, OffsetMap
from farflung.worker.partition.events import Count, Effect, Fetched, Log, Reject, Replayed, ReplayPlan, Seek
from farflung.worker.partition.recovery import Recovery
from farflung.worker.partition.update import Update, as_deleted

_INHERITING = (
    "retention has removed the start of the log, so the rebuild begins with the old summary's points. If Kafka has "
    "lost the message or the tombstone of one of them, it stays: delete it again."
)


class Replay:
    """Like a partition's state machine, it does no I/O. The caller begins with `start_at`."""

    def __init__(self, plan: ReplayPlan, recovery: Recovery, decoder: PointDecoder) -> None:
        self.plan, self._recovery, self._decoder = plan, recovery, decoder
        self._seen_keys = BloomFilter()
        self._sent_again, self._deleted_ids, self._deleted_keys = OffsetMap(), OffsetMap(), OffsetMap()
        self._is_scanning, self._position, self._log_start = True, 0, 0
        self._checkpoint, self._has_refused = plan.blank, False
        self._inherited_up_to = 0
        """The points before this offset have been counted as seen by the summary from which it inherits."""
        self._reported = 0
        """Rejects and counts have been given for the offsets before this."""

    @property
    def result(self) -> Replayed | None:
        if self._is_scanning or self._position < self.plan.end:
            return None
        return Replayed(self.plan, self._checkpoint, is_whole=not (self._log_start or self._has_refused))

    def start_at(self, log_start: int, now: float) -> list[Effect]:
        """At first, and after a poll has failed. Raises CannotResumeError if a rebuild meets a gap."""
        self._log_start = max(self._log_start, log_start)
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
            checkpoint, skipped = self._recovery.past_gap(plan.inherited() or plan.blank, log_start, now)
            if plan.inherited():
                warnings.append(Log(WARNING, f"Partition {plan.partition}: {_INHERITING}"))
            self._inherited_up_to = checkpoint.header.offset
            warnings += skipped
        self._checkpoint = checkpoint.with_header(offset=log_start, caught_up_at=None, last_message=None)
        return [*warnings, Seek(log_start)]

    def take(self, fetched: Fetched) -> list[Effect]:
        if fetched.position <= self._position or self._position >= self.plan.end:
            return []
        if self._position < (cut := self._inherited_up_to) < fetched.position and not self._is_scanning:
            rest = replace(fetched, records=[record for record in fetched.records if record.offset >= cut])
            return [*self.take(fetched.up_to(cut)), *self.take(rest)]
        fetched = fetched.up_to(self.plan.end)
        self._position = fetched.position
        if not self._is_scanning:
            return self._advance(fetched)
        self._scan(fetched)
        return self._begin_second_pass(fetched.now) if self._position >= self.plan.end else []

    def _scan(self, fetched: Fetched) -> None:
        """The first message under a key seldom replaces or deletes anything, so it is not even decoded."""
        keys, values = column(fetched.records, "key"), column(fetched.records, "value")
        known = self._seen_keys.may_have(keys).tolist()
        self._seen_keys.add(keys)
        last = {key: place for place, key in enumerate(keys)}
        is_repeated = {key for place, key in enumerate(keys) if last[key] != place}
        records = [
            fetched.records[place]
            for place, key in enumerate(keys)
            if known[place] or key is None or values[place] is None or key in is_repeated
        ]
        decoded = self._decode(records, fetched.now)
        for change, origin in zip(decoded.changes, decoded.origins, strict=True):
            if isinstance(change, Points):
                self._sent_again.put(change.keys(), origin.offsets())
            elif isinstance(change, Delete):
                self._note_tombstones(change.keys(), origin)

    def _note_tombstones(self, ids: list[str], origin: Origin) -> None:
        """Each surely deletes what came under its key. Plain text is also an id, whatever key that point came under."""
        tombstones = list(zip(ids, origin.keys, origin.offsets(), strict=True))
        by_id = {point: at for point, key, at in tombstones if not key or self._decoder.keys.read(key).is_text}
        by_key = {key: at for _, key, at in tombstones if key}
        self._deleted_ids.put(by_id, list(by_id.values()))
        self._deleted_keys.put(by_key, list(by_key.values()))

    def _advance(self, fetched: Fetched) -> list[Effect]:
        before, decoded = self._checkpoint, self._decode(fetched.records, fetched.now)
        live, left_out = self._without_the_dead(decoded)
        update = Update(
            before, self._recovery, self._decoder, is_only_partition=self.plan.is_only_partition, now=fetched.now
        )
        update.take(live)
        after = update.checkpoint()
        is_counted = fetched.position <= self._inherited_up_to
        more = before.summary.seen - after.summary.seen if is_counted else left_out
        after = replace(after, summary=after.summary.having_seen(more))
        self._checkpoint, warnings = self._recovery.having_read(before, after, fetched)
        self._has_refused |= update.has_refused
        if not self.plan.rebuild or fetched.position <= self._reported:
            return []  # intake has reported these messages
        rejects = [reject for reject in update.sorted_rejects if reject[0].offset >= self._reported]
        self._reported = fetched.position
        count = Count(after.summary.seen - before.summary.seen, decoded.deleted)
        return [*warnings, *([Reject(rejects)] if rejects else []), count]

    def _without_the_dead(self, decoded: Decoded) -> tuple[Decoded, int]:
        """The same changes, with deletes in place of the dead points; and how many points that leaves out."""
        live, left_out = Decoded(rejects=decoded.rejects), 0
        for change, origin in zip(decoded.changes, decoded.origins, strict=True):
            if (
                isinstance(change, PartialUpdate)
                and self._are_dead([str(change.id)], [None], [change.record.offset])[0]
            ):
                live.add(Delete(objects([change.id])), Origin([None]))
            elif isinstance(change, Points):
                ids = change.keys()
                is_dead = self._are_dead(ids, origin.keys, origin.offsets())
                gone, stays = as_deleted(change, is_dead)
                if len(gone):
                    live.add(gone, Origin([None] * len(gone)))
                live.add(change.where(stays), origin.where(stays))
                left_out += int(np.count_nonzero(~stays))
            else:
                live.add(change, origin)
        return live, left_out

    def _are_dead(self, ids: list[str], keys: Sequence[bytes | None], offsets: Sequence[int]) -> Mask:
        at = np.array(offsets, np.int64)
        return (
            self._sent_again.has_later(ids, at)
            | self._deleted_ids.has_later(ids, at)
            | self._deleted_keys.has_later(keys, at)
        )

    def _decode(self, records: Sequence[Record], now: float) -> Decoded:
        return self._decoder.decode(self.plan.partition, records, now)
