"""Parses many plain JSON points at once. It decides nothing: whatever it is unsure of, it leaves to `JsonCodec`."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from farflung.messages.fields import Fields
from farflung.messages.limits import NAME_CHARACTERS
from farflung.messages.points.codec import ParsedPoint
from farflung.messages.points.connect import DELETED
from farflung.messages.points.json import NOT_BASE64_STARTS, parse_each
from farflung.messages.points.rules import are_valid_names, may_hold_long_names

# pydantic refuses deeper nesting and longer numbers, even in a field that it ignores. msgspec does not.
_SAFE_DEPTH = 190
_SAFE_DIGITS = 4_096

_IN_64_BITS = msgspec.Meta(ge=-(2**63), le=2**63 - 1)  # msgspec can bound no wider integers
_NAME = str | Annotated[int, _IN_64_BITS]
_GROUP_VALUE = Annotated[str, msgspec.Meta(max_length=NAME_CHARACTERS)] | Annotated[int, _IN_64_BITS] | bool
_NAMES = _NAME | list[_NAME]
_CUT_OUT = Annotated[list[float], msgspec.Meta(max_length=0)]  # the two parsers differ over unusual numbers


class BulkParser:
    def __init__(self, fields: Fields) -> None:
        self._decoder = _decoder_for(fields)

    def parse(self, values: Sequence[bytes | None]) -> tuple[list[ParsedPoint], list[int]] | None:
        """The points whose vectors are text or have been cut out, and the places of the other messages."""
        longest = max(map(len, filter(None, values)), default=0)
        if self._decoder is None or not parse_alike(values, longest):
            return None
        parsed, others = parse_each(self._decoder.decode, values)
        if may_hold_long_names(longest):
            ids, one, several = (list(map(attrgetter(part), parsed)) for part in ("id", "category", "categories"))
            if not are_valid_names(ids, one + several):
                return None
        starts = {text[0] for text in filter(None, map(attrgetter("vector"), parsed))}
        return (parsed, others) if starts.isdisjoint(NOT_BASE64_STARTS) else None


def _decoder_for(fields: Fields) -> msgspec.json.Decoder[Any] | None:
    """None if the parts lie in nested or several fields."""
    named = {"vector": fields.vector, "id": fields.id, "categories": fields.category, "score": fields.score}
    renamed = {part: name for part, name in named.items() if name and name != part}
    optional: dict[str, Any] = {"id": _NAME | None, "categories": _NAMES | None, "score": float | None, "payload": Any}
    optional["deleted"] = Literal["false"] | None
    if not fields.category:
        optional["category"] = _NAMES | None
    # Where a usual field could stand in for a named one, the choice is left to `JsonCodec`.
    shadows = {f"usual_{part}": part for part in renamed}
    optional |= dict.fromkeys(shadows)
    rename = renamed | shadows | {"deleted": DELETED}
    groups = {f"group_{n}": name for n, name in enumerate(fields.group_fields)}  # required, as they may lie elsewhere
    weight = {"weight": fields.weight} if fields.weight else {}  # and so is this
    rename |= groups | weight
    sources = [rename.get(part, part) for part in ("vector", *groups, *weight, *optional)]
    if fields.quota or len(set(sources)) < len(sources) or not all(map(str.isidentifier, sources)):
        return None
    parts = msgspec.defstruct(
        "Point",
        [
            ("vector", _CUT_OUT | str),
            *((name, _GROUP_VALUE) for name in groups),
            *((name, float) for name in weight),
            *((name, kind, None) for name, kind in optional.items()),
        ],
        namespace=dict.fromkeys(["category"] * bool(fields.category) + ["weight"] * (not weight)),
        rename=rename,
        gc=False,
    )
    return msgspec.json.Decoder(parts)


def parse_alike(values: Sequence[bytes | None], longest: int) -> bool:
    """Whether msgspec and pydantic read these messages alike: valid UTF-8, not too deep, and no huge numbers."""
    present = list(filter(None, values))
    joined = b" ".join(present)
    try:
        joined.decode()
    except UnicodeDecodeError:
        return False
    if longest <= 2 * _SAFE_DEPTH:
        return True
    text = np.frombuffer(joined, np.uint8)
    openings = np.flatnonzero(text | 32 == ord("{"))  # "[" and "{" differ only in that bit
    ends = np.cumsum([len(value) + 1 for value in present])
    # A longer number would fill one of these pieces.
    pieces = text[: len(text) - len(text) % (_SAFE_DIGITS // 2)].reshape(-1, _SAFE_DIGITS // 2)
    return bool(
        np.diff(openings.searchsorted(ends), prepend=0).max() <= _SAFE_DEPTH
        and not (pieces - ord("0") < 10).all(axis=1).any()
    )
