"""An account of a reading: what became of the rows, and which of the user's names they lack."""

import tempfile
from collections.abc import Iterable

import numpy as np

from farflung.core.data.points import Points
from farflung.core.coreset.request import Named
from farflung.files.columns.filtering import Found, RowFilter

_IDS_AT_ONCE = 2**22  # 32 MB of them are sorted at a time


class Census:
    def __init__(self, *, ids_vary_in_type: bool, row_filter: RowFilter | None = None) -> None:
        self.read = self.filtered = self.skipped = self.replaced = 0
        self.found: set[Found] = set()
        self._filter = row_filter
        self.ids_are_per_group = False
        """Whether a row replaces only those of its own group."""
        self.first_skipped = ""
        self.named = Named()
        self._as_text = ids_vary_in_type
        self._hashes = tempfile.SpooledTemporaryFile(8 * _IDS_AT_ONCE)  # noqa: SIM115
        self._only_rise, self._highest = True, -(2**63)

    def counts(self) -> dict[str, int]:
        used = self.read - self.filtered - self.replaced - self.skipped
        filtered = {"filtered": self.filtered} if self._filter else {}
        return {"read": self.read, **filtered, "used": used, "replaced": self.replaced, "skipped": self.skipped}

    @property
    def nothing_matches(self) -> str | None:
        """The sentence that says so, if the filter left no row."""
        return self._filter.nothing_matches if self._filter and self.filtered == self.read else None

    def see(self, points: Points, *, has_ids: bool) -> None:
        self.named.see(points)
        if has_ids:
            is_text = self._as_text or points.ids.dtype == object
            hashes = np.fromiter(map(hash, points.keys()), np.int64, len(points)) if is_text else points.ids
            if self.ids_are_per_group:
                hashes = hashes ^ np.fromiter(map(hash, points.group_keys()), np.int64, len(points))
            self._only_rise &= bool(hashes[0] > self._highest and (hashes[1:] > hashes[:-1]).all())
            self._highest = hashes[-1]
            self._hashes.write(hashes.tobytes())

    def finish(self) -> None:
        """Count the ids that came again, in bounded memory: one share of them at a time."""
        with self._hashes as file:
            shares = 0 if self._only_rise else 1 + file.tell() // (8 * _IDS_AT_ONCE)
            for share in range(shares):
                file.seek(0)
                runs = (np.frombuffer(run, np.int64) for run in iter(lambda: file.read(_IDS_AT_ONCE), b""))
                hashes = np.sort(np.concatenate([run[run % shares == share] for run in runs]))
                self.replaced += int(np.count_nonzero(hashes[1:] == hashes[:-1]))

    def lines(self) -> Iterable[str]:
        counts = ", ".join(f"{count:,} {what}" for what, count in self.counts().items())
        yield f"Rows: {counts.replace('filtered', 'filtered out')}."
        if self.skipped:
            rows = "row" if self.skipped == 1 else "rows"
            yield f"Skipped {self.skipped:,} bad {rows}. The first: {self.first_skipped}"
        if self.replaced:
            yield (
                f"Warning: {self.replaced:,} {'row was' if self.replaced == 1 else 'rows were'} replaced by a later "
                "one with the same id. For all rows to count, name another column with --id, or pass --id none."
            )
        if self._filter:
            yield from (f"Warning: {warning}" for warning in self._filter.warnings(self.found))
        yield from self.named.warnings()
