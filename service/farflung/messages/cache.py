"""What was worked out for recent requests, so that asking again costs nothing."""

import threading
from typing import Generic, TypeVar

from farflung.messages.models import Request

Result = TypeVar("Result")

_SIZE = 32  # more than the questions that a few pages and clients keep repeating
_DELIVERY_FIELDS = {"request_id", "wait_s", "reply_to"}


class AnswerCache(Generic[Result]):
    """Requests that differ only in how the reply is delivered share an entry. Threads may share a cache."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[str, Result] = {}  # from the least recently used to the most

    def get(self, request: Request) -> Result | None:
        key = request.model_dump_json(exclude=_DELIVERY_FIELDS)
        with self._lock:
            if key in self._entries:
                self._entries[key] = self._entries.pop(key)
            return self._entries.get(key)

    def put(self, request: Request, result: Result) -> None:
        key = request.model_dump_json(exclude=_DELIVERY_FIELDS)
        with self._lock:
            self._entries[key] = result
            if len(self._entries) > _SIZE:
                del self._entries[next(iter(self._entries))]

    def values(self) -> list[Result]:
        with self._lock:
            return list(self._entries.values())
