"""What a running service tells about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PartitionStatus:
    lag: int
    checkpoint_lag: int
    centers: int
    delegates: int
    radius: float


@dataclass(frozen=True)
class Status:
    not_ready: str | None
    """Why the service cannot answer yet, or None if it can."""
    accepted: int
    rejected: int
    deleted: int
    partitions: dict[int, PartitionStatus]
    """Those that this instance consumes."""
    solutions: dict[str, tuple[float, float | None]]
    """By objective, the value of the latest answer for the service's k, and its upper bound."""
    last_checkpoint: float
    checkpoint_failures: int
