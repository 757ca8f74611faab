"""All that touches Kafka. The rest of farflung sees these classes and errors, never the client library."""
