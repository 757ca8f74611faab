"""A real single-node Apache Kafka on loopback, or in Docker."""

import base64
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from farflung.broker.java import find_java, kafka_jars
from farflung.kafka.admin import Admin
from farflung.kafka.connection import Connection, is_loopback
from farflung.kafka.errors import BrokerError, UnavailableError

_START_SECONDS, _STOP_SECONDS = 120, 20  # generous, for a busy machine
JVM_OPTIONS = [
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
]


def free_port() -> int:
    """It is left in TIME_WAIT: a server can take it, but for a minute the system gives it to nobody else."""
    with socket.create_server(("127.0.0.1", 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()
        return int(probe.getsockname()[1])


class LocalBroker:
    """Its topics live in `folder`, and are there again at the next start."""

    def __init__(
        self,
        folder: Path,
        port: int,
        say: Callable[[str], object] = print,
        properties: Mapping[str, str] | None = None,
        listeners: Sequence[str] = (),
    ) -> None:
        self.address = f"127.0.0.1:{port}"
        self.cluster_id = "A" + base64.urlsafe_b64encode(uuid.uuid4().bytes).decode()[1:22]
        self._folder, self._port, self._say = folder.resolve(), port, say
        self._properties, self._listeners = properties or {}, [f"PLAINTEXT://{self.address}", *listeners]
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> None:
        if self._is_listening():
            raise BrokerError(f"Something already listens on {self.address}. Stop it, or pass another --port.")
        java = [str(find_java()), *JVM_OPTIONS, "-cp", str(kafka_jars(self._say) / "*")]
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / "server.properties").write_text(self._configuration())
        try:
            if not (self._folder / "data" / "meta.properties").exists():
                tool = [*java, "kafka.tools.StorageTool"]
                self._launch([*tool, "format", "-t", self.cluster_id, "-c", "server.properties"])
                if self.wait():
                    raise self._failure("could not format its folder")
            self._launch([*java, "kafka.Kafka", "server.properties"])
            self._wait_until_it_answers()
        except BaseException:
            self.stop()
            raise

    def wait(self) -> int:
        assert self._process is not None
        return self._process.wait()

    def stop(self) -> None:
        if self._process is None:
            return
        self._process.terminate()
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            self._process.wait()

    def _launch(self, command: list[str]) -> None:
        with (self._folder / "broker.log").open("ab") as log:
            self._process = subprocess.Popen(
                command, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def _configuration(self) -> str:
        controller = f"127.0.0.1:{free_port()}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "log.dirs": "data",
            "listeners": ",".join([*self._listeners, f"CONTROLLER://{controller}"]),
            "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{controller}",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "share.coordinator.state.topic.replication.factor": "1",
            "share.coordinator.state.topic.min.isr": "1",
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            "log.cleaner.dedupe.buffer.size": str(16 * 2**20),
        } | dict(self._properties)
        return "".join(f"{name}={value}\n" for name, value in properties.items())

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def _wait_until_it_answers(self) -> None:
        assert self._process is not None
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                if self._is_listening():
                    with closing(Admin(Connection(brokers=self.address))):
                        return
            except UnavailableError:
                pass
            time.sleep(0.1)
        raise self._failure("did not start")

    def _failure(self, what: str) -> BrokerError:
        log = self._folder / "broker.log"
        causes = [line for line in log.read_text(errors="replace").splitlines() if line and not line[0].isspace()]
        return BrokerError(f"Kafka {what}: {causes[-1][:300] if causes else 'it said nothing'}. See {log}.")


@contextmanager
def any_kafka(address: str | None, say: Callable[[str], object]) -> Iterator[str]:
    """The address if there is one; else that of a container, where Docker runs here; else that of a local broker."""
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
        container = import_module("testcontainers.community.kafka").KafkaContainer().with_kraft()
        if not is_loopback(container.get_container_host_ip()):
            return None
    except Exception:  # no such package, no engine, or none whose loopback is ours
        return None
    # Docker would publish Kafka on every interface, and so too the port of the helper that removes stray containers.
    container.ports = dict.fromkeys(container.ports, ("127.0.0.1", None))
    import_module("testcontainers.core.config").testcontainers_config.ryuk_disabled = True
    return container
