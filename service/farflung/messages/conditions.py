"""A condition of --where, as people type it: region=eu,us or price<5 or day>=2024-03-01."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any, Self

from farflung.core.data.spelling import tidy
from farflung.core.errors import InputError
from farflung.messages.typed import entries

_QUOTED = r'"(?:[^"]|"")*"'
_CONDITION = re.compile(rf"\s*({_QUOTED}|[^=<>]+?)\s*(!=|<=|>=|==|=|<|>)(?![=<>])(.*)", re.DOTALL)
_VALUE = re.compile(rf'\s*({_QUOTED}|(?!\s*")[^,]*)\s*,')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,100}", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Value:
    """Its text, and what else that can mean. In quotes, it means nothing else."""

    text: str
    is_quoted: bool = False
    number: int | float | None = None
    time: date | None = None
    """A day, or a datetime in UTC."""

    @classmethod
    def parse(cls, typed: str) -> Self:
        text = tidy(_unquoted(typed))
        if typed.startswith('"'):
            return cls(text, is_quoted=True)
        number = whole_number_in(text)
        return cls(text, False, float(text) if number is None and _NUMBER.fullmatch(text) else number, time_in(text))


@dataclass(frozen=True)
class Condition:
    typed: str
    column: str
    operator: str
    values: tuple[Value, ...]

    @classmethod
    def parse(cls, typed: str) -> Self:
        if not (found := _CONDITION.fullmatch(typed)):
            raise InputError(
                f"--where {typed!r} is no condition. Write a column, one of = != < <= > >=, and a value. "
                "A shell needs quotes around it: 'price<5'."
            )
        column, operator, rest = _unquoted(found[1]), found[2].replace("==", "="), found[3] + ","
        values = list(_VALUE.finditer(rest))
        if sum(len(one[0]) for one in values) < len(rest):
            raise InputError(f'--where {typed!r}: quotes must enclose a whole value, as in country="Korea, South".')
        condition = cls(typed, column, operator, tuple(Value.parse(one[1]) for one in values))
        if condition.is_range:
            condition._check_bound()
        return condition

    @property
    def is_range(self) -> bool:
        return self.operator not in ("=", "!=")

    def _check_bound(self) -> None:
        """Text must be asked for, since a mistyped number or a date such as 1/3/2024 would be ordered as text."""
        bound, *more = self.values
        if more or not (bound.is_quoted or bound.time or bound.number is not None):
            raise InputError(
                f"--where {self.typed!r}: {self.operator} takes one value. That is a number such as 1234.5, a date "
                'such as 2024-03-01 or 2024-03-01T12:00, or text in double quotes, such as "M".'
            )


def wanted_groups(texts: Iterable[str]) -> dict[str, Any]:
    """A request's `where`, from conditions such as region=eu,us, or from JSON objects."""
    where: dict[str, Any] = {}
    for text in filter(None, map(str.strip, texts)):
        given = entries("where", [text])[0] if text.startswith("{") else _wanted_by(text)
        if twice := min(where.keys() & given.keys(), default=None):
            raise InputError(f"where names {twice} twice. Give its values as one list, such as {twice}=a,b.")
        where |= given
    return where


def _wanted_by(text: str) -> dict[str, list[Any]]:
    name, _, values = text.partition("=")
    if values.lstrip().startswith("["):
        return {name.strip(): entries("where", [values])}
    condition = Condition.parse(text)
    if condition.operator != "=":
        raise InputError(f"where takes a group field and its values, such as region=eu,us; got {text!r}.")
    return {condition.column: [value.text for value in condition.values]}


def as_typed(where: object) -> list[str]:
    """From Python: a condition, several, or a mapping of columns to a value or a list of values."""
    if isinstance(where, Mapping):
        return [f"{_spelled(name)}={_listed(name, values)}" for name, values in where.items()]
    conditions = [where] if isinstance(where, str) else [] if where is None else where
    if not isinstance(conditions, list | tuple) or not all(isinstance(one, str) for one in conditions):
        raise InputError(
            f'where must be such as {{"region": ["eu", "us"]}} or ["price<5", "region=eu"]; got {where!r}. '
            "For other conditions, filter the frame first."
        )
    return list(conditions)


def whole_number_in(text: str) -> int | None:
    """Exactly, since long ids differ in digits that a float drops."""
    return int(text) if _WHOLE_NUMBER.fullmatch(text) else None


def time_in(text: str) -> date | None:
    """Only ISO 8601, in which day and month cannot be confused."""
    with suppress(ValueError, OverflowError):
        if _DATE.match(text):
            return date.fromisoformat(text) if _DATE.fullmatch(text) else in_utc(datetime.fromisoformat(text))
    return None


def in_utc(time: date) -> datetime:
    """Without a zone. A time that has none is taken to be in UTC already, and a day to be its first moment."""
    if not isinstance(time, datetime):
        return datetime(time.year, time.month, time.day)
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _unquoted(typed: str) -> str:
    return typed[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, typed) else typed


def _listed(name: object, given: object) -> str:
    values = [given] if isinstance(given, str | bytes) or not isinstance(given, Iterable) else list(given)
    if not values:
        raise InputError(f"where has no value for {name!r}, so no row could match. Give one, or None for a gap.")
    return ",".join(map(_spelled, values))


def _spelled(value: object) -> str:
    from farflung.core.data.group_keys import group_value  # `farflung query` starts without NumPy

    text = group_value(value)
    return '"' + text.replace('"', '""') + '"' if set(text) & set('",=<>!') else text
