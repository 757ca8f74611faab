"""The user's --client-settings, as each client library takes them."""

import json
from collections.abc import Mapping
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from farflung.core.errors import InputError
from farflung.kafka.connection import Connection, pairs

_CLIENTS: tuple[Any, ...] = (KafkaAdminClient, KafkaConsumer, KafkaProducer)
_RESERVED = frozenset(
    {
        *("acks", "request.required.acks", "enable.idempotence", "partitioner", "transactional.id"),
        *("auto.offset.reset", "enable.auto.commit", "enable.auto.offset.store", "enable.partition.eof"),
        *("group.id", "group.instance.id", "group.protocol", "partition.assignment.strategy"),
        *("isolation.level", "allow.auto.create.topics"),
    }
)


def for_librdkafka(connection: Connection) -> dict[str, str]:
    """By their dotted names. It checks names and values itself."""
    given = {name.replace("_", "."): text for name, text in pairs("--client-settings", connection.client_settings)}
    if reserved := min(_RESERVED.intersection(given), default=None):
        raise InputError(f"--client-settings cannot set {reserved}, on which farflung's promises rest. Leave it out.")
    return given


def for_kafka_python(connection: Connection, client: Any) -> dict[str, Any]:
    """Those that this class of client knows. Under --client confluent, the admin client still takes its share."""
    given = {name.replace(".", "_"): text for name, text in for_librdkafka(connection).items()}
    unknown = set(given).difference(*(one.DEFAULT_CONFIG for one in _CLIENTS))
    if unknown and connection.client != "confluent":
        raise InputError(f"--client-settings: kafka-python has no setting {min(unknown)}. Check its name.")
    defaults: Mapping[str, Any] = client.DEFAULT_CONFIG
    return {name: _typed(name, text, defaults[name]) for name, text in given.items() if name in defaults}


def _typed(name: str, text: str, default: object) -> Any:
    if not isinstance(default, int | float):
        return text
    try:
        value = json.loads(text.lower())
    except ValueError:
        value = None
    if not isinstance(value, int | float):
        raise InputError(f"--client-settings: {name} takes a number, or true or false, such as {default}.")
    return value
