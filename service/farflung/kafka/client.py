"""A service as its users see it: publish points, ask for the selection."""

import json
import time
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Self

from farflung.kafka.cluster import Cluster, Topic
from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError
from farflung.kafka.reader import Reader
from farflung.kafka.writer import Outgoing, Writer
from farflung.messages.models import Reply, Request

_GRACE_SECONDS = 10


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._topics = connection, connection.topics
        self._open = ExitStack()
        self._cluster = self._open.enter_context(closing(Cluster(connection)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def publish(self, messages: Iterable[tuple[bytes | None, bytes]]) -> None:
        """Send keys and values to the topic of points, and wait until the broker has them."""
        self._writer.write(self._points.name, (Outgoing(key, value) for key, value in messages))

    def query(self, request: Request) -> Reply:
        request_id = uuid.uuid4().hex if request.request_id is None else request.request_id
        request = request.model_copy(update={"request_id": request_id})
        control, replies = (
            self._existing(self._topics.control),
            self._existing(request.reply_to or self._topics.replies),
        )
        key, patience = (
            str(request_id).encode(),
            request.wait_s + request.search_s + _GRACE_SECONDS * (1 + request.exact),
        )
        with closing(Reader(self._connection, replies.name)) as reader:
            reader.assign(self._cluster.ends(replies))
            self._writer.write(control.name, [Outgoing(key, request.model_dump_json(exclude_defaults=True).encode())])
            deadline = time.monotonic() + patience
            while time.monotonic() < deadline:
                for records in reader.poll(0.2).records.values():
                    for record in records:
                        if record.key == key:
                            return _parsed(record.value)
        raise BrokerError(
            f"No service answered on {control.name} within {patience:g} s. "
            f"Check that `farflung serve --name {self._connection.name}` is running and ready."
        )

    @cached_property
    def _writer(self) -> Writer:
        return self._open.enter_context(closing(Writer(self._connection, in_order=True)))

    @cached_property
    def _points(self) -> Topic:
        return self._existing(self._topics.points)

    def _existing(self, name: str) -> Topic:
        if topic := self._cluster.describe(name):
            return topic
        raise BrokerError(
            f"There is no topic {name} at {self._connection.brokers}. "
            f"Start `farflung serve --name {self._connection.name}` first, which makes it, or check --name."
        )


def _parsed(value: bytes | None) -> Reply:
    try:
        return Reply.model_validate(json.loads(value or b""))  # a payload may nest deeper than pydantic's parser goes
    except (ValueError, RecursionError) as error:
        raise BrokerError("The message with this request's id is not a reply. Check who writes there.") from error
