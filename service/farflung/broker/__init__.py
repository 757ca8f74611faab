"""A Kafka to try things on, for `farflung broker`, the demo and the tests. The service does not need it."""
