"""Consumes the topic of points: it tells each partition's state machine what happened, and does what that asks."""

import logging
from collections import deque
from collections.abc import Iterable, Mapping
from functools import cache, partial

from farflung.kafka.consumer import Consumer, Polled
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.worker.editions import Editions
from farflung.worker.partition import events
from farflung.worker.partition.events import Effect, Event
from farflung.worker.partition.machine import PartitionMachine
from farflung.worker.partition.recovery import Recovery
from farflung.worker.reading import Reading, Reporter
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor
from farflung.worker.threads.scanning import RecentMentions, Scanned
from farflung.worker.threads.state_topic import StateTopicConsumer
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

MESSAGES_PER_POLL = 8192  # decoding so many takes long enough for the next fetch to arrive
_COMMIT_SECONDS = 2  # often enough for a lag monitor


class PointConsumer:
    def __init__(
        self,
        recovery: Recovery,
        editions: Editions,
        state_topic: StateTopicConsumer,
        monitor: EndOffsetMonitor,
        reading: Reading,
        reporter: Reporter,
        recent: RecentMentions,
        runtime: Runtime,
    ) -> None:
        self._machine = cache(partial(PartitionMachine, recovery=recovery, decoder=reading.decoder))
        self._recovery, self._recent = recovery, recent
        self._editions, self._state_topic, self._monitor = editions, state_topic, monitor
        self._reading, self._reporter, self._runtime = reading, reporter, runtime
        self._next_commit, self._inbox = 0.0, deque[tuple[int, Event]]()

    def post(self, partition: int, event: Event) -> None:
        """For other threads. The partition gets the event after the next poll."""
        self._inbox.append((partition, event))

    def restore_all(self, partitions: int, rebuild: int = 0) -> int:
        """Before `run`: publish every partition's best stored checkpoint, so that answers cover the whole topic.

        Returns the number of this instance's `--rebuild`, raised above all earlier ones, whatever the clocks said.
        """
        found = {partition: self._editions.find(partition, self._runtime.view) for partition in range(partitions)}
        if rebuild:
            earlier = [header.rebuilt for one in found.values() for header in one.headers]
            rebuild = max(rebuild, 1 + max([self._runtime.view.rebuild, *earlier]))
            self._runtime.shared.update(ServiceView.with_rebuild, rebuild)
        if rebuild or any(one.former for one in found.values()):
            self._runtime.shared.set(former_deletes={at: self._recovery.deleted(one)[1] for at, one in found.items()})
        self._tell_of_rebuild(range(partitions), None)
        self._tell({partition: events.Started(one) for partition, one in found.items()}, None)
        return rebuild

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
        self._tell_of_rebuild(partitions, consumer)
        self._tell(dict.fromkeys(sorted(partitions), events.Assigned()), consumer)
        if self._reading.registry:  # the partition that waited may be gone
            self._reading.registry.is_away = False
            self._runtime.shared.set(waits_for_registry=False)
        log.info("Consuming partitions: %s.", ", ".join(map(str, sorted(partitions))) or "none, so standing by")
        self._runtime.shared.set(owned=partitions)

    def _deliver(self, polled: Polled, consumer: Consumer) -> None:
        for partition in polled.positions:
            if fetched := self._reading.fetched(polled, partition, consumer.seek):
                self._tell({partition: fetched}, consumer)
        if self._reading.waits_for_registry != self._runtime.view.waits_for_registry:
            self._runtime.shared.set(waits_for_registry=self._reading.waits_for_registry)
        self._reading.pause_for_registry()
        for _ in range(len(self._inbox)):
            partition, event = self._inbox.popleft()
            if partition in self._owned:
                self._tell({partition: event}, consumer)
            elif (
                isinstance(event, events.Replayed | events.ReplayFailed) and event.plan is self._machine(partition).plan
            ):
                self._inbox.append((partition, event))  # until the partition comes back
        self._tell_of_rebuild(self._owned, consumer)
        known = self._runtime.view.checkpoints
        generations = {one: events.GenerationSeen(known[one].header.generation) for one in self._owned & known.keys()}
        self._tell(generations, consumer)

    def _tell_of_rebuild(self, partitions: Iterable[int], consumer: Consumer | None) -> None:
        if number := self._runtime.view.rebuild:
            self._tell(dict.fromkeys(partitions, events.RebuildAsked(number)), consumer)

    def _tell(self, happened: Mapping[int, Event], consumer: Consumer | None) -> None:
        """Give each partition its event, and carry out the effects. Loads are slow, so they are done together."""
        to_load = []
        for partition, event in happened.items():
            for effect in self._machine(partition).handle(event):
                if isinstance(effect, events.Load):
                    to_load.append(partition)
                else:
                    self._carry_out(partition, effect, consumer)
            self._show_plan(partition)
        if to_load:
            self._tell(self._load(to_load), consumer)

    def _carry_out(self, partition: int, effect: Effect, consumer: Consumer | None) -> None:
        match effect:
            case events.Seek(offset):
                assert consumer is not None
                consumer.seek(partition, offset)
            case events.Remember(start, end, mentions):
                if self._runtime.view.audited:
                    self._recent.add(Scanned(partition, start, end, mentions()))
            case events.Publish(checkpoint):
                self._runtime.shared.update(ServiceView.with_checkpoint, checkpoint)
            case events.Save(checkpoint):
                self._runtime.shared.update(ServiceView.with_unsaved, checkpoint)
            case _:
                self._reporter.report(partition, effect)

    def _show_plan(self, partition: int) -> None:
        """The healer runs the replays that the view shows."""
        plan, replays = self._machine(partition).plan, self._runtime.view.replays
        if plan is not replays.get(partition):
            others = {other: one for other, one in replays.items() if other != partition}
            self._runtime.shared.set(replays=others | ({partition: plan} if plan else {}))

    def _load(self, partitions: list[int]) -> dict[int, Event]:
        """An earlier owner may still be saving, so the order matters: no sound checkpoint may seem outside its log."""
        starts = self._monitor.starts(max(partitions) + 1)
        times = self._monitor.first_times()
        self._state_topic.catch_up()
        found = {at: self._editions.find(at, self._runtime.view, starts[at]) for at in partitions}
        stable, ends = self._monitor.ends(committed=True), self._monitor.ends(committed=False)
        epochs = self._monitor.leader_epochs({one: found[one].leader_epochs for one in partitions})
        logs = {at: events.LogOffsets(starts[at], stable[at], ends[at], epochs[at], times[at]) for at in partitions}
        now = self._runtime.clock.now()
        return {one: events.Loaded(found[one], logs[one], now, len(ends)) for one in partitions}

    def _commit_for_lag_monitors(self, consumer: Consumer) -> None:
        """The service never reads these offsets back."""
        if (now := self._runtime.clock.monotonic()) >= self._next_commit:
            self._next_commit, saved = now + _COMMIT_SECONDS, self._runtime.view.on_disk
            if offsets := {partition: (saved[partition].offset, "") for partition in self._owned & saved.keys()}:
                consumer.commit(offsets, wait=False)
