"""Parses many plain JSON points at once. It decides nothing: whatever it is unsure of, it leaves to `JsonCodec`.

msgspec finds the parts of each message; simdjson then reads all the vectors at once, with no object for a number.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
import simdjson

from farflung.messages.fields import Fields
from farflung.messages.points.codec import ParsedPoint
from farflung.messages.points.connect import DELETED
from farflung.messages.points.json import NOT_BASE64_STARTS, parse_each
from farflung.messages.points.rules import are_valid_names, may_hold_long_names

# pydantic refuses deeper nesting and longer numbers, even in a field that it ignores. msgspec does not.
_SAFE_DEPTH = 190
_SAFE_DIGITS = 4_096

_SENTINEL = 1e308  # stands after each vector, so that a wrong length shows

_NAME = str | Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]  # msgspec can bound no wider integers
_NAMES = _NAME | list[_NAME]


class BulkParser:
    def __init__(self, fields: Fields, dim: int) -> None:
        self._dim, self._decoder = dim, _decoder_for(fields)
        self._texts, self._numbers = msgspec.json.Decoder(list[str]), simdjson.Parser()

    def parse(self, values: Sequence[bytes | None]) -> tuple[list[ParsedPoint], list[Any], list[int]] | None:
        """The points, their vectors as base64 or as bytes of float64, and the places of the other messages."""
        if self._decoder is None or not parse_alike(values):
            return None
        parsed, others = parse_each(self._decoder.decode, values)
        if may_hold_long_names(max(map(len, filter(None, values)), default=0)):
            ids, one, several = (list(map(attrgetter(part), parsed)) for part in ("id", "category", "categories"))
            if not are_valid_names(ids, one + several):
                return None
        raw = list(map(attrgetter("vector"), parsed))
        try:
            vectors = self._packed(raw) if raw and bytes(raw[0])[:1] == b"[" else self._base64(raw)
        except (ValueError, TypeError, RuntimeError):
            return None
        return parsed, vectors, others

    def _base64(self, raw: list[msgspec.Raw]) -> list[str]:
        texts = self._texts.decode(b"[%b]" % b",".join(raw))
        if not {text[:1] for text in texts}.isdisjoint(NOT_BASE64_STARTS):
            raise ValueError
        return texts

    def _packed(self, raw: list[msgspec.Raw]) -> list[bytes]:
        # Each is known to be one whole JSON value, so none can spill into its neighbour.
        text = b"[%b]" % (b",%g," % _SENTINEL).join([*raw, b""])[:-1]
        document: Any = self._numbers.parse(text)
        rows = np.frombuffer(document.as_buffer(of_type="d")).reshape(len(raw), self._dim + 1)
        is_flat = self._dim > 1 and np.count_nonzero(np.frombuffer(text, np.uint8) == ord("[")) == 1 + len(raw)
        if not (is_flat and np.count_nonzero(rows == _SENTINEL) == len(raw) and (rows[:, -1] == _SENTINEL).all()):
            raise ValueError
        return list(np.ascontiguousarray(rows[:, :-1]).view(f"V{8 * self._dim}").ravel().tolist())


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
    sources = [rename.get(part, part) for part in ("vector", *optional)]
    if len(set(sources)) < len(sources) or not all(map(str.isidentifier, sources)):
        return None
    parts = msgspec.defstruct(
        "Point",
        [("vector", msgspec.Raw), *((name, kind, None) for name, kind in optional.items())],
        namespace={"category": None} if fields.category else {},
        rename=rename,
        gc=False,
    )
    return msgspec.json.Decoder(parts)


def parse_alike(values: Sequence[bytes | None]) -> bool:
    """Whether msgspec and pydantic read these messages alike: valid UTF-8, not too deep, and no huge numbers."""
    present = list(filter(None, values))
    joined = b" ".join(present)
    try:
        joined.decode()
    except UnicodeDecodeError:
        return False
    if max(map(len, present), default=0) <= 2 * _SAFE_DEPTH:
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
