"""The threads of one long computation, and its reports of progress."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba

from farflung.core.errors import InputError, whole_number

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int, int], object]
"""Is told how much is done, and how much there is at most."""


class Workers:
    """No result may depend on `count`. Made directly, it does all the work on the calling thread."""

    def __init__(
        self, count: int = 1, pool: ThreadPoolExecutor | None = None, progress: Progress | None = None
    ) -> None:
        self.count, self._pool, self.report = count, pool, progress or (lambda done, total: None)
        self.cancelled = threading.Event()
        """Set once the caller has left, as after Ctrl-C. A long task looks at it between its steps."""

    def unreported(self) -> "Workers":
        """The same threads, for a minor step whose progress would only confuse."""
        return self.reporting(None)

    def reporting(self, progress: Progress | None) -> "Workers":
        other = Workers(self.count, self._pool, progress)
        other.cancelled = self.cancelled
        return other

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        tasks = list(tasks)
        return self._pool.map(work, tasks) if self._pool and len(tasks) > 1 else map(work, tasks)

    def run(self, work: Callable[[Task], object], tasks: Iterable[Task]) -> None:
        for _ in self.map(work, tasks):
            pass


@contextmanager
def workers(threads: int | None, progress: Progress | None = None) -> Iterator[Workers]:
    """By default one thread for each core. Meanwhile BLAS is held to one thread, so that the two do not multiply."""
    count = numba.config.NUMBA_NUM_THREADS if threads is None else whole_number("threads", threads, 1, 1024)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be True, or a function of two numbers: done and total. Got {progress!r}.")
    pool = ThreadPoolExecutor(count, "farflung")
    team = Workers(count, pool if count > 1 else None, progress)
    with _ONE_BLAS_THREAD:
        try:
            yield team
        finally:
            team.cancelled.set()
            pool.shutdown(cancel_futures=True)


class _OneBlasThread:
    """BLAS has one setting for the whole process, so the first computation saves it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._saved = threading.Lock(), 0, list[int]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._saved = [library.get_num_threads() for library in _blas_libraries()]
                self._set([1] * len(self._saved))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._saved)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(_blas_libraries(), counts, strict=True):
            library.set_num_threads(count)


_ONE_BLAS_THREAD = _OneBlasThread()


@cache
def _blas_libraries() -> list[Any]:
    """threadpoolctl's own `limit` describes each library anew, which takes a twentieth of a small selection."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
