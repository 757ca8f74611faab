"""The service's own settings, beside the problem and the connection."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, FilePath

from farflung.core.engine.query import DEFAULT_OBJECTIVE
from farflung.kafka.connection import RegistrySettings
from farflung.messages import limits
from farflung.messages.typed import seconds

Seconds = Annotated[float, BeforeValidator(lambda given: seconds(str(given))), Field(ge=0.1)]


class WorkerSettings(RegistrySettings):
    dim: int | None = Field(None, ge=1, description="The length of the vectors. Required, except for haversine.")
    objective: str = Field(DEFAULT_OBJECTIVE, description="That of requests which name none, and of NAME.solutions.")
    window: Seconds | None = Field(None, description="Answer over the points of the last 90s, 10m, 1h or 2d only.")
    start_from: FilePath | None = Field(None, description="A summary of history, from `farflung spark --save`.")
    state_dir: Path = Field(Path("farflung-state"), description="This instance's folder for checkpoints.")
    partitions: int = Field(1, ge=1, le=10_000, description="Partitions of the topic of points, if it must be made.")
    replication_factor: int | None = Field(
        None, ge=1, le=32_767, description="Replicas of the topics that must be made; else the cluster's default."
    )
    checkpoint_seconds: float = Field(5, ge=0.05, le=86_400, description="The time between checkpoints.")
    push_seconds: float = Field(1, ge=0.05, le=86_400, description="The least time between answers on NAME.solutions.")
    rebuild: bool = Field(
        False, description="Replay every partition into a new summary, also those of other instances."
    )
    max_search_seconds: float = Field(
        limits.SEARCH_SECONDS, ge=0, le=limits.SEARCH_SECONDS, description="A request's search_s is cut to this."
    )
    no_heal: bool = Field(
        False, description="Do not replay a partition when deletes and updates have worn its summary."
    )
    max_groups: int = Field(100_000, ge=1, description="With --group-by: the most groups in one partition.")
    on_gap: Literal["stop", "skip"] = Field(
        "stop", description="What to do if retention or compaction removed unread messages."
    )
    instance_id: str | None = Field(
        None, pattern=r"^[A-Za-z0-9._-]{1,249}$", description="A stable name, for static group membership."
    )
    session_seconds: float = Field(10, ge=1, le=1800, description="Others take over after this long a silence.")
    reply_topics: str | None = Field(None, description="Patterns for reply_to, as a,b. By default NAME.replies*.")
    summary_mb: int = Field(1024, ge=1, description="The most that one partition's summary may hold, in MiB.")
