"""Switching over from a worn summary to a healed one, while intake goes on.

A replay stops at the offset at which it began, and never has to catch up. If intake has not moved since, and the log
was whole, the replayed summary takes the live one's place. Otherwise the live one stays, with all that it holds from
before the log's start and from after the replay's end, and is offered the replayed points that are still current.
"""

from dataclasses import dataclass, field, replace

from farflung.core.coreset.base import superseded
from farflung.core.data.points import Points
from farflung.messages.points.decoded import Decoded, Truncation
from farflung.messages.points.keys import KeyReader
from farflung.state.checkpoint import Checkpoint
from farflung.worker.partition.bloom import BloomFilter
from farflung.worker.partition.events import Replayed, ReplayPlan
from farflung.worker.partition.key_index import KeyIndex
from farflung.worker.partition.names import mentions_in, names_of


@dataclass(eq=False)
class Healing:
    """What intake keeps while its partition is replayed."""

    plan: ReplayPlan
    keys: KeyReader
    mentioned: BloomFilter = field(default_factory=BloomFilter)
    """The names in all the messages since the replay's end."""
    is_truncated: bool = False

    def note(self, decoded: Decoded) -> None:
        self.mentioned.add(mentions_in(decoded, self.keys).hashes)
        self.is_truncated |= any(isinstance(change, Truncation) for change in decoded.changes)

    def healed(self, live: Checkpoint, replayed: Replayed) -> Checkpoint:
        header, new = live.header, replayed.checkpoint
        if replayed.is_whole and header.offset == self.plan.end:
            healed = replace(live, summary=superseded(live.summary, new.summary), older_keys=new.older_keys)
            healed = healed.with_header(keys=new.header.keys)
        else:
            healed = live if self.is_truncated else self._offered(live, replayed)
        # Its points were audited as far as both were. The replay's own offset does not count, as it has no later ones.
        theirs = new.header.audited and new.header.audited | {header.partition: header.offset}
        audited = {one: min(offset, theirs[one]) for one, offset in header.audited.items() if one in theirs}
        return healed.with_header(heals=header.heals + 1, unhealed=healed.lost, audited=audited)

    def _offered(self, live: Checkpoint, replayed: Replayed) -> Checkpoint:
        replayed_keys, live_keys = KeyIndex.of(replayed.checkpoint, self.keys), KeyIndex.of(live, self.keys)

        def current(points: Points) -> Points:
            names = replayed_keys.names_of(ids := points.keys())
            by_id, by_key, _ = self.mentioned.may_have(names_of(ids, names))
            is_changed = by_id | by_key
            live_keys.adopt({one: name for one, name, gone in zip(ids, names, is_changed, strict=True) if not gone})
            return points.where(~is_changed)

        summary = live.summary.healed(replayed.checkpoint.summary, current, is_whole=replayed.is_whole)
        keys, older_keys = live_keys.entries(summary.holding)
        return replace(live, summary=summary, older_keys=older_keys).with_header(keys=keys)
