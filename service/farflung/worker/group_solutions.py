"""Keeps each group's default answer on the solutions topic, under the group's key."""

import json
import math
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import chain
from typing import NamedTuple

from farflung.core.data.group_keys import group_of, is_group_key
from farflung.core.data.points import id_column, shared_ids
from farflung.kafka.admin import Admin
from farflung.kafka.cluster import Cluster
from farflung.kafka.retry import Retry
from farflung.messages.models import Reply, Request
from farflung.worker.answers import Answerer
from farflung.worker.replies import Replies
from farflung.worker.runtime import POLL_SECONDS, Runtime


class _Solved(NamedTuple):
    version: object
    expires: float
    """When the first of its picks leaves the window."""


def read_solutions(cluster: Cluster, admin: Admin, retry: Retry) -> dict[str, int]:
    """By group, a fingerprint of the answer that the topic has. Whoever pushed before may have left some behind."""

    def read() -> dict[str, int]:
        topic, found = admin.existing(cluster.connection.topics.solutions), dict[str, int]()
        positions, ends = admin.starts(topic), admin.ends(topic)
        with closing(cluster.consumer(topic.name)) as consumer:
            consumer.assign(positions)
            while any(positions[partition] < end for partition, end in ends.items()):
                polled = consumer.poll(POLL_SECONDS)
                positions = {**positions, **polled.positions}
                for record in chain.from_iterable(polled.records.values()):
                    with suppress(ValueError, TypeError, AttributeError):  # the default answer, or not ours
                        if is_group_key(key := (record.key or b"").decode()):
                            found.pop(key, None)
                            found |= {key: _fingerprint(record.value)} if record.value else {}
        return found

    return retry.call(read)


class GroupSolutions:
    """Groups that have changed wait in one queue, each at most once, so that a busy group cannot starve the others."""

    def __init__(
        self,
        answerer: Answerer,
        replies: Replies,
        read_pushed: Callable[[], dict[str, int]],
        window_seconds: float | None,
        runtime: Runtime,
    ) -> None:
        self._answerer, self._replies, self._read_pushed = answerer, replies, read_pushed
        self._window_seconds, self._runtime = window_seconds, runtime
        self._pushed: dict[str, int] | None = None
        self._solved: dict[str, _Solved] = {}
        self.queue: dict[str, object] = {}
        """With each group's version when it was last looked at."""

    def forget(self) -> None:
        """Another instance pushes now."""
        self._pushed, self._solved, self.queue = None, {}, {}

    def look(self) -> None:
        if self._pushed is None:
            self._pushed = self._read_pushed()
        ranks = [(one.header.generation, one.header.heals) for one in self._runtime.view.checkpoints.values()]
        counts, now = self._answerer.groups(), self._runtime.clock.now()
        for key, own in counts.items():
            version = own.version, ranks if own.seen > own.kept else None  # a heal matters only if points were dropped
            if not (solved := self._solved.get(key)) or solved.version != version or solved.expires < now:
                self.queue[key] = version
        self._solved = {key: solved for key, solved in self._solved.items() if key in counts}
        self.queue |= dict.fromkeys((self._pushed.keys() | self.queue.keys()) - counts.keys())

    def push_next(self) -> None:
        version = self.queue.pop(key := next(iter(self.queue)))
        if version is None:  # the group is gone, perhaps because --group-by has changed
            self._push(key, None)
            return
        reply = self._answerer.reply(request := Request(where=dict(group_of(key))))
        reply.group = dict(group_of(key))
        if reply.status == "error" or self._push(key, reply if reply.points else None):
            self._solved[key] = _Solved(version, self._expiry(request, reply))

    def _push(self, key: str, reply: Reply | None) -> bool:
        """Whether the topic now has this answer, or none."""
        assert self._pushed is not None
        fingerprint = _fingerprint(reply.to_json()) if reply else None
        if fingerprint != self._pushed.get(key) and not self._replies.push(reply, key.encode()):
            return False
        self._pushed.pop(key, None)
        self._pushed |= {} if fingerprint is None else {key: fingerprint}
        return True

    def _expiry(self, request: Request, reply: Reply) -> float:
        if not (self._window_seconds and reply.points):
            return math.inf
        points = self._answerer.view(request).points
        (is_picked,) = shared_ids([points], id_column([point.id for point in reply.points]))
        if points.times is None or is_picked.sum() < len(reply.points):  # one has gone since the search
            return 0.0
        return float(points.times[is_picked].min()) + self._window_seconds


def _fingerprint(reply: bytes) -> int:
    fields = json.loads(reply)
    return hash(json.dumps([fields.get("points"), fields.get("value")]))
