"""Writes changed summaries to disk and to the state topic, beside the consuming loop and never in its way."""

import logging
import time
from collections.abc import Iterable

from farflung.kafka.cluster import Topic
from farflung.kafka.errors import UnavailableError
from farflung.kafka.writer import Outgoing, Writer
from farflung.state.checkpoint import Checkpoint, Header
from farflung.state.snapshots import Assembler, cut
from farflung.state.store import Store
from farflung.worker.board import Board

log = logging.getLogger(__name__)


class Checkpointer:
    def __init__(self, store: Store, writer: Writer, topic: Topic, snapshots: Assembler, board: Board) -> None:
        self._store, self._writer, self._topic, self._snapshots, self._board = store, writer, topic, snapshots, board
        self._due: dict[int, Checkpoint] = {}
        self._failing: set[str] = set()

    def save_all(self) -> None:
        """Whatever fails stays due, and is tried again next time."""
        self._due |= self._board.take_unsaved()
        encoded = [(checkpoint.header, checkpoint.to_bytes()) for checkpoint in self._due.values()]
        on_disk = self._to_disk(encoded)
        if self._to_topic(encoded) and on_disk:
            self._due.clear()
            self._board.last_checkpoint = time.time()

    def _to_disk(self, encoded: Iterable[tuple[Header, bytes]]) -> bool:
        try:
            for header, data in encoded:
                if self._board.saved.get(header.partition) != header:
                    self._store.save(header.partition, data)
                    self._board.saved = {**self._board.saved, header.partition: header}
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
        chunks, manifest = cut(header, data)
        # 1. The chunks, which mean nothing yet.
        self._write(header, chunks)
        # 2. The manifest, which makes them a snapshot.
        self._write(header, [manifest])
        # 3. Tombstones for lower snapshots, whole or half written. Any that are missed go next time.
        self._write(header, [(key, None) for key in self._snapshots.outranked(header)])

    def _write(self, header: Header, messages: Iterable[tuple[bytes, bytes | None]]) -> None:
        partition = header.partition % self._topic.partitions
        self._writer.write(self._topic.name, [Outgoing(key, value, partition=partition) for key, value in messages])

    def _report(self, place: str, failure: str | None) -> bool:
        if failure and place not in self._failing:
            log.error("Cannot write checkpoints to %s: %s The last good ones stand.", place, failure)
        elif not failure and place in self._failing:
            log.info("Checkpoints reach %s again.", place)
        self._failing = self._failing | {place} if failure else self._failing - {place}
        self._board.checkpoint_failures += bool(failure)
        return not failure
