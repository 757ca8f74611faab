"""One module for each Kafka client library, and the translation of errors that they share."""
