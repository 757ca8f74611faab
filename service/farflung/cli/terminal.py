"""What every command needs of a terminal: safe text, progress, signals and an exit status."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from farflung.core.errors import InputError
from farflung.kafka.errors import BrokerError
from farflung.progress import Report, progress_bars


def printable(text: object) -> str:
    """Control characters are spelled out, so that users' text can neither steer a terminal nor forge a log line."""
    if (line := str(text)).isprintable():
        return line
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in line)


def say(line: object) -> None:
    """For people. Standard output is kept for the result."""
    print(printable(line), file=sys.stderr, flush=True)


def exit_status(command: Callable[[], object], tell: Callable[[object], None] = say) -> int:
    """2 for bad input, and 1 for a failure of Kafka or the system, each with one line. A bug keeps its traceback."""
    try:
        command()
    except InputError as error:
        tell(error)
        return 2
    except (BrokerError, OSError) as error:
        tell(error)
        return 1
    return 0


def interrupt_on_termination() -> None:
    """Let SIGTERM and a closed terminal unwind the stack as Ctrl-C does, so that child processes are stopped."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


@contextmanager
def bars() -> Iterator[Callable[[str], Report]]:
    """As `progress_bars`, but they show only on a terminal."""
    with progress_bars() if sys.stderr.isatty() else nullcontext(lambda label: lambda done, total: None) as bar:
        yield bar


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function of the share done."""
    with bars() as bar:
        report = bar(label)
        yield lambda share: report(share, 1)
