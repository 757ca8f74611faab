"""Matrices of distances as programs write them: whole, as a triangle or condensed, with or without names."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product, takewhile
from typing import Any

import numpy as np
import pyarrow as pa

from farflung.core.data.arrays import Floats
from farflung.core.distances.supplied import ROUNDING
from farflung.files.chunk import Chunk, Roles, is_blank, is_missing
from farflung.files.formats.origin import Origin

Cells = Sequence[Any]

_MAX_TITLE_ROWS = 8

# For n points, the columns that row i gives. Those with a diagonal come first, since its zeros confirm them.
_SHAPES: dict[str, Callable[[int, int], range]] = {
    "whole": lambda i, n: range(n),
    "a lower triangle": lambda i, n: range(i + 1),
    "an upper triangle": lambda i, n: range(i, n),
    "a lower triangle without its diagonal": lambda i, n: range(i),
    "an upper triangle without its diagonal": lambda i, n: range(i + 1, n),
}


def completed(origin: Origin, matrix: Any) -> Any:
    """The square form of a condensed matrix, as SciPy's pdist gives it, or of one with an empty triangle."""
    if matrix.dtype.kind not in "iuf" or hasattr(matrix, "nnz"):
        return matrix
    matrix = np.asarray(matrix)
    count = (1 + math.isqrt(1 + 8 * matrix.size)) // 2
    if matrix.size > 1 and matrix.size in matrix.shape and matrix.size == count * (count - 1) // 2:
        origin.note(f"The distances are read as those of {count:,} points, condensed as by SciPy's pdist.")
        square = np.zeros((count, count))
        square[np.triu_indices(count, 1)] = matrix.ravel()
        return square + square.T
    if matrix.ndim == 2 and 2 < len(matrix) == matrix.shape[1]:
        for given in (matrix, matrix.T):
            if not np.nan_to_num(np.triu(given, 1)).any() and np.tril(given, -1).any():
                origin.note("One triangle of the distances is empty, so it is read as the mirror of the other.")
                return np.tril(given, -1) + np.tril(given, -1).T + np.diag(np.nan_to_num(given.diagonal()))
    return matrix


def matrix_chunk(origin: Origin, rows: Sequence[Cells], numbers: Sequence[int], delimiter: str) -> Chunk | None:
    """None unless the table holds a matrix and nothing else. It is then read as any other table is."""
    for heading, names, matrix, shape in _readings(rows, decimal_comma=delimiter == ";"):
        if shape == "condensed" and (matrix := completed(origin, matrix)).ndim != 2:
            continue
        if "triangle" in shape:
            origin.note(f"The distances are read as {shape}, of {len(matrix):,} points.")
        if names and sorted(heading[-len(names) :]) == sorted(names) and len(set(names)) == len(names):
            place_of = {name: place for place, name in enumerate(heading[-len(names) :])}
            matrix = matrix[:, [place_of[name] for name in names]] if shape == "whole" else matrix
            titles = names
        elif not names and len(set(heading)) == len(heading) == len(matrix):
            titles = heading
        else:
            titles = [str(place + 1 + bool(names)) for place in range(len(matrix))]
        if np.abs(matrix.diagonal()).max() > ROUNDING * np.abs(matrix).max():
            continue
        label = heading[0] if len(heading) in (1, len(matrix) + 1) and heading[0] not in titles else "Unnamed: 0"
        columns = {label: pa.array(names)} if names else {}
        columns |= dict(zip(titles, map(pa.array, completed(origin, matrix).T), strict=True))
        lines = numbers[-len(matrix) :] if len(numbers) >= len(matrix) else range(1, len(matrix) + 1)
        return Chunk(columns, 0, lines, 1, delimiter=delimiter, roles=Roles(vector=titles))
    return None


def _readings(rows: Sequence[Cells], *, decimal_comma: bool) -> Iterator[tuple[list[str], list[str], Floats, str]]:
    """The headings, the rows' names, the matrix and its shape, for each way in which the cells' counts fit."""
    rests = [[_number(cell, decimal_comma) for cell in cells[1:] if not is_missing(cell)] for cells in rows]
    firsts = [[] if is_missing(cells[0]) else [_number(cells[0], decimal_comma)] for cells in rows]
    lines = [first + rest for first, rest in zip(firsts, rests, strict=True)]
    titles = len(list(takewhile(lambda line: np.isnan(line).all(), lines[:_MAX_TITLE_ROWS])))
    for (shape, columns_of), start, has_names in product(
        _SHAPES.items(), range(min(len(rows), titles + 2)), (False, True)
    ):
        values = (rests if has_names else lines)[start:]
        heading = [str(cell).strip() for cell in rows[start - 1] if not is_blank(cell)] if start else []
        names = [str(cells[0]).strip() for cells in rows[start:]] if has_names else []
        if "without" in shape:
            if start and not has_names and not (np.isnan(lines[start - 1]).any() or _count_rows(lines[start - 1])):
                continue  # what would be the heading is a row of distances
            if not any(row[-1 if "lower" in shape else 0] for row in values if row):  # these zeros are the diagonal
                continue
            if not start and has_names and not names[0]:  # an empty corner begins a heading
                continue
            if not has_names and _count_rows([first[0] for first in firsts[max(1, titles) :] if first]):
                continue
            if all(values):  # the row that has no distances is left out
                at, name = (0, heading[:1]) if "lower" in shape else (len(values), heading[-1:])
                values.insert(at, [])
                names[at:at] = (name or [""]) * has_names
        count = len(values)
        if count > 1 and all(len(row) == len(columns_of(at, count)) for at, row in enumerate(values)):
            matrix = np.zeros((count, count))
            for at, row in enumerate(values):
                matrix[at, columns_of(at, count)] = row
            matrix = matrix if shape == "whole" else matrix + matrix.T
            has_diagonal = shape == "whole" or np.abs(matrix.diagonal()).max() <= ROUNDING * np.abs(matrix).max()
            if not np.isnan(matrix).any() and has_diagonal:
                yield heading, names, matrix, shape
    if len(rows) == 1 or not any(rests):
        flat = np.array([number for line in lines for number in line])
        flat = flat[1:] if np.isnan(flat[:1]).any() else flat
        if not np.isnan(flat).any():
            yield [], [], flat, "condensed"


def _count_rows(firsts: list[float]) -> bool:
    """Whether these are the rows' numbers, and so no distances."""
    return len(firsts) > 2 and firsts[0] in (0, 1, 2, 3) and bool((np.diff(firsts) == 1).all())


def _number(cell: Any, decimal_comma: bool) -> float:
    try:
        number = float(str(cell).replace(",", ".") if decimal_comma else str(cell))
    except ValueError:
        return math.nan
    return number if abs(number) < 1e100 and "_" not in str(cell) else math.nan
