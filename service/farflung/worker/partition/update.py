"""One poll's changes, made to a checkpoint. The outcome does not depend on where the polls were cut."""

from dataclasses import replace
from itertools import chain

import numpy as np

from farflung.core.coreset.blocks import Change, Delete, Interleaved
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points, objects
from farflung.messages.points.decoded import Decoded, Origin, PartialUpdate, Truncation
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.record import Record
from farflung.state.checkpoint import Checkpoint
from farflung.state.mentions import Mentions
from farflung.worker.partition import timeline
from farflung.worker.partition.admission import Admission
from farflung.worker.partition.key_index import KeyIndex
from farflung.worker.partition.names import deletes_of, mentions_in
from farflung.worker.partition.placement import placed_after
from farflung.worker.partition.recovery import Recovery

_NO_VECTOR = (
    "PostgreSQL has left an unchanged column out of the update, and the summary does not hold the point to take it "
    "from. Give the table REPLICA IDENTITY FULL."
)
MAX_DELETES = 2**18  # remembered by a checkpoint, in 6 MB


class Update:
    def __init__(self, checkpoint: Checkpoint, recovery: Recovery, decoder: PointDecoder, now: float) -> None:
        self._before, self._header, self._summary = checkpoint, checkpoint.header, checkpoint.summary
        self._recovery, self._decoder, self._now = recovery, decoder, now
        self._index = KeyIndex.of(checkpoint, decoder.keys)
        self._admission = recovery.group_limits and Admission(recovery.group_limits, self._summary, now)
        self._waiting: list[Change] = []
        """Changes are much quicker made together, so they wait until the summary is needed."""
        self._found_by_key: dict[str, int] = {}
        """The ids that tombstones have deleted without naming them, and the offsets."""
        self.rejects: list[tuple[Record, str]] = []
        self.has_refused = False
        """Some points were rejected for want of room, and not for what they are."""

    def take(self, decoded: Decoded) -> None:
        self.rejects += decoded.rejects
        if decoded.respelled and (outdated := sorted(self._summary.holding(decoded.respelled))):
            self._waiting += self._index.resolve(Delete(objects(outdated)), [None] * len(outdated))
        for stretch in decoded.stretches():
            points, origin, tombstones = stretch
            if tombstones and isinstance(points, Points) and self._takes_whole(points):
                self._take_interleaved(points, origin, *tombstones)
            else:
                for entry in stretch.runs():
                    self._take_run(*entry)

    def _take_run(self, change: Points | Delete | Truncation | PartialUpdate, origin: Origin) -> None:
        if isinstance(change, Truncation):
            self._truncate()
        elif isinstance(change, PartialUpdate):
            self._take_partial(change)
        elif isinstance(change, Delete):
            self._take_deletes(change, origin)
        elif self._admission:
            self._take_grouped(change, origin, self._admission)
        else:
            self._waiting += self._index.resolve(change, origin.keys)

    def _takes_whole(self, points: Points) -> bool:
        return self._index.knows_all_keys and (not self._admission or self._admission.admits_all(points))

    def _take_interleaved(self, points: Points, origin: Origin, named: Delete, tombstones: Origin) -> None:
        assert tombstones.places is not None
        found = self._index.resolve_among(points, origin.keys, named, tombstones.keys, tombstones.places)
        self._note_found(named, found, tombstones)
        deleted = objects(list(chain.from_iterable(found)))
        self._waiting.append(Interleaved(points, deleted, tombstones.places.repeat(list(map(len, found)))))

    @property
    def sorted_rejects(self) -> list[tuple[Record, str]]:
        return sorted(self.rejects, key=lambda reject: reject[0].offset)

    def checkpoint(self, decoded: Decoded, partitions: int) -> Checkpoint:
        """Once it has taken these messages, or those of them that are live. Still with the offset that it had."""
        self._apply()
        before, keys = self._before, self._decoder.keys
        names, older = ({}, ()) if self._index.is_empty else self._index.entries(self._summary.holding)
        after = replace(before, header=self._header, summary=self._summary, older_keys=older).with_header(keys=names)
        if not decoded.changes:
            return after
        if self._recovery.tombstone_seconds is not None:
            named = mentions_in(decoded, keys, without=(Points, PartialUpdate))
            mentions = Mentions.joined([named, deletes_of(self._found_by_key, decoded)])
            after = replace(after, deletes=before.deletes.extended(mentions, MAX_DELETES))
        # Points from an earlier release or from before retention are older than any message.
        times = np.append(decoded.times, 0) if before.summary.seen and not before.header.timeline else decoded.times
        return after.with_header(
            placed=placed_after(before, decoded, keys, partitions),
            timeline=timeline.extended(before.header, times, self._now),
        )

    def _take_deletes(self, change: Delete, origin: Origin) -> None:
        found = self._index.deleted_by(change, origin.keys if origin.is_tombstones else [None] * len(change))
        self._note_found(change, found, origin)
        self._waiting.append(Delete(objects(list(chain.from_iterable(found)))))

    def _note_found(self, named: Delete, found: list[list[str]], origin: Origin) -> None:
        for row, (own, ids) in enumerate(zip(named.keys(), found, strict=True)):
            if ids != [own]:
                self._found_by_key |= {one: origin.offsets()[row] for one in ids if one != own}

    def _take_grouped(self, points: Points, origin: Origin, admission: Admission) -> None:
        """A point that finds no room still takes its older version away, which is out of date."""
        if refusals := admission.refusals(points):
            self.rejects += origin.rejects(refusals)
            self.has_refused = True
            is_refused = np.isin(np.arange(len(points)), list(refusals))
            deletes, (points, origin) = as_deleted(points, origin, is_refused)
            self._take_deletes(*deletes)
        self._waiting += self._index.resolve(points, origin.keys)

    def _apply(self) -> None:
        self._summary = self._summary.changed(self._waiting, self._now)
        self._withdraw(self._recovery.backfill.withdrawn_after(self._header, self._waiting))
        self._waiting = []

    def _withdraw(self, ids: tuple[str, ...]) -> None:
        """The header lists the points of --start-from that this partition has deleted or replaced."""
        self._header = self._header.model_copy(update={"withdrawn": ids})

    def _truncate(self) -> None:
        self._apply()
        self._summary, self._index = (
            self._recovery.blank.having_seen(self._summary.seen),
            KeyIndex({}, self._decoder.keys),
        )
        self._withdraw(tuple(sorted(self._recovery.backfill.summary.held_keys)))

    def _take_partial(self, update: PartialUpdate) -> None:
        if self._waiting:
            self._apply()
        if held := self._summary.point(str(update.id)):
            self.take(self._decoder.complete(self._header.partition, self._now, update, held))
        else:
            self.rejects.append((update.record, _NO_VECTOR))
            self._waiting += self._index.resolve(Delete(update.ids), [None])  # it may be among the outliers


def as_deleted(points: Points, origin: Origin, is_gone: Mask) -> tuple[tuple[Delete, Origin], tuple[Points, Origin]]:
    """A delete, and points to add after it, that have the effect of the batch with deletes in place of these rows."""
    ids, gone = points.keys(), np.flatnonzero(is_gone)
    last_gone = {ids[row]: row for row in gone.tolist()}
    stays = np.flatnonzero([row > last_gone.get(one, -1) for row, one in enumerate(ids)])
    return (Delete(points.ids[gone]), origin.take(gone)), (points.take(stays), origin.take(stays))
