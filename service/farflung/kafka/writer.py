"""Writing messages, and knowing that they arrived."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from kafka import KafkaProducer

from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError, TooLargeError
from farflung.kafka.library import TIMEOUT_MS, client_settings, translated

_DELIVERY_MS = 15_000


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]] | None = None
    partition: int | None = None


class Writer:
    """Threads may share one. Keys are partitioned by murmur2, as in Java."""

    def __init__(self, connection: Connection, *, in_order: bool = False) -> None:
        """If `in_order`, a retry neither repeats nor reorders a message; but then one failure ends the writer."""
        self._connection = connection
        with translated(connection):
            self._producer = KafkaProducer(
                **client_settings(connection),
                allow_auto_create_topics=False,
                enable_idempotence=in_order,
                batch_size=2**18,
                linger_ms=5 if in_order else 0,
                max_request_size=4 * 2**20,
                max_block_ms=TIMEOUT_MS,
                request_timeout_ms=2 * TIMEOUT_MS,
                delivery_timeout_ms=_DELIVERY_MS,
                metrics_enabled=False,
            )

    def write(self, topic: str, messages: Iterable[Outgoing]) -> None:
        """Return once the broker has them all. After an error, any of them may have arrived."""
        try:
            self._write(topic, messages)
        except TooLargeError as error:
            raise TooLargeError(f"A message is larger than {topic} takes. Raise its max.message.bytes.") from error

    def _write(self, topic: str, messages: Iterable[Outgoing]) -> None:
        with translated(self._connection):
            receipts = [
                self._producer.send(topic, message.value, message.key, message.headers, message.partition)
                for message in messages
            ]
            deadline = time.monotonic() + _DELIVERY_MS / 1000 + 1
            for receipt in receipts:
                receipt.get(max(0.001, deadline - time.monotonic()))

    def close(self) -> None:
        with suppress(BrokerError), translated(self._connection):
            self._producer.close(timeout=1)
