"""The rows that --where keeps. They are chosen before any vector is read, so the others may hold anything."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from farflung.core.data.arrays import NO_ROWS, Ints, Mask
from farflung.core.data.group_keys import group_value
from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Faults, is_matrix, taken
from farflung.files.columns.labels import CategoryColumn
from farflung.files.columns.layout import Layout
from farflung.files.columns.matching import Matcher
from farflung.files.columns.numbers import NumberColumn
from farflung.files.options import ReadingOptions

_EXAMPLES = _MAX_WARNINGS = 5

Found = tuple[int, str]
"""A condition's place among them all, and the text of one of its values."""


@dataclass(frozen=True)
class Excerpt(Chunk):
    """Some rows of a chunk. `position` is still that of the whole."""

    offsets: Ints = field(default_factory=lambda: NO_ROWS)


def offsets_in(chunk: Chunk) -> Ints:
    """How far each row lies beyond `position`."""
    return chunk.offsets if isinstance(chunk, Excerpt) else np.arange(len(chunk))


class Verdict(NamedTuple):
    kept: Mask
    faults: Faults
    """The rows that could not be judged, by their places among those kept. They stay, to be reported as bad."""
    found: set[Found]

    def applied(self, chunk: Chunk) -> Chunk:
        if self.kept.all():
            return replace(chunk, faults=self.faults)
        rows = np.flatnonzero(self.kept)
        columns = {name: taken(column, rows) for name, column in chunk.columns.items()}
        part = replace(chunk, columns=columns, numbers=np.asarray(chunk.numbers)[rows].tolist(), faults=self.faults)
        return Excerpt(**vars(part), offsets=rows)


@dataclass(frozen=True)
class RowFilter:
    matchers: list[Matcher]
    examples: list[list[str]]
    """For each, the values in the first rows."""

    @classmethod
    def infer(cls, place: str, first: Chunk, layout: Layout, options: ReadingOptions) -> Self:
        matchers, examples = [], []
        for condition, name in layout.conditions:
            if is_matrix(first.column(name)):
                raise InputError(f'{place}: "{name}" holds vectors, which --where cannot compare. Name another column.')
            separator = options.category_separator
            separator = separator if name == layout.category or separator == "none" else None
            lists = CategoryColumn.infer(first, name, separator, lambda note: None)
            matchers.append(Matcher(condition, NumberColumn.infer(first, [name], options.decimal)[0], lists))
            cells = map(lists.names_in, first.values(name, ROWS))
            items = (item for cell in cells for item in (cell if isinstance(cell, list) else [cell]))
            examples.append(list(dict.fromkeys(filter(None, (group_value(item)[:60] for item in items)))))
        return cls(matchers, examples)

    def judge(self, chunk: Chunk) -> Verdict:
        kept, faults, found = np.ones(len(chunk), bool), Faults(), set[Found]()
        for place, matcher in enumerate(self.matchers):
            matches = matcher.matches(chunk)
            matches.rows[list(matches.faults)] = True
            kept &= matches.rows
            faults = matches.faults | faults
            found.update((place, value.text) for value in matches.values)
        kept[list(chunk.faults)] = True
        places, faults = kept.cumsum() - 1, faults | dict(chunk.faults)
        return Verdict(kept, {int(places[row]): reason for row, reason in faults.items() if kept[row]}, found)

    @property
    def nothing_matches(self) -> str:
        return f"No row matches {' and '.join(matcher.condition.typed for matcher in self.matchers)}."

    def warnings(self, found: Collection[Found]) -> Iterator[str]:
        """For the first few values that no row has, which are probably mistyped."""
        missing = [
            (place, value.text)
            for place, matcher in enumerate(self.matchers)
            for value in matcher.condition.values
            if not matcher.condition.is_range and value.text and (place, value.text) not in found
        ]
        for place, text in missing[:_MAX_WARNINGS]:
            yield f'No row has "{text}" in "{self.matchers[place].name}".{_hint(text, self.examples[place])}'
        if len(missing) > _MAX_WARNINGS:
            yield f"Nor has any row {len(missing) - _MAX_WARNINGS:,} more of the values of --where."


def _hint(text: str, examples: list[str]) -> str:
    by_fold = {example.casefold(): example for example in examples}
    if close := get_close_matches(text.casefold(), by_fold, 1):
        return f' Did you mean "{by_fold[close[0]]}"?'
    some = ", ".join(f'"{example}"' for example in islice(examples, _EXAMPLES))
    return f" It has values such as {some}." if some else ""
