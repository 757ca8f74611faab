"""An account of a reading: what became of the rows, and which of the user's names they lack."""

import tempfile
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from itertools import islice

import numpy as np

from farflung.core.data.points import Points
from farflung.core.matroids.laminar import levels_of
from farflung.files.columns.filtering import Found, RowFilter
from farflung.files.columns.labels import without_zero_fraction

_IDS_AT_ONCE = 2**22  # 32 MB of them are sorted at a time
_SPELLINGS_KEPT = 10_000  # difflib takes a tenth of a second for so many


class Names:
    """Names that the user gave, until the rows show them."""

    def __init__(self, wanted: Iterable[str] = ()) -> None:
        self.missing = {without_zero_fraction(name): name for name in wanted}
        self._seen: dict[str, None] = {}

    def see(self, names: Collection[str]) -> None:
        loose = {name.casefold().strip() for name in self.missing}
        for name in names:
            self.missing.pop(without_zero_fraction(name), None)
            if len(self._seen) < _SPELLINGS_KEPT or name.casefold().strip() in loose:
                self._seen[name] = None

    def warnings(self, what: str) -> Iterable[str]:
        """For the first few that are missing."""
        by_fold = {name.casefold(): name for name in self._seen}
        for name in islice(self.missing.values(), 5):
            hint = "".join(f' Did you mean "{by_fold[one]}"?' for one in get_close_matches(name.casefold(), by_fold, 1))
            yield f'Warning: no row has the {what} "{name}".{hint}'
        if len(self.missing) > 5:
            yield f"Warning: nor has any row {len(self.missing) - 5:,} more of those that were named."


class Census:
    def __init__(self, *, ids_vary_in_type: bool, row_filter: RowFilter | None = None) -> None:
        self.read = self.filtered = self.skipped = self.replaced = 0
        self.found: set[Found] = set()
        self._filter = row_filter
        self.ids_are_per_group = False
        """Whether a row replaces only those of its own group."""
        self.first_skipped = ""
        self.ids, self.categories = Names(), Names()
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
        if self.ids.missing:
            self.ids.see(points.keys())
        if self.categories.missing:  # a cap may name any level of a path
            self.categories.see([level for path in points.categories.compact().names for level in levels_of(path)])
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
        yield from self.categories.warnings("category")
        yield from self.ids.warnings("id")
