"""Reading one topic, alone or as a member of a group. The caller always says from where."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

from farflung.kafka.connection import Connection
from farflung.kafka.errors import BrokerError, FencedError
from farflung.messages.record import Record
from farflung.timing import Clock

log = logging.getLogger(__name__)

FETCH_BYTES, PARTITION_FETCH_BYTES = 16 * 2**20, 8 * 2**20  # few round trips, even for long vectors
POLL_RECORDS = 2048  # a whole block of a summary
FETCH_WAIT_MS = 200  # a seek may have to wait this long for an open fetch
METADATA_AGE_MS = 5_000  # how soon added partitions are noticed
_PROBATION_SECONDS = 30  # being fenced twice so soon means that another instance has the id


@dataclass(frozen=True)
class Group:
    name: str
    session_seconds: float
    instance_id: str | None = None

    @property
    def session_ms(self) -> int:
        return int(self.session_seconds * 1000)

    @property
    def max_poll_interval_ms(self) -> int:
        """Kafka's default, but librdkafka allows none below the session's."""
        return max(300_000, self.session_ms)

    @property
    def heartbeat_ms(self) -> int:
        return min(1_000, self.session_ms // 4)


@dataclass(frozen=True)
class Polled:
    records: Mapping[int, Sequence[Record]] = field(default_factory=dict)
    positions: Mapping[int, int] = field(default_factory=dict)
    """The next offset of each partition being read. It passes the gaps that transactions and compaction leave."""
    assignment: frozenset[int] | None = None
    """After a rebalance, this member's partitions. None is read before `seek`."""


class Consumer(ABC):
    """Reads committed messages only, commits nothing by itself, and never skips lost offsets in silence."""

    def __init__(
        self,
        connection: Connection,
        topic: str,
        group: Group | None,
        max_records: int,
        give_way: Callable[[], None],
        clock: Clock,
    ) -> None:
        self._connection, self._topic, self._group, self._max_records = connection, topic, group, max_records
        self._give_way, self._clock = give_way, clock
        self._is_fenced, self._probation_ends = False, 0.0
        self._connect(group)

    def poll(self, seconds: float) -> Polled:
        """Returns as soon as there are messages."""
        if not self._is_fenced:
            try:
                return self._poll(seconds)
            except FencedError:
                self._is_fenced = True
        self._rejoin()
        return Polled(assignment=frozenset())

    def commit(self, offsets: Mapping[int, tuple[int, str]], *, wait: bool) -> bool:
        """Returns whether it worked. It fails when the partitions have moved on, and then it no longer matters."""
        try:
            self._commit(offsets, wait)
        except BrokerError as error:
            self._is_fenced |= isinstance(error, FencedError)
            return False
        return True

    @abstractmethod
    def assign(self, offsets: Mapping[int, int]) -> None:
        """Without a group: read these partitions, from these offsets."""

    @abstractmethod
    def seek(self, partition: int, offset: int) -> None:
        """Read one of this member's partitions from here."""

    @abstractmethod
    def set_paused(self, paused: bool) -> None:
        """Stop or resume fetching, while polls keep the membership alive."""

    @abstractmethod
    def committed(self, partition: int) -> tuple[int, str] | None:
        """The group's offset, and the metadata committed with it."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _connect(self, group: Group | None) -> None: ...

    @abstractmethod
    def _poll(self, seconds: float) -> Polled: ...

    @abstractmethod
    def _commit(self, offsets: Mapping[int, tuple[int, str]], wait: bool) -> None: ...

    def _rejoin(self) -> None:
        """Join again after being fenced, but only once.

        When its coordinator fails, a static member can be fenced by a join of its own that arrives late. If another
        instance really has the same id, that one joins again too, and this one then gives up.
        """
        if self._clock.monotonic() < self._probation_ends:
            raise FencedError
        former = copy(self)
        self._connect(self._group)
        former.close()
        self._is_fenced, self._probation_ends = False, self._clock.monotonic() + _PROBATION_SECONDS
        log.warning(
            "Kafka fenced this consumer of %s, which may follow a broker's failure. Joining again.", self._topic
        )
