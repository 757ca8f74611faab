"""What can go wrong with Kafka, sorted by what the caller can do about it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # every command imports this module, also those that need no pydantic
    from farflung.kafka.connection import Connection


class BrokerError(Exception):
    """Kafka or the service cannot be reached, or refuses. The message gives the cause and the remedy."""


class UnavailableError(BrokerError):
    """Trying again may help."""


class TooLargeError(BrokerError):
    """The broker takes no message of this size."""


class InvalidRecordError(BrokerError):
    """The topic takes no such message."""


class OutOfRangeError(BrokerError):
    """A consumer's position is no longer, or not yet, in the log."""


class FencedError(BrokerError):
    """Kafka has given a static member's place to another."""

    def __init__(self, message: str = "Another instance has this --instance-id. Give each its own.") -> None:
        super().__init__(message)


def denied(cause: object) -> BrokerError:
    return BrokerError(f"Kafka denied access ({cause}). Grant the ACLs in docs/operations/security.md.")


def unreachable(connection: "Connection", cause: object) -> UnavailableError:
    # A broker hangs up on a wrong password, often before the client has read why.
    login = "and that the brokers accept the token" if connection.uses_tokens else "and the SASL user and password"
    remedy = login if connection.sasl else "or start a broker with `farflung broker`"
    return UnavailableError(f"Cannot reach Kafka at {connection.brokers} ({cause}). Check --brokers and TLS, {remedy}.")


def unexpected(connection: "Connection", cause: object) -> BrokerError:
    return BrokerError(f"Kafka at {connection.brokers} failed with {cause}.")
