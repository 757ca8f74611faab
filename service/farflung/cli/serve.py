"""`farflung serve`"""

import logging
import os
import signal
import sys

from farflung.cli.options import Configurable
from farflung.cli.problem import ProblemOptions
from farflung.cli.terminal import exit_status, printable
from farflung.kafka.connection import Connection, read_secret
from farflung.messages.fields import Fields
from farflung.web.settings import WebSettings
from farflung.worker.settings import WorkerSettings


class ServeOptions(Configurable, WebSettings, Connection, Fields, WorkerSettings, ProblemOptions):
    pass


def serve(options: ServeOptions) -> None:
    """Consume points from Kafka, keep a summary of them, and answer requests.

    Every flag is also a variable, such as FARFLUNG_STATE_DIR, and a key of the --config file.

    Example: farflung serve --k 25 --dim 384 --metric cosine --cap 2
    """
    status = exit_status(lambda: _run(options))
    # All that matters is saved. A client's thread may still wait for a broker that is gone; do not wait with it.
    sys.stderr.flush()
    os._exit(status)


def _run(options: ServeOptions) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):  # nothing is read yet, so there is nothing to save
        signal.signal(number, lambda *_: os._exit(0))

    from farflung.web.metrics import Metrics
    from farflung.web.routes import Routes, is_loopback
    from farflung.web.server import WebServer, split_address
    from farflung.worker.service import Service

    _log_to_standard_error()
    sys.setswitchinterval(0.0005)  # a search gives up the GIL at every kernel, and must not wait long to get it back
    service = Service(options.plan(), options, options, options)
    metrics, (host, port) = Metrics(service.status), split_address(options.http)
    token = read_secret(options.http_token, options.http_token_file)
    WebServer(host, port, Routes(service.status, service.answer, metrics.registry, token, is_loopback(host))).start()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    service.run(metrics.request_duration.observe)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


def _log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("farflung").addHandler(handler)
    logging.getLogger("farflung").setLevel(logging.INFO)
