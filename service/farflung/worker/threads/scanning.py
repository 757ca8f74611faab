"""What the messages of other partitions mention, for audits and replays: from memory if it can be, else from Kafka."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from farflung.kafka.consumer import Consumer
from farflung.kafka.errors import OutOfRangeError, UnavailableError
from farflung.messages.points.keys import KeyReader
from farflung.state.mentions import Ledger, Mentions
from farflung.worker.partition.names import mentions_in
from farflung.worker.reading import Reading
from farflung.worker.runtime import POLL_SECONDS, Runtime
from farflung.worker.threads.end_offsets import EndOffsetMonitor

MAX_RECENT = 2**21  # mentions, in 50 MB
_MAX_RECENT_POLLS = 1024  # of one partition


class Scanned(NamedTuple):
    partition: int
    start: int
    end: int
    mentions: Mentions


class RecentMentions:
    """Those of the last messages that any thread has decoded. If two threads add at once, only time is lost."""

    def __init__(self) -> None:
        self._polls: dict[int, tuple[Scanned, ...]] = {}

    def add(self, scanned: Scanned) -> None:
        polls = self._polls.setdefault(scanned.partition, ())
        if polls and scanned.end <= polls[-1].end:
            return
        kept, room = [scanned], MAX_RECENT // len(self._polls) - len(scanned.mentions)
        for poll in reversed(polls[-_MAX_RECENT_POLLS:]):
            if poll.end < kept[-1].start or (room := room - len(poll.mentions)) < 0:
                break
            kept.append(poll)
        self._polls[scanned.partition] = tuple(reversed(kept))

    def since(self, partition: int, offset: int) -> list[Scanned]:
        """None, unless they reach back so far."""
        polls = self._polls.get(partition, ())
        return [poll for poll in polls if poll.end > offset] if polls and polls[0].start <= offset else []


class Scanner:
    """For one thread."""

    def __init__(
        self,
        consumer: Callable[[], Consumer],
        reading: Callable[[], Reading],
        recent: RecentMentions,
        monitor: EndOffsetMonitor,
        runtime: Runtime,
    ) -> None:
        self._consumer, self._reading, self._recent = consumer, reading, recent
        self._monitor, self._runtime = monitor, runtime

    @property
    def keys(self) -> KeyReader:
        return self._reading().decoder.keys

    def scan(self, starts: Mapping[int, int], ends: Mapping[int, int]) -> Iterator[Scanned]:
        """Each partition in order, at least up to its end. Offsets that retention has removed are left out."""
        positions = dict(starts)
        for partition, start in starts.items():
            for scanned in self._recent.since(partition, start):
                positions[partition] = scanned.end
                yield scanned
        while positions := self._unfinished(positions, ends):
            try:
                yield from self._read(positions, ends)
            except (OutOfRangeError, UnavailableError):
                self._runtime.sleep(POLL_SECONDS)
                for partition, start in self._monitor.starts(max(positions) + 1).items():
                    if start > positions.get(partition, start):
                        positions[partition] = start
                        yield Scanned(partition, start, start, Mentions.joined([]))

    def _read(self, positions: dict[int, int], ends: Mapping[int, int]) -> Iterator[Scanned]:
        """Until one of the partitions is finished."""
        consumer, reading = self._consumer(), self._reading()
        consumer.assign(positions)
        while len(self._unfinished(positions, ends)) == len(positions):
            self._runtime.raise_if_stopping()
            polled = consumer.poll(POLL_SECONDS)
            for partition, start in positions.items():
                if (fetched := reading.fetched(polled, partition, consumer.seek)) and fetched.position > start:
                    decoded = reading.decoder.decode(partition, fetched.records, fetched.now)
                    scanned = Scanned(partition, start, fetched.position, mentions_in(decoded, reading.decoder.keys))
                    self._recent.add(scanned)
                    positions[partition] = fetched.position
                    yield scanned
            reading.pause_for_registry()

    def _unfinished(self, positions: Mapping[int, int], ends: Mapping[int, int]) -> dict[int, int]:
        """A log that has lost messages may now end before the offset that was asked for."""
        logs = self._runtime.view.ends
        return {one: at for one, at in positions.items() if at < min(ends[one], logs.get(one, 0))}


def feed(
    take: Callable[[int, Mentions], None],
    scan: Iterable[Scanned],
    starts: Mapping[int, int],
    deletes: Mapping[int, Ledger],
) -> tuple[dict[int, int], list[tuple[int, int, int]]]:
    """Give `take` each partition's mentions, also of deletes that compaction may have removed.

    Returns the offsets that it reached, and the partition, start and end of each gap that retention has left.
    """
    reached, gaps = dict(starts), []
    for partition, start, end, mentions in scan:
        take(partition, mentions)
        if start > reached[partition]:
            gaps.append((partition, reached[partition], start))
        reached[partition] = end
    for partition, ledger in deletes.items():
        for layer in ledger.layers:
            if layer.offsets.max() >= starts.get(partition, 0):
                take(partition, layer)
    return reached, gaps
