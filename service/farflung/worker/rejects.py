"""Messages that cannot be used go to the rejects topic, with their bytes, their origin and the reason."""

import logging
import re
from collections.abc import Sequence

from farflung.kafka.errors import TooLargeError
from farflung.kafka.producer import Producer
from farflung.messages.models import Reject
from farflung.messages.record import Outgoing, Record, header
from farflung.messages.topics import Topics
from farflung.worker.runtime import Runtime

log = logging.getLogger(__name__)

_WARNINGS, _PERIOD_SECONDS = 3, 30  # each for another reason: a flood of bad messages must not flood the log
_SURELY_FITS = 2**16  # in bytes; a larger reject is sent alone, so that it can be cut if it is refused
_MAX_HEADER_BYTES = 256  # more than any real content type


class Rejects:
    def __init__(self, producer: Producer, topics: Topics, runtime: Runtime) -> None:
        self._producer, self._topics, self._runtime = producer, topics, runtime
        self._next_period, self._warned_of = 0.0, set[str]()

    def send(self, partition: int, rejects: Sequence[tuple[Record, str]]) -> None:
        """Returns when the broker has them, so a flood of bad messages queues in Kafka and not in memory."""
        if not rejects:
            return
        for reject in rejects:
            self._warn(partition, *reject)
        usual = [reject for reject in rejects if _size(reject[0]) <= _SURELY_FITS]
        self._write([self._message(partition, *reject) for reject in usual])
        for record, reason in rejects:
            if _size(record) > _SURELY_FITS:
                try:
                    self._write([self._message(partition, record, reason)])
                except TooLargeError:
                    self._write([self._message(partition, record, reason, cut_to=_SURELY_FITS // 8)])

    def _write(self, messages: list[Outgoing]) -> None:
        self._runtime.retry.call(lambda: self._producer.write(self._topics.rejects, messages))

    def _message(self, partition: int, record: Record, reason: str, cut_to: int | None = None) -> Outgoing:
        value = record.value or b""
        reject = Reject(
            reason=reason,
            topic=self._topics.points,
            partition=str(partition),
            offset=str(record.offset),
            row=None if (row := getattr(record, "row", None)) is None else str(row),
            truncated=str(len(value)) if cut_to else None,
        )
        kind = [("content-type", declared[:_MAX_HEADER_BYTES])] if (declared := header(record, "content-type")) else []
        return Outgoing(record.key and record.key[:cut_to], value[:cut_to], kind + reject.headers())

    def _warn(self, partition: int, record: Record, reason: str) -> None:
        if (now := self._runtime.clock.monotonic()) >= self._next_period:
            self._next_period, self._warned_of = now + _PERIOD_SECONDS, set()
        if len(self._warned_of) < _WARNINGS and (kind := re.sub(r"[\d,]+", "", reason)) not in self._warned_of:
            self._warned_of.add(kind)
            log.warning(
                "Rejected offset %d of partition %d: %s All rejects are in %s.",
                record.offset,
                partition,
                reason,
                self._topics.rejects,
            )


def _size(record: Record) -> int:
    return len(record.key or b"") + len(record.value or b"")
