"""One partition's state machine, fed by hand, for a service of 2-d vectors."""

from bisect import bisect_left
from dataclasses import replace

import pytest

import farflung as ff
from farflung.core.coreset.groups import Groups
from farflung.core.data.points import Points
from farflung.core.storage import encoding, pieces
from farflung.messages.fields import Fields
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.record import Incoming
from farflung.state.checkpoint import StoredCheckpoint
from farflung.worker.partition import events
from farflung.worker.partition.backfill import Backfill
from farflung.worker.partition.machine import PartitionMachine
from farflung.worker.partition.recovery import Recovery
from farflung.worker.partition.replay import Replay
from tests.messages.decoding import as_bytes

ROOMY = ff.StreamCoreset(2)._state


class Partition:
    """It is restored from the bytes of its checkpoint after every poll."""

    def __init__(
        self, blank=ROOMY, *, partitions=1, number=0, registry=None, backfill=ROOMY, bulk=True, limits=None, **fields
    ):
        rules = PointRules(2, 10_000, getattr(blank, "seconds", None), Fields(**fields).group_fields)
        schemas = registry and registry.schemas
        self.decoder = PointDecoder(blank.settings.problem, rules, Fields(**fields), schemas=schemas, bulk=bulk)
        self.recovery = Recovery(
            blank, Backfill(backfill), {"window": rules.window_seconds}, "points", "id", group_limits=limits
        )
        self._partitions, self._registry = partitions, registry
        self.checkpoint, self.rejects = self.recovery.fresh(number), []

    def send(self, *messages):
        """Each is a key and a value, as bytes or as what JSON they hold."""
        first = self.checkpoint.header.offset
        self._run(_records(messages, first), first + len(messages), 0)
        return self

    def rebuild(self, *messages):
        self._run(_records(messages, 0), len(messages), 1)
        return self

    @property
    def points(self):
        """The vectors of those that can be in an answer, by id."""
        batches = [view.points.with_layout(sparse=False) for view in self.checkpoint.summary.views(1)]
        return {one: row for points in batches for one, row in zip(points.keys(), points.vectors.tolist(), strict=True)}

    def _run(self, records, end, rebuild_as):
        if self._registry:
            assert self._registry.prepare(records) == len(records)
        machine = PartitionMachine(self.checkpoint.header.partition, self.recovery, self.decoder, rebuild_as)
        machine.handle(events.Assigned())
        machine.handle(
            events.Loaded(
                events.Found([stored(self.checkpoint)] * (not rebuild_as)),
                events.LogOffsets(0, end, end),
                1,
                self._partitions,
            )
        )
        if rebuild_as:
            replayed, effects = replay(machine.plan, self.recovery, self.decoder, records)
            self.checkpoint = machine.handle(replayed)[0].checkpoint
        else:
            effects = machine.handle(events.Fetched(records, end, now=1))
            self.checkpoint = machine.state.checkpoint
        self.rejects += [why for one in effects if isinstance(one, events.Reject) for _, why in one.rejects]


def stored(checkpoint):
    encoded = checkpoint.encoded()
    pieces = {digest: encode() for digest, encode in encoded.pieces.items()}
    return replace(StoredCheckpoint.parse(encoded.data, "a file"), pieces=pieces)


def replay(plan, recovery, decoder, records, start=0, poll=100):
    """What the healer does, on a log that stands still. Returns the result, and the effects on the way."""
    run = Replay(plan, recovery, decoder)
    effects = new = run.start_at(start, 1)
    position = start
    while not run.result:
        position = next((one.offset for one in new if isinstance(one, events.Seek)), position)
        first = bisect_left(records, position, key=lambda record: record.offset)
        polled = records[first : first + poll]
        position = polled[-1].offset + 1 if polled else plan.end
        effects = effects + (new := run.take(events.Fetched(polled, position, 1)))
    return run.result, effects


def _records(messages, first):
    return [Incoming(at, as_bytes(key), as_bytes(value), 500) for at, (key, value) in enumerate(messages, first)]


def without_times(summary):
    """Its bytes, as those of the library, which keeps no times."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Points, "times", property(lambda points: None, lambda points, times: None))
        return (pieces if isinstance(summary, Groups) else encoding).to_bytes(summary)
