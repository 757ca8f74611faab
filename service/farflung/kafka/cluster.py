"""Opens a cluster's clients, on the library that the connection names. Tests put an in-memory cluster in its place."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

from farflung.core.errors import InputError
from farflung.kafka.admin import Admin
from farflung.kafka.connection import Connection
from farflung.kafka.consumer import POLL_RECORDS, Consumer, Group
from farflung.kafka.drivers.kafka_python import KafkaPythonConsumer, KafkaPythonProducer
from farflung.kafka.drivers.overrides import for_librdkafka
from farflung.kafka.producer import Producer
from farflung.timing import SYSTEM_CLOCK, Clock


@dataclass(frozen=True)
class Cluster:
    connection: Connection
    clock: Clock = SYSTEM_CLOCK

    def check(self) -> None:
        """Raise for settings with which no connection could ever be made."""
        self.connection.credentials()
        for_librdkafka(self.connection)
        self._driver()

    def admin(self) -> Admin:
        return Admin(self.connection)

    def producer(self, *, in_order: bool = False) -> Producer:
        return self._driver()[1](self.connection, in_order=in_order)

    def consumer(
        self,
        topic: str,
        group: Group | None = None,
        max_records: int = POLL_RECORDS,
        give_way: Callable[[], None] = lambda: None,
    ) -> Consumer:
        """`give_way` is called now and then during a long poll, and may block to let other threads run."""
        return self._driver()[0](self.connection, topic, group, max_records, give_way, self.clock)

    def _driver(self) -> tuple[type[Consumer], type[Producer]]:
        if self.connection.client != "confluent":
            return KafkaPythonConsumer, KafkaPythonProducer
        if not find_spec("confluent_kafka"):
            raise InputError(
                "--client confluent needs the fast extra. Run `pip install '.[fast]'` in farflung's folder."
            )
        from farflung.kafka.drivers.confluent import ConfluentConsumer, ConfluentProducer

        return ConfluentConsumer, ConfluentProducer
