"""The user's --client-settings, as each client library takes them."""

import json
import re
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
_SECRET_NAME = r"[._](password|passphrase|secret|pem|config)"


def for_librdkafka(connection: Connection) -> dict[str, str]:
    """By their dotted names. It checks names and values itself."""
    entries = [(name.replace("_", "."), text) for name, text in pairs("--client-settings", connection.client_settings)]
    _refuse_stray_secrets(entries)
    given = dict(entries)
    if reserved := min(_RESERVED.intersection(given), default=None):
        raise InputError(f"--client-settings cannot set {reserved}, on which farflung's promises rest. Leave it out.")
    return given


def for_kafka_python(connection: Connection, client: Any) -> dict[str, Any]:
    """Those that this class of client knows. Under --client confluent, the admin client still takes its share."""
    given = {name.replace(".", "_"): text for name, text in for_librdkafka(connection).items()}
    unknown = set(given).difference(*(one.DEFAULT_CONFIG for one in _CLIENTS))
    unknown |= given.keys() & {"socks5_proxy"}  # the library would ignore it beside our proxy_url, and go direct
    if unknown and connection.client != "confluent":
        raise InputError(f"--client-settings: kafka-python has no setting {min(unknown)}. Check its name.")
    defaults: Mapping[str, Any] = client.DEFAULT_CONFIG
    return {name: _typed(name, text, defaults[name]) for name, text in given.items() if name in defaults}


def _refuse_stray_secrets(entries: list[tuple[str, str]]) -> None:
    """The libraries quote a name or value that they refuse, unless it is a secret in its proper place."""
    follows_secret = False
    for place, (name, text) in enumerate(entries, 1):
        is_secret = bool(re.search(f"{_SECRET_NAME}$", name))
        if not re.fullmatch(r"[a-z][a-z\d.]*", name):
            fault = "does not begin with a setting's name. Write name=value, with the name in lower case"
        elif follows_secret and "." not in name:
            fault = "may be the rest of the secret before it. If it is a setting, put it first"
        elif not is_secret and re.search(rf"{_SECRET_NAME}[\s=:]", text):
            fault = "runs on into another setting. Separate the settings by commas"
        elif "proxy" in name and "@" in text and not re.fullmatch(r"\w+://[\w.~%:!$&'()*+,;=-]+@[^@]+", text, re.ASCII):
            fault = "is no proxy's URL. Write scheme://user:password@host:port, and percent-encode the password"
        else:
            follows_secret = is_secret
            continue
        raise InputError(f"--client-settings: entry {place} {fault}.")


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
