"""Finding the points that a later message in another partition has replaced or deleted.

Where no rule keeps each id in one partition (`placement.py`), a partition's owner looks for the names of its points in
the messages of all the others. Its checkpoint notes how far it has looked, and the rest counts as lag.

Only the held points are in memory. When new ones come, it looks again from their time on.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.blocks import Delete
from farflung.core.data.arrays import Ints
from farflung.core.data.points import objects
from farflung.messages.points.keys import KeyReader
from farflung.state.checkpoint import Checkpoint, Header
from farflung.state.mentions import NEVER, Mentions, stamps
from farflung.worker.partition import timeline
from farflung.worker.partition.events import Audited
from farflung.worker.partition.key_index import KeyIndex
from farflung.worker.partition.names import names_of


class Audit:
    """Of several partitions at once, so that each message is looked at once. It does no I/O."""

    def __init__(self, checkpoints: Mapping[int, Checkpoint], reader: KeyReader) -> None:
        self._checkpoints = checkpoints
        self._times = {partition: _times_by_id(one.summary) for partition, one in checkpoints.items()}
        names = [
            names_of(ids := list(self._times[partition]), KeyIndex.of(one, reader).names_of(ids))
            for partition, one in checkpoints.items()
        ]
        self._names = np.unique(np.concatenate(names, axis=None))
        self._rows = dict(zip(checkpoints, map(self._names.searchsorted, names), strict=True))
        self._latest = defaultdict[int, Ints](lambda: np.full(len(self._names), NEVER))
        """By partition, the last stamp at which it mentions each name."""

    def take(self, partition: int, mentions: Mentions) -> None:
        if len(self._names):
            rows = self._names.searchsorted(mentions.hashes).clip(max=len(self._names) - 1)
            if (is_held := self._names[rows] == mentions.hashes).any():
                np.maximum.at(self._latest[partition], rows[is_held], mentions.stamps[is_held])

    def result(self, partition: int, offsets: Mapping[int, int]) -> Audited:
        """Once it has taken all that the other partitions have before these offsets."""
        checkpoint, times = self._checkpoints[partition], self._times[partition]
        own, is_outdated = stamps(np.fromiter(times.values(), float)), np.zeros(len(times), bool)
        for other in self._latest.keys() - {partition}:
            is_outdated |= seen_from(partition, other, self._latest[other][self._rows[partition]].max(axis=0)) > own
        offsets = {**offsets, partition: checkpoint.header.offset}
        return Audited(checkpoint, offsets, dict(compress(times.items(), is_outdated)))


def seen_from(partition: int, other: int, stamps_of_other: Ints) -> Ints:
    """Of two points of the same millisecond, that of the higher partition counts as the later."""
    return stamps_of_other + (other > partition)


def starts_of_audit(header: Header, audited: Mapping[int, int], others: Mapping[int, Checkpoint]) -> dict[int, int]:
    """Where the last audit ended; or earlier, if points have come since that are older than what it had reached."""
    since = timeline.earliest_from(header, audited[header.partition])
    return {
        partition: min(audited[partition], timeline.offset_at(other.header, since) if since < np.inf else -NEVER)
        for partition, other in others.items()
        if partition != header.partition
    }


def after_audit(checkpoint: Checkpoint, audited: Audited) -> Checkpoint:
    """The checkpoint may have read on since the audit began. A version that came meanwhile waits for the next."""
    header, times = checkpoint.header, _times_by_id(checkpoint.summary) if audited.outdated else {}
    if gone := sorted(point for point, time in audited.outdated.items() if times.get(point) == time):
        checkpoint = replace(checkpoint, summary=checkpoint.summary.changed([Delete(objects(gone))]))
    return checkpoint.with_header(
        audited=dict(audited.offsets), audits=header.audits + 1, skipped=header.skipped + audited.lost
    )


def _times_by_id(coreset: Coreset) -> dict[str, float]:
    """A point that an earlier release stored has no time, and counts as older than any message."""
    batches = [
        (points.keys(), np.full(len(points), np.nan) if points.times is None else points.times)
        for points in coreset.servable()
    ]
    ids = objects(list(chain.from_iterable(ids for ids, _ in batches)))
    times = np.nan_to_num(np.concatenate([np.empty(0), *(times for _, times in batches)]), nan=-1)
    order = np.argsort(times)
    return dict(zip(ids[order].tolist(), times[order].tolist(), strict=True))
