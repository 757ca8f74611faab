"""`farflung compile`, and telling the user why a first run is slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from farflung.cli.terminal import say


def compile() -> None:
    """NUMBA_CACHE_DIR says where they go.

    Example: farflung compile
    """
    from farflung.core.distances import DISTANCES
    from farflung.core.warm_up import warm_up, warm_up_large, warm_up_representing
    from farflung.messages import hashing
    from farflung.messages.points.json_vectors import VectorCutter

    with announcing_compilation(say):
        for distance in DISTANCES.values():
            if distance.streams:
                warm_up(distance, sparse=False)
                warm_up(distance, sparse=True)
                warm_up_large(distance)
                warm_up_representing(distance)
        VectorCutter("vector", 1)
        hashing.warm_up()
    say("The kernels are compiled.")


@contextmanager
def announcing_compilation(tell: Callable[[str], object]) -> Iterator[None]:
    from numba.core.event import TimingListener, install_listener

    class Announcer(TimingListener):  # type: ignore[misc]
        told = False

        def on_start(self, event: Any) -> None:
            if not self.told:
                self.told = True
                tell("Compiling kernels for this machine. They are cached, so later runs start at once.")
            super().on_start(event)

    with install_listener("numba:compile", Announcer()):
        yield
