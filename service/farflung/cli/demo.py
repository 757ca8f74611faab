"""`farflung demo`"""

import subprocess
import sys
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import cycle
from typing import Annotated

import typer

from farflung.cli.configuration import ClientOptions
from farflung.cli.options import build
from farflung.cli.publish import publish
from farflung.cli.query import QueryOptions, query
from farflung.cli.reading import FileOptions
from farflung.cli.terminal import interrupt_on_termination, say
from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError
from farflung.web.cities import CITIES

_SERVE = ["serve", "--k", "25", "--metric", "haversine", "--cap", "1"]
_SHOWN = (
    "farflung_points_total",
    "farflung_lag",
    "farflung_centers",
    "farflung_delegates",
    'farflung_solution_value{objective="min"}',
)
_COLUMNS = FileOptions(vector="lat,lon", category="country")
_START_SECONDS = 600  # enough to compile the kernels on a slow machine
_FIRST_CITIES, _CITIES_PER_STEP, _PAUSE_SECONDS = 10_000, 5, 0.2  # with --keep: a full map at once, and then a trickle


def demo(
    brokers: Annotated[
        str | None, typer.Option(envvar="FARFLUNG_BROKERS", help="Use this Kafka instead of starting one.")
    ] = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Let the cities arrive slowly, and serve the page until Ctrl-C.")
    ] = False,
) -> None:
    """Example: farflung demo --keep"""
    from farflung.broker.local import any_kafka, free_port

    interrupt_on_termination()
    with ExitStack() as stack:
        address = stack.enter_context(any_kafka(brokers, say))
        name = f"farflung-demo-{uuid.uuid4().hex[:8]}"
        connection = ClientOptions(**build(Connection, {"brokers": address, "name": name}).client_arguments)
        if brokers:
            stack.callback(_delete_topics, connection)
        say(f"Starting `farflung {' '.join(_SERVE)}`. The first time, it compiles its kernels...")
        http, flags = f"127.0.0.1:{free_port()}", ["--brokers", address, "--name", connection.name]
        check_service = stack.enter_context(_service([*flags, "--http", http], http))

        if keep:
            send = stack.enter_context(_endless_cities(connection))
            send(_FIRST_CITIES)
        else:
            publish([CITIES], _COLUMNS, connection)
        _show(connection, http)
        if keep:
            say(f"More cities are arriving. To ask from another terminal: farflung query {' '.join(flags)}")
            with suppress(KeyboardInterrupt):
                print(f"The page is at http://{http}/ (Ctrl-C stops everything)", flush=True)
                while True:
                    send(_CITIES_PER_STEP)
                    time.sleep(_PAUSE_SECONDS)
                    check_service()
        say("Stopping...")


def _show(connection: ClientOptions, http: str) -> None:
    say("The 25 cities that lie farthest apart, at most one a country. min is the closest pair's distance, in km.")
    query(QueryOptions(), connection)
    print("Cities from GeoNames (geonames.org), CC BY 4.0.\n\nFrom /metrics:")
    metrics = [f"  {line}" for line in _get(http, "/metrics").splitlines() if line.startswith(_SHOWN)]
    print(*metrics, sep="\n", flush=True)


@contextmanager
def _endless_cities(connection: ClientOptions) -> Iterator[Callable[[int], None]]:
    """Gives a way to send so many more, in a shuffled order. After the last they come again, and replace themselves."""
    import numpy as np

    from farflung.core.data.points import Points
    from farflung.kafka.publisher import open_publisher

    cities = Points.concat(_COLUMNS.open([CITIES]).batches(payloads=True))
    rows = cycle(np.random.default_rng(0).permutation(len(cities)))
    with open_publisher(connection) as publisher:
        yield lambda count: publisher.publish(cities.take(np.fromiter(rows, np.int64, count)), with_ids=True)


@contextmanager
def _service(flags: list[str], http: str) -> Iterator[Callable[[], None]]:
    """Gives a check that raises if the service has ended."""
    with tempfile.TemporaryDirectory(prefix="farflung-demo-") as folder, tempfile.TemporaryFile("a+") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "farflung", *_SERVE, *flags, "--state-dir", folder], stderr=log
        )

        def last_log_line() -> str:
            log.seek(0)
            return "".join(log.readlines()[-1:]).strip()

        def check() -> None:
            if process.poll() is not None:
                raise BrokerError(f"The service ended, with status {process.returncode}. {last_log_line()}")

        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _get(http, "/readyz"):
                if process.poll() is not None or time.monotonic() > deadline or "Cannot reach Kafka" in last_log_line():
                    raise BrokerError(f"The service did not start. {last_log_line()}")
                time.sleep(0.2)
            yield check
        finally:
            process.kill()  # its state is about to be thrown away
            process.wait()


def _get(address: str, path: str) -> str:
    """The body, or nothing after any failure."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"http://{address}{path}", timeout=10) as response:
        return str(response.read().decode())
    return ""


def _delete_topics(connection: ClientOptions) -> None:
    from farflung.kafka.admin import Admin

    with suppress(BrokerError), closing(Admin(connection)) as admin:
        admin.delete(connection.topics.all)
