"""What can go wrong with Kafka, sorted by what the caller can do about it."""


class BrokerError(Exception):
    """The message gives the cause and the remedy."""


class UnavailableError(BrokerError):
    """Trying again may help."""


class TooLargeError(BrokerError):
    """The broker takes no message of this size."""


class OutOfRangeError(BrokerError):
    """A reader's position is no longer, or not yet, in the log."""
