"""Joining a reader's batches into ones that suit a summary."""

from collections.abc import Generator, Iterable

from farflung.core.data.arrays import stored_numbers
from farflung.core.data.points import Points

_ROWS, _NUMBERS = 2**16, 2**21  # either makes a batch large


def in_large_batches(batches: Iterable[Points]) -> Generator[Points, None, None]:
    """The same points. Each update of a summary has a fixed cost, as high as that of several thousand short vectors."""
    parts: list[Points] = []
    rows = numbers = 0
    for batch in batches:
        if parts and _form(batch) != _form(parts[0]):
            yield Points.concat(parts)
            parts, rows, numbers = [], 0, 0
        parts.append(batch)
        rows, numbers = rows + len(batch), numbers + stored_numbers(batch.vectors)
        if rows >= _ROWS or numbers >= _NUMBERS:
            yield Points.concat(parts)
            parts, rows, numbers = [], 0, 0
    if parts:
        yield Points.concat(parts)


def _form(points: Points) -> tuple[type, int]:
    return type(points.vectors), points.dim
