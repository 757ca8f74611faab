"""`farflung serve`"""

import os
import signal
import sys

from farflung.cli.configuration import ServeOptions
from farflung.cli.logs import start_logging
from farflung.cli.reading import load_arrow_without_pandas
from farflung.cli.terminal import exit_status


def serve(options: ServeOptions) -> None:
    """Every flag is also a variable, such as FARFLUNG_STATE_DIR, and a key of the --config file.

    Example: farflung serve --k 25 --dim 384 --metric cosine --cap 2
    """
    status = exit_status(lambda: _run(options), start_logging(options))
    # All that matters is saved. A client's thread may still wait for a broker that is gone; do not wait with it.
    sys.stderr.flush()
    os._exit(status)


def _run(options: ServeOptions) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):  # nothing is read yet, so there is nothing to save
        signal.signal(number, lambda *_: os._exit(0))

    from farflung.kafka.cluster import Cluster
    from farflung.web.metrics import request_durations
    from farflung.web.server import serve_http
    from farflung.worker.service import Service

    sys.setswitchinterval(0.0002)  # a request needs the GIL many times before intake learns of it and gives way
    load_arrow_without_pandas()
    coreset_settings = options.coreset_settings()
    durations = request_durations()
    service = Service(coreset_settings, options, options, Cluster(options), durations.observe)
    serve_http(options, coreset_settings, service, durations)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    service.run()
