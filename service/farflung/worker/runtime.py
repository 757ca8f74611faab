"""What every thread of the service is given."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from farflung.kafka.retry import Retry
from farflung.timing import Clock, Throttle
from farflung.worker.view import ServiceView, SharedView

POLL_SECONDS = 0.2  # the longest that a thread blocks before it notices a stop
RECHECK_SECONDS = 0.02  # between looks at the view, for a thread that waits for it to change
_MAX_PAUSE_SECONDS, _MAX_PAUSED_SHARE = 0.25, 0.5  # enough for a usual request; a flood still leaves intake half


class Runtime:
    def __init__(self, clock: Clock) -> None:
        self.clock, self.stop = clock, threading.Event()
        self.retry, self.priority, self.shared = Retry(clock, self.stop), RequestPriority(clock), SharedView()

    @property
    def view(self) -> ServiceView:
        return self.shared.current

    def raise_if_stopping(self) -> None:
        self.sleep(0)

    def sleep(self, seconds: float) -> None:
        """Raises StoppedError once the service is stopping."""
        self.clock.sleep(seconds, self.stop)


class RequestPriority:
    """Pauses intake, briefly, while a request is being answered.

    A request releases the GIL hundreds of times: at every socket, kernel and large NumPy call. Beside a busy intake it
    must win it back each time, which takes several times as long as the request itself.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock, self._pauses = clock, Throttle(clock, _MAX_PAUSED_SHARE, burst=_MAX_PAUSE_SECONDS)
        self._lock, self._requests, self._none_running = threading.Lock(), 0, threading.Event()
        self._none_running.set()

    @contextmanager
    def answering(self) -> Iterator[None]:
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)

    def give_way(self) -> None:
        """For intake to call: blocks while a request is being answered, as far as the throttle allows."""
        if not self._none_running.is_set():
            allowance = self._pauses.allowance
            with self._pauses.running():
                self._clock.wait(self._none_running, allowance)

    def _count(self, change: int) -> None:
        with self._lock:
            self._requests += change
            (self._none_running.clear if self._requests else self._none_running.set)()
