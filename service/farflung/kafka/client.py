"""A service as its users see it: publish and delete points, and ask for the selection."""

import json
import math
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pydantic import BaseModel, ValidationError

from farflung.core.errors import InputError
from farflung.kafka.admin import Topic
from farflung.kafka.cluster import Cluster
from farflung.kafka.connection import Connection
from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import BrokerError, OutOfRangeError, UnavailableError
from farflung.kafka.producer import Producer
from farflung.kafka.retry import Retry
from farflung.messages.models import Reply, Request, explain
from farflung.messages.record import Format, Outgoing
from farflung.messages.topics import SOLUTION_KEY

if TYPE_CHECKING:
    from farflung.kafka.publisher import Publisher

WAIT_SECONDS = 30  # several checkpoints, which is how other instances learn of new points

_GRACE_SECONDS = 10  # for the search and the round trip, beyond what the request itself asks for
_READ_ON_SECONDS = 2  # reading past the replies to others since so recently is quicker than looking up where they end
_Model = TypeVar("_Model", bound=BaseModel)


class Client:
    """Publishes points to a running service, and asks it for selections. Use it from one thread at a time.

    Args:
        settings: the connection flags of `farflung query`, as in `Client(brokers="kafka:9092", name="news")`.
    """

    def __init__(self, **settings: Any) -> None:
        if unknown := min(settings.keys() - Connection.model_fields.keys(), default=None):
            raise InputError(f'"{unknown}" is not a setting. The settings are {", ".join(Connection.model_fields)}.')
        self._connection = _validated(Connection, settings)
        self._topics, self._open, self._retry = self._connection.topics, ExitStack(), Retry()
        self._cluster = Cluster(self._connection)
        self._admin = self._open.enter_context(closing(self._cluster.admin()))
        self._consumers: dict[str, Consumer] = {}
        self._positions: dict[str, Mapping[int, int]] = {}
        self._replied_at: dict[str, float] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections, as the end of a `with` block does."""
        self._open.close()

    def publish(
        self,
        vectors: Any,
        ids: Any = None,
        categories: Any = None,
        *,
        scores: Any = None,
        weights: Any = None,
        payloads: Sequence[Any] | None = None,
        groups: Any = None,
        format: Format = "json",
        **reading: Any,
    ) -> None:
        """Takes what the `update` of a coreset takes, and returns when the broker has every point."""
        from farflung.library.batch import Batch

        points, has_ids = Batch(vectors, ids, categories, scores, reading, None, groups, payloads, weights).to_publish()
        self._publisher.publish(points, with_ids=has_ids, format=format)

    def delete(self, ids: Iterable[int | str]) -> None:
        """Returns when the broker has the tombstones."""
        from farflung.core.data.coercion import as_ids

        self._publisher.delete(as_ids(ids).tolist())

    def query(self, **fields: Any) -> Reply:
        """Takes a request's fields; `wait_s` is 30 unless given. One that the service refuses has the status error."""
        plain = {name: _plain(value) for name, value in fields.items()}
        request = _validated(Request, {"wait_s": WAIT_SECONDS} | plain)
        topic = request.reply_to or self._topics.replies
        if request.request_id is None:
            request.request_id = uuid.uuid4().hex
        else:  # an unread reply may have the same id
            self._replied_at.pop(topic, None)
        key = str(request.request_id).encode()
        seconds = request.wait_s + request.search_s + _GRACE_SECONDS * (1 + request.exact)
        message = Outgoing(key, request.model_dump_json(exclude_defaults=True).encode())
        consumer = self._retry.call(lambda: self._send(message, topic), time.monotonic() + seconds)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            polled = self._retry.call(lambda: consumer.poll(0.2), deadline)
            self._positions[topic] = polled.positions
            for record in chain.from_iterable(polled.records.values()):
                if record.key == key:
                    self._replied_at[topic] = time.monotonic()
                    return _parsed(record.value, topic)
        raise BrokerError(
            f"No service answered on {self._control.name} within {seconds:g} s. "
            f"Check that `farflung serve --name {self._connection.name}` is running and ready."
        )

    def follow(self, where: Mapping[str, Any] | None = None) -> Iterator[Reply]:
        """The latest default answer, and then each new one, for ever. One that is already outdated is left out.

        With `where`, they are the answers of each group that matches, which `group` names. That of a group which has
        emptied has no points.
        """
        topic, is_wanted = self._admin.existing(self._topics.solutions), self._keys_matching(where)
        shown: set[bytes] = set()
        with closing(self._cluster.consumer(topic.name)) as consumer:
            while True:
                with suppress(OutOfRangeError, UnavailableError):
                    for key, value in _latest(consumer, self._admin.starts(topic), self._admin.ends(topic), is_wanted):
                        if value:
                            shown.add(key)
                            yield _parsed(value, topic.name)
                        elif where and key in shown:
                            shown.remove(key)
                            yield Reply(status="partial", message="The group has no points.", group=json.loads(key))
                time.sleep(1)

    def _keys_matching(self, where: Mapping[str, Any] | None) -> Callable[[bytes], bool]:
        if not where:
            return SOLUTION_KEY.__eq__
        from farflung.core.data.group_keys import Where

        # A field that the service does not group by would match nothing, for ever and in silence.
        if (reply := self.query(where={name: [] for name in where}, wait_s=0)).status == "error":
            raise InputError(reply.message)
        wanted = Where.of(where, list(where), "")
        assert wanted is not None
        return lambda key: key.startswith(b"{") and wanted.matches(key.decode())

    def _send(self, request: Outgoing, reply_topic: str) -> Consumer:
        """Returns the consumer on which the reply will come."""
        consumer = self._consumer_at_end(reply_topic)
        self._request_producer.write(self._control.name, [request])
        return consumer

    def _consumer_at_end(self, name: str) -> Consumer:
        """It is kept for the next request, since connecting takes longer than an answer."""
        if time.monotonic() - self._replied_at.pop(name, -math.inf) < _READ_ON_SECONDS:
            return self._consumers[name]
        ends = self._admin.ends(self._admin.existing(name))
        if name not in self._consumers:
            self._consumers[name] = self._open.enter_context(closing(self._cluster.consumer(name)))
        if self._positions.pop(name, None) != ends:
            self._consumers[name].assign(ends)
        return self._consumers[name]

    @cached_property
    def _publisher(self) -> "Publisher":
        from farflung.kafka.publisher import Publisher  # `query` must not wait for NumPy and Arrow

        producer = self._open.enter_context(closing(self._cluster.producer(in_order=True)))
        return Publisher(self._admin, producer, self._topics.points)

    @cached_property
    def _request_producer(self) -> Producer:
        """Sends at once, unlike the publisher's, which waits to fill a batch."""
        return self._open.enter_context(closing(self._cluster.producer()))

    @cached_property
    def _control(self) -> Topic:
        return self._admin.existing(self._topics.control)


def _latest(
    consumer: Consumer, starts: Mapping[int, int], ends: Mapping[int, int], is_wanted: Callable[[bytes], bool]
) -> Iterator[tuple[bytes, bytes | None]]:
    """Each key's last value up to `ends`, and from there on its last value in each poll."""
    consumer.assign(positions := starts)
    values: dict[bytes, bytes | None] = {}
    while True:
        polled = consumer.poll(0.2)
        records, positions = chain.from_iterable(polled.records.values()), {**positions, **polled.positions}
        values |= {record.key: record.value for record in records if record.key and is_wanted(record.key)}
        if all(positions[partition] >= end for partition, end in ends.items()):
            yield from values.items()
            values = {}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {
            name: list(one) if isinstance(one, set | frozenset | tuple) else _plain(one) for name, one in value.items()
        }
    return value.tolist() if hasattr(value, "tolist") else value


def _validated(model: type[_Model], fields: dict[str, Any]) -> _Model:
    try:
        return model(**fields)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _parsed(value: bytes | None, topic: str) -> Reply:
    try:
        return Reply.model_validate(json.loads(value or b""))  # a payload may nest deeper than pydantic's parser goes
    except (ValueError, RecursionError) as error:
        raise BrokerError(f"A message on {topic} is not a reply. Check who writes there.") from error
