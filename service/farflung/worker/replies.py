"""Where a reply may go, and getting it there."""

import logging
from collections.abc import Iterator
from fnmatch import fnmatchcase

from farflung.core.errors import InputError
from farflung.kafka.cluster import Cluster
from farflung.kafka.errors import BrokerError, TooLargeError, UnavailableError
from farflung.kafka.writer import Outgoing, Writer
from farflung.messages.models import ChosenPoint, Reply
from farflung.messages.topics import Topics
from farflung.worker.patience import Patience

log = logging.getLogger(__name__)


class Replies:
    def __init__(
        self, writer: Writer, cluster: Cluster, topics: Topics, allowed: str | None, patience: Patience
    ) -> None:
        self._writer, self._cluster, self._topics, self._patience = writer, cluster, topics, patience
        self._allowed = [pattern.strip() for pattern in (allowed or f"{topics.replies}*").split(",")]

    def check(self, topic: str | None) -> None:
        """Raise unless a request may name this topic."""
        if topic in (None, self._topics.replies):
            return
        assert topic is not None
        if topic in self._topics.all or not any(fnmatchcase(topic, pattern) for pattern in self._allowed):
            raise InputError(
                f"reply_to may not name {topic}. Name a topic that matches {', '.join(self._allowed)} (--reply-topics) "
                "and is not one of the service's own."
            )
        try:
            exists = self._patience.insist(lambda: self._cluster.describe(topic))
        except BrokerError as error:
            raise InputError(f"reply_to names {topic}, which the service cannot use: {error}") from error
        if not exists:
            raise InputError(f"reply_to names {topic}, which does not exist. Create it first.")

    def send(self, reply: Reply, topic: str | None = None) -> None:
        key = None if reply.request_id is None else str(reply.request_id).encode()
        for version in _ever_smaller(reply):
            try:
                self._write(topic, Outgoing(key, version.to_json()))
            except TooLargeError:
                continue
            except BrokerError as error:
                if topic is None:
                    raise
                # One client's broken topic must not hold up the others.
                self.send(Reply.error(f"The reply could not be written to {topic}: {error}", reply.request_id))
            return
        log.error(
            "Not even an error fits in a message of %s. Raise its max.message.bytes.", topic or self._topics.replies
        )

    def _write(self, topic: str | None, message: Outgoing) -> None:
        def attempt() -> None:
            try:
                self._writer.write(topic or self._topics.replies, [message])
            except UnavailableError as error:
                if topic and not self._cluster.describe(topic):
                    raise BrokerError("it was deleted.") from error
                raise

        self._patience.insist(attempt)


def _ever_smaller(reply: Reply) -> Iterator[Reply]:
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
