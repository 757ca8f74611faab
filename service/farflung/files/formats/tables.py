"""What CSV files and sheets share: rows as people lay them out, perhaps with a title above and totals below."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from farflung.core.data.arrays import Floats
from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Column, Faults, is_blank, python_values
from farflung.files.columns.layout import expected_names, folded
from farflung.files.columns.numbers import is_number
from farflung.files.columns.vectors import is_vector
from farflung.files.formats.distances import matrix_chunk
from farflung.files.formats.origin import Origin

Cells = tuple[Any, ...]
"""A tuple, since the garbage collector would walk through lists again and again."""

Row = tuple[int, Cells]
"""With its number, as a spreadsheet counts. It is not blank."""

SAMPLE_ROWS = 64  # enough to reach past any title to the data
_MIN_STEPS_IN_ORDER = 7  # one row of random numbers in 20,000 has so many
_ROW_HEADINGS = ("sample", "sample id", "sample_id", "name", "label", "class", "wavelength", "wavenumber")
_TOTALS = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


class Run(NamedTuple):
    numbers: Sequence[int]
    columns: Sequence[Column]
    faults: Faults
    progress: float


def table_chunks(
    origin: Origin,
    sample: list[Row],
    runs: Callable[[int, int], Iterator[Run]],
    delimiter: str,
    header_row: int | None = None,
) -> Iterator[Chunk]:
    """`sample` has the first rows, or all of a matrix of distances. `header_row` is what the format says.

    `runs` is given the number of columns, and the number of the first row that it is to yield.
    """
    options, position = origin.options, 0
    is_matrix = options.metric == "precomputed" and not options.names and options.header_row is None and sample
    if is_matrix and (chunk := matrix_chunk(origin, [row for _, row in sample], [at for at, _ in sample], delimiter)):
        yield chunk
        return
    names, first = _find_names(origin, sample, header_row if options.header_row is None else options.header_row)
    for run, following in pairwise(chain(runs(len(names), first) if names else (), [None])):
        assert run is not None
        numbers, columns, faults, progress = run
        is_last = not following and position + len(numbers) > 2
        if is_last and _is_totals([python_values(one[-1:])[0] for one in columns]):
            faults[len(numbers) - 1] = "it looks like a row of totals, not a point."
        yield Chunk(dict(zip(names, columns, strict=True)), position, numbers, progress, faults, delimiter=delimiter)
        position += len(numbers)


def fitted(rows: Sequence[Cells], width: int) -> tuple[list[Cells], Faults]:
    """Each cut or padded to this width, and the faults of those that lose a cell."""
    faults = {
        row: f"it has {_extent(cells)} cells under {width} headings. Quote a cell that holds the delimiter."
        for row, cells in enumerate(rows)
        if len(cells) > width and _extent(cells) > width
    }
    return [cells[:width] + ("",) * (width - len(cells)) for cells in rows], faults


def _find_names(origin: Origin, sample: list[Row], given: int | None) -> tuple[list[str], int]:
    """The names of the columns, and the number of the row from which on there is data."""
    if not (sample := [row for row in sample if row[0] >= (given or 0)][:SAMPLE_ROWS]):
        return [], 0
    if given and sample[0][0] != given:
        raise InputError(f"{origin.name}, row {given:,}: it names no columns. Check --header-row.")
    rows = [cells for _, cells in sample]
    at = _find_header(origin, rows) if given is None else 0
    number, header = sample[at]
    if given == 0 or (given is None and _is_data(origin, rows[at:])):
        if given is None:
            _check_titles(origin, sample[:at], rows[at])
            origin.note(f"No row names the columns, and the data starts in row {number}. If not, pass --header-row.")
        return [str(place + 1) for place in range(_usual_extent(rows))], number
    if at:
        origin.note(f"The header is row {number}. If not, pass --header-row.")
    if _has_row_names(header, rows[at + 1 :]):
        origin.note("The header is one cell short, so the first column is read as the rows' names, as R writes them.")
        header = ("", *header)
    # A row with more cells than the header is bad, so only a heading's own empty cell makes a column without a name.
    width = max(_extent(cells[: len(header)]) for cells in rows[at:])
    names = [" ".join(str(cell).split()) or f"Unnamed: {place}" for place, cell in enumerate(header[:width])]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f'{origin.name}, row {number:,}: {count} columns are headed "{name}". '
            "Give each its own name, or name the header's row with --header-row."
        )
    return names, number + 1


def _find_header(origin: Origin, rows: list[Cells]) -> int:
    """Of the rows down to the first of data, the first that is wide, is no data, and has the most known names."""
    extent, expected = _usual_extent(rows), expected_names(origin.options)

    def merit(at: int) -> tuple[int, ...]:
        filled = [folded(str(cell)) for cell in rows[at] if not is_blank(cell)]
        named = min(extent, len(filled) + is_blank(rows[at][0]))  # an index has no name
        is_wide = 2 * named > extent and (_extent(rows[at]) >= extent or not any(map(is_number, filled)))
        return is_wide, not _is_like_next(rows, at), len(expected.intersection(filled)), named

    def has_numbers(cells: Cells) -> bool:
        return _extent(cells) >= extent and any(is_number(cell) or is_vector(cell) for cell in cells)

    first_of_data = next((at for at, cells in enumerate(rows) if has_numbers(cells)), len(rows))
    return 0 if _is_headless(rows) else max(range(min(first_of_data + 1, len(rows))), key=merit)


def _is_data(origin: Origin, rows: list[Cells]) -> bool:
    """Whether the first of these is, though it stands where a header would."""
    if not _is_headless(rows):
        return False
    if has_names := _has_numbers_as_names(rows, expected_names(origin.options)):
        origin.note("The numbers of the first row are read as the columns' names. If not, pass --header-row 0.")
    return not has_names


def _check_titles(origin: Origin, titles: list[Row], first_of_data: Cells) -> None:
    """A line that starts with a number may be a row that is cut short, unless it gives sizes, as scikit-learn's do."""
    widths = {str(_extent(first_of_data) - labels) for labels in (0, 1)}
    for number, cells in titles:
        if is_number(cells[0]) and not (str(cells[0]).isdigit() and widths.intersection(map(str, cells[1:2]))):
            raise InputError(
                f"{origin.name}, row {number}: it is shorter than the rows below. If it is data, pass --header-row 0. "
                "If it names their columns, give it a name for each."
            )


def _is_like_next(rows: list[Cells], at: int) -> bool:
    """Whether this row has numbers, in just the places where the next has. Those of pandas' 0, 1, 2 do not count."""
    numeric = [[is_number(cell) or is_vector(cell) for cell in cells] for cells in rows[at : at + 2]]
    numbers = [str(cell).strip() for cell, is_numeric in zip(rows[at], numeric[0], strict=True) if is_numeric]
    return (
        numeric[0] == numeric[-1] and bool(numbers) and numbers != [str(place) for place in range(max(2, len(numbers)))]
    )


def _is_headless(rows: list[Cells]) -> bool:
    """Whole numbers beside text, as in name,2023,2024, are headings."""
    cells = [cell for cell in rows[0] if not is_blank(cell)]
    has_fraction = any(is_vector(cell) or (is_number(cell) and not str(cell).strip().isdigit()) for cell in cells)
    return _is_like_next(rows, 0) and (has_fraction or all(map(is_number, cells)))


def _has_numbers_as_names(rows: list[Cells], expected: set[str]) -> bool:
    """As wavelengths or times do, they follow a heading such as id, or they alone rise or fall all along their row."""

    def steps(cells: Cells) -> Floats:
        numbers = (str(cell).replace(",", ".") for cell in cells[1:])
        return np.diff([float(text) for text in numbers if re.fullmatch(r"\s*-?\d{1,15}(\.\d+)?\s*", text)])

    def is_sorted(cells: Cells) -> bool:
        return abs(np.sign(differences := steps(cells)).sum()) == len(differences) >= _MIN_STEPS_IN_ORDER

    def is_even(cells: Cells) -> bool:
        return len(differences := steps(cells)) > 2 and np.ptp(differences) < 0.02 * abs(differences[0])

    heading = folded(str(rows[0][0]))
    if len(rows) > 1 and (heading in {*expected, *_ROW_HEADINGS} or (not heading and not is_blank(rows[1][0]))):
        return all(folded(str(cells[0])) != heading for cells in rows[1:])
    return len(rows) > 3 and any(test(rows[0]) and not any(map(test, rows[1:])) for test in (is_even, is_sorted))


def _has_row_names(header: Cells, rows: list[Cells]) -> bool:
    is_one_longer = all(_extent(cells) == len(header) + 1 for cells in rows)
    return len(rows) > 1 and is_one_longer and len({cells[0] for cells in rows}) == len(rows)


def _extent(cells: Cells) -> int:
    return next((place for place in range(len(cells), 0, -1) if not is_blank(cells[place - 1])), 0)


def _usual_extent(rows: list[Cells]) -> int:
    """The later rows count, since a title may be longer than a short table."""
    return Counter(map(_extent, reversed(rows[len(rows) // 2 :]))).most_common(1)[0][0]


def _is_totals(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if not is_blank(cell)]
    return len(filled) > 1 and bool(_TOTALS.fullmatch(str(filled[0]).strip())) and all(map(is_number, filled[1:]))
