"""Watches the topic of points: where its logs end, and that it is still the same topic."""

import itertools
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache

from farflung.kafka.admin import Admin, Topic
from farflung.kafka.errors import UnavailableError
from farflung.messages.record import LeaderEpochs
from farflung.worker.partition.recovery import CannotResumeError, may_be_same_topic
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

_LOOKUP_SECONDS = 1  # keeps the lag in the metrics fresher than any scrape
_OPEN_SECONDS = 5  # after which a transaction is worth a line in the log

Ends = Callable[[], Mapping[int, int]]
"""Waits for a lookup, and gives the end offsets by partition."""


class EndOffsetMonitor:
    """It publishes the end offsets in the service's view. Any thread may ask it to do so at once."""

    def __init__(self, admin: Admin, topic: Topic, runtime: Runtime) -> None:
        self._admin, self._topic, self._runtime = admin, topic, runtime
        self._lookups, self._asked, self._is_asked = itertools.count(), deque[threading.Event](), threading.Event()
        self._next_watch = 0.0
        self._open_since: dict[tuple[int, int], float] = {}
        """For each open transaction, by its partition and offset. Infinite once it has been logged."""

    def run(self) -> None:
        while True:
            self._is_asked.clear()
            asked = [self._asked.popleft() for _ in range(len(self._asked))]
            self.refresh()
            for done in asked:
                done.set()
            if self._runtime.clock.monotonic() >= self._next_watch:
                self._watch_transactions()
            self._runtime.clock.wait(self._is_asked, _LOOKUP_SECONDS)
            self._runtime.raise_if_stopping()

    def begin_refresh(self) -> Ends:
        """Start a lookup on the monitor's thread, so that the caller can work meanwhile."""
        self._asked.append(done := threading.Event())
        self._is_asked.set()

        def ends() -> Mapping[int, int]:
            while not (done.is_set() or self._runtime.clock.wait(done, POLL_SECONDS)):
                self._runtime.raise_if_stopping()
            return self._runtime.view.ends

        return cache(ends)

    def refresh(self) -> None:
        """Waits for a broker that is away."""
        self._runtime.retry.call(self._look_up)

    def try_to_refresh(self) -> None:
        """While the broker is away, the view keeps the offsets last seen."""
        if not self._runtime.retry.outage:
            with suppress(UnavailableError, CannotResumeError):
                self._look_up()

    def starts(self, min_partitions: int) -> dict[int, int]:
        """Where the logs start now. A broker that has not yet heard of so many partitions is asked again."""
        self.refresh()
        while len(self._runtime.view.ends) < min_partitions:
            self._runtime.sleep(POLL_SECONDS)
            self.refresh()
        return self._runtime.retry.call(lambda: self._admin.starts(self._topic))

    def ends(self, *, committed: bool) -> dict[int, int]:
        """Where the logs end now; if `committed`, at their first open transaction."""
        return self._runtime.retry.call(lambda: self._admin.ends(self._topic, committed=committed))

    def first_times(self) -> dict[int, float]:
        return self._runtime.retry.call(lambda: self._admin.first_times(self._topic))

    def leader_epochs(self, asked: Mapping[int, Collection[int]]) -> dict[int, LeaderEpochs]:
        return self._runtime.retry.call(lambda: self._admin.leader_epochs(self._topic, asked))

    def _watch_transactions(self) -> None:
        ends, stable, now = self._runtime.view.ends, self.ends(committed=True), self._runtime.clock.monotonic()
        self._runtime.shared.set(stable_ends=stable)
        self._next_watch = now + _LOOKUP_SECONDS / 2
        still_open = [(partition, offset) for partition, offset in stable.items() if offset < ends.get(partition, 0)]
        self._open_since = {one: self._open_since.get(one, now) for one in still_open}
        for partition, offset in still_open:
            if self._open_since[partition, offset] <= now - _OPEN_SECONDS:
                self._open_since[partition, offset] = math.inf
                log.warning(
                    "Partition %d of %s: a transaction is still open at offset %d, and holds back all the messages "
                    "from there on. They count as lag. `kafka-transactions.sh describe-producers` shows whose it is.",
                    *(partition, self._topic.name, offset),
                )

    def _look_up(self) -> None:
        lookup, began = next(self._lookups), self._runtime.clock.now()
        topic = self._admin.describe(self._topic.name)
        if topic is None:  # a broker that has only just started says this too
            raise UnavailableError(f"Kafka has no topic {self._topic.name}. If it was deleted, restart with --rebuild.")
        if not may_be_same_topic(topic.id, self._topic.id):
            raise CannotResumeError(
                f"The topic {topic.name} was deleted and made anew, so the summaries are no longer of it. "
                "Restart with --rebuild."
            )
        if topic.partitions > self._topic.partitions:
            log.info("%s now has %d partitions.", topic.name, topic.partitions)
            self._topic = topic
        self._runtime.shared.update(ServiceView.with_ends, self._admin.ends(topic, committed=False), lookup, began)
