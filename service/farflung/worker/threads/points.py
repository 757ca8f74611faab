"""Consumes the topic of points: it tells each partition's state machine what happened, and does what that asks."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache

from farflung.kafka.consumer import Consumer, Polled
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.kafka.registry import Registry
from farflung.messages.record import Record
from farflung.messages.status import RecentReject
from farflung.state.store import Store
from farflung.worker.partition import events
from farflung.worker.partition.events import Effect, Event
from farflung.worker.partition.machine import PartitionMachine
from farflung.worker.rejects import Rejects
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor
from farflung.worker.threads.state_topic import StateTopicConsumer
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

MESSAGES_PER_POLL = 8192  # decoding so many takes long enough for the next fetch to arrive
_COMMIT_SECONDS = 2  # often enough for a lag monitor
_REGISTRY_PAUSE_SECONDS = 1  # or the same messages would be fetched at full speed, over and over
_REJECTS_SHOWN = 10  # on the page


class PointConsumer:
    def __init__(
        self,
        new_machine: Callable[[int], PartitionMachine],
        store: Store,
        state_topic: StateTopicConsumer,
        monitor: EndOffsetMonitor,
        rejects: Rejects,
        registry: Registry | None,
        runtime: Runtime,
    ) -> None:
        self._machine = cache(new_machine)
        self._store, self._state_topic, self._monitor = store, state_topic, monitor
        self._rejects, self._registry, self._runtime = rejects, registry, runtime
        self._next_commit = 0.0

    def restore_all(self, partitions: int) -> None:
        """Before `run`: publish every partition's best stored checkpoint, so that answers cover the whole topic."""
        self._state_topic.catch_up()
        self._tell({partition: events.Started(self._find(partition)) for partition in range(partitions)}, None)

    def run(self, consumer: Consumer) -> None:
        while True:
            self._runtime.raise_if_stopping()
            try:
                polled = consumer.poll(POLL_SECONDS)
            except (OutOfRangeError, UnavailableError):  # no position can be trusted now
                self._runtime.sleep(POLL_SECONDS)
                self._tell(dict.fromkeys(self._owned, events.Assigned()), consumer)
                continue
            if polled.assignment is not None:
                self._reassign(polled.assignment, consumer)
            self._deliver(polled, consumer)
            self._commit_for_lag_monitors(consumer)

    @property
    def _owned(self) -> frozenset[int]:
        return self._runtime.view.owned or frozenset()

    def _reassign(self, partitions: frozenset[int], consumer: Consumer) -> None:
        self._tell(dict.fromkeys(self._owned - partitions, events.Revoked()), consumer)
        self._tell(dict.fromkeys(sorted(partitions), events.Assigned()), consumer)
        if self._registry:  # the partition that waited may be gone
            self._registry.is_away = False
            self._runtime.shared.set(waits_for_registry=False)
        log.info("Consuming partitions: %s.", ", ".join(map(str, sorted(partitions))) or "none, so standing by")
        is_first = self._runtime.view.owned is None
        self._runtime.shared.set(owned=partitions)
        if is_first:
            log.info("Ready.")

    def _deliver(self, polled: Polled, consumer: Consumer) -> None:
        for partition, position in polled.positions.items():
            records = polled.records.get(partition, ())
            if (ready := self._with_schemas(records)) < len(records):  # the rest is fetched again
                records, position = records[:ready], records[ready].offset
                consumer.seek(partition, position)
            view = self._runtime.view
            was_end_at = view.ends_at if position >= view.ends.get(partition, 0) else 0.0
            self._tell({partition: events.Fetched(records, position, self._runtime.clock.now(), was_end_at)}, consumer)
        if self._registry and self._registry.is_away:
            self._runtime.sleep(_REGISTRY_PAUSE_SECONDS)
        known = self._runtime.view.checkpoints
        generations = {one: events.GenerationSeen(known[one].header.generation) for one in self._owned & known.keys()}
        self._tell(generations, consumer)

    def _with_schemas(self, records: Sequence[Record]) -> int:
        """How many of these, from the first, have their schemas at hand."""
        if not (self._registry and records):
            return len(records)
        ready = self._registry.prepare(records)
        self._runtime.shared.set(waits_for_registry=self._registry.is_away)
        return ready

    def _tell(self, happened: Mapping[int, Event], consumer: Consumer | None) -> None:
        """Give each partition its event, and carry out the effects. Loads are slow, so they are done together."""
        to_load = []
        for partition, event in happened.items():
            for effect in self._machine(partition).handle(event):
                if isinstance(effect, events.Load):
                    to_load.append(partition)
                else:
                    self._carry_out(partition, effect, consumer)
        if to_load:
            self._tell(self._load(to_load), consumer)

    def _carry_out(self, partition: int, effect: Effect, consumer: Consumer | None) -> None:
        shared, view = self._runtime.shared, self._runtime.view
        match effect:
            case events.Seek(offset):
                assert consumer is not None
                consumer.seek(partition, offset)
            case events.Reject(rejects):
                self._rejects.send(partition, rejects)
                now = self._runtime.clock.now()
                latest = [RecentReject(now, partition, record.offset, why) for record, why in rejects[-_REJECTS_SHOWN:]]
                recent = [*reversed(latest), *view.recent_rejects][:_REJECTS_SHOWN]
                shared.set(rejected=view.rejected + len(rejects), recent_rejects=recent)
            case events.Count(accepted, deleted):
                shared.set(accepted=view.accepted + accepted, deleted=view.deleted + deleted)
            case events.Publish(checkpoint):
                shared.update(ServiceView.with_checkpoint, checkpoint)
            case events.Save(checkpoint):
                shared.update(ServiceView.with_unsaved, checkpoint)
            case events.Log(level, text):
                log.log(level, "%s", text)

    def _load(self, partitions: list[int]) -> dict[int, Event]:
        """An earlier owner may still be saving, so the order matters: no sound checkpoint may seem outside its log."""
        starts = self._monitor.starts(max(partitions) + 1)
        self._state_topic.catch_up()
        found = {partition: self._find(partition) for partition in partitions}
        ends, stable_ends, now = self._monitor.high_watermarks(), self._runtime.view.ends, self._runtime.clock.now()
        epochs = self._monitor.leader_epochs({one: found[one].leader_epochs for one in partitions})
        logs = {one: events.LogOffsets(starts[one], stable_ends[one], ends[one], epochs[one]) for one in partitions}
        return {one: events.Loaded(found[one], logs[one], now, len(ends)) for one in partitions}

    def _find(self, partition: int) -> events.Found:
        (on_disk, bad_files), (on_topic, bad) = self._store.load(partition), self._state_topic.snapshots.find(partition)
        return events.Found(on_disk, on_topic, bad_files + bad, self._runtime.view.checkpoints.get(partition))

    def _commit_for_lag_monitors(self, consumer: Consumer) -> None:
        """The service never reads these offsets back."""
        if (now := self._runtime.clock.monotonic()) >= self._next_commit:
            self._next_commit, saved = now + _COMMIT_SECONDS, self._runtime.view.on_disk
            if offsets := {partition: (saved[partition].offset, "") for partition in self._owned & saved.keys()}:
                consumer.commit(offsets, wait=False)
