"""Changing a service's settings by a rolling restart.

The checkpoints of one set of settings are an *edition*, with files, keys on the state topic and a consumer group of its
own. An instance with new settings begins a new edition from the topic, or from an older edition's points, and changes
nothing of the older one. So old and new instances each answer for the whole topic, and a rollback finds all as it was.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from farflung.core.errors import InputError
from farflung.core.storage.pieces import digest_of
from farflung.state.checkpoint import Header
from farflung.state.snapshots import Snapshots
from farflung.state.store import Store, editions_in
from farflung.worker.partition.events import Found
from farflung.worker.partition.machine import FOR_NEW_SETTINGS
from farflung.worker.partition.recovery import Recovery, may_be_same_topic
from farflung.worker.view import ServiceView


class Editions:
    """Made once the state topic has been read. Threads may share one."""

    def __init__(self, folder: Path, snapshots: Snapshots, recovery: Recovery) -> None:
        self._folder, self._snapshots, self._recovery = folder, snapshots, recovery
        self._on_disk = {edition: _headers_in(Store(folder, edition)) for edition in editions_in(folder)}
        """As at the start. Only its own edition changes there."""
        known = {edition: headers for edition in self._all if (headers := self.headers(edition))}
        fitting = [name for name, headers in known.items() if not any(map(recovery.other_settings, headers.values()))]
        new = digest_of(json.dumps(recovery.settings, sort_keys=True).encode())[:8]
        self.own = max(fitting, default=new if known else "")

    @property
    def others(self) -> list[str]:
        return sorted(self._all - {self.own})

    def headers(self, edition: str) -> dict[int, Header]:
        """Those of each partition's best checkpoint."""
        on_topic = (stored.header for stored in self._snapshots.of(edition).bests().values())
        ranked = sorted([*self._on_disk.get(edition, ()), *on_topic], key=lambda header: header.rank)
        return {header.partition: header for header in ranked}

    def find(self, partition: int, view: ServiceView, log_start: int = 0) -> Found:
        found = replace(self._stored(self.own, partition), in_memory=view.checkpoints.get(partition))
        if found.headers:
            return found
        formers = [one for edition in self.others if (one := self._stored(edition, partition)).stored]

        def merit(former: Found) -> tuple[object, ...]:
            """After a slip to a small k, the edition before it has more to pass on."""
            header = former.headers[0]
            return (
                header.offset >= log_start,
                self._recovery.can_inherit(header),
                header.settings.get("k"),
                header.offset,
            )

        best = max(formers, key=merit, default=Found())
        return replace(found, former=sorted(best.stored, key=lambda one: one.header.rank, reverse=True))

    def offsets_to_reach(self, ends: Mapping[int, int]) -> dict[int, int]:
        """How far any edition has read. An instance that has not come as far would set its callers back."""
        offsets: dict[int, int] = {}
        for header in (header for edition in self._all for header in self.headers(edition).values()):
            if header.topic == self._recovery.topic and may_be_same_topic(header.topic_id, self._recovery.topic_id):
                offset = min(header.offset, ends.get(header.partition, 0))
                offsets[header.partition] = max(offset, offsets.get(header.partition, 0))
        return offsets

    def check_change(self, view: ServiceView) -> None:
        """Raise if new settings make nothing of the messages, as a slip in --dim or --vector would."""
        own = view.checkpoints.values()
        is_change = self.others and all(
            one.header.rebuilt <= FOR_NEW_SETTINGS and not one.header.skipped for one in own
        )
        if is_change and any(one.header.caught_up_at for one in own) and not any(one.summary.seen for one in own):
            last = "".join(f" The last: {reject.reason}" for reject in view.recent_rejects[:1])
            raise InputError(
                f"With the new settings, every message of {self._recovery.topic} is rejected. Go back to the earlier "
                f"ones, or to go on all the same, pass --rebuild.{last}"
            )

    def remove_from_disk(self, edition: str) -> None:
        Store(self._folder, edition).remove()
        self._on_disk = {name: headers for name, headers in self._on_disk.items() if name != edition}

    @property
    def _all(self) -> set[str]:
        return self._on_disk.keys() | self._snapshots.editions

    def _stored(self, edition: str, partition: int) -> Found:
        on_disk, bad_files = Store(self._folder, edition).load(partition)
        on_topic, bad = self._snapshots.of(edition).find(partition)
        return Found(on_disk, on_topic, bad_files + bad)


def _headers_in(store: Store) -> Iterable[Header]:
    return [stored.header for partition in store.partitions() for stored in store.load(partition)[0]]
