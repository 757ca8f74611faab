"""Writes changed summaries to disk and to the state topic, on a thread of its own, so that intake never waits."""

import logging
from collections.abc import Iterable

from farflung.kafka.admin import Topic
from farflung.kafka.errors import UnavailableError
from farflung.kafka.producer import Producer
from farflung.messages.record import Outgoing
from farflung.state.checkpoint import Header
from farflung.state.snapshots import Assembler, as_messages
from farflung.state.store import Store
from farflung.worker.runtime import Runtime
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)


class Checkpointer:
    def __init__(self, store: Store, producer: Producer, topic: Topic, snapshots: Assembler, runtime: Runtime) -> None:
        self._store, self._producer, self._topic = store, producer, topic
        self._snapshots, self._runtime = snapshots, runtime
        self._failing: set[str] = set()

    def save_all(self) -> None:
        """Whatever fails stays unsaved, and is tried again next time."""
        unsaved = self._runtime.view.unsaved
        encoded = [(checkpoint.header, checkpoint.to_bytes()) for checkpoint in unsaved.values()]
        on_disk = self._to_disk(encoded)
        if self._to_topic(encoded) and on_disk:
            self._runtime.shared.update(ServiceView.with_saved, unsaved, self._runtime.clock.now())

    def _to_disk(self, encoded: Iterable[tuple[Header, bytes]]) -> bool:
        try:
            for header, data in encoded:
                if self._runtime.view.on_disk.get(header.partition) != header:
                    self._store.save(header.partition, data)
                    self._runtime.shared.set(on_disk={**self._runtime.view.on_disk, header.partition: header})
        except OSError as error:
            return self._report(str(self._store.folder), f"{error.strerror}. Make room there, or mend the disk.")
        return self._report(str(self._store.folder), None)

    def _to_topic(self, encoded: Iterable[tuple[Header, bytes]]) -> bool:
        try:
            for header, data in encoded:
                if all(stored.header.rank < header.rank for stored in self._snapshots.find(header.partition)[0]):
                    self._publish(header, data)
        except UnavailableError as error:
            return self._report(self._topic.name, str(error))
        return self._report(self._topic.name, None)

    def _publish(self, header: Header, data: bytes) -> None:
        """Each step waits for the broker, so a whole snapshot is on the topic wherever this stops."""
        chunks, manifest = as_messages(header, data)
        # 1. The chunks, which mean nothing yet.
        self._write(header, chunks)
        # 2. The manifest, which makes them a snapshot.
        self._write(header, [manifest])
        # 3. Tombstones for lower snapshots, whole or half written. Any that are missed go next time.
        self._write(header, [(key, None) for key in self._snapshots.outranked(header)])

    def _write(self, header: Header, messages: Iterable[tuple[bytes, bytes | None]]) -> None:
        partition = header.partition % self._topic.partitions
        self._producer.write(self._topic.name, [Outgoing(key, value, partition=partition) for key, value in messages])

    def _report(self, place: str, failure: str | None) -> bool:
        """Count a failure, and log when a place begins or ceases to fail. Returns whether it worked."""
        if failure and place not in self._failing:
            log.error("Cannot write checkpoints to %s: %s The last good ones stand.", place, failure)
        elif not failure and place in self._failing:
            log.info("Checkpoints reach %s again.", place)
        self._failing = self._failing | {place} if failure else self._failing - {place}
        self._runtime.shared.set(checkpoint_failures=self._runtime.view.checkpoint_failures + bool(failure))
        return not failure
