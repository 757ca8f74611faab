"""What travels over Kafka and HTTP: pydantic models, and codecs between bytes and the core's types."""
