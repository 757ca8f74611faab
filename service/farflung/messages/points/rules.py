"""What a service accepts as a point, in whatever format it comes.

The types of a point's fields are those of `models`. `Problem.faults` adds what the distance and the quotas need.
"""

from dataclasses import dataclass
from typing import Any

from pydantic import ConfigDict, TypeAdapter
from pydantic_core import to_json

from farflung.messages import limits
from farflung.messages.models import Name, Names
from farflung.messages.points.codec import UnusableError

_STRICT = ConfigDict(strict=True)
_IDS: TypeAdapter[Any] = TypeAdapter(list[Name | None], config=_STRICT)
_CATEGORIES: TypeAdapter[Any] = TypeAdapter(list[Names | None], config=_STRICT)
_BYTES_PER_SPARSE_ENTRY = 16  # an index and a value


@dataclass(frozen=True)
class PointRules:
    dim: int
    max_extra_bytes: int
    """What the summary's budget leaves a point beside a dense vector."""
    window_seconds: float | None = None
    """With a window, points get their messages' times."""
    group_fields: tuple[str, ...] = ()
    weight_field: str | None = None

    def check_dense(self, lengths: set[int]) -> None:
        if wrong := lengths - {self.dim}:
            raise UnusableError(f"the vector has {min(wrong)} numbers, but this service takes {self.dim}.")
        if self.dim > limits.DENSE_DIMENSIONS:
            raise UnusableError(f"vectors of over {limits.DENSE_DIMENSIONS:,} dimensions must be sent as sparse.")

    def check_size(self, point_id: Any, categories: Any, payload: str | None, vector: Any) -> None:
        extra = len(to_json([point_id, categories])) + len(payload or "")
        if self.dim > limits.DENSE_DIMENSIONS:
            extra += _BYTES_PER_SPARSE_ENTRY * len(vector.indices)
        if extra > self.max_extra_bytes:
            raise UnusableError(
                f"the point takes {extra:,} bytes beside a dense vector; the summary's budget leaves it "
                f"{self.max_extra_bytes:,}. Send a smaller payload, or raise --summary-mb."
            )

    def surely_fit(self, longest_message: int, ids: list[Any], categories: list[Any], payloads: list[Any]) -> bool:
        """Whether none of these points can fail `check_size`, told without checking each.

        A message's contents grow at most fourfold, and an id from its key takes at most 6 bytes of JSON a character.
        Where that allows too much, all the ids and categories together, with the longest payload, may still fit.
        """
        if 4 * longest_message + 6 * limits.NAME_CHARACTERS <= self.max_extra_bytes:
            return True
        if self.dim > limits.DENSE_DIMENSIONS:  # each sparse vector counts too
            return False
        longest_payload = max(map(len, filter(None, payloads)), default=0)
        return len(to_json([ids, categories])) + longest_payload <= self.max_extra_bytes


def are_valid_names(ids: list[Any], categories: list[Any]) -> bool:
    """Whether each of these is missing or allowed as a point's id, or as its categories."""
    return _IDS.validator.isinstance_python(ids) and _CATEGORIES.validator.isinstance_python(categories)


def may_hold_long_names(message_bytes: int) -> bool:
    """Whether a message of this length has room for too long a name, or for too many categories."""
    return message_bytes > min(limits.NAME_CHARACTERS, 2 * limits.CATEGORIES_PER_POINT)


def check_length(message_bytes: int) -> None:
    if message_bytes > limits.MESSAGE_BYTES:
        raise UnusableError(f"the message has {message_bytes:,} bytes; the limit is {limits.MESSAGE_BYTES:,}.")


def check_times(timestamps: list[int], latest: float) -> None:
    """For a window. The timestamps are in milliseconds, and `latest` is in seconds."""
    if min(timestamps) < 0:
        raise UnusableError("the message has no timestamp, which --window needs. Have its producer set one.")
    if max(timestamps) / 1000 > latest:
        raise UnusableError(
            f"the message's timestamp, {max(timestamps)}, lies in the future. "
            "Check the producer's clock, and that it counts milliseconds since 1970."
        )
