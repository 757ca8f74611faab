"""What a caller can get wrong, and the checks that say so."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class InputError(ValueError):
    """A setting, request or point that cannot be used. The message gives the cause and the remedy.

    >>> try:
    ...     ff.Partition(cap=-1)
    ... except ff.InputError as error:
    ...     print(error)
    cap must be a whole number, at least 0; got -1.
    """


class BadPointError(InputError):
    """One row of a batch cannot be used."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(row, reason)
        self.row = row
        self.reason = reason

    def __str__(self) -> str:
        return f"row {self.row:,}: {self.reason}"


class UnknownOptionError(InputError, TypeError):
    """Python's own error for an unknown keyword is a TypeError."""


class FormatError(InputError):
    """Stored bytes are damaged, or are not what they were taken for."""


class NewerFormatError(FormatError):
    """Stored bytes are sound, but a later release wrote them."""


def whole_number(name: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"at most {most:,}" if isinstance(value, Integral) and int(value) > most else f"at least {least}"
        raise InputError(f"{name} must be a whole number, {span}; got {value!r}.")
    return int(value)


def real_number(name: str, value: object, least: float, most: float | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number, at least {least:g}; got {value!r}.")
    if most is not None and float(value) > most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}; got {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hint = "".join(f" Did you mean {one}?" for one in get_close_matches(name, known, 1))
            raise UnknownOptionError(f"There is no option {name}.{hint} The options are {', '.join(known)}.")


def missing_extra(what: str, extra: str, error: ModuleNotFoundError) -> InputError:
    return InputError(
        f"{what} needs the {extra} extra, but {error.name} is missing. In farflung's folder: pip install '.[{extra}]'"
    )
