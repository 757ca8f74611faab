"""Where a reply may go, and getting it there."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial

from farflung.core.errors import InputError
from farflung.kafka.admin import Admin
from farflung.kafka.errors import BrokerError, TooLargeError, UnavailableError
from farflung.kafka.producer import Producer
from farflung.kafka.retry import Retry
from farflung.messages.models import ChosenPoint, Reply
from farflung.messages.record import Outgoing, ReturnAddress
from farflung.messages.topics import SOLUTION_KEY, TOPIC_PATTERN, Topics

log = logging.getLogger(__name__)


class Replies:
    def __init__(self, producer: Producer, admin: Admin, topics: Topics, allowed: str | None, retry: Retry) -> None:
        self._producer, self._admin, self._topics, self._retry = producer, admin, topics, retry
        self._allowed = [pattern.strip() for pattern in (allowed or f"{topics.replies}*").split(",")]

    def check(self, address: ReturnAddress) -> None:
        """Raise unless a request may name this place."""
        topic, is_usual = address.topic or self._topics.replies, address.topic in (None, self._topics.replies)
        if is_usual and address.partition is None:
            return
        is_allowed = re.fullmatch(TOPIC_PATTERN, topic) and any(fnmatchcase(topic, one) for one in self._allowed)
        if not is_usual and (topic in self._topics.all or not is_allowed):
            raise InputError(
                f"reply_to may not name {topic}. Name a topic that matches {', '.join(self._allowed)} (--reply-topics) "
                "and is not one of the service's own."
            )
        try:
            found = self._retry.call(lambda: self._admin.describe(topic))
        except BrokerError as error:
            raise InputError(f"reply_to names {topic}, which the service cannot use: {error}") from error
        if not found:
            raise InputError(f"reply_to names {topic}, which does not exist. Create it first.")
        if (address.partition or 0) >= found.partitions:
            raise InputError(f"kafka_replyPartition names partition {address.partition}, which {topic} does not have.")

    def send(self, reply: Reply, address: ReturnAddress) -> None:
        key = None if reply.request_id is None else str(reply.request_id).encode()
        try:
            self._write(reply, key, address)
        except BrokerError as error:
            if address.topic is None:
                raise
            # One client's broken topic must not hold up the others.
            failure = Reply.error(f"The reply could not be written to {address.topic}: {error}", reply.request_id)
            self._write(failure, key, address.at_default())

    def push(self, reply: Reply | None, key: bytes = SOLUTION_KEY) -> bool:
        """Put this answer, or a tombstone, on the topic of solutions. Returns whether that worked."""
        topic = self._topics.solutions
        try:
            if reply:
                self._write(reply, key, ReturnAddress(topic))
            else:
                self._retry.call(lambda: self._producer.write(topic, [Outgoing(key, None)]))
        except BrokerError as error:
            log.warning("The answer could not be written to %s: %s", topic, error)
            return False
        return True

    def _write(self, reply: Reply, key: bytes | None, address: ReturnAddress) -> None:
        topic = address.topic or self._topics.replies

        def attempt(message: Outgoing) -> None:
            try:
                self._producer.write(topic, [message])
            except UnavailableError as error:
                if address.topic and not self._admin.describe(topic):
                    raise BrokerError("it was deleted.") from error
                raise

        for version in _shrinking(reply):
            with suppress(TooLargeError):
                message = Outgoing(key, version.to_json(), address.headers(), address.partition)
                return self._retry.call(partial(attempt, message))
        return log.error("Not even an error fits in a message of %s. Raise its max.message.bytes.", topic)


def _shrinking(reply: Reply) -> Iterator[Reply]:
    """The reply, and then what is most useful of it, for a broker that finds it too large."""
    yield reply
    for left_out in (["payload"], ["payload", "categories"]):
        points = [
            ChosenPoint(**{"categories": []} | point.model_dump(exclude=set(left_out), exclude_unset=True))
            for point in reply.points
        ]
        note = f"The reply was too large for Kafka, so its points have no {' or '.join(left_out)}; /solution has them."
        yield reply.model_copy(update={"points": points, "message": " ".join(filter(None, [reply.message, note]))})
    yield Reply.error("Even the ids are too large for Kafka. Ask for a smaller k, or use /solution.", reply.request_id)
