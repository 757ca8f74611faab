"""Switching over from a worn summary to a healed one, while intake goes on.

A replay stops at the offset at which it began, and never has to catch up. If intake has not moved since, and the log
was whole, the replayed summary takes the live one's place. Otherwise the live one stays, with all that it holds from
before the log's start and from after the replay's end, and is offered the replayed points that are still current.
"""

from dataclasses import dataclass, field, replace

from farflung.core.coreset.base import Delete, superseded
from farflung.core.data.arrays import Mask
from farflung.core.data.points import Points
from farflung.messages.points.decoder import Decoded, PartialUpdate, Truncation
from farflung.messages.points.keys import KeyReader
from farflung.state.checkpoint import Checkpoint
from farflung.worker.partition.dead_ids import BloomFilter
from farflung.worker.partition.events import Replayed, ReplayPlan
from farflung.worker.partition.key_index import KeyIndex, names_deleted_by


@dataclass(eq=False)
class Healing:
    """What intake keeps while its partition is replayed."""

    plan: ReplayPlan
    keys: KeyReader
    changed_ids: BloomFilter = field(default_factory=BloomFilter)
    """All that messages have named since the replay's end: ids, and the names of the keys of tombstones."""
    is_truncated: bool = False

    def note(self, decoded: Decoded) -> None:
        named: list[str] = []
        for change, origin in zip(decoded.changes, decoded.origins, strict=True):
            if isinstance(change, Truncation):
                self.is_truncated |= self.plan.is_only_partition
            else:
                named += [str(change.id)] if isinstance(change, PartialUpdate) else change.keys()
            if isinstance(change, Delete):
                named += (name for key in filter(None, origin.keys) for name in names_deleted_by(self.keys, key))
        self.changed_ids.add(named)

    def healed(self, live: Checkpoint, replayed: Replayed) -> Checkpoint:
        header, new = live.header, replayed.checkpoint
        if replayed.is_whole and header.offset == self.plan.end:
            summary = superseded(live.summary, new.summary)
            return Checkpoint(header, summary, new.older_keys).with_header(keys=new.header.keys, heals=header.heals + 1)
        if self.is_truncated:
            return live.with_header(heals=header.heals + 1)
        replayed_keys, live_keys = KeyIndex.of(new, self.keys), KeyIndex.of(live, self.keys)

        def current(points: Points) -> Points:
            ids = points.keys()
            names = [replayed_keys.name_of(point) for point in ids]
            is_changed: Mask = self.changed_ids.may_have(ids)
            is_changed |= self.changed_ids.may_have([name or point for name, point in zip(names, ids, strict=True)])
            live_keys.adopt({one: name for one, name, gone in zip(ids, names, is_changed, strict=True) if not gone})
            return points.where(~is_changed)

        summary = live.summary.healed(new.summary, current)
        keys, older_keys = live_keys.entries(summary.holding)
        return replace(live, summary=summary, older_keys=older_keys).with_header(keys=keys, heals=header.heals + 1)
