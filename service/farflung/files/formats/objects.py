"""JSON Lines, a JSON array, and objects that follow one another."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, TextIO

from pydantic_core import from_json

from farflung.core.errors import InputError
from farflung.files.chunk import BYTES, ROWS, Chunk, Faults, Roles, Wanted
from farflung.files.formats.decoding import CODE_FENCE, first_text, open_text
from farflung.files.formats.documents import is_numbers, rows_of
from farflung.files.formats.origin import Origin

Item = tuple[int, Any, int]
"""A row's number, its value or else the error, and its length in the file."""

_ARRAY = re.compile(r"\s*\[\s*[\[\]{]")
_INDENTED = re.compile(r"\s*\{\s*[\r\n]")
_BETWEEN_ITEMS = re.compile(rf"(?:[\s,]|{CODE_FENCE.pattern})*")
_LONGEST_ITEM = 2**28  # in characters; without a limit, a broken value would pull in the whole file


def read_json(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    start, position = first_text(origin), 0
    with open_text(origin) as (file, progress):
        roles = Roles()
        if _ARRAY.match(start):
            items = _streamed(origin, file, in_array=True)
        else:
            items = _streamed(origin, file, in_array=False) if _INDENTED.match(start) else _lines(file)
            first = list(islice(items, 2))
            if len(first) == 1 and isinstance(first[0][1], dict) and (table := rows_of(origin, first[0][1])):
                items, roles = ((number, row, 0) for number, row in enumerate(table[0], 1)), table[1]
            else:
                items = chain(first, items)
        for run in _runs(items):
            faults: Faults = {}
            objects = [
                value if type(value) is dict else _other(value, row, faults) for row, (_, value, _) in enumerate(run)
            ]
            columns = {name: [fields.get(name) for fields in objects] for name in dict.fromkeys(chain(*objects))}
            yield Chunk(columns, position, [number for number, _, _ in run], progress(), faults, roles=roles)
            position += len(run)


def _lines(file: TextIO) -> Iterator[Item]:
    for number, line in enumerate(file, 1):
        try:
            yield number, from_json(line), len(line)
        except ValueError as error:
            if CODE_FENCE.sub("", line).strip():
                yield number, _mended(line, error), len(line)


def _mended(line: str, error: ValueError) -> Any:
    """Files that were joined keep their byte-order marks, and GeoJSON sequences have a separator before each line."""
    with suppress(ValueError):
        return from_json(line.lstrip("\ufeff\x1e"))
    return error


def _streamed(origin: Origin, file: TextIO, *, in_array: bool) -> Iterator[Item]:
    """Values that may span lines, numbered from 1. Nothing after a broken one can be trusted, so it ends the file."""
    decode, number, is_open = json.JSONDecoder().raw_decode, 1, False
    text, at, lines_before = "", 0, 0
    while True:
        at = _BETWEEN_ITEMS.match(text, at).end()  # type: ignore[union-attr]
        if in_array and text[at : at + 1] == "]["[not is_open]:
            at, is_open = at + 1, not is_open
            continue
        try:
            value, end = decode(text, at)
        except (json.JSONDecodeError, RecursionError) as error:
            if len(text) - at < _LONGEST_ITEM and (more := file.read(max(BYTES // 8, len(text) - at))):
                text, at, lines_before = text[at:] + more, 0, lines_before + text.count("\n", 0, at)
                continue
            if at == len(text) and not is_open:
                return
            line = lines_before + getattr(error, "lineno", 1)
            cause = "the file ends too soon" if at == len(text) else getattr(error, "msg", "it is nested too deeply")
            raise InputError(
                f"{origin.name}, row {number:,}, on line {line:,}: it is not JSON ({cause}). Mend the file there."
            ) from error
        yield number, value, end - at
        number, at = number + 1, end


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
