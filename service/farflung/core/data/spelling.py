"""The forms in which names are compared, and the names that a user gave but no row has."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches
from itertools import islice

_SPELLINGS_KEPT = 10_000  # difflib takes a tenth of a second for so many


def composed(text: str) -> str:
    """An accent may be stored within its letter or after it, and both look the same."""
    return unicodedata.normalize("NFC", text)


def spellings(text: str) -> list[str]:
    """The text, and its other forms that look the same."""
    return list(dict.fromkeys([text, composed(text), unicodedata.normalize("NFD", text)]))


def tidy(name: str) -> str:
    """Names that look the same in a table are the same."""
    return composed(name).replace("\N{NO-BREAK SPACE}", " ").strip()


def without_zero_fraction(name: str) -> str:
    """7 for 7.0, as pandas writes a whole number once its column has had a gap."""
    return found[1] if "." in name and (found := re.fullmatch(r"(0|-?[1-9]\d*)\.0+", name)) else name


class Unmatched:
    """Names that the user gave, until the rows show them."""

    def __init__(self, what: str, wanted: Iterable[str] = ()) -> None:
        self.missing = {composed(without_zero_fraction(name)): name for name in wanted}
        self._what = what
        self._seen: dict[str, None] = {}

    def see(self, names: Collection[str]) -> None:
        loose = {name.casefold().strip() for name in self.missing}
        for name in names:
            self.missing.pop(composed(without_zero_fraction(name)), None)
            if len(self._seen) < _SPELLINGS_KEPT or name.casefold().strip() in loose:
                self._seen[name] = None

    def warnings(self) -> Iterator[str]:
        """For the first few that are missing."""
        by_fold = {name.casefold(): name for name in self._seen}
        for name in islice(self.missing.values(), 5):
            hint = "".join(f' Did you mean "{by_fold[one]}"?' for one in get_close_matches(name.casefold(), by_fold, 1))
            yield f'Warning: no row has the {self._what} "{name}".{hint}'
        if len(self.missing) > 5:
            yield f"Warning: nor has any row {len(self.missing) - 5:,} more of those that were named."
