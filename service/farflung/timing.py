"""Time, as something that is passed in, so that a test can simulate it."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class StoppedError(Exception):
    """The service is shutting down, so a wait was given up."""


class Clock:
    def now(self) -> float:
        """Seconds since 1970."""
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def wait(self, event: threading.Event, seconds: float) -> bool:
        """Block until the event is set, for at most so long. Returns whether it is."""
        return event.wait(seconds)

    def sleep(self, seconds: float, stop: threading.Event | None = None) -> None:
        """Raises StoppedError as soon as `stop` is set."""
        if self.wait(stop or threading.Event(), seconds):
            raise StoppedError


SYSTEM_CLOCK = Clock()


class Throttle:
    """Keeps one activity to a share of the time: a token bucket whose tokens are seconds.

    After a long rest the activity may run for `burst` seconds at once. It is never made to wait over `max_delay`.
    """

    def __init__(self, clock: Clock, share: float, *, burst: float = 0.0, max_delay: float = math.inf) -> None:
        self._clock, self._share, self._burst, self._max_delay = clock, share, burst, max_delay
        self._rest_per_second = (1 - share) / share
        self._paid_off_at = -math.inf

    @property
    def delay(self) -> float:
        """The seconds until the activity is back within its share."""
        return max(0.0, self._paid_off_at - self._clock.monotonic())

    @property
    def allowance(self) -> float:
        """The seconds for which it may run now and stay within its share."""
        return max(0.0, min(self._burst, (self._clock.monotonic() - self._paid_off_at) / self._rest_per_second))

    @contextmanager
    def running(self, weight: float = 1.0) -> Iterator[None]:
        """Charge the time that this block takes, multiplied by `weight`."""
        began = self._clock.monotonic()
        yield
        ended, since = self._clock.monotonic(), max(self._paid_off_at, began - self._burst * self._rest_per_second)
        self._paid_off_at = min(since + weight * (ended - began) / self._share, ended + self._max_delay)
