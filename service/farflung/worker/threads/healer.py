"""Looks for worn summaries among this instance's partitions, and runs the replays that their state machines plan."""

from collections.abc import Callable
from contextlib import closing
from functools import cache

from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.timing import Throttle
from farflung.worker.partition import events
from farflung.worker.partition.events import Effect, Event, ReplayPlan
from farflung.worker.partition.recovery import CannotResumeError, Recovery
from farflung.worker.partition.replay import Replay
from farflung.worker.reading import Reading, Reporter
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor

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
        tell: Callable[[int, Event], None],
        runtime: Runtime,
    ) -> None:
        """`tell` takes an event to the thread that consumes points."""
        self._open_consumer, self._reading, self._recovery = open_consumer, cache(new_reading), recovery
        self._monitor, self._reporter, self._tell, self._runtime = monitor, reporter, tell, runtime
        self._throttle = Throttle(runtime.clock, _TIME_SHARE)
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
            if checkpoint.summary.needs_healing:
                self._last_looked_at = partition
                self._tell(partition, events.Worn(checkpoint.header.heals))
                return True
        return False

    def _replay(self, plan: ReplayPlan) -> None:
        try:
            with closing(self._open_consumer()) as consumer:
                replayed = self._read(Replay(plan, self._recovery, self._reading().decoder), consumer)
        except CannotResumeError as error:
            self._done[plan.partition] = plan
            self._tell(plan.partition, events.ReplayFailed(plan, str(error)))
            self._runtime.sleep(_SECONDS_AFTER_FAILURE)
            return
        if replayed:
            self._done[plan.partition] = plan
            self._tell(plan.partition, replayed)

    def _read(self, replay: Replay, consumer: Consumer) -> events.Replayed | None:
        """None if the replay is no longer wanted."""
        plan, runtime = replay.plan, self._runtime
        effects = self._from_start(replay)
        while runtime.view.replays.get(plan.partition) is plan and self._is_ours(plan.partition):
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

    def _is_ours(self, partition: int) -> bool:
        """A rebalance revokes every partition first, so this waits a while for it to come back."""
        deadline = self._runtime.clock.monotonic() + _REBALANCE_SECONDS
        while not self._runtime.view.owned and self._runtime.clock.monotonic() < deadline:
            self._runtime.sleep(POLL_SECONDS)
        return partition in (self._runtime.view.owned or ())

    def _from_start(self, replay: Replay) -> list[Effect]:
        start = self._monitor.starts(replay.plan.partition + 1)[replay.plan.partition]
        return replay.start_at(start, self._runtime.clock.now())
