"""One poll's changes, made to a checkpoint. The outcome does not depend on where the polls were cut."""

from collections.abc import Callable, Sequence

import numpy as np

from farflung.core.coreset.base import Change, Coreset, Delete
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.data.points import Id, Points, objects, rows_with
from farflung.messages.points.decoder import Decoded, PartialUpdate, Truncation
from farflung.messages.points.keys import KeyReader
from farflung.messages.record import Record
from farflung.state.checkpoint import Checkpoint
from farflung.worker.partition.key_index import UNRECORDED, KeyIndex
from farflung.worker.partition.recovery import Recovery

_NO_VECTOR = (
    "the row has no vector, and the summary does not hold its point. Unless the column is null, PostgreSQL has left it "
    "out of an update that did not change it: give the table REPLICA IDENTITY FULL."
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
        keys: KeyReader,
        complete: Callable[[PartialUpdate, Points], Decoded],
        *,
        left_out: set[str],
        is_only_partition: bool,
        now: float,
    ) -> None:
        """`complete` gives a partial update a held point's vector. Points that are `left_out` only count as seen."""
        self._header, self._summary, self._recovery = checkpoint.header, checkpoint.summary, recovery
        self._keys, self._complete = keys, complete
        self._left_out, self._is_only_partition, self._now = left_out, is_only_partition, now
        names = self._header.keys
        self._index = KeyIndex(dict.fromkeys(_held_ids(self._summary), UNRECORDED) if names is None else names, keys)
        self._waiting: list[Change] = []
        """Changes are much quicker made together, so they wait until the summary is needed."""
        self.rejects: list[tuple[Record, str]] = []

    def take(self, decoded: Decoded) -> None:
        self.rejects += decoded.rejects
        for change, keys in zip(decoded.changes, decoded.keys, strict=True):
            if isinstance(change, Truncation):
                self._truncate(change.record)
            elif isinstance(change, PartialUpdate):
                self._take_partial(change)
            else:
                self._waiting += self._index.resolve(change, keys)

    def checkpoint(self) -> Checkpoint:
        """Still with the offset that it had."""
        self._apply()
        names = {} if self._index.is_empty else self._index.names_of(_held_ids(self._summary))
        return Checkpoint(self._header.model_copy(update={"keys": names}), self._summary)

    def _apply(self) -> None:
        changes = [_without(self._left_out, change) for change in self._waiting]
        self._summary = self._summary.having_seen(_size(self._waiting) - _size(changes)).changed(changes, self._now)
        self._withdraw(self._recovery.backfill.withdrawn_after(self._header, self._waiting))
        self._waiting = []

    def _withdraw(self, ids: tuple[str, ...]) -> None:
        """The header lists the points of --start-from that this partition has deleted or replaced."""
        self._header = self._header.model_copy(update={"withdrawn": ids})

    def _truncate(self, record: Record) -> None:
        if not self._is_only_partition:
            self.rejects.append((record, _UNORDERED_TRUNCATION))
            return
        self._apply()
        self._summary, self._index = self._recovery.blank.having_seen(self._summary.seen), KeyIndex({}, self._keys)
        self._withdraw(tuple(sorted(self._recovery.backfill.summary.held_keys)))

    def _take_partial(self, update: PartialUpdate) -> None:
        if str(update.id) in self._left_out:
            return
        if self._waiting:
            self._apply()
        if held := _held_point(self._summary, update.id):
            self.take(self._complete(update, held))
        else:
            self.rejects.append((update.record, _NO_VECTOR))


def _summaries(coreset: Coreset) -> list[Summary]:
    if isinstance(coreset, Window):
        return list(coreset.panes.values())
    assert isinstance(coreset, Summary)
    return [coreset]


def _held_ids(coreset: Coreset) -> frozenset[str]:
    return frozenset().union(*(summary.held_keys for summary in _summaries(coreset)))


def _held_point(coreset: Coreset, point_id: Id) -> Points | None:
    held = (summary.view.points for summary in _summaries(coreset) if str(point_id) in summary.held_keys)
    return next(filter(len, (points.take(rows_with(points, objects([point_id]))) for points in held)), None)


def _without(ids: set[str], change: Change) -> Change:
    if not ids or isinstance(change, Delete):
        return change
    return change.where(~np.fromiter(map(ids.__contains__, change.keys()), bool, len(change)))


def _size(changes: Sequence[Change]) -> int:
    return sum(map(len, changes))
