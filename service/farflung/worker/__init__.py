"""The service: consume, checkpoint, answer. Each job has a thread, and they meet only at the board."""
