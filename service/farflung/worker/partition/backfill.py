"""A summary of history, such as a Spark job saves, that answers draw on beside the topic.

It is never merged into a partition's summary, where each instance would count it again. Each checkpoint only notes
which of its points that partition has deleted or replaced.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

from farflung.core.coreset.blocks import Change
from farflung.core.coreset.summary import Summary
from farflung.core.data.points import objects
from farflung.core.search.view import CoresetView
from farflung.state.checkpoint import Header
from farflung.state.mentions import NEVER, Ledger
from farflung.worker.partition.names import names_of


@dataclass(frozen=True)
class Backfill:
    summary: Summary
    digest: str | None = None
    """Of its file. Checkpoints store it, so that none is used with another backfill."""

    def withdrawn_after(self, header: Header, changes: Sequence[Change]) -> tuple[str, ...]:
        """The ids of its points that a partition has deleted or replaced, once these changes follow its header."""
        if not (held := self.summary.held_keys):
            return ()
        return tuple(sorted(set(header.withdrawn).union(*(held.intersection(change.keys()) for change in changes))))

    def deleted_in(self, deletes: Ledger) -> Iterable[str]:
        """Those may have come before the service was given this backfill."""
        ids = list(self.summary.held_keys)
        return compress(ids, deletes.latest(names_of(ids, [None] * len(ids)))[0] > NEVER)

    def view(self, headers: Iterable[Header]) -> CoresetView:
        return self.summary.removed(objects(sorted({key for header in headers for key in header.withdrawn}))).view
