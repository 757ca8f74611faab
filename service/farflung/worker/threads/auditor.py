"""Audits this instance's partitions, once an id may be in more than one. `partition/audit.py` explains why."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache

from farflung.state.checkpoint import Checkpoint
from farflung.timing import Throttle
from farflung.worker.partition.audit import Audit, starts_of_audit
from farflung.worker.partition.events import Audited, Event
from farflung.worker.runtime import POLL_SECONDS, RECHECK_SECONDS, Runtime
from farflung.worker.threads.scanning import MAX_RECENT, Scanner, feed
from farflung.worker.view import ServiceView

log = logging.getLogger(__name__)

_TIME_SHARE = 0.1  # while intake is behind. Otherwise it rests for a second at most
_MAX_REST_SECONDS = _RETRY_SECONDS = 1


class Auditor:
    def __init__(self, scanner: Scanner, tell: Callable[[int, Event], None], runtime: Runtime) -> None:
        """`tell` takes an event to the thread that consumes points."""
        self._scanner, self._tell, self._runtime = scanner, tell, runtime
        self._throttle = Throttle(runtime.clock, _TIME_SHARE)
        self._told: dict[int, tuple[int, float]] = {}
        """By partition, how many audits it had been through before the last one, and when that was told."""
        self._announce = cache(
            lambda: log.info("An id may be in several partitions, so each is checked against the others' messages.")
        )

    def run(self) -> None:
        runtime = self._runtime
        while True:
            view = runtime.view
            if not (due := self._due(view)):
                runtime.sleep(RECHECK_SECONDS if view.audited else POLL_SECONDS)
                continue
            self._announce()
            with self._throttle.running():
                for audited in self._audit(view, due):
                    header = audited.checkpoint.header
                    self._told[header.partition] = header.audits, runtime.clock.monotonic()
                    self._tell(header.partition, audited)
            runtime.sleep(min(self._throttle.delay, _MAX_REST_SECONDS))
            while self._throttle.delay and runtime.view.is_intake_behind:
                runtime.sleep(POLL_SECONDS)

    def _due(self, view: ServiceView) -> dict[int, Checkpoint]:
        ends, now, due = _ends(view), self._runtime.clock.monotonic(), {}
        for partition in sorted(view.audited.keys() & (view.owned or ())):
            checkpoint, (audits, told_at) = view.checkpoints[partition], self._told.get(partition, (-1, 0))
            is_on_its_way = audits == checkpoint.header.audits and now < told_at + _RETRY_SECONDS
            if not is_on_its_way and any(view.audited[partition][one] < end for one, end in ends.items()):
                due[partition] = checkpoint
        return due

    def _audit(self, view: ServiceView, due: Mapping[int, Checkpoint]) -> Iterator[Audited]:
        each = [starts_of_audit(one.header, view.audited[at], view.checkpoints) for at, one in due.items()]
        starts = {at: min(own[at] for own in each if at in own) for at in sorted(set[int]().union(*each))}
        audit = Audit(due, self._scanner.keys)
        deletes = {partition: view.checkpoints[partition].deletes for partition in starts}
        reached, gaps = feed(audit.take, self._scanner.scan(starts, _ends(view)), starts, deletes)
        for (partition, checkpoint), own_starts in zip(due.items(), each, strict=True):
            unseen = _missing(gaps, {at: view.audited[partition][at] for at in own_starts})
            # New points may send an audit back over the same gap again and again, which must count only once.
            lost = max(unseen, _missing(gaps, own_starts) - checkpoint.header.skipped)
            yield replace(audit.result(partition, reached), lost=lost)


def _missing(gaps: Iterable[tuple[int, int, int]], starts: Mapping[int, int]) -> int:
    """How many offsets of these gaps lie at or after their partition's start."""
    return sum(max(0, end - max(start, starts[at])) for at, start, end in gaps if at in starts)


def _ends(view: ServiceView) -> dict[int, int]:
    """Another instance's partition is read ahead of its checkpoint, as far as what was read can be remembered."""
    read = {partition: checkpoint.header.offset for partition, checkpoint in view.checkpoints.items()}
    ahead = MAX_RECENT // (2 * len(read) or 1)
    return read | {
        partition: min(max(read[partition], view.stable_ends.get(partition, 0)), read[partition] + ahead)
        for partition in read.keys() - (view.owned or ())
    }
