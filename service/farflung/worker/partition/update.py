"""One poll's changes, made to a checkpoint. The outcome does not depend on where the polls were cut."""

import numpy as np

from farflung.core.coreset.base import Change, Delete
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points, objects
from farflung.messages.points.decoder import Decoded, Origin, PartialUpdate, PointDecoder, Truncation
from farflung.messages.record import Record
from farflung.state.checkpoint import Checkpoint
from farflung.worker.partition.admission import Admission
from farflung.worker.partition.key_index import KeyIndex
from farflung.worker.partition.recovery import Recovery

_NO_VECTOR = (
    "PostgreSQL has left an unchanged column out of the update, and the summary does not hold the point to take it "
    "from. Give the table REPLICA IDENTITY FULL."
)
_UNORDERED_TRUNCATION = (
    "Debezium reports that the table was truncated, but with several partitions it is not known which rows came "
    "before that. Its points remain: delete them by id, or give the topic one partition."
)


class Update:
    def __init__(
        self,
        checkpoint: Checkpoint,
        recovery: Recovery,
        decoder: PointDecoder,
        *,
        is_only_partition: bool,
        now: float,
    ) -> None:
        self._header, self._summary, self._recovery = checkpoint.header, checkpoint.summary, recovery
        self._decoder, self._is_only_partition, self._now = decoder, is_only_partition, now
        self._index = KeyIndex.of(checkpoint, decoder.keys)
        self._admission = recovery.group_limits and Admission(recovery.group_limits, self._summary, now)
        self._waiting: list[Change] = []
        """Changes are much quicker made together, so they wait until the summary is needed."""
        self.rejects: list[tuple[Record, str]] = []
        self.has_refused = False
        """Some points were rejected for want of room, and not for what they are."""

    def take(self, decoded: Decoded) -> None:
        self.rejects += decoded.rejects
        for change, origin in zip(decoded.changes, decoded.origins, strict=True):
            if isinstance(change, Truncation):
                self._truncate(change.record)
            elif isinstance(change, PartialUpdate):
                self._take_partial(change)
            elif isinstance(change, Points) and self._admission:
                self._take_grouped(change, origin, self._admission)
            else:
                self._waiting += self._index.resolve(change, origin.keys)

    @property
    def sorted_rejects(self) -> list[tuple[Record, str]]:
        return sorted(self.rejects, key=lambda reject: reject[0].offset)

    def checkpoint(self) -> Checkpoint:
        """Still with the offset that it had."""
        self._apply()
        names, older = ({}, ()) if self._index.is_empty else self._index.entries(self._summary.holding)
        return Checkpoint(self._header.model_copy(update={"keys": names}), self._summary, older)

    def _take_grouped(self, points: Points, origin: Origin, admission: Admission) -> None:
        """A point that finds no room still takes its older version away, which is out of date."""
        if refusals := admission.refusals(points):
            self.rejects += origin.rejects(refusals)
            self.has_refused = True
            gone, stays = as_deleted(points, np.isin(np.arange(len(points)), list(refusals)))
            self._waiting += self._index.resolve(gone, [None] * len(gone))
            points, origin = points.where(stays), origin.where(stays)
        self._waiting += self._index.resolve(points, origin.keys)

    def _apply(self) -> None:
        self._summary = self._summary.changed(self._waiting, self._now)
        self._withdraw(self._recovery.backfill.withdrawn_after(self._header, self._waiting))
        self._waiting = []

    def _withdraw(self, ids: tuple[str, ...]) -> None:
        """The header lists the points of --start-from that this partition has deleted or replaced."""
        self._header = self._header.model_copy(update={"withdrawn": ids})

    def _truncate(self, record: Record) -> None:
        if not self._is_only_partition and record.offset != self._header.truncated:
            self.rejects.append((record, _UNORDERED_TRUNCATION))
            return
        self._apply()
        self._header = self._header.model_copy(update={"truncated": record.offset})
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


def as_deleted(points: Points, is_gone: Mask) -> tuple[Delete, Mask]:
    """A delete, and the rows to add after it, that have the effect of the batch with deletes in place of these rows."""
    if not is_gone.any():
        return Delete(points.ids[:0]), ~is_gone
    ids = points.keys()
    last_gone = {ids[row]: row for row in np.flatnonzero(is_gone).tolist()}
    return Delete(objects(last_gone.keys())), np.array([row > last_gone.get(one, -1) for row, one in enumerate(ids)])
