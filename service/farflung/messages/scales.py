"""How each column of a mixed table counts in Gower's distance."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Literal, Self

import numpy as np

from farflung.core.data.arrays import Floats
from farflung.core.data.spelling import tidy, without_zero_fraction
from farflung.core.errors import InputError
from farflung.core.storage.extras import Extras

Kind = Literal["number", "date", "ordered", "category"]


@dataclass(frozen=True)
class Scale:
    name: str
    kind: Kind
    span: tuple[float, float] | None = None
    """The least and the greatest value. A category has none."""
    levels: tuple[str, ...] = ()
    """Of an ordered column, from the lowest up."""
    weight: float = 1.0

    @classmethod
    def stated(cls, name: str, text: str) -> Self:
        """From a range such as 0..100 or 2020-01-01..2025-01-01, from levels such as S<M<L, or from "category"."""
        if text == "category":
            return cls(name, "category")
        if len(levels := tuple(map(level_of, text.split("<")))) > 1:
            return cls(name, "ordered", (0, len(levels) - 1), levels)
        for kind, read in (("number", float), ("date", seconds_of)):
            with suppress(ValueError):
                low, high = map(read, text.split(".."))
                if -math.inf < low < high < math.inf:
                    return cls(name, kind, (low, high))  # type: ignore[arg-type]
        raise InputError(f'The range of "{name}" is {text!r}. Write one such as 0..100, S<M<L, or category.')

    def __str__(self) -> str:
        """The range as --ranges spells it, and the weight unless that is 1."""
        if self.levels or not self.span:
            text = "<".join(self.levels) or "category"
        elif self.kind == "date":
            text = "..".join(np.datetime_as_string(np.datetime64(round(end * 1000), "ms"), "auto") for end in self.span)
        else:
            text = "..".join(without_zero_fraction(str(float(end))) for end in self.span)
        return text if self.weight == 1 else f"{text} (weight {self.weight:g})"

    def value_of(self, cell: Any) -> float:
        """NaN for None. Raises ValueError with the rest of a sentence that begins with the column's name."""
        if cell is None or self.kind == "number":
            return math.nan if cell is None else float(cell)
        if self.kind == "category":  # a hash, so that no table of the names need be shared
            digest = hashlib.blake2b(level_of(cell).encode(errors="surrogatepass"), digest_size=6).digest()
            return float(int.from_bytes(digest))
        with suppress(ValueError):
            return seconds_of(cell) if self.kind == "date" else self.levels.index(level_of(cell))
        wanted = "a date such as 2025-12-31" if self.kind == "date" else f"one of {', '.join(self.levels[:20])}"
        raise ValueError(f"is {repr(cell)[:60]}, but must be {wanted}.")


def stated_scales(ranges: str | None, measured: Sequence[str]) -> dict[str, Scale]:
    return {name: Scale.stated(name, text) for name, text in _entries("--ranges", ranges, measured).items()}


def weighted(scales: Sequence[Scale], column_weights: str | None) -> list[Scale]:
    """With the weights that are given by name, scaled so that the largest is 1."""
    weights = dict.fromkeys((scale.name for scale in scales), 1.0)
    for name, text in _entries("--column-weights", column_weights, list(weights)).items():
        weights[name] = math.nan
        with suppress(ValueError):
            weights[name] = float(text)
        if not 0 <= weights[name] < math.inf:
            raise InputError(f'--column-weights gives "{name}" {text!r}. Give a number from 0 up.')
    if not (largest := max(weights.values())):
        raise InputError("--column-weights leaves no column with any weight. Give one more than 0.")
    return [replace(scale, weight=weights[scale.name] / largest) for scale in scales]


def encoded(scales: Sequence[Scale], values: Floats) -> Floats:
    """The vectors that `Gower` measures, from a row of `value_of` for each point."""
    lows, highs, weights = np.array([(*(scale.span or (0, scale.weight)), scale.weight) for scale in scales]).T
    factors = np.divide(weights, highs - lows, out=np.zeros(len(scales)), where=highs > lows)
    is_gap = np.isnan(values)
    return np.hstack([np.where(is_gap, 0, (values - lows) * factors), np.where(is_gap, 0, weights)])


def scales_in(extras: Extras) -> list[Scale]:
    return [
        Scale(one["name"], one["kind"], one["span"] and tuple(one["span"]), tuple(one["levels"]), one["weight"])
        for one in extras.scales
    ]


def are_unlike(ours: Sequence[Scale], theirs: Sequence[Scale]) -> bool:
    """Whether vectors that were encoded on these two sets of scales cannot be compared, whatever the columns' names."""
    return bool(ours and theirs) and list(map(str, ours)) != list(map(str, theirs))


def listed(scales: Sequence[Scale]) -> str:
    return ", ".join(f"{scale.name}={scale}" for scale in scales)


def described(scales: Sequence[Scale]) -> str:
    ways = {"number": "numbers", "date": "dates", "ordered": "by rank", "category": "categories"}
    names = {way: [scale.name for scale in scales if scale.kind == kind] for kind, way in ways.items()}
    return "; ".join(f"{', '.join(own)} ({way})" for way, own in names.items() if own)


def as_text(given: Mapping[Any, Any] | str | None) -> str | None:
    """Ranges or weights from Python, as a flag has them. A tuple is a range, and a list holds levels."""
    if not isinstance(given, Mapping):
        return given
    separators: dict[type, str] = {tuple: "..", list: "<"}
    spelled = (separators[type(one)].join(map(str, one)) if type(one) in separators else one for one in given.values())
    return "\n".join(f"{name}={text}" for name, text in zip(given, spelled, strict=True)) + "\n"


def level_of(cell: Any) -> str:
    """The form in which categories are compared, so that a file, a frame and a message agree."""
    text = without_zero_fraction(tidy(str(cell)))
    return text.lower() if text.lower() in ("true", "false") else text


def seconds_of(cell: Any) -> float:
    """Of a date, a time of day or a duration. A time with no zone is taken as UTC."""
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    moment = (
        datetime.combine(date(1970, 1, 1), cell)
        if isinstance(cell, time)
        else datetime.fromisoformat(str(cell).strip())
    )
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _entries(flag: str, text: str | None, measured: Sequence[str]) -> dict[str, str]:
    """They are separated by commas, or if a name has those, by lines."""
    entries = [one.partition("=") for one in (text or "").split("\n" if "\n" in (text or "") else ",") if one.strip()]
    if wrong := next((name for name, equals, _ in entries if not equals), None):
        raise InputError(f"{flag} takes COLUMN=VALUE, with commas between several; got {wrong!r}.")
    found = {name.strip(): value.strip() for name, _, value in entries}
    if unknown := next((name for name in found if name not in measured), None):
        raise InputError(f'{flag} names "{unknown}", but the measured columns are {", ".join(measured)}.')
    return found
