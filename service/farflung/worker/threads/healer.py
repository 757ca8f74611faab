"""Looks for worn summaries among this instance's partitions, and runs the replays that their state machines plan."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np

from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.state.mentions import NEVER, Mentions, stamps
from farflung.timing import Throttle
from farflung.worker.partition import events, timeline
from farflung.worker.partition.audit import Audit, after_audit
from farflung.worker.partition.events import Effect, Event, ReplayPlan
from farflung.worker.partition.recovery import CannotResumeError, Recovery
from farflung.worker.partition.replay import Replay
from farflung.worker.reading import Reading, Reporter
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor
from farflung.worker.threads.scanning import RecentMentions, Scanned, Scanner, feed

_TIME_SHARE = 0.15  # of its own thread. The switch-over and the Kafka client's threads bring that to under a fifth
_LOOK_SECONDS = 1
_REBALANCE_SECONDS = 60
_SECONDS_AFTER_FAILURE = 60


class Healer:
    """One partition at a time, so that memory has to hold only one summary more."""

    def __init__(
        self,
        open_consumer: Callable[[], Consumer],
        new_reading: Callable[[], Reading],
        recovery: Recovery,
        monitor: EndOffsetMonitor,
        reporter: Reporter,
        recent: RecentMentions,
        tell: Callable[[int, Event], None],
        runtime: Runtime,
    ) -> None:
        """`tell` takes an event to the thread that consumes points."""
        self._open_consumer, self._reading, self._recovery = open_consumer, cache(new_reading), recovery
        self._monitor, self._reporter, self._tell, self._runtime = monitor, reporter, tell, runtime
        self._recent, self._throttle = recent, Throttle(runtime.clock, _TIME_SHARE)
        self._done: dict[int, ReplayPlan] = {}
        self._last_looked_at = -1

    def run(self, *, heals: bool) -> None:
        """Without `heals`, it serves only `--rebuild`."""
        while True:
            view = self._runtime.view
            self._done = {at: plan for at, plan in self._done.items() if view.replays.get(at) is plan}
            waiting = (view.replays.keys() & (view.owned or ())) - self._done.keys()
            if plans := [view.replays[partition] for partition in sorted(waiting)]:
                self._replay(max(plans, key=lambda plan: plan.rebuild))
            else:
                with self._throttle.running():
                    is_worn = heals and self._look_for_wear()
                self._runtime.sleep(max(POLL_SECONDS if is_worn else _LOOK_SECONDS, self._throttle.delay))

    def _look_for_wear(self) -> bool:
        """The partitions take turns, so that one which is always worn does not starve the others."""
        view = self._runtime.view
        owned = sorted((view.checkpoints.keys() & (view.owned or ())) - view.replays.keys())
        for partition in sorted(owned, key=lambda partition: partition <= self._last_looked_at):
            checkpoint = view.checkpoints[partition]
            if checkpoint.needs_healing:
                self._last_looked_at = partition
                self._tell(partition, events.Worn(checkpoint.header.heals))
                return True
        return False

    def _replay(self, plan: ReplayPlan) -> None:
        try:
            with closing(self._open_consumer()) as consumer:
                replayed = self._run(Replay(plan, self._recovery, self._reading().decoder), consumer)
        except CannotResumeError as error:
            self._done[plan.partition] = plan
            self._tell(plan.partition, events.ReplayFailed(plan, str(error)))
            self._runtime.sleep(_SECONDS_AFTER_FAILURE)
            return
        if replayed:
            self._done[plan.partition] = plan
            self._tell(plan.partition, replayed)

    def _run(self, replay: Replay, consumer: Consumer) -> events.Replayed | None:
        """Where an id may be in several partitions, it reads the others first, and audits the result."""
        plan, view = replay.plan, self._runtime.view
        starts = self._read_others(replay, consumer, replay.note_elsewhere, {}) if view.audited else {}
        if not (replayed := self._read(replay, consumer)):
            return None
        if replay.elsewhere.forgotten > NEVER or (plan.rebuild and not replayed.is_whole):
            starts = {}  # the replay has not checked all its points against all of that
        audit = Audit({plan.partition: replayed.checkpoint}, self._reading().decoder.keys)
        offsets = self._read_others(replay, consumer, audit.take, starts)
        audited = audit.result(plan.partition, offsets)
        checkpoint = after_audit(replayed.checkpoint, audited if offsets else replace(audited, offsets={}))
        return replace(replayed, checkpoint=checkpoint) if self._is_wanted(plan) else None

    def _read_others(
        self, replay: Replay, consumer: Consumer, take: Callable[[int, Mentions], None], starts: Mapping[int, int]
    ) -> dict[int, int]:
        """Their logs, if any may have its ids, and in any case their deletes. Returns the offsets that it reached."""
        plan, view = replay.plan, self._runtime.view
        others = {at: one for at, one in view.checkpoints.items() if at != plan.partition}
        deletes = {at: one for at, one in view.former_deletes.items() if at != plan.partition}
        deletes |= {at: one.deletes for at, one in others.items()}
        ends = {at: one.header.offset for at, one in others.items() if view.audited}
        starts = {partition: starts.get(partition, 0) for partition in ends}
        scan = Scanner(lambda: consumer, self._reading, self._recent, self._monitor, self._runtime).scan(starts, ends)
        reached, gaps = feed(take, self._paced(plan, scan), starts, deletes)
        if ends:
            removed = np.array([timeline.latest_before(others[at].header, end) for at, _, end in gaps])
            lost = [*stamps(removed[removed > 0]), *(one.deletes.forgotten for one in view.checkpoints.values())]
            replay.unknown_before = max(replay.unknown_before, *lost)
        return reached

    def _paced(self, plan: ReplayPlan, scan: Iterator[Scanned]) -> Iterator[Scanned]:
        while self._is_wanted(plan):
            self._runtime.sleep(self._throttle.delay)
            with self._throttle.running(weight=not plan.rebuild):
                if not (scanned := next(scan, None)):
                    return
                yield scanned

    def _read(self, replay: Replay, consumer: Consumer) -> events.Replayed | None:
        """None if the replay is no longer wanted."""
        plan, runtime = replay.plan, self._runtime
        effects = self._from_start(replay)
        while self._is_wanted(plan):
            for effect in effects:
                if isinstance(effect, events.Seek):
                    consumer.assign({plan.partition: effect.offset})
                else:
                    self._reporter.report(plan.partition, effect)
            if replayed := replay.result:
                return replayed
            runtime.sleep(self._throttle.delay)
            with self._throttle.running(weight=not plan.rebuild):  # whoever passed --rebuild is waiting for it
                try:
                    polled = consumer.poll(POLL_SECONDS)
                except (OutOfRangeError, UnavailableError):
                    runtime.sleep(POLL_SECONDS)
                    effects = self._from_start(replay)
                    continue
                fetched = self._reading().fetched(polled, plan.partition, lambda at, to: consumer.assign({at: to}))
                effects = replay.take(fetched) if fetched else []
            self._reading().pause_for_registry()
        return None

    def _is_wanted(self, plan: ReplayPlan) -> bool:
        """A rebalance revokes every partition first, so this waits a while for it to come back."""
        deadline = self._runtime.clock.monotonic() + _REBALANCE_SECONDS
        while not self._runtime.view.owned and self._runtime.clock.monotonic() < deadline:
            self._runtime.sleep(POLL_SECONDS)
        view = self._runtime.view
        return view.replays.get(plan.partition) is plan and plan.partition in (view.owned or ())

    def _from_start(self, replay: Replay) -> list[Effect]:
        start = self._monitor.starts((partition := replay.plan.partition) + 1)[partition]
        return replay.start_at(start, self._runtime.clock.now(), self._monitor.first_times()[partition])
