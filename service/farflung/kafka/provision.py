"""An Apache Kafka for the demo and the tests, from wherever one can be had."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from farflung.kafka.broker import LocalBroker, free_port
from farflung.kafka.errors import BrokerError


@contextmanager
def any_kafka(address: str | None, say: Callable[[str], object]) -> Iterator[str]:
    """The address if there is one; else that of a container, where Docker runs; else that of a local broker."""
    if address:
        yield address
    elif container := _container():
        say("Starting Kafka in Docker...")
        try:
            try:
                container.start()
            except Exception as error:  # Docker's client has many
                raise BrokerError(
                    f"Kafka did not start in Docker ({error}). Run `farflung broker`, and pass its address."
                ) from error
            yield container.get_bootstrap_server()
        finally:
            container.stop()
    else:
        say("Starting a local Kafka...")
        with (
            tempfile.TemporaryDirectory(prefix="farflung-broker-") as folder,
            LocalBroker(Path(folder), free_port(), say) as broker,
        ):
            yield broker.address


def _container() -> Any:
    try:
        with closing(import_module("docker").from_env(timeout=5)) as engine:
            engine.ping()
        return import_module("testcontainers.community.kafka").KafkaContainer().with_kraft()
    except Exception:  # no such package, or no engine
        return None
