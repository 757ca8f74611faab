"""The service: consume, checkpoint, answer.

`partition` decides what happens to each partition, without I/O. `threads` do the I/O, and meet only in an immutable
`view`. `service` starts and stops them. docs/architecture.md describes them.
"""
