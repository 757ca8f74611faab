"""Requests from the control topic. A second consumer group shares them out; each is committed after its reply."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

from pydantic import ValidationError
from pydantic_core import from_json

from farflung.core.errors import InputError
from farflung.kafka.admin import Admin, Topic
from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.messages import limits
from farflung.messages.models import Reply, Request, explain
from farflung.messages.record import Record, ReturnAddress
from farflung.worker.answers import Answerer
from farflung.worker.replies import Replies
from farflung.worker.runtime import POLL_SECONDS, RECHECK_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor, Ends

REQUESTS_PER_POLL = 32  # a flood of requests should queue in Kafka, not here
_MAX_SECONDS_BETWEEN_POLLS = 1  # or a rebalance would wait for this member


@dataclass
class OffsetTracker:
    """Which requests of a partition are still open. They wait for different times, so are answered out of order.

    The committed offset is that of the oldest open one. Its metadata is [next offset, *open offsets], relative to it,
    so whoever reads on from there skips the requests that were answered before the commit.
    """

    next_offset: int
    open: set[int] = field(default_factory=set)

    @classmethod
    def from_commit(cls, offset: int, metadata: str) -> Self:
        try:
            span, *waiting = json.loads(metadata)
            return cls(offset + int(span), {offset + int(step) for step in waiting})
        except (ValueError, TypeError):  # no metadata, as after an operator's reset
            return cls(offset)

    @classmethod
    def within(cls, commit: tuple[int, str] | None, start: int, end: int) -> Self:
        """For a log of these offsets. If it is shorter than was read, it has been cut, and is read from its start."""
        tracker = cls.from_commit(*commit) if commit else cls(start)
        if tracker.next_offset > end:
            return cls(start)
        return cls(max(tracker.next_offset, start), {offset for offset in tracker.open if offset >= start})

    def to_commit(self) -> tuple[int, str]:
        oldest = min(self.open, default=self.next_offset)
        return oldest, json.dumps(
            [offset - oldest for offset in (self.next_offset, *sorted(self.open))], separators=(",", ":")
        )

    def admit(self, offset: int) -> bool:
        """Note that this request has been read. False if it was answered before."""
        if offset >= self.next_offset:
            self.next_offset = offset + 1
            self.open.add(offset)
        return offset in self.open


@dataclass(frozen=True)
class _Waiting:
    request: Request
    address: ReturnAddress
    targets: Ends
    """The offsets that its answer should reach. Every point that was published before it lies before them."""
    deadline: float
    """When, by the monotonic clock, it is answered even so."""
    expiry: float
    """When, by the wall clock, nobody can still be waiting for it."""


class RequestConsumer:
    def __init__(
        self,
        consumer: Consumer,
        admin: Admin,
        topic: Topic,
        answerer: Answerer,
        replies: Replies,
        monitor: EndOffsetMonitor,
        in_background: Callable[[Callable[[], None]], None],
        runtime: Runtime,
    ) -> None:
        self._consumer, self._admin, self._topic, self._answerer = consumer, admin, topic, answerer
        self._replies, self._monitor, self._runtime, self._clock = replies, monitor, runtime, runtime.clock
        self._trackers: dict[int, OffsetTracker] = {}
        self._waiting: dict[tuple[int, int], _Waiting] = {}
        self._committed: dict[int, tuple[int, str]] = {}
        self._in_background = in_background
        self._long: tuple[_Waiting, Future[Reply]] | None = None
        """The one long search that is running. It has a thread of its own, so that no other request waits for it."""

    def run(self) -> None:
        backlog = False
        while True:
            self._runtime.raise_if_stopping()
            self._consumer.set_paused(backlog)
            seconds = RECHECK_SECONDS if self._waiting else POLL_SECONDS
            arrived = self._read(0 if backlog else seconds)
            with self._runtime.priority.answering():  # intake pauses meanwhile
                self._admit(arrived)
                backlog = self._answer_those_due()
            self._commit()

    def _read(self, seconds: float) -> Mapping[int, Sequence[Record]]:
        try:
            polled = self._consumer.poll(seconds)
        except (OutOfRangeError, UnavailableError):
            self._runtime.sleep(POLL_SECONDS)
            self._resume(frozenset(self._trackers))
            return {}
        if polled.assignment is not None:
            self._resume(polled.assignment)
        return polled.records

    def _admit(self, arrived: Mapping[int, Sequence[Record]]) -> None:
        if not arrived:
            return
        targets = self._monitor.begin_refresh()
        for partition, records in arrived.items():
            for record in records:
                place = partition, record.offset
                if self._trackers[partition].admit(record.offset) and place not in self._waiting:
                    if request := self._accept(record):
                        address, wait_s = ReturnAddress.of(record, request.reply_to), request.wait_s
                        deadline, expiry = self._clock.monotonic() + wait_s, self._expiry(record, wait_s)
                        self._waiting[place] = _Waiting(request, address, targets, deadline, expiry)
                    else:
                        self._trackers[partition].open.remove(record.offset)

    def _resume(self, partitions: frozenset[int]) -> None:
        """Go on from the group's commits. Requests that still wait keep their deadlines."""
        self._trackers, self._committed = {}, {}
        if not partitions:  # a rebalance revokes all first, so waiting requests are kept in case theirs come back
            return
        topic = replace(self._topic, partitions=max(partitions) + 1)
        starts, ends = self._runtime.retry.call(lambda: (self._admin.starts(topic), self._admin.ends(topic)))
        commits = self._runtime.retry.call(
            lambda: {partition: self._consumer.committed(partition) for partition in partitions}
        )
        for partition, commit in commits.items():
            self._trackers[partition] = tracker = OffsetTracker.within(commit, starts[partition], ends[partition])
            self._consumer.seek(partition, tracker.to_commit()[0])
        self._waiting = {
            (partition, offset): waiting
            for (partition, offset), waiting in self._waiting.items()
            if partition in partitions and offset in self._trackers[partition].open
        }

    def _accept(self, record: Record) -> Request | None:
        """The request, unless it is too old for anyone to be waiting, or has been given an error."""
        try:
            request: Request = Request.model_validate_json(record.value or b"", strict=True)
        except ValidationError as error:
            if self._clock.now() <= self._expiry(record, 0):
                self._refuse_unreadable(record, f"Bad request: {explain(error)}")
            return None
        if self._clock.now() > self._expiry(record, request.wait_s):
            return None
        address = _default_address(record)
        try:
            address = self._checked_address(record, request.reply_to)
            self._answerer.check(request)
            if (request.wait_s or request.searches_long) and len(self._waiting) >= limits.WAITING_REQUESTS:
                raise InputError(
                    f"{limits.WAITING_REQUESTS} requests are waiting already. Ask later, or without wait_s, "
                    "search_s and exact."
                )
        except InputError as error:
            self._replies.send(Reply.error(str(error), request.request_id), address)
            return None
        return request

    def _expiry(self, record: Record, wait_s: float) -> float:
        sent = record.timestamp / 1000 if record.timestamp > 0 else self._clock.now()
        return sent + wait_s + limits.STALE_REQUEST_SECONDS

    def _refuse_unreadable(self, record: Record, reason: str) -> None:
        """Reply with an error, to whatever id and address can still be read from the request."""
        salvaged = Request(
            request_id=record.key[: limits.NAME_CHARACTERS].decode(errors="replace") if record.key else None
        )
        for name in ("request_id", "reply_to"):
            with suppress(ValueError, LookupError, TypeError):
                fields = salvaged.model_dump(exclude_unset=True) | {name: from_json(record.value or b"")[name]}
                salvaged = Request.model_validate(fields, strict=True)
        address = _default_address(record)
        with suppress(InputError):
            address = self._checked_address(record, salvaged.reply_to)
        self._replies.send(Reply.error(reason, salvaged.request_id), address)

    def _checked_address(self, record: Record, reply_to: str | None) -> ReturnAddress:
        address = ReturnAddress.of(record, reply_to)
        self._replies.check(address)
        return address

    def _answer_those_due(self) -> bool:
        """Answer until it is time to poll again. Returns whether more are due."""
        began = self._clock.monotonic()
        for (partition, offset), waiting in list(self._waiting.items()):
            if partition in self._trackers and (waiting.deadline <= began or self._has_reached(waiting.targets())):
                if self._clock.monotonic() > began + _MAX_SECONDS_BETWEEN_POLLS:
                    return True
                if self._clock.now() <= waiting.expiry:
                    if not (reply := self._reply_to((partition, offset), waiting)):
                        continue
                    self._replies.send(reply, waiting.address)
                self._trackers[partition].open.remove(offset)
                del self._waiting[partition, offset]
        return False

    def _reply_to(self, place: tuple[int, int], waiting: _Waiting) -> Reply | None:
        """None while a long search, its own or another's, is running."""
        if not waiting.request.searches_long:
            return self._answerer.serve(waiting.request, waiting.targets)
        if self._long:
            running, reply = self._long
            if reply.done() and running is waiting:
                self._long = None
                return reply.result()
            if not reply.done() or self._is_open(running):
                return None

        def is_wanted() -> bool:
            return self._waiting.get(place) is waiting and not self._runtime.stop.is_set()

        self._long = _, reply = waiting, Future()
        self._in_background(lambda: reply.set_result(self._answerer.serve(waiting.request, waiting.targets, is_wanted)))
        return None

    def _is_open(self, waiting: _Waiting) -> bool:
        return any(one is waiting for one in self._waiting.values())

    def _has_reached(self, targets: Mapping[int, int]) -> bool:
        return self._runtime.view.reaches(targets)

    def _commit(self) -> None:
        marks = {partition: tracker.to_commit() for partition, tracker in self._trackers.items()}
        if marks and marks != self._committed and self._consumer.commit(marks, wait=True):
            self._committed = marks


def _default_address(record: Record) -> ReturnAddress:
    return ReturnAddress.of(record, None).at_default()
