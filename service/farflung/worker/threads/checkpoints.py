"""Writes changed summaries to disk and to the state topic, on a thread of its own, so that intake never waits."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice

from farflung.core.storage.pieces import Splitter
from farflung.kafka.admin import Topic
from farflung.kafka.errors import UnavailableError
from farflung.kafka.producer import Producer
from farflung.messages.record import Outgoing
from farflung.state.checkpoint import Encoded
from farflung.state.snapshots import Assembler, Chain, Snapshot, key_in
from farflung.state.store import Store
from farflung.worker.runtime import Runtime
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

_CHUNKS_AT_ONCE = 32  # a first snapshot of many groups need not be in memory all at once


class Checkpointer:
    def __init__(self, store: Store, producer: Producer, topic: Topic, snapshots: Assembler, runtime: Runtime) -> None:
        self._store, self._producer, self._topic = store, producer, topic
        self._snapshots, self._runtime = snapshots, runtime
        self._failing: set[str] = set()
        self._splitters: defaultdict[int, Splitter] = defaultdict(Splitter)
        self._chains: dict[int, Chain] = {}

    def save_all(self) -> None:
        """Whatever fails stays unsaved, and is tried again next time."""
        unsaved = self._runtime.view.unsaved
        encoded = [checkpoint.encoded(self._splitters[partition]) for partition, checkpoint in unsaved.items()]
        on_disk = self._to_disk(encoded)
        if self._to_topic(encoded) and on_disk:
            self._runtime.shared.update(ServiceView.with_saved, unsaved, self._runtime.clock.now())

    def _to_disk(self, encoded: Iterable[Encoded]) -> bool:
        try:
            for checkpoint in encoded:
                if self._runtime.view.on_disk.get((header := checkpoint.header).partition) != header:
                    self._store.save(checkpoint)
                    self._runtime.shared.set(on_disk={**self._runtime.view.on_disk, header.partition: header})
        except OSError as error:
            return self._report(str(self._store.folder), f"{error.strerror}. Make room there, or mend the disk.")
        return self._report(str(self._store.folder), None)

    def _to_topic(self, encoded: Iterable[Encoded]) -> bool:
        try:
            for partition in list(self._chains):
                self._remove_outranked(partition)
            for checkpoint in encoded:
                self._publish(checkpoint)
        except UnavailableError as error:
            return self._report(self._topic.name, str(error))
        return self._report(self._topic.name, None)

    def _publish(self, checkpoint: Encoded) -> None:
        """Each step waits for the broker, so a whole snapshot is on the topic wherever this stops."""
        header, chain = checkpoint.header, self._chains.get(checkpoint.header.partition, [])
        if not self._snapshots.is_new(header) or (chain and chain[-1].name.rank >= header.rank):
            return
        snapshot = Snapshot.of(checkpoint, chain[-1] if chain else None)
        # 1. The chunks, which mean nothing yet.
        chunks = snapshot.chunks(checkpoint)
        while some := list(islice(chunks, _CHUNKS_AT_ONCE)):
            self._write(header.partition, some)
        # 2. The manifest, which makes them a snapshot.
        self._write(header.partition, [snapshot.manifest(checkpoint)])
        self._chains[header.partition] = [*chain, snapshot]

    def _remove_outranked(self, partition: int) -> None:
        # 3. In a later round, once the manifest has been read back: tombstones for all below it that it does not need.
        self._chains[partition], keys = self._snapshots.review(self._chains[partition])
        if not self._chains[partition]:
            del self._chains[partition]
        if keys:
            self._write(partition, [(key, None) for key in keys])

    def _write(self, partition: int, messages: Iterable[tuple[bytes, bytes | None]]) -> None:
        place = partition % self._topic.partitions
        edition = self._runtime.view.edition
        self._producer.write(
            self._topic.name, [Outgoing(key_in(edition, key), value, partition=place) for key, value in messages]
        )

    def _report(self, place: str, failure: str | None) -> bool:
        """Count a failure, and log when a place begins or ceases to fail. Returns whether it worked."""
        if failure and place not in self._failing:
            log.error("Cannot write checkpoints to %s: %s The last good ones stand.", place, failure)
        elif not failure and place in self._failing:
            log.info("Checkpoints reach %s again.", place)
        self._failing = self._failing | {place} if failure else self._failing - {place}
        self._runtime.shared.set(checkpoint_failures=self._runtime.view.checkpoint_failures + bool(failure))
        return not failure
