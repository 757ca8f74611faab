"""Reads the state topic, so that this instance can answer for, and take over, the partitions of the others."""

import json
import logging
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from farflung.core.coreset.settings import first_difference
from farflung.core.errors import FormatError
from farflung.core.storage.pieces import Joiner
from farflung.kafka.admin import Admin, Topic
from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import OutOfRangeError
from farflung.messages.record import Outgoing
from farflung.state.checkpoint import StoredCheckpoint
from farflung.state.snapshots import Snapshots
from farflung.worker.partition.recovery import Recovery
from farflung.worker.runtime import POLL_SECONDS, RECHECK_SECONDS, Runtime
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

_REBUILD_KEY, LEADER_KEY = b"rebuild", b"leader"


def rebuild_request(number: int, recovery: Recovery) -> Outgoing:
    """The message by which `--rebuild` reaches the partitions of the instances that have the same settings."""
    return Outgoing(_REBUILD_KEY, json.dumps({"number": number, "settings": recovery.settings}).encode(), partition=0)


class StateTopicConsumer:
    def __init__(self, consumer: Consumer, admin: Admin, topic: Topic, recovery: Recovery, runtime: Runtime) -> None:
        self.snapshots = Snapshots()
        self._consumer, self._admin, self._topic = consumer, admin, topic
        self._recovery, self._runtime = recovery, runtime
        self._positions: Mapping[int, int] = {}
        self._edition: str | None = None
        self._joiners = defaultdict[int, Joiner](lambda: Joiner(None, recovery.blank.settings.problem.matroid))

    def run(self) -> None:
        while True:
            self._consumer.assign(self._runtime.retry.call(lambda: self._admin.starts(self._topic)))
            try:
                while True:
                    self._runtime.raise_if_stopping()
                    self._read()
            except OutOfRangeError:
                log.warning("The log of %s was cut. Reading it again from its start.", self._topic.name)

    def catch_up(self) -> None:
        """For other threads: wait until all that is on the state topic has been read.

        Twice: while the first pass ran, compaction may have removed a snapshot whose successor lay past its end.
        """
        for _ in range(2):
            ends = self._runtime.retry.call(lambda: self._admin.ends(self._topic))
            while any(self._positions.get(partition, 0) < end for partition, end in ends.items()):
                self._runtime.sleep(RECHECK_SECONDS)

    def follow(self, edition: str) -> None:
        """From now on, answer from its new snapshots. Of the earlier ones, restoring decodes only the last."""
        self._edition = edition

    def _read(self) -> None:
        polled = self._runtime.retry.call(lambda: self._consumer.poll(POLL_SECONDS))
        for records in polled.records.values():
            for record in records:
                if record.key == _REBUILD_KEY:
                    self._note_rebuild(record.value or b"")
                elif record.key == LEADER_KEY:
                    self._runtime.shared.set(leading_edition=(record.value or b"").decode(errors="replace"))
                edition, stored = self.snapshots.take(record.key, record.value)
                if stored and edition == self._edition:
                    self._publish(stored)
        self._positions = polled.positions

    def _note_rebuild(self, value: bytes) -> None:
        with suppress(ValueError, TypeError, LookupError, AttributeError):  # not ours
            request = json.loads(value)
            if not first_difference(self._recovery.settings, request["settings"]):
                self._runtime.shared.update(ServiceView.with_rebuild, int(request["number"]))

    def _publish(self, stored: StoredCheckpoint) -> None:
        if not self._runtime.view.would_take(stored.header):
            return
        try:
            if mismatch := self._recovery.mismatch(stored.header):
                raise FormatError(f"It {mismatch}.")
            self._runtime.shared.update(
                ServiceView.with_checkpoint, self._recovery.decode(stored, self._joiners[stored.header.partition])
            )
        except FormatError as error:
            log.warning(
                "Answers leave out another instance's checkpoint of partition %d. %s", stored.header.partition, error
            )
