"""Which of a file's columns hold the id, the vector, the categories and the score."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, is_blank, is_matrix
from farflung.files.columns.bits import holds_bits
from farflung.files.columns.numbers import is_number
from farflung.files.columns.vectors import is_vector
from farflung.files.options import ReadingOptions

# The names that columns usually have.
IDS = ("id",)
CATEGORIES = ("categories", "category")
SCORES = ("score",)
VECTORS = ("vector", "embedding", "vectors", "embeddings")
BITS = ("bits", "fingerprint", "fingerprints", "fp", "hash")
LATITUDES = ("lat", "latitude")
LONGITUDES = ("lon", "lng", "long", "longitude")

_SAMPLE_ROWS = 32  # enough that one odd cell cannot decide what a column is
_UNIT = re.compile(r"[$€£¥%]|(?<=\d)\s[^\d\s]{1,3}$")
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_LABEL = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|index|idx|key|sku|level_\d+|row([\W_]?(id|no|nr|number))?|no\.?|#)|.*[a-z]I[dD]"
)


def folded(name: str) -> str:
    """The form in which names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def labels_rows(name: str) -> bool:
    """Whether this names an id or an index, whose numbers measure nothing."""
    return is_unnamed(name) or bool(_LABEL.fullmatch(name))


def listed(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def expected_names(options: ReadingOptions) -> set[str]:
    """The names that mark a row as the header."""
    named = [
        *options.vector_fields,
        *listed(options.text or options.smiles),
        *filter(None, [options.id, options.category, options.score]),
    ]
    return {*map(folded, named), *IDS, *CATEGORIES, *VECTORS, *LATITUDES, *LONGITUDES}


class MissingColumnError(InputError):
    pass


@dataclass(frozen=True)
class Layout:
    id: str | None
    category: str | None
    score: str | None
    text: Sequence[str]
    vector: Sequence[str] = ()
    is_spread: bool = False
    """Each of the vector's columns holds one number."""

    @classmethod
    def find(cls, place: str, first: Chunk, options: ReadingOptions) -> "Layout":
        """The columns that the user named, else the obvious ones."""
        columns = _Columns(place, first)
        if len(sources := [f"--{name}" for name in ("text", "smiles", "vector") if getattr(options, name)]) > 1:
            raise InputError(
                f"{sources[0]} makes the vectors, so {sources[1]} has no meaning with it. Leave out one of them."
            )
        score = columns.one("--score", options.score, SCORES)
        layout = cls(
            columns.one("--id", options.id, IDS),
            columns.one("--category", options.category, CATEGORIES),
            score if score and (options.score or columns.mostly(is_number, score)) else None,
            columns.several("--smiles" if options.smiles else "--text", options.text or options.smiles, first.columns),
        )
        if layout.text:
            return layout
        free = [name for name in first.columns if name not in layout.used and not labels_rows(name)]
        vector = columns.several("--vector", options.vector, free) or columns.obvious_vector(free, bits=options.bits)
        is_spread = len(vector) > 1 or (not options.bits and columns.mostly(is_number, vector[0]))
        score = None if not options.score and layout.score in vector else layout.score
        return replace(layout, vector=vector, is_spread=is_spread, score=score)

    @property
    def used(self) -> list[str]:
        return [*filter(None, [self.id, self.category, self.score]), *self.vector, *self.text]

    @property
    def is_geographic(self) -> bool:
        names = list(map(folded, self.vector))
        return len(names) == 2 and names[0] in LATITUDES and names[1] in LONGITUDES

    def others(self, names: Collection[str]) -> list[str]:
        """The columns of the payload. The text is among them, since its vector cannot stand in for it."""
        used = set(self.used)
        return [*self.text, *(name for name in names if name not in used)]

    def __str__(self) -> str:
        roles = {"id": [self.id], "vector": self.vector, "text": self.text, "category": [self.category]}
        roles["score"] = [self.score]
        return "; ".join(f"{role} = {_in_short(names, 6)}" for role, names in roles.items() if any(names))


class _Columns:
    def __init__(self, place: str, first: Chunk) -> None:
        self._place, self._first = place, first
        self._names = [*first.columns, *(path for name in first.columns for path in self._nested(name))]
        self._spelled = {folded(name): name for name in reversed(self._names)}

    def one(self, flag: str, wanted: str | None, usual_names: Sequence[str]) -> str | None:
        if wanted:
            return self._named(flag, wanted)
        return next((self._spelled[name] for name in usual_names if name in self._spelled), None)

    def several(self, flag: str, wanted: str | None, for_patterns: Collection[str]) -> list[str]:
        if wanted and folded(wanted) in self._spelled:  # a name may itself hold a comma or a star
            return [self._named(flag, wanted)]
        found = []
        for entry in listed(wanted):
            is_pattern = folded(entry) not in self._spelled and bool(set(entry) & set("*?["))
            matches = [name for name in for_patterns if is_pattern and fnmatchcase(folded(name), folded(entry))]
            found += matches or [self._named(flag, entry)]
        return list(dict.fromkeys(found))

    def obvious_vector(self, free: Sequence[str], *, bits: bool) -> list[str]:
        """By its name; else the only column of vectors; else every column of numbers."""
        if name := self.one("--vector", None, (*VECTORS, *BITS * bits)):
            return [name]
        degrees = [self.one("--vector", None, names) for names in (LATITUDES, LONGITUDES)]
        if all(degrees):
            return list(filter(None, degrees))
        lists = [name for name in free if self.mostly(is_vector, name) or (bits and self.mostly(holds_bits, name))]
        if len(lists) == 1 or (not lists and (lists := list(filter(self._is_measured, free)))):
            return lists
        raise InputError(
            f"{self._place}: name the vector's column, or columns, with --vector, or one of text with --text. "
            f"It has {_in_short(self._names, 20)}."
        )

    def mostly(self, test: Callable[[Any], bool], name: str) -> bool:
        """Most is enough, so that a bad cell is reported as such and does not change what its column is taken for."""
        if is_matrix(self._first.column(name)):
            return False
        cells = [cell for cell in self._first.values(name, _SAMPLE_ROWS) if not is_blank(cell)]
        cells = cells or [cell for cell in self._first.values(name) if not is_blank(cell)][:_SAMPLE_ROWS]
        return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)

    def _is_measured(self, name: str) -> bool:
        """Whether a column holds quantities. 007 is a code; "5 kg" counts, so that it is reported and not ignored."""
        is_code = any(re.fullmatch(r"0\d+", str(cell)) for cell in self._first.values(name, _SAMPLE_ROWS))
        return not is_code and self.mostly(lambda cell: is_number(_UNIT.sub("", str(cell))), name)

    def _named(self, flag: str, wanted: str) -> str:
        if found := (wanted if wanted in self._names else self._spelled.get(folded(wanted))):
            return found
        close = get_close_matches(folded(wanted), self._spelled, 1)
        hint = "".join(f' Did you mean "{self._spelled[name]}"?' for name in close)
        raise MissingColumnError(
            f'{self._place} has no column "{wanted}" for {flag}.{hint} It has {_in_short(self._names, 20)}.'
        )

    def _nested(self, name: str) -> Iterator[str]:
        column = self._first.column(name)
        cells = self._first.values(name, 4) if isinstance(column, list | pa.StructArray) else []
        for inner in dict.fromkeys(key for cell in cells if isinstance(cell, dict) for key in cell):
            yield f"{name}.{inner}"
            yield from self._nested(f"{name}.{inner}")


def _in_short(names: Sequence[Any], most: int) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 2])}, ..., {names[-1]} ({len(names):,} columns)"
