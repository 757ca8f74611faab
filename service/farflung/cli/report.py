"""A reply, for a person or as JSON."""

import io
import json
import math
import sys
from collections.abc import Sequence
from itertools import zip_longest
from typing import Annotated, Any, NamedTuple

import typer

from farflung.cli.terminal import printable, say
from farflung.core.errors import InputError
from farflung.messages.models import ChosenPoint, Reply

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]

# What fits on a terminal. --json has everything.
_MAX_ROWS_ON_TERMINAL = 500
_MAX_PAYLOAD_COLUMNS = 6
_MAX_CELL_CHARACTERS = 200


class Headings(NamedTuple):
    """What the table calls the parts of a point."""

    id: str = "id"
    categories: str = "categories"
    score: str = "score"


_USUAL_HEADINGS = Headings()


def report(
    reply: Reply,
    *,
    as_json: bool,
    headings: Headings = _USUAL_HEADINGS,
    extras: Sequence[dict[str, Any]] = (),
    more: dict[str, Any] | None = None,
) -> None:
    """`extras` holds more cells for each point's row of the table, and `more` holds more fields for the JSON."""
    if as_json:
        print(json.dumps(json.loads(reply.to_json()) | (more or {})))  # escaped down to ASCII, so safe on any terminal
    if reply.status == "error":
        raise InputError(reply.message)
    if not as_json:
        if reply.points:
            shown = _MAX_ROWS_ON_TERMINAL if sys.stdout.isatty() else len(reply.points)
            print_table(
                [_cells(one, headings, own or {}) for one, own in zip_longest(reply.points[:shown], extras[:shown])]
            )
            if shown < len(reply.points):
                print(f"... and {len(reply.points) - shown:,} more. For all, pass --json or --output, or use a pipe.")
        if reply.near_copies:
            print(
                f"\n{reply.near_copies:,} of these points coincide with another, or nearly so, which sum allows. "
                "To keep them apart, pass --min-distance (min_distance in a request) or --objective min."
            )
        print(_verdict(reply))
    if reply.message:
        say(f"Warning: {reply.message}")


def print_table(rows: list[dict[str, Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that knows only ASCII
    console, table = Console(), Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    if len(rows) > _MAX_ROWS_ON_TERMINAL:  # rich would take a millisecond a row
        columns = [[printable(name), *(printable(row.get(name, "")) for row in rows)] for name in headings]
        padded = (
            [cell.ljust(width) for cell in cells] for cells, width in ((one, max(map(len, one))) for one in columns)
        )
        lines = ["   ".join(cells) for cells in zip(*padded, strict=True)]
        print(lines[0], "-" * len(lines[0]), *lines[1:], sep="\n")
        return
    for heading in headings:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(row.get(heading, ""))) for heading in headings))
    if not console.is_terminal:
        console.width = 10_000  # in a pipe, one row stays one line
    console.print(table)


def _cells(point: ChosenPoint, headings: Headings, more: dict[str, Any]) -> dict[str, Any]:
    cells: dict[str, Any] = {headings.id: point.id}
    if point.categories:
        cells[headings.categories] = ", ".join(point.categories)
    if point.assigned is not None:
        cells["assigned"] = point.assigned
    if point.gap is not None:
        cells["gap"] = f"{point.gap:.7g}"
    if point.score is not None:
        cells[headings.score] = f"{point.score:.7g}"
    payload = point.payload if isinstance(point.payload, dict) else {"payload": point.payload}
    for name, value in list(payload.items())[:_MAX_PAYLOAD_COLUMNS]:
        if value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            cut = text if len(text) <= _MAX_CELL_CHARACTERS else text[:_MAX_CELL_CHARACTERS] + "..."
            cells[f"payload.{name}" if name in cells else name] = cut
    return cells | more


def _verdict(reply: Reply) -> str:
    value = reply.value or 0.0
    line = f"{printable(reply.objective)} {'=' if reply.value_exact else 'is about'} {value:,.7g}"
    if reply.upper_bound and reply.value_exact:
        share = value / reply.upper_bound
        line += (
            ", the best possible" if share > 1 - 1e-8 else f", at least {math.floor(100 * share)}% of the best possible"
        )
    counts = f"{len(reply.points):,} of {reply.seen:,} points; {reply.kept:,} kept"
    return f"\n{line}. {counts}" + (f"; {reply.lag:,} messages not yet read." if reply.lag else ".")
