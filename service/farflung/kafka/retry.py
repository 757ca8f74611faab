"""Waiting for a broker that is away, without a busy loop or a log line for each try."""

import logging
import math
import threading
from collections.abc import Callable
from typing import TypeVar

from farflung.kafka.errors import UnavailableError
from farflung.timing import SYSTEM_CLOCK, Clock

log = logging.getLogger(__name__)

Result = TypeVar("Result")


_RETRY_SECONDS = 1  # leaders are elected within seconds, and a try costs little


class Retry:
    """Threads may share one. Setting `stop` ends every wait, with StoppedError."""

    def __init__(self, clock: Clock = SYSTEM_CLOCK, stop: threading.Event | None = None) -> None:
        self._clock, self._stop = clock, stop or threading.Event()
        self._waiting = 0
        self._lock = threading.Lock()

    @property
    def outage(self) -> bool:
        return self._waiting > 0

    def call(self, attempt: Callable[[], Result], deadline: float = math.inf) -> Result:
        """Try until Kafka is there, or the monotonic deadline. However many threads wait, an outage is logged once."""
        try:
            return attempt()
        except UnavailableError as error:
            if self._count(1) == 1:
                log.warning("%s Still trying.", error)
        try:
            while True:
                self._clock.sleep(_RETRY_SECONDS, self._stop)
                try:
                    return attempt()
                except UnavailableError:
                    if self._clock.monotonic() > deadline:
                        raise
        finally:
            if self._count(-1) == 0 and not self._stop.is_set() and self._clock.monotonic() <= deadline:
                log.info("Kafka answers again.")

    def _count(self, change: int) -> int:
        with self._lock:
            self._waiting += change
            return self._waiting
