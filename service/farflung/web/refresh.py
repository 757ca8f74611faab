"""Open pages ask again and again. Together they get a bounded share of the time, so that intake keeps the rest."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from farflung.messages.cache import AnswerCache
from farflung.messages.models import Request
from farflung.timing import SYSTEM_CLOCK, Clock, Throttle

Result = TypeVar("Result")

SHARE = 0.1  # of the time, for all pages together
_FRESH_SECONDS = 1.5  # a picture that changed more often would be hard to read
_WATCHED_SECONDS = 5  # an open page repeats its request sooner than this
_QUEUE_SECONDS = 5  # the longest that a new request waits for another's search


@dataclass
class _Entry(Generic[Result]):
    result: Result
    throttle: Throttle
    made_at: float
    asked_at: float


class Refresher(Generic[Result]):
    """Works on one request at a time. A new request waits for that; a repeated one gets its last result meanwhile."""

    def __init__(self, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock, self._working, self._cache = clock, threading.Lock(), AnswerCache[_Entry[Result]]()

    def get(self, request: Request, work: Callable[[], Result | None]) -> Result | None:
        """None if there is no earlier result and none could be made now."""
        if entry := self._cache.get(request):
            entry.asked_at = self._clock.monotonic()
        if self._is_due(entry) and self._working.acquire(timeout=0 if entry else _QUEUE_SECONDS):
            try:
                entry = self._cache.get(request)  # another page may just have asked the same
                if self._is_due(entry):
                    entry = self._refresh(request, entry, work) or entry
            finally:
                self._working.release()
        return entry.result if entry else None

    def _is_due(self, entry: _Entry[Result] | None) -> bool:
        return not entry or (self._clock.monotonic() - entry.made_at >= _FRESH_SECONDS and not entry.throttle.delay)

    def _refresh(
        self, request: Request, old: _Entry[Result] | None, work: Callable[[], Result | None]
    ) -> _Entry[Result] | None:
        # The requests that pages are watching split the share evenly. A first run is free, as it may have compiled.
        watched = sum(self._clock.monotonic() - entry.asked_at < _WATCHED_SECONDS for entry in self._cache.values())
        throttle = old.throttle if old else Throttle(self._clock, SHARE)
        with throttle.running(weight=watched if old else 0):
            result = work()
        if result is None:
            return None
        now = self._clock.monotonic()
        self._cache.put(request, entry := _Entry(result, throttle, made_at=now, asked_at=now))
        return entry
