"""An account of a reading: what became of the rows, and which of the user's names they lack."""

import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Ints
from farflung.core.data.points import Points
from farflung.core.engine.request import Named
from farflung.core.errors import InputError
from farflung.files.columns.filtering import Found, RowFilter

_IDS_AT_ONCE = 2**22  # 32 MB of them are sorted at a time


def repeated_ids(place: str, column: str) -> InputError:
    return InputError(
        f'{place}: "{column}" was taken for the ids, but some rows share one. For every row to count, pass --id none. '
        f"For a later row to replace an earlier one with its id, pass --id {column}."
    )


class Repeats:
    """The ids that come more than once. They are found in bounded memory, and only they are held."""

    def __init__(self, *, per_group: bool) -> None:
        """With `per_group`, a row replaces only those of its own group."""
        self._per_group = per_group
        self._file = tempfile.SpooledTemporaryFile(8 * _IDS_AT_ONCE)  # noqa: SIM115
        weakref.finalize(self, self._file.close)  # a reading may fail, or never start
        self._only_rise, self._highest = True, -(2**63)
        self._replaced = NO_ROWS
        """The hash of each row that a later one replaces."""

    @property
    def count(self) -> int:
        return len(self._replaced)

    def see(self, points: Points) -> None:
        hashes = self._hashes(points)
        self._only_rise &= bool(hashes[0] > self._highest and (hashes[1:] > hashes[:-1]).all())
        self._highest = hashes[-1]
        self._file.write(hashes.tobytes())

    def finish(self) -> None:
        """Sort one share of the ids at a time."""
        with self._file as file:
            shares = 0 if self._only_rise else 1 + file.tell() // (8 * _IDS_AT_ONCE)
            for share in range(shares):
                file.seek(0)
                runs = (np.frombuffer(run, np.int64) for run in iter(lambda: file.read(_IDS_AT_ONCE), b""))
                hashes = np.sort(np.concatenate([run[run % shares == share] for run in runs]))
                self._replaced = np.concatenate([self._replaced, hashes[1:][hashes[1:] == hashes[:-1]]])

    def without_replaced(self, batches: Iterable[Points]) -> Iterator[Points]:
        """Of another reading of the same rows."""
        to_come = Counter(self._replaced.tolist())
        for points in batches:
            hashes = self._hashes(points).tolist() if to_come else ()
            is_latest = np.ones(len(points), bool)
            for row, one in enumerate(hashes):
                if to_come[one]:
                    is_latest[row], to_come[one] = False, to_come[one] - 1
            yield points.where(is_latest)

    def _hashes(self, points: Points) -> Ints:
        hashes = points.ids
        if hashes.dtype == object:  # 7 and "7" are one id, and another batch may hold only numbers
            hashes = np.fromiter(map(_number_or_hash, points.keys()), np.int64, len(points))
        return (
            hashes ^ np.fromiter(map(hash, points.group_keys()), np.int64, len(points)) if self._per_group else hashes
        )


def _number_or_hash(key: str) -> int:
    is_number = key.removeprefix("-").isdecimal() and len(key) < 21 and str(int(key)) == key and abs(int(key)) < 2**63
    return int(key) if is_number else hash(key)


class Census:
    def __init__(self, repeats: Repeats, row_filter: RowFilter | None) -> None:
        self.read = self.filtered = self.skipped = 0
        self.repeats, self.named = repeats, Named()
        self.found: set[Found] = set()
        self.first_skipped = ""
        self._filter = row_filter

    @property
    def replaced(self) -> int:
        return self.repeats.count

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
            self.repeats.see(points)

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
