"""`farflung broker`"""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from farflung.cli.terminal import interrupt_on_termination, say
from farflung.kafka.errors import BrokerError


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port, on 127.0.0.1.")] = 9092,
    folder: Annotated[Path | None, typer.Option("--dir", help="Keep the topics here; else they go at exit.")] = None,
) -> None:
    """Example: farflung broker --dir kafka-data"""
    from farflung.broker.local import LocalBroker

    interrupt_on_termination()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="farflung-broker-")))
        kafka = stack.enter_context(LocalBroker(folder, port, say))
        say(f"Kafka is ready at {kafka.address}. Ctrl-C stops it.")
        status = kafka.wait()
        raise BrokerError(f"Kafka ended by itself, with status {status}. With --dir, its broker.log is kept.")
