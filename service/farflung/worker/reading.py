"""What the threads that read the topic of points, for intake, replays and audits, do alike."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from farflung.kafka.consumer import Polled
from farflung.kafka.registry import Registry
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.status import RecentReject
from farflung.worker.partition import events
from farflung.worker.rejects import Rejects
from farflung.worker.runtime import Runtime
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

_REGISTRY_PAUSE_SECONDS = 1  # or the same messages would be fetched at full speed, over and over


@dataclass(frozen=True)
class Reading:
    """Each thread has its own, since neither a decoder nor a registry can be shared."""

    decoder: PointDecoder
    registry: Registry | None
    runtime: Runtime

    def fetched(self, polled: Polled, partition: int, seek: Callable[[int, int], None]) -> events.Fetched | None:
        """The partition's messages, up to the first whose schema is not at hand. The rest is fetched again."""
        if (position := polled.positions.get(partition)) is None:
            return None
        records = polled.records.get(partition, ())
        if self.registry and records and (ready := self.registry.prepare(records)) < len(records):
            records, position = records[:ready], records[ready].offset
            seek(partition, position)
        view = self.runtime.view
        was_end_at = view.ends_at if position >= view.ends.get(partition, 0) else 0.0
        return events.Fetched(records, position, self.runtime.clock.now(), was_end_at)

    @property
    def waits_for_registry(self) -> bool:
        return bool(self.registry and self.registry.is_away)

    def pause_for_registry(self) -> None:
        if self.waits_for_registry:
            self.runtime.sleep(_REGISTRY_PAUSE_SECONDS)


@dataclass(frozen=True)
class Reporter:
    """Carries out the effects that tell the world what was read."""

    rejects: Rejects
    runtime: Runtime

    def report(self, partition: int, effect: events.Effect) -> None:
        match effect:
            case events.Reject(rejects):
                self.rejects.send(partition, rejects)
                now = self.runtime.clock.now()
                recent = [RecentReject(now, partition, record.offset, why) for record, why in rejects]
                self.runtime.shared.update(ServiceView.with_rejects, recent)
            case events.Count() as count:
                self.runtime.shared.update(ServiceView.with_counts, **vars(count))
            case events.Log(level, text):
                log.log(level, "%s", text)
