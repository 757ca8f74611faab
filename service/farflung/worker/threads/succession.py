"""Which edition writes the topic of solutions, and the removal of those that nobody keeps up any more."""

import logging
from typing import NamedTuple

from farflung.kafka.admin import Topic
from farflung.kafka.errors import UnavailableError
from farflung.kafka.producer import Producer
from farflung.messages.record import Outgoing
from farflung.state.snapshots import Snapshots, key_in
from farflung.worker.editions import Editions
from farflung.worker.runtime import Runtime
from farflung.worker.threads.state_topic import LEADER_KEY

log = logging.getLogger(__name__)

_LOOK_SECONDS = 5
_SECONDS_TO_LEAD, _CHECKPOINTS_TO_LEAD = 60, 3
SECONDS_TO_REMOVE = 86_400  # time to notice a slip. An edition cannot stay for ever, since it holds deleted points


class _Stall(NamedTuple):
    """Another edition has stood at these offsets, behind ours, since then."""

    offsets: dict[int, int]
    since: float


class Succession:
    def __init__(
        self, editions: Editions, snapshots: Snapshots, producer: Producer, topic: Topic, runtime: Runtime
    ) -> None:
        self._editions, self._snapshots = editions, snapshots
        self._producer, self._topic, self._runtime = producer, topic, runtime
        self._stalls: dict[str, _Stall] = {}

    def run(self, checkpoint_seconds: float) -> None:
        """Once this instance is ready. The last to become so leads, whether it brings a change or takes one back."""
        runtime, patience = self._runtime, max(_SECONDS_TO_LEAD, _CHECKPOINTS_TO_LEAD * checkpoint_seconds)
        runtime.retry.call(self._lead)
        while True:
            runtime.sleep(_LOOK_SECONDS)
            leader = runtime.view.leading_edition
            for edition in sorted({*self._editions.others, leader} - {self._editions.own}):
                seconds = self._seconds_stalled(edition)
                if edition == leader and seconds >= patience:
                    runtime.retry.call(self._lead)
                elif seconds >= SECONDS_TO_REMOVE:
                    self._remove(edition)

    def _lead(self) -> None:
        if self._runtime.view.leading_edition != self._editions.own:
            self._producer.write(self._topic.name, [Outgoing(LEADER_KEY, self._editions.own.encode(), partition=0)])

    def _seconds_stalled(self, edition: str) -> float:
        now, ours = self._runtime.clock.monotonic(), self._runtime.view.offsets
        offsets = {partition: header.offset for partition, header in self._editions.headers(edition).items()}
        is_behind = any(offset > offsets.get(partition, 0) for partition, offset in ours.items())
        if not (is_behind and edition in self._stalls and self._stalls[edition].offsets == offsets):
            self._stalls[edition] = _Stall(offsets, now)
        return now - self._stalls[edition].since

    def _remove(self, edition: str) -> None:
        tombstones = [
            Outgoing(key_in(edition, key), None, partition=partition % self._topic.partitions)
            for partition, keys in self._snapshots.of(edition).keys().items()
            for key in keys
        ]
        try:
            self._producer.write(self._topic.name, tombstones)
            self._editions.remove_from_disk(edition)
        except (UnavailableError, OSError) as error:
            log.warning("The checkpoints of earlier settings could not be removed: %s", error)
        else:
            log.info("Removed the checkpoints of earlier settings, which no instance has used for a day.")
        del self._stalls[edition]
