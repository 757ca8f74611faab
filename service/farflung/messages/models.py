"""The messages. schemas/ is generated from these models."""

import dataclasses
import math
import struct
from base64 import b64decode, b64encode
from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StrictBool, ValidationError, create_model
from pydantic_core import PydanticCustomError, from_json, to_json

from farflung.core.engine.query import Query
from farflung.messages import limits
from farflung.messages.topics import TOPIC_PATTERN

if TYPE_CHECKING:  # `farflung query` starts without NumPy
    from farflung.core.engine.answer import Answer

Name = Annotated[
    Annotated[str, Field(max_length=limits.NAME_CHARACTERS)] | Annotated[int, Field(ge=-(2**127), lt=2**128)],
    Field(union_mode="left_to_right"),
]
Names = Annotated[
    Name | Annotated[list[Name], Field(max_length=limits.CATEGORIES_PER_POINT)], Field(union_mode="left_to_right")
]
GroupValue = Annotated[Name | StrictBool | float, Field(union_mode="smart")]
Wanted = GroupValue | Annotated[list[GroupValue], Field(max_length=limits.STEERING_ENTRIES)]


class SparseVector(BaseModel):
    """The non-zero coordinates of a vector."""

    model_config = ConfigDict(strict=True)

    indices: list[int] = Field(fail_fast=True, description="Positions, from 0, each at most once.")
    values: list[float] = Field(fail_fast=True)

    def fault(self, dim: int) -> str | None:
        if len(self.indices) != len(self.values):
            return f"the vector has {len(self.indices)} indices but {len(self.values)} values."
        if self.indices and not 0 <= min(self.indices) <= max(self.indices) < dim:
            return f"the vector's indices must lie between 0 and {dim - 1}."
        return "the vector gives an index twice." if len(set(self.indices)) != len(self.indices) else None


class BitVector(BaseModel):
    """A vector of 0 and 1, packed."""

    model_config = ConfigDict(strict=True)

    bits: str = Field(
        description="Eight bits to a byte, the first in the highest place.",
        json_schema_extra={"contentEncoding": "base64"},
    )

    @classmethod
    def of(cls, packed: bytes) -> "BitVector":
        return cls(bits=b64encode(packed).decode())


NOT_BASE64 = "text must be the base64 of little-endian float32 numbers"


def _from_base64(text: str) -> list[float]:
    try:
        return [number for (number,) in struct.iter_unpack("<f", b64decode(text, validate=True))]
    except (ValueError, struct.error):
        raise PydanticCustomError("base64", NOT_BASE64) from None


Numbers = Annotated[list[float], Field(fail_fast=True)]
_Base64 = Annotated[
    str,
    AfterValidator(_from_base64),
    Field(description="Little-endian float32.", json_schema_extra={"contentEncoding": "base64"}),
]
Vector = Annotated[Numbers | SparseVector | _Base64 | BitVector, Field(union_mode="left_to_right")]


class Point(BaseModel):
    """One item of the stream. Other fields are ignored."""

    model_config = ConfigDict(strict=True)

    id: Name | None = Field(None, description='Else the key, else "partition:offset". 7 and "7" are the same id.')
    vector: Vector = Field(description="Finite numbers; for haversine, latitude and longitude in degrees.")
    categories: Names | None = Field(None, description="The categories that quotas count.")
    category: Names | None = Field(None, description="Short for one category.")
    score: float | None = Field(None, description="How good the point is on its own, for requests with relevance.")
    weight: Any = Field(None, description="With --weight, a number from 0 up: how much the point counts. Else ignored.")
    groups: dict[str, GroupValue] | None = Field(
        None, description="For --group-by fields that the message itself lacks."
    )
    payload: Any = Field(None, description="Any JSON value. It comes back with the point.")


def payload_text(payload: Any) -> str | None:
    """A payload is kept as its JSON text, which is smaller than the objects and no work for the garbage collector."""
    return None if payload is None else to_json(payload, inf_nan_mode="null").decode()


def _declared(name: str, annotation: Any = None, **changes: Any) -> tuple[Any, Any]:
    """A field of `Query`, with what a message restricts."""
    (field,) = (one for one in dataclasses.fields(Query) if one.name == name)
    finite = {"allow_inf_nan": False} if field.type is float else {}
    return annotation or field.type, Field(**{"default": field.default, **field.metadata, **finite, **changes})


_IdOrPoint = Annotated[Name | Point, Field(union_mode="left_to_right")]
_FIELDS: dict[str, Any] = {one.name: _declared(one.name) for one in dataclasses.fields(Query)} | {
    "objective": _declared("objective", str | None, default=None, max_length=64),
    "include": _declared("include", list[_IdOrPoint], default=[], max_length=limits.K),
    "exclude": _declared("exclude", list[Name], default=[], max_length=limits.STEERING_ENTRIES),
    "avoid": _declared("avoid", list[Vector], default=[], max_length=limits.K),
}
del _FIELDS["k"], _FIELDS["search_s"]  # each surface has its own limits for them


class SearchFields(create_model("Declared", **_FIELDS)):  # type: ignore[misc]
    """How to search: what a request, /solution, `query` and `select` share."""

    def search_fields(self) -> dict[str, Any]:
        """As plain values, which `solve` and `select` take by these names."""
        fields: dict[str, Any] = self.model_dump(include=set(SearchFields.model_fields))
        fields["include"] = [
            one | {"payload": payload_text(one["payload"])} if isinstance(one, dict) else one
            for one in fields["include"]
        ]
        return fields


class Request(SearchFields):
    """A request for the current selection. Every field is optional."""

    model_config = ConfigDict(extra="forbid")

    request_id: Name | None = Field(None, description="Comes back in the reply, and is its key.")
    k: int | None = Field(None, ge=1, description="How many points; at most the service's k, which is the default.")
    search_s: float = Field(0, ge=0, le=limits.SEARCH_SECONDS, description="Search for this many seconds more.")
    wait_s: float = Field(
        0, ge=0, le=limits.WAIT_SECONDS, description="Wait up to this long for all that was published before."
    )
    window_s: float | None = Field(
        None, gt=0, allow_inf_nan=False, description="Only points of the last so many seconds; at most --window."
    )
    where: dict[str, Wanted] | None = Field(
        None, description="Only these groups: for any of the --group-by fields, a value or a list of values."
    )
    reply_to: str | None = Field(None, pattern=TOPIC_PATTERN, description="The topic for the reply; NAME.replies.")

    @property
    def searches_long(self) -> bool:
        return bool(self.search_s or self.exact)


class ChosenPoint(BaseModel):
    id: int | str
    categories: list[str]
    assigned: str | None = Field(None, description="Under a transversal matroid, the category whose place it takes.")
    score: float | None = None
    count: int | float | None = Field(
        None, description="Under medoids, center, energy: the points, or the weight, that it stands for."
    )
    gap: float | None = Field(None, description="If ranked: the distance to the nearest earlier or avoided vector.")
    payload: Any = None


class Reply(BaseModel):
    """The answer to one request."""

    request_id: int | str | None = None
    status: Literal["ok", "partial", "error"] = Field(
        description="partial: fewer than k points are feasible, or the summary is worn out."
    )
    message: str | None = Field(None, description="Why the status is not ok, or what else a reader should know.")
    group: dict[str, str] | None = Field(None, description="Of a group's own answer: its fields and their values.")
    objective: str | None = None
    k: int | None = None
    value: float | None = None
    value_exact: bool | None = Field(None, description="False if the value is from a sample, or is a heuristic's.")
    best_on_summary: bool | None = Field(None, description="Proven to be the best of the points kept.")
    upper_bound: float | None = Field(None, description="No feasible set of all the points seen beats this.")
    lower_bound: float | None = Field(None, description="Under medoids, center, energy: no allowed set has less.")
    points: list[ChosenPoint] = []
    near_copies: int | None = Field(None, description="Under sum, how many points nearly coincide with another.")
    seen: int | None = Field(None, description="Points accepted.")
    kept: int | None = Field(None, description="Points held.")
    lag: int | None = Field(None, description="Messages that are not yet in this answer. Null while Kafka is away.")
    offsets: dict[str, int] | None = Field(None, description="By partition, the first offset not in this answer.")
    skipped: int | None = Field(None, description="Offsets lost to retention and passed over by --on-gap skip.")

    @classmethod
    def of(cls, answer: "Answer", **context: Any) -> "Reply":
        """`context` holds the fields that an answer does not know, such as `request_id` and `lag`."""
        points = [
            ChosenPoint(id=point_id, categories=categories)
            for point_id, categories in zip(answer.ids, answer.categories, strict=True)
        ]
        for row, point in enumerate(points):
            if answer.assigned is not None:
                point.assigned = answer.assigned[row]
            if answer.scores[row] is not None:
                point.score = answer.scores[row]
            if answer.counts is not None:
                point.count = answer.counts[row]
            if answer.gaps and answer.gaps[row] < math.inf:
                point.gap = answer.gaps[row]
            if answer.payloads[row] is not None:
                point.payload = from_json(answer.payloads[row])
        shared = ("status", "objective", "k", "value", "value_exact", "best_on_summary", "upper_bound", "seen", "kept")
        fields: dict[str, Any] = {name: getattr(answer, name) for name in shared} | {"points": points} | context
        if answer.counts is not None:
            fields["lower_bound"] = answer.lower_bound
        if answer.near_copies:
            fields["near_copies"] = answer.near_copies
        if message := " ".join(filter(None, [answer.message, fields.pop("message", None)])):
            fields["message"] = message
        return cls(**fields)

    @classmethod
    def error(cls, message: str, request_id: int | str | None = None) -> "Reply":
        return cls(request_id=request_id, status="error", message=message)

    def to_json(self) -> bytes:
        """Fields that do not apply are left out."""
        return self.model_dump_json(exclude_unset=True).encode()


class Reject(BaseModel):
    """The headers of a reject. Its key and value are those of the message that could not be used."""

    model_config = ConfigDict(alias_generator=lambda name: f"farflung.{name}", validate_by_name=True)

    reason: str = Field(description="What is wrong, and how to mend it.")
    topic: str
    partition: str
    offset: str
    row: str | None = Field(None, description="Of an Arrow batch, from 0. The value is then that row alone, as JSON.")
    truncated: str | None = Field(None, description="The value's full length, if the broker took only its start.")

    def headers(self) -> list[tuple[str, bytes]]:
        return [(name, text.encode()) for name, text in self.model_dump(by_alias=True, exclude_none=True).items()]


def explain(error: ValidationError, nested: Collection[str | int] = ()) -> str:
    """One short sentence. Of a union's complaints, it gives that of the branch which the value came closest to.

    `nested` holds the names of any fields within fields.
    """
    problems = error.errors(include_url=False, include_input=False)
    problem = max(problems, key=lambda found: (not found["type"].endswith("_type"), len(found["loc"])))
    if problem["type"] == "json_invalid":
        return f"the message is not JSON ({problem['msg'].removeprefix('Invalid JSON: ')})."
    if not problem["loc"]:
        return "the message must be a JSON object."
    field, *rest = problem["loc"]
    # The other steps of a location name the branches of a union.
    place = f'"{str(field)[:80]}"' + "".join(
        f"[{step}]" if isinstance(step, int) else f".{step}" if step in {*SparseVector.model_fields, *nested} else ""
        for step in rest
    )
    if problem["type"] == "missing":
        return f"{place} is missing."
    if problem["type"] == "extra_forbidden":
        return f"{place} is not a known field. The fields are {', '.join(Request.model_fields)}."
    return f"{place}: {problem['msg'][0].lower()}{problem['msg'][1:]}."
