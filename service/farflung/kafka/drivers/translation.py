"""Which of Kafka's errors are worth a retry. Both clients go by this one table, in kafka-python's names."""

from kafka import errors

from farflung.kafka.connection import Connection
from farflung.kafka.errors import (
    BrokerError,
    FencedError,
    InvalidRecordError,
    OutOfRangeError,
    TooLargeError,
    denied,
    unexpected,
    unreachable,
)

_RETRIABLE = (
    errors.RetriableError,
    OSError,
    # A broker is stopping or starting, so a partition has no leader.
    errors.UnknownBrokerIdError,
    errors.BrokerNotAvailableError,
    # The group has moved on, and the client joins it again by itself.
    errors.CommitFailedError,
    errors.RebalanceInProgressError,
    errors.UnknownMemberIdError,
    errors.IllegalGenerationError,
)


def failure(error: Exception, connection: Connection, details: str = "") -> BrokerError:
    """`details` tell more of an outage than the error does."""
    if isinstance(error, errors.OffsetOutOfRangeError | errors.LogTruncationError):
        return OutOfRangeError(str(error))
    if isinstance(error, errors.MessageSizeTooLargeError | errors.RecordListTooLargeError):
        return TooLargeError(str(error))
    if isinstance(error, errors.InvalidRecordError):
        return InvalidRecordError(str(error))
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return BrokerError(
            "Kafka does not allow this --session-seconds. Choose one between the brokers' group.min.session.timeout.ms "
            "and group.max.session.timeout.ms, which are 6 seconds and 30 minutes unless they were changed."
        )
    if isinstance(error, errors.AuthorizationError):
        return denied(error)
    if isinstance(error, errors.FencedInstanceIdError):
        return FencedError()
    if isinstance(error, _RETRIABLE):
        return unreachable(connection, details or error)
    return unexpected(connection, error)


def failure_by_code(code: int, text: str, connection: Connection) -> BrokerError:
    """For an error code of the protocol."""
    return failure(errors.for_code(code)(text), connection)
