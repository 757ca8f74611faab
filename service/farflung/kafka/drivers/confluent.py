"""The consumer and the producer on confluent-kafka, whose own threads fetch and parse while ours decodes."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from operator import itemgetter
from typing import Any, TypeVar

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from farflung.core.errors import InputError
from farflung.kafka import errors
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
from farflung.kafka.drivers.overrides import for_librdkafka
from farflung.kafka.drivers.translation import failure_by_code
from farflung.kafka.producer import BATCH_BYTES, REQUEST_BYTES, Producer
from farflung.kafka.tokens import TokenSource
from farflung.messages.record import Columnar, Incoming, Outgoing, Part

Client = TypeVar("Client")


def _codes(names: str) -> frozenset[int]:
    return frozenset(getattr(KafkaError, name) for name in names.split())


# librdkafka's own errors, whose codes are negative. It marks them as retriable only in transactions.
_OUT_OF_RANGE = _codes("_AUTO_OFFSET_RESET _LOG_TRUNCATION")
_RETRIABLE = _codes(
    "_TRANSPORT _RESOLVE _ALL_BROKERS_DOWN _SSL _AUTHENTICATION _TIMED_OUT _TIMED_OUT_QUEUE _MSG_TIMED_OUT _WAIT_COORD "
    "_UNKNOWN_TOPIC _UNKNOWN_PARTITION _UNKNOWN_BROKER _MAX_POLL_EXCEEDED _ASSIGNMENT_LOST _STATE"
)
_MUTE = logging.Logger("librdkafka", logging.CRITICAL + 1)


def _open_client(client: Callable[[dict[str, Any]], Client], connection: Connection, own: dict[str, Any]) -> Client:
    """With the settings of the connection, then `own`, and then the user's."""
    settings: dict[str, Any] = {
        "bootstrap.servers": ",".join(connection.addresses),
        "client.id": connection.name,
        "reconnect.backoff.max.ms": 1_000,
        "socket.nagle.disable": True,
        "security.protocol": connection.protocol,
        "allow.auto.create.topics": False,
        "enable.metrics.push": False,
        "log_level": 0,  # it logs every retry; the caller reports an outage once
        "logger": _MUTE,  # even so, it would write a fatal error straight to standard error
    }
    if connection.uses_tls:
        settings["ssl.ca.location"] = str(connection.tls_ca or "probe")
    if connection.tls_cert:
        settings["ssl.certificate.location"] = str(connection.tls_cert)
        settings["ssl.key.location"] = str(connection.tls_key or connection.tls_cert)
    if connection.uses_tokens:
        settings |= {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": _token_callback(connection)}
    elif credentials := connection.credentials():
        settings["sasl.mechanism"] = connection.sasl
        settings["sasl.username"], settings["sasl.password"] = credentials
    try:
        return client(settings | own | for_librdkafka(connection))
    except KafkaException as error:
        if error.args[0].code() != KafkaError._INVALID_ARG:
            raise
        raise InputError(
            f"librdkafka refuses its settings ({error.args[0].str()}). Check --client-settings and the --tls-* files."
        ) from error


def _token_callback(connection: Connection) -> Callable[[str], tuple[str, float, str, dict[str, str]]]:
    source, extensions = TokenSource(connection), dict(pairs("--oauth-extensions", connection.oauth_extensions))
    source.current()  # here a failure reaches the caller; after a later one, librdkafka tries again

    def callback(_: str) -> tuple[str, float, str, dict[str, str]]:
        token = source.current()
        return token.value, token.expires_at, connection.name, extensions

    return callback


def failure(error: KafkaError, connection: Connection) -> errors.BrokerError:
    code, text = error.code(), error.str()
    if code > 0:
        return failure_by_code(code, text, connection)
    if code in _OUT_OF_RANGE:
        return errors.OutOfRangeError(text)
    if code == KafkaError._FATAL and "fenced" in text:
        return errors.FencedError()
    if code in _RETRIABLE or error.retriable():
        return errors.unreachable(connection, text)
    return errors.unexpected(connection, text)


@contextmanager
def translated(connection: Connection) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise failure(error.args[0], connection) from error


class ConfluentConsumer(Consumer):
    """librdkafka refuses to seek in a partition that is not being fetched. So whenever a position changes,
    all partitions are assigned anew, at the next poll."""

    def _connect(self, group: Group | None) -> None:
        self._is_member = group is not None
        self._owned: frozenset[int] = frozenset()
        self._positions: dict[int, int] = {}
        self._rebalanced = self._paused = self._must_assign = False
        settings: dict[str, Any] = {
            "group.id": group.name if group else self._connection.name,  # needed, but without a group never joined
            "group.protocol": "classic",  # the default is to change, and the other refuses session.timeout.ms
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "error",
            "isolation.level": "read_committed",
            "enable.partition.eof": True,  # which tells of a gap at the end of the log
            "check.crcs": True,
            "fetch.max.bytes": FETCH_BYTES,
            "max.partition.fetch.bytes": PARTITION_FETCH_BYTES,
            "fetch.wait.max.ms": FETCH_WAIT_MS,
            "queued.max.messages.kbytes": 2 * FETCH_BYTES // 1024,
            "fetch.queue.backoff.ms": 5,  # by default it rests for a second whenever its queue is full
            "topic.metadata.refresh.interval.ms": METADATA_AGE_MS,
        }
        if group:
            settings |= {"session.timeout.ms": group.session_ms, "heartbeat.interval.ms": group.heartbeat_ms}
            settings |= {"max.poll.interval.ms": group.max_poll_interval_ms}
            settings |= {"group.instance.id": group.instance_id} if group.instance_id else {}
        with translated(self._connection):
            self._consumer = _open_client(confluent_kafka.Consumer, self._connection, settings)
            if group:
                self._consumer.subscribe([self._topic], on_assign=self._on_assign, on_revoke=self._on_revoke)

    def assign(self, offsets: Mapping[int, int]) -> None:
        self._owned, self._positions, self._must_assign = frozenset(offsets), dict(offsets), True

    def seek(self, partition: int, offset: int) -> None:
        if partition in self._owned:
            self._positions[partition], self._must_assign = offset, True

    def set_paused(self, paused: bool) -> None:
        self._paused, self._must_assign = paused, self._must_assign or paused != self._paused

    def _poll(self, seconds: float) -> Polled:
        with translated(self._connection):
            if self._must_assign:
                places = [TopicPartition(self._topic, *place) for place in self._positions.items()]
                self._consumer.assign([] if self._paused else places)
            self._must_assign = True  # if this poll fails, what it fetched is fetched again
            # `consume` would wait for a full batch.
            messages = self._consumer.consume(self._max_records, 0) or self._consumer.consume(1, seconds)
        errors = list(filter(None, map(Message.error, messages)))
        for error in errors:
            if error.code() == KafkaError._FATAL:  # told only once, and the consumer is silent ever after
                raise failure(error, self._connection)
        if self._rebalanced:
            self._rebalanced = False
            return Polled(assignment=self._owned)
        ends = {}
        if errors:
            ends = dict(filter(None, map(self._end_of_partition, messages)))
            messages = [message for message in messages if not message.error()]
        records = _by_partition(messages)
        for partition, position in [*ends.items(), *((at, found[-1].offset + 1) for at, found in records.items())]:
            self._positions[partition] = max(self._positions[partition], position)
        self._must_assign = False
        return Polled(records, dict(self._positions))

    def committed(self, partition: int) -> tuple[int, str] | None:
        with translated(self._connection):
            (found,) = self._consumer.committed([TopicPartition(self._topic, partition)], TIMEOUT_MS / 1000)
        if found.error:
            raise failure(found.error, self._connection)
        if found.offset < 0:
            return None
        try:
            return found.offset, found.metadata or ""
        except UnicodeDecodeError:  # another program's metadata, which lacks the zero byte that would end it
            return found.offset, ""

    def _commit(self, offsets: Mapping[int, tuple[int, str]], wait: bool) -> None:
        marks = [TopicPartition(self._topic, partition, *mark) for partition, mark in offsets.items()]
        with translated(self._connection):
            if not wait:
                self._consumer.commit(offsets=marks, asynchronous=True)
                return
            for mark in self._consumer.commit(offsets=marks, asynchronous=False):
                if mark.error:
                    raise failure(mark.error, self._connection)

    def close(self) -> None:
        closing = threading.Thread(target=self._leave, daemon=True)  # it has no time limit of its own
        closing.start()
        closing.join(2)

    def _leave(self) -> None:
        """Closing freezes the whole interpreter if an assignment is still unanswered, so poll once more first.

        A static member has nothing to tell the group, so its consumer is only dropped.
        """
        consumer = vars(self).pop("_consumer", None)
        if consumer is not None and not (self._group and self._group.instance_id):
            with suppress(KafkaException):
                consumer.poll(0)
            with suppress(KafkaException):
                consumer.close()

    def _end_of_partition(self, message: Any) -> tuple[int, int] | None:
        if not (error := message.error()):
            return None
        if error.code() == KafkaError._PARTITION_EOF:
            return message.partition(), message.offset()
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED and not self._is_member:
            return None
        raise failure(error, self._connection)

    def _on_assign(self, consumer: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        consumer.assign([])
        self._owned, self._positions, self._rebalanced = frozenset(place.partition for place in places), {}, True

    def _on_revoke(self, _: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        self._owned, self._positions, self._rebalanced = frozenset(), {}, self._rebalanced or bool(places)


class _Records(Columnar):
    def __init__(self, messages: list[Any]) -> None:
        self._messages = messages

    def __len__(self) -> int:
        return len(self._messages)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return _Records(self._messages[place])
        message = self._messages[place]
        parts = message.offset(), message.key(), message.value(), message.timestamp()[1], _headers(message)
        return Incoming(*parts, leader_epoch=-1 if (epoch := message.leader_epoch()) is None else epoch)

    def column(self, part: Part) -> list[Any]:
        method: Callable[[Any], Any] = getattr(Message, part)
        found = map(method, self._messages)
        return list(map(itemgetter(1), found) if part == "timestamp" else found)


def _headers(message: Any) -> list[tuple[str, bytes | None]]:
    try:
        return list(message.headers() or ())
    except (UnicodeDecodeError, SystemError):  # a name that is not text
        return []


def _by_partition(messages: list[Any]) -> dict[int, _Records]:
    partitions: list[Any] = list(map(Message.partition, messages))
    if len(set(partitions)) == 1:
        return {partitions[0]: _Records(messages)}
    grouped = defaultdict(list)
    for partition, message in zip(partitions, messages, strict=True):
        grouped[partition].append(message)
    return {partition: _Records(found) for partition, found in grouped.items()}


class ConfluentProducer(Producer):
    def _connect(self, in_order: bool, linger_ms: int) -> None:
        settings: dict[str, Any] = {
            "partitioner": "murmur2_random",  # Java's; librdkafka's default is CRC32
            "enable.idempotence": in_order,
            "batch.size": BATCH_BYTES,
            "linger.ms": linger_ms,
            "message.max.bytes": REQUEST_BYTES,
            "queue.buffering.max.kbytes": 8 * REQUEST_BYTES // 1024,
            "request.timeout.ms": 2 * TIMEOUT_MS,
            "delivery.timeout.ms": self._delivery_ms,
            "topic.metadata.propagation.max.ms": TIMEOUT_MS,
        }
        self._polling = threading.Lock()
        with translated(self._connection):
            self._producer = _open_client(confluent_kafka.Producer, self._connection, settings)

    def _write(self, topic: str, messages: Iterable[Outgoing]) -> None:
        outcomes: list[KafkaError | None] = []
        sent = 0

        def note(error: KafkaError | None, _: object) -> None:
            outcomes.append(error)

        with translated(self._connection):
            for key, value, headers, partition, timestamp in messages:
                place = -1 if partition is None else partition
                options: dict[str, Any] = {"on_delivery": note, "timestamp": timestamp or 0, "headers": headers}
                while True:
                    try:
                        self._producer.produce(topic, value, key, place, **options)
                        break
                    except BufferError:
                        self._producer.poll(0.05)
                sent += 1
            # Any thread's poll may deliver our receipts, so one polls at a time, and the others look in between.
            while len(outcomes) < sent:
                if self._polling.acquire(timeout=0.002):
                    try:
                        if len(outcomes) < sent:
                            self._producer.poll(0.05)
                    finally:
                        self._polling.release()
        if error := next(filter(None, outcomes), None):
            raise failure(error, self._connection)

    def close(self) -> None:
        self._producer.purge(blocking=False)  # `write` has waited for all that matters
        self._producer.flush(1)
