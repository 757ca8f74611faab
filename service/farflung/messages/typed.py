"""Durations and lists as people type them, in a flag or a query parameter."""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

from farflung.core.errors import InputError

_SECONDS_IN = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_PART = re.compile(rf"({_NUMBER}) *([{''.join(_SECONDS_IN)}]) *")


def seconds(text: str) -> float:
    """From 90, 90s, 10m, 1h30m or 2d."""
    spelled = text.strip()
    spelled += "s" * bool(re.fullmatch(_NUMBER, spelled))
    total = sum(float(number) * _SECONDS_IN[unit] for number, unit in _PART.findall(spelled))
    if _PART.sub("", spelled) or not 0 < total < math.inf:
        raise InputError(f"{text!r} is not a length of time above zero. Write it as 90s, 10m, 1h30m or 2d.")
    return total


LIST_FIELDS = ("include", "exclude", "avoid")


def entries(field: str, texts: Iterable[str]) -> list[Any]:
    """Each text is JSON, or is split at commas: into ids, or for `avoid`, into the numbers of one vector."""
    return [entry for text in texts for entry in _entries(field, text.strip())]


def _entries(field: str, text: str) -> list[Any]:
    if not text.startswith(("[", "{")):
        parts = [part.strip() for part in text.split(",") if part.strip()]
        return [parts] if parts and field == "avoid" else parts
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{field} starts like JSON, but is none ({error}). Write it as a,b or as JSON.") from error
    is_one_vector = field == "avoid" and value and isinstance(value, list) and not isinstance(value[0], list | dict)
    return [value] if is_one_vector or isinstance(value, dict) else list(value)
