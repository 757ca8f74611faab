"""Reading on another thread, so that it overlaps with the work on what was read before."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")

_DEPTH = 3  # evens out the items that take either side longer than usual


def read_ahead(items: Generator[Item, None, None]) -> Iterator[Item]:
    """The same items, none of which may be None. An error comes in its turn, after the items before it."""
    with ThreadPoolExecutor(1, "farflung-reader") as reader:
        coming = deque(reader.submit(next, items, None) for _ in range(_DEPTH))
        try:
            while (item := coming.popleft().result()) is not None:
                coming.append(reader.submit(next, items, None))
                yield item
        finally:
            for unwanted in coming:
                unwanted.cancel()
