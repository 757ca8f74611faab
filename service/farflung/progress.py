"""A progress bar on standard error, with the time left."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float, float], None]
"""Is told how much is done, and of how much."""


@contextmanager
def progress_bars() -> Iterator[Callable[[str], Report]]:
    """Gives a function that makes a bar for a label. A bar shows from its first report, and they go at the end."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, speed_estimate_period=10) as progress:

        def bar(label: str) -> Report:
            task = progress.add_task(label, visible=False)

            def report(done: float, total: float) -> None:
                if done < progress.tasks[task].completed:  # another pass begins
                    progress.reset(task)
                progress.update(task, completed=done, total=total, visible=True)

            return report

        yield bar
