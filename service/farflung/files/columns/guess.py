"""Which columns of a table are coordinates, when the user has not said; and why each of the others is none."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from farflung.files.chunk import Chunk, is_matrix, is_missing
from farflung.files.columns.numbers import is_boolean, is_number

_SAMPLE_ROWS = 32  # enough that one odd cell cannot decide what a column is
_MIN_SERIAL = 8  # fewer rows may count up by chance
_MIN_SERIES = 4  # columns such as f0, f1, f2, f3
_UNIT = re.compile(r"[$€£¥%]|(?<=\d)\s[^\d\s]{1,3}$")
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_ROW_LABEL = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|index|idx|key|sku|level_\d+|row([\W_]?(id|no|nr|number))?|no\.?|#)|.*[a-z]I[dD]"
)
_CLASS_LABEL = re.compile(
    r"(.*[\W_])?(labels?|class|target|cluster|category|group|fold|split|digit|species|type|zip|code|serial([\W_].*)?)",
    re.IGNORECASE,
)
_AXES = ("x", "y", "z", "t")


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def names_an_id(name: str) -> bool:
    return is_unnamed(name) or bool(_ROW_LABEL.fullmatch(name))


def labels_rows(first: Chunk, name: str) -> bool:
    """Whether this names an id or an index, whose numbers measure nothing."""
    return names_an_id(name) or name in first.roles.index


def sample(first: Chunk, name: str) -> list[Any]:
    """The first cells that are not missing."""
    if is_matrix(first.column(name)):
        return []
    cells = [cell for cell in first.values(name, _SAMPLE_ROWS) if not is_missing(cell)]
    if 2 * len(cells) < min(_SAMPLE_ROWS, len(first)):
        cells = [cell for cell in first.values(name) if not is_missing(cell)][:_SAMPLE_ROWS]
    return cells


def left_out(first: Chunk, names: Sequence[str], *, by_values: bool) -> dict[str, str]:
    """The reason for each of these columns that is no coordinate. `by_values` also looks for labels among numbers."""
    cells = {name: sample(first, name) for name in names}
    reasons = {name: reason for name in names if (reason := _not_measured(first, name, cells[name]))}
    measured = [name for name in names if name not in reasons]
    if not measured:
        return {name: reason for name, reason in reasons.items() if reason != "true or false"}
    whole = {name: numbers for name in measured if (numbers := _whole_numbers(cells[name])) is not None}
    stems = Counter(re.sub(r"\d+$", "", name) for name in measured if name not in whole)
    stem, count = next(iter(stems.most_common(1)), ("", 0))
    labels = {}
    for name, numbers in whole.items():
        steps = np.diff(numbers)
        counts_up = (steps == 1).all() or (name == measured[0] and len(whole) == 1 and (steps > 0).all())
        if _CLASS_LABEL.fullmatch(name):
            labels[name] = "labels"
        elif len(numbers) >= _MIN_SERIAL and counts_up and name.lower() not in _AXES:
            labels[name] = "serial numbers"
        elif count >= _MIN_SERIES and re.sub(r"\d+$", "", name) != stem:
            labels[name] = "whole numbers beside a numbered series"
    return reasons | labels if by_values and len(labels) < len(measured) else reasons


def _not_measured(first: Chunk, name: str, cells: list[Any]) -> str | None:
    """007 is a code. "5 kg" counts as a quantity, so that it is reported and not ignored."""
    if labels_rows(first, name):
        return "an id or index"
    if not cells:
        return f"empty in the first {len(first):,} rows"
    if any(re.fullmatch(r"0\d+", str(cell)) for cell in cells):
        return "codes with leading zeros"
    if 2 * sum(is_number(_UNIT.sub("", str(cell))) for cell in cells) >= len(cells):
        return None
    if all(map(is_boolean, cells)):
        return "true or false"
    return "text, for --smiles" if "smiles" in name.lower() else "not numbers"


def _whole_numbers(cells: list[Any]) -> list[float] | None:
    texts = list(map(str, cells))
    return list(map(float, texts)) if all(re.fullmatch(r"-?\d{1,18}(\.0+)?", text) for text in texts) else None
