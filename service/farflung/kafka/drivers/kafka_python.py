"""The consumer and the producer on kafka-python, which is the default.

This module uses private parts of kafka-python. Check each of them before you raise the bound on its version:

- the coordinator, to work around three bugs in keeping a group's membership;
- the TLS handshake, which is replaced for the whole process by one with a deadline;
- the fetcher, the subscription and the sockets, for speed.
"""

import logging
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from kafka import ConsumerRebalanceListener, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition, errors
from kafka.net.inet import KafkaNetSocket
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.net.transport import KafkaSSLTransport

from farflung.core.errors import InputError
from farflung.kafka.connection import TIMEOUT_MS, Connection, pairs
from farflung.kafka.consumer import (
    FETCH_BYTES,
    FETCH_WAIT_MS,
    METADATA_AGE_MS,
    PARTITION_FETCH_BYTES,
    Consumer,
    Group,
    Polled,
)
from farflung.kafka.drivers.overrides import for_kafka_python
from farflung.kafka.drivers.translation import failure
from farflung.kafka.errors import BrokerError
from farflung.kafka.producer import BATCH_BYTES, REQUEST_BYTES, Producer
from farflung.kafka.tls import tls_context
from farflung.kafka.tokens import TokenSource
from farflung.messages.record import Outgoing

Client = TypeVar("Client")


class _ConnectionErrors(logging.Handler):
    """The client tells why it cannot connect only in its log, and then raises a bare time-out."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._latest: deque[tuple[float, str]] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        for argument in record.args if isinstance(record.args, tuple) else ():
            if isinstance(argument, Exception) and not isinstance(argument, errors.KafkaTimeoutError):
                self._latest.append((time.monotonic(), " ".join(str(argument).split())[:200]))

    def recent(self) -> str:
        """Several, since a refusal and the hang-up that follows it come in either order."""
        since = time.monotonic() - 2 * TIMEOUT_MS / 1000
        return "; ".join(list(dict.fromkeys(reason for at, reason in self._latest.copy() if at > since))[:3])


_connection_errors = _ConnectionErrors()
logging.getLogger("kafka").addHandler(_connection_errors)
logging.getLogger("kafka").propagate = False  # it logs every retry; the caller reports an outage once


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, connection: Connection) -> None:
        self._source = TokenSource(connection)
        self._extensions = dict(pairs("--oauth-extensions", connection.oauth_extensions))
        self._source.current()  # here a failure reaches the caller; later ones only fail a connection

    def token(self) -> str:
        try:
            return self._source.current().value
        except BrokerError as error:
            raise errors.KafkaConnectionError(str(error)) from error

    def extensions(self) -> dict[str, str]:
        return self._extensions


def open_client(client: Callable[..., Client], connection: Connection, **own: Any) -> Client:
    """With the settings of the connection, then `own`, and then the user's."""
    credentials = connection.credentials()
    settings: dict[str, Any] = {
        "bootstrap_servers": connection.addresses,
        "client_id": connection.name,
        "bootstrap_timeout_ms": TIMEOUT_MS,
        "reconnect_backoff_max_ms": 1_000,
        "security_protocol": connection.protocol,
        "proxy_url": LARGE_READS,
    }
    given = for_kafka_python(connection, client)
    if connection.uses_tls:
        settings["ssl_context"] = tls_context("--tls", connection.tls_ca, connection.tls_cert, connection.tls_key)
    if connection.uses_tokens:
        settings |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": _TokenProvider(connection)}
    elif credentials:
        settings["sasl_mechanism"] = connection.sasl
        settings["sasl_plain_username"], settings["sasl_plain_password"] = credentials
    with translated(connection):
        try:
            return client(**settings | own | given)
        except errors.KafkaConfigurationError as error:
            raise InputError(f"kafka-python refuses its settings ({error}). Check --client-settings.") from error


@contextmanager
def translated(connection: Connection) -> Iterator[None]:
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        raise failure(error, connection, _connection_errors.recent()) from error


LARGE_READS = "large-reads://"
"""As a client's `proxy_url`, which is how kafka-python lets one choose its sockets. There is no proxy."""

_PIECE_BYTES = 2**20  # a whole fetch then takes only a few reads


class _Socket(socket.socket):
    """kafka-python reads 4 KB at a time, and after each piece must win the GIL back from a busy thread."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        return super().recv(max(size, _PIECE_BYTES), flags)

    def __repr__(self) -> str:
        """Each wait formats it for a KeyError that is then dropped. The usual text takes two system calls."""
        return f"<socket {self.fileno()}>"


class _Factory(KafkaNetSocket):
    SCHEMES = (LARGE_READS.removesuffix("://"),)

    def socket(self, *kind: int) -> _Socket:
        return _Socket(*kind)


async def _handshake_in_time(transport: Any) -> None:
    """kafka-python's own handshake has no deadline, so it would wait for ever on a broker that is frozen."""
    deadline = time.monotonic() + TIMEOUT_MS / 1000
    while True:
        try:
            transport._sock.do_handshake()
        except ssl.SSLWantReadError:
            await transport._net.wait_read(transport._sock, deadline)
        except ssl.SSLWantWriteError:
            await transport._net.wait_write(transport._sock, deadline)
        else:
            return


KafkaSSLTransport.handshake = _handshake_in_time  # type: ignore[method-assign,assignment]


_GROUP_REQUEST_MS = 30_000  # as in Java; a join, which takes longer, has its own limit
_REJOIN_MS = 3_000  # the other members hear of a rebalance within a second
_RECORDS_AT_ONCE = 256  # so many take about 2 ms, in which intake cannot give way to a request
_END = "\0"
"""confluent-kafka cuts a commit's metadata at a zero byte, and without one reads on into stray memory."""


class KafkaPythonConsumer(Consumer):
    def _connect(self, group: Group | None) -> None:
        self._positioned: set[int] = set()
        settings: dict[str, Any] = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "fetch_max_bytes": FETCH_BYTES,
            "max_partition_fetch_bytes": PARTITION_FETCH_BYTES,
            "fetch_max_wait_ms": FETCH_WAIT_MS,
            "metadata_max_age_ms": METADATA_AGE_MS,
            "metrics_enabled": False,
        }
        if group:
            settings |= {
                "group_id": group.name,
                "group_instance_id": group.instance_id,
                "session_timeout_ms": group.session_ms,
                "heartbeat_interval_ms": group.heartbeat_ms,
                "max_poll_interval_ms": group.max_poll_interval_ms,
                "request_timeout_ms": _GROUP_REQUEST_MS,
            }
        with translated(self._connection):
            self._consumer = open_client(KafkaConsumer, self._connection, **settings)
            self._rebalances = _RebalanceListener(self._consumer)
            if group:
                self._consumer.subscribe([self._topic], listener=self._rebalances)
                self._consumer.partitions_for_topic(self._topic)  # or the first assignment may be empty

    def assign(self, offsets: Mapping[int, int]) -> None:
        self._positioned.clear()
        self._consumer.assign([self._topic_partition(partition) for partition in offsets])
        for partition, offset in offsets.items():
            self.seek(partition, offset)

    def seek(self, partition: int, offset: int) -> None:
        with suppress(ValueError, KeyError):  # revoked meanwhile, as the next poll will tell
            self._consumer.seek(self._topic_partition(partition), offset)
            self._consumer.resume(self._topic_partition(partition))
            self._positioned.add(partition)

    def set_paused(self, paused: bool) -> None:
        with suppress(KeyError):
            (self._consumer.pause if paused else self._consumer.resume)(*map(self._topic_partition, self._positioned))

    def _poll(self, seconds: float) -> Polled:
        with translated(self._connection):
            self._stay_in_group()
            records = self._fetch(seconds)
            positions = {partition: found[-1].offset + 1 for partition, found in records.items()}
            positions |= self._fetch_positions()
        # Asked last: if nothing has changed by now, the records and positions above belong together.
        if (assignment := self._rebalances.take()) is not None:
            self._positioned.clear()
            return Polled(assignment=assignment)
        positioned = self._positioned.intersection(positions)
        return Polled(
            {partition: records[partition] for partition in positioned if partition in records},
            {partition: positions[partition] for partition in positioned},
        )

    def committed(self, partition: int) -> tuple[int, str] | None:
        with translated(self._connection):
            found = self._consumer.committed(self._topic_partition(partition), metadata=True, timeout_ms=TIMEOUT_MS)
        return None if found is None or found.offset is None else (found.offset, (found.metadata or "").rstrip(_END))

    def _commit(self, offsets: Mapping[int, tuple[int, str]], wait: bool) -> None:
        marks = {
            self._topic_partition(partition): OffsetAndMetadata(offset, note and note + _END, -1)
            for partition, (offset, note) in offsets.items()
        }
        with translated(self._connection):
            if wait:
                self._consumer.commit(marks, timeout_ms=TIMEOUT_MS)
            else:
                self._consumer.commit_async(marks)

    def close(self) -> None:
        with suppress(BrokerError), translated(self._connection):
            self._consumer.close(autocommit=False, timeout_ms=2_000)

    def _fetch(self, seconds: float) -> dict[int, list[Any]]:
        """Unpack what has arrived in small batches. Only the first is a whole poll, which waits for the I/O thread."""
        fetcher, records = self._consumer._fetcher, dict[int, list[Any]]()  # type: ignore[attr-defined]
        for taken in range(0, self._max_records, _RECORDS_AT_ONCE):
            count = min(self._max_records - taken, _RECORDS_AT_ONCE)
            if taken:
                self._give_way()
            fetched = fetcher.fetched_records(count)[0] if taken else self._consumer.poll(int(seconds * 1000), count)
            for place, found in fetched.items():
                records.setdefault(place.partition, []).extend(found)
            if sum(map(len, fetched.values())) < _RECORDS_AT_ONCE:
                break
        if records:  # or the next poll would have to wait for the broker
            fetcher.send_fetches()
        return records

    def _fetch_positions(self) -> dict[int, int]:
        """The public `position` goes over all partitions to tell that of one, which makes a poll quadratic in them."""
        states = dict(self._consumer._subscription.assignment)  # type: ignore[attr-defined]
        return {place.partition: at.offset for place, state in states.items() if (at := state.position) is not None}

    def _stay_in_group(self) -> None:
        coordinator = self._consumer._coordinator  # type: ignore[attr-defined]
        # Once fenced, kafka-python 3.0 stops its heartbeats and reads on in silence. A join would raise the error.
        if coordinator.stable() and not coordinator._heartbeat_enabled:
            coordinator.request_rejoin()
        # It throws away a join that ended between two polls, and starts another rebalance. That one may end between two
        # polls as well, and so on without end, unless we wait for it.
        if (join := coordinator._join_task) is not None and join.is_done:
            coordinator.ensure_active_group(timeout_ms=_REJOIN_MS)

    def _topic_partition(self, partition: int) -> TopicPartition:
        return TopicPartition(self._topic, partition)


class _RebalanceListener(ConsumerRebalanceListener):
    """Runs on the client's I/O thread, where slow work would stop the heartbeats. So it only records the change."""

    def __init__(self, consumer: KafkaConsumer) -> None:
        self._consumer = consumer
        self._lock = threading.Lock()
        self._assignment: frozenset[int] | None = None

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        # kafka-python 3.0 forgets a rejoin that new metadata set off, if it outlasts one poll; the member then owns
        # nothing for good. Java's client had the same bug (KAFKA-9815), and this is its cure.
        self._consumer._coordinator.request_rejoin()  # type: ignore[attr-defined]
        if revoked:
            self._note([])

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._note(assigned)
        for place in assigned:
            self._consumer.pause(place)
            self._consumer.seek(place, 0)  # any position, or the client would look for a committed one

    def take(self) -> frozenset[int] | None:
        with self._lock:
            assignment, self._assignment = self._assignment, None
        return assignment

    def _note(self, places: Iterable[TopicPartition]) -> None:
        with self._lock:
            self._assignment = frozenset(place.partition for place in places)


class KafkaPythonProducer(Producer):
    def _connect(self, in_order: bool, linger_ms: int) -> None:
        with translated(self._connection):
            self._producer = open_client(
                KafkaProducer,
                self._connection,
                allow_auto_create_topics=False,
                enable_idempotence=in_order,
                batch_size=BATCH_BYTES,
                linger_ms=linger_ms,
                max_request_size=REQUEST_BYTES,
                max_block_ms=TIMEOUT_MS,
                request_timeout_ms=2 * TIMEOUT_MS,
                delivery_timeout_ms=self._delivery_ms,
                metrics_enabled=False,
            )

    def _write(self, topic: str, messages: Iterable[Outgoing]) -> None:
        with translated(self._connection):
            receipts = [
                self._producer.send(topic, value, key, headers, partition, timestamp)
                for key, value, headers, partition, timestamp in messages
            ]
            deadline = time.monotonic() + self._delivery_ms / 1000 + 1
            for receipt in receipts:
                receipt.get(max(0.001, deadline - time.monotonic()))

    def close(self) -> None:
        with suppress(BrokerError), translated(self._connection):
            self._producer.close(timeout=1)
