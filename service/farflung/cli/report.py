"""A reply, for a person or as JSON."""

import io
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest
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
_MAX_GROUPS_WARNED_OF = 5


class Headings(NamedTuple):
    """What the table calls the parts of a point."""

    id: str = "id"
    categories: str = "categories"
    score: str = "score"


_USUAL_HEADINGS = Headings()


class Part(NamedTuple):
    """One group's share of a report, with the `extras` and `more` that `report` takes."""

    reply: Reply
    extras: Sequence[dict[str, Any]]
    more: dict[str, Any]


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
        print(json.dumps(_fields(reply, more)))  # escaped down to ASCII, so safe on any terminal
    if reply.status == "error":
        raise InputError(reply.message)
    if not as_json:
        if reply.points:
            _print_beginning(_rows(reply, headings, extras), len(reply.points))
        _print_near_copies(reply.near_copies)
        print(_verdict(reply))
    if reply.message:
        say(f"Warning: {reply.message}")


def report_groups(parts: Sequence[Part], *, as_json: bool, headings: Headings, more: dict[str, Any]) -> None:
    """One table of all the picks, and one of the groups. In JSON, the replies are a list."""
    replies = [part.reply for part in parts]
    if as_json:
        print(json.dumps({"groups": [_fields(part.reply, part.more) for part in parts]} | more))
    else:
        picks = sum(len(reply.points) for reply in replies)
        if picks:
            rows = (_in_group(one.reply, row) for one in parts for row in _rows(one.reply, headings, one.extras))
            _print_beginning(rows, picks)
            print()
        if replies:
            _print_beginning((_in_group(reply, _outcome(reply)) for reply in replies), len(replies))
        _print_near_copies(sum(reply.near_copies or 0 for reply in replies))
        seen, groups = sum(reply.seen or 0 for reply in replies), "group" if len(parts) == 1 else "groups"
        print(f"\n{picks:,} of {seen:,} points, in {len(parts):,} {groups}.")
    remarks = [reply for reply in replies if reply.message]
    for reply in remarks[:_MAX_GROUPS_WARNED_OF]:
        say(f"Warning: {', '.join(map('='.join, (reply.group or {}).items()))}: {reply.message}")
    if len(remarks) > _MAX_GROUPS_WARNED_OF:
        say(f"Warning: {len(remarks):,} groups have such a message. --json has them all.")


def _fields(reply: Reply, more: dict[str, Any] | None) -> dict[str, Any]:
    return dict(json.loads(reply.to_json())) | (more or {})


def _rows(reply: Reply, headings: Headings, extras: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    return (_cells(point, headings, own or {}) for point, own in zip_longest(reply.points, extras))


def _in_group(reply: Reply, cells: dict[str, Any]) -> dict[str, Any]:
    """The group comes first. A column that is also the id or the category is shown once."""
    group = reply.group or {}
    named = {name if str(cells.get(name, value)) == value else f"group.{name}": value for name, value in group.items()}
    return named | cells


def _outcome(reply: Reply) -> dict[str, Any]:
    cells = {"picked": f"{len(reply.points):,}", "of": f"{reply.seen:,}"}
    value = f"{'' if reply.value_exact else 'about '}{reply.value or 0.0:,.7g}"
    return cells | {str(reply.objective): value, "quality": _quality(reply)}


def _print_beginning(rows: Iterable[dict[str, Any]], count: int) -> None:
    """All the rows, or as many as suit a terminal."""
    shown = _MAX_ROWS_ON_TERMINAL if sys.stdout.isatty() else count
    print_table(list(islice(rows, shown)))
    if shown < count:
        print(f"... and {count - shown:,} more. For all, pass --json or --output, or use a pipe.")


def _print_near_copies(count: int | None) -> None:
    if count:
        print(
            f"\n{count:,} of these points coincide with another, or nearly so, which sum allows. "
            "To keep them apart, pass --min-distance (min_distance in a request) or --objective min."
        )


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
    if point.count is not None:
        cells["stands for"] = f"{point.count:,}" if isinstance(point.count, int) else f"{point.count:,.7g}"
    if point.gap is not None:
        cells["gap"] = f"{point.gap:.7g}"
    if point.score is not None:
        cells[headings.score] = f"{point.score:.7g}"
    payload = point.payload if isinstance(point.payload, dict) else {"payload": point.payload}
    for name, value in list(payload.items())[:_MAX_PAYLOAD_COLUMNS]:
        if value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            cells[f"payload.{name}" if name in cells else name] = shortened(text)
    return cells | more


def shortened(text: str) -> str:
    return text if len(text) <= _MAX_CELL_CHARACTERS else text[:_MAX_CELL_CHARACTERS] + "..."


def _quality(reply: Reply) -> str:
    if any(point.count is not None for point in reply.points):
        return _quality_from_below(reply)
    if not (reply.upper_bound and reply.value_exact):
        return ""
    share = (reply.value or 0.0) / reply.upper_bound
    return "the best possible" if share > 1 - 1e-8 else f"at least {math.floor(100 * share)}% of the best possible"


def _quality_from_below(reply: Reply) -> str:
    value, bound = reply.value or 0.0, reply.lower_bound
    if not reply.value_exact:
        return "from a sample"
    if bound is not None and value <= bound * (1 + 1e-8):
        return "the best possible"
    return f"at most {math.ceil(1000 * (value / bound - 1)) / 10:g}% above the best possible" if bound else ""


def _verdict(reply: Reply) -> str:
    value = reply.value or 0.0
    line = f"{printable(reply.objective)} {'=' if reply.value_exact else 'is about'} {value:,.7g}"
    if quality := _quality(reply):
        line += f", {quality}"
    counts = f"{len(reply.points):,} of {reply.seen:,} points; {reply.kept:,} kept"
    return f"\n{line}. {counts}" + (f"; {reply.lag:,} messages not yet read." if reply.lag else ".")
