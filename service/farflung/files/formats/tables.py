"""What CSV files and sheets share: rows as people lay them out, perhaps with a title above and totals below."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from farflung.core.data.arrays import Floats
from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Column, Faults, is_blank, python_values
from farflung.files.columns.layout import expected_names, folded
from farflung.files.columns.numbers import is_number
from farflung.files.columns.vectors import is_vector
from farflung.files.formats.distances import matrix_chunk
from farflung.files.formats.origin import Origin, Progress

Cells = tuple[Any, ...]
"""A tuple, since the garbage collector would walk through lists again and again."""

Row = tuple[int, Cells | str]
"""Its number, and its cells or why it has none. It is not blank."""

Run = tuple[Sequence[int], Sequence[Column], Faults]
"""Some rows' numbers, their columns, and the faults of those that do not fit."""

SAMPLE_ROWS = 64  # enough to reach past any title to the data
_CELLS = 2**18  # in a chunk, where each is a Python object
_MIN_STEPS_IN_ORDER = 7  # one row of random numbers in 20,000 has so many
_ROW_HEADINGS = ("sample", "sample id", "sample_id", "name", "label", "class", "wavelength", "wavenumber")
_TOTALS = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


def table_chunks(
    origin: Origin,
    rows: Iterator[Row],
    progress: Progress,
    delimiter: str,
    to_columns: Callable[[list[Cells]], Sequence[Column]],
    header_row: int | None = None,
    take_regular: Callable[[int, int], Run | None] = lambda count, width: None,
) -> Iterator[Chunk]:
    """`to_columns` is given rows of equal length. `header_row` is what the format says, unless the user does.

    `take_regular` is a quicker way to the next so many of `rows`, which may decline them.
    """
    options = origin.options
    if options.metric == "precomputed" and not options.names and options.header_row is None:
        rows = iter(every := list(rows))
        whole = [cells for _, cells in every if isinstance(cells, tuple)]
        if (
            every
            and len(whole) == len(every)
            and (chunk := matrix_chunk(origin, whole, [at for at, _ in every], delimiter))
        ):
            yield chunk
            return
    names, sample = _take_header(origin, rows, header_row if options.header_row is None else options.header_row)
    rows, position = chain(sample, rows), 0
    characters = sum(len(str(cell)) for _, cells in sample for cell in cells) // max(1, len(sample))
    size = max(SAMPLE_ROWS, min(ROWS, _CELLS // max(1, len(names), characters // 32)))

    def runs() -> Iterator[Run]:
        run = _as_run(list(islice(rows, size)), len(names), to_columns)  # the first holds the sample
        while run:
            yield run
            run = take_regular(size, len(names)) or _as_run(list(islice(rows, size)), len(names), to_columns)

    for run, following in pairwise(chain(runs(), [None])):
        assert run is not None
        numbers, columns, faults = run
        if (
            not following
            and len(numbers) + position > 2
            and _is_totals(tuple(python_values(one[-1:])[0] for one in columns))
        ):
            faults[len(numbers) - 1] = "it looks like a row of totals, not a point."
        yield Chunk(dict(zip(names, columns, strict=True)), position, numbers, progress(), faults, delimiter=delimiter)
        position += len(numbers)


def _as_run(rows: list[Row], width: int, to_columns: Callable[[list[Cells]], Sequence[Column]]) -> Run | None:
    if not rows:
        return None
    faults: Faults = {}
    numbers, table = zip(*rows, strict=True)
    fitted = [
        cells if type(cells) is tuple and len(cells) == width else _fitted(cells, width, row, faults)
        for row, cells in enumerate(table)
    ]
    return numbers, to_columns(fitted), faults


def _take_header(origin: Origin, rows: Iterator[Row], given: int | None) -> tuple[list[str], list[Row]]:
    """The names of the columns, and the rows of data that were read to find them."""
    sample = list(islice((row for row in rows if row[0] >= (given or 0)), SAMPLE_ROWS))
    whole = [(number, cells) for number, cells in sample if isinstance(cells, tuple)]
    if sample and (not whole or (given and whole[0][0] != given)):
        raise InputError(f"{origin.name}, row {given or sample[0][0]:,}: it names no columns. Check --header-row.")
    if not sample:
        return [], []
    at = _find_header(origin, [cells for _, cells in whole]) if given is None else 0 if given else None
    if given is None and at != 0:
        where = (
            "No row names the columns, so they are 1, 2, ..." if at is None else f"The header is row {whole[at][0]}."
        )
        origin.note(f"{where} If not, pass --header-row.")
    if at is None:
        return [str(place + 1) for place in range(_usual_extent([cells for _, cells in whole]))], sample
    number, header = whole[at]
    if _has_row_names(header, [cells for _, cells in whole[at + 1 :]]):
        origin.note("The header is one cell short, so the first column is read as the rows' names, as R writes them.")
        header = ("", *header)
    # A row with more cells than the header is bad, so only a heading's own empty cell makes a column without a name.
    width = max(_extent(cells[: len(header)]) for _, cells in whole[at:])
    names = [" ".join(str(cell).split()) or f"Unnamed: {place}" for place, cell in enumerate(header[:width])]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f'{origin.name}, row {number:,}: {count} columns are headed "{name}". '
            "Give each its own name, or name the header's row with --header-row."
        )
    return names, [row for row in sample if row[0] > number]


def _find_header(origin: Origin, rows: list[Cells]) -> int | None:
    """Of the rows down to the first of data, the first that is wide, is no data, and has the most known names."""
    extent, expected = _usual_extent(rows), expected_names(origin.options)
    if _is_headless(rows):
        if not _has_numbers_as_names(rows, expected):
            return None
        origin.note("The numbers of the first row are read as the columns' names. If not, pass --header-row 0.")
        return 0

    def merit(at: int) -> tuple[int, ...]:
        filled = [folded(str(cell)) for cell in rows[at] if not is_blank(cell)]
        named = min(extent, len(filled) + is_blank(rows[at][0]))  # an index has no name
        return 2 * named > extent, not _is_like_next(rows, at), len(expected.intersection(filled)), named

    def is_data(cells: Cells) -> bool:
        return _extent(cells) >= extent and any(is_number(cell) or is_vector(cell) for cell in cells)

    first_of_data = next((at for at, cells in enumerate(rows) if is_data(cells)), len(rows))
    return max(range(min(first_of_data + 1, len(rows))), key=merit)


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


def _fitted(cells: Cells | str, width: int, row: int, faults: Faults) -> Cells:
    if isinstance(cells, str):
        faults[row], cells = cells, ()
    elif _extent(cells) > width:
        faults[row] = f"it has {_extent(cells)} cells under {width} headings. Quote a cell that holds the delimiter."
    return cells[:width] + ("",) * (width - len(cells))


def _is_totals(cells: Cells) -> bool:
    filled = [cell for cell in cells if not is_blank(cell)]
    return len(filled) > 1 and bool(_TOTALS.fullmatch(str(filled[0]).strip())) and all(map(is_number, filled[1:]))
