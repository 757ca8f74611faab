"""JSON: a value on each line, an array of any length, or values that follow one another."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import Any, TextIO

import numpy as np
from pydantic_core import from_json

from farflung.core.errors import InputError
from farflung.files.chunk import BYTES, ROWS, Chunk, Faults, Roles, Wanted
from farflung.files.formats.decoding import open_text
from farflung.files.formats.documents import is_numbers, rows_of
from farflung.files.formats.origin import Origin

Item = tuple[int, Any, int]
"""A row's number, its value or else the error, and its length in the file."""

_ARRAY = re.compile(r"\s*\[(?=\s*[\[\]{])")
_BEFORE_LINES = "\ufeff\x1e"  # files that were joined keep their byte-order marks; GeoJSON sequences have a separator
_BETWEEN_ITEMS = re.compile(rb"(?:[\s,\x1e]|\]\s*\[|\xef\xbb\xbf)*")
_STEPS = bytes(1 if byte in b"[{" else 255 if byte in b"]}" else 2 * (byte in b'"') for byte in range(256))
_LONGEST_ITEM = 2**30  # in bytes; without a limit, a broken value would pull in the whole file


def read_json(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    with open_text(origin) as (file, _):
        start = file.read(BYTES // 8)
    with open_text(origin) as (file, progress):
        roles, position, opening = Roles(), 0, _ARRAY.match(start)
        # In a document, a line is no whole value if it is the first, or if the line before it is one too.
        lines = islice(_lines(re.findall(r"[^\r\n]+", start)), 16)
        has_lines = any(map(all, pairwise([True, *(isinstance(value, dict | list) for _, value, _ in lines)])))
        items = _lines(file) if has_lines and not opening else _values(origin, file, opening.end() if opening else 0)
        first = list(islice(items, 2))
        if (
            len(first) == 1
            and not opening
            and isinstance(first[0][1], dict)
            and (table := rows_of(origin, first[0][1]))
        ):
            first, roles = [(number, row, 0) for number, row in enumerate(table[0], 1)], table[1]
        for run in _runs(chain(first, items)):
            faults: Faults = {}
            objects = [
                value if type(value) is dict else _other(value, row, faults) for row, (_, value, _) in enumerate(run)
            ]
            columns = {name: [fields.get(name) for fields in objects] for name in dict.fromkeys(chain(*objects))}
            yield Chunk(columns, position, [number for number, _, _ in run], progress(), faults, roles=roles)
            position += len(run)


def _lines(lines: Iterable[str]) -> Iterator[Item]:
    for number, line in enumerate(lines, 1):
        try:
            yield number, from_json(line.lstrip(_BEFORE_LINES)), len(line)
        except ValueError as error:
            if line.strip():
                yield number, error, len(line)


def _values(origin: Origin, file: TextIO, opening: int) -> Iterator[Item]:
    """Those of an array whose opening has so many characters, or else of the file. A broken one ends the file.

    Parsers that stream are several times as slow, and refuse the NaN that Python writes.
    """
    data, number, line = b"", 1, 1 + file.read(opening).count("\n")
    while True:
        more = file.read(max(BYTES // 8, len(data))).encode() if len(data) < _LONGEST_ITEM else b""
        data, start = data + more, 0
        for end in _ends_of_values(data) if more else [len(data.rstrip())]:
            start = min(end, _BETWEEN_ITEMS.match(data, start).end())  # type: ignore[union-attr]
            try:
                values = from_json(b"[" + data[start:end] + (b"" if opening and not more else b"]"))
            except ValueError as error:
                cause, _, place = str(error).partition(" at line ")
                line += data.count(b"\n", 0, start) + int(place.split()[0]) - 1
                raise InputError(
                    f"{origin.name}, row {number:,}, on line {line:,}: it is not JSON "
                    f"({'the file ends too soon' if 'EOF' in cause else cause}). Mend the file there."
                ) from error
            yield from ((at, value, end - start) for at, value in enumerate(values, number))
            number, start = number + len(values), end
        if not more:
            return
        data, line = data[start:], line + data.count(b"\n", 0, start)


def _ends_of_values(data: bytes) -> list[int]:
    """The places after the brackets that close an outermost object or list."""
    steps = np.frombuffer(data.replace(b"\\\\", b"  ").replace(b'\\"', b"  ").translate(_STEPS), np.int8)
    places = np.flatnonzero(steps)
    is_quote = steps[places] == 2
    brackets = places[~is_quote & (is_quote.cumsum() % 2 == 0)]
    return list((brackets[(steps[brackets].cumsum() == 0) & (steps[brackets] < 0)] + 1).tolist())


def _other(value: Any, row: int, faults: Faults) -> dict[str, Any]:
    """A row that is not an object may be a bare vector."""
    if is_numbers(value):
        return {"vector": value}
    if isinstance(value, ValueError):
        faults[row] = f"it is not JSON ({str(value).replace('line 1 ', '')}). Give one object a line."
    else:
        faults[row] = "it is not a JSON object, nor a list of numbers."
    return {}


def _runs(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Runs that are short in rows and in bytes."""
    run, length = [], 0
    for item in items:
        run.append(item)
        length += item[2]
        if len(run) == ROWS or length > BYTES:
            yield run
            run, length = [], 0
    if run:
        yield run
