"""The page's pins, which hold although the summary drops their points, and never spoil the rest of a selection."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic_core import from_json

from farflung.core.data.arrays import dense, is_sparse
from farflung.core.data.bits import Bits
from farflung.core.data.points import Id, Points, in_every_spelling, objects, rows_with
from farflung.core.engine.query import Query
from farflung.core.engine.steering import Steering
from farflung.core.errors import InputError
from farflung.core.problem import Problem
from farflung.core.search.candidates import Candidates
from farflung.core.search.view import CoresetView
from farflung.messages.models import BitVector, Point, Request, SparseVector

_PICTURES_REMEMBERED, _SECONDS_REMEMBERED = 4, 120  # a dot may be clicked after the summary has dropped its point
_UNKNOWN = "the service does not hold that point"
_NO_PLACE = "k, the quotas or the other conditions leave no place for it"


@dataclass(frozen=True)
class Pinned:
    whole: list[Point]
    """Those that hold, for the page to send again."""
    points: Points
    include: list[Id | Point]
    """The same, by their ids where the summary has them, so that they keep their places in the answer."""
    refused: dict[str, str]
    """By id, the reason for each of the others."""


class Pins:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._drawn = problem, deque[tuple[float, Points]](maxlen=_PICTURES_REMEMBERED)

    def note_drawn(self, dots: Points) -> None:
        self._drawn.appendleft((time.monotonic(), dots))

    def of(self, request: Request, view: CoresetView) -> Pinned:
        """The earlier pins win. The summary's own version of a point is newer than the page's."""
        drawn = [dots for at, dots in self._drawn if time.monotonic() - at < _SECONDS_REMEMBERED]
        whole, include, refused, points = list[Point](), list[Id | Point](), {}, Points.empty()
        for entry in request.include:
            key = str(entry.id if isinstance(entry, Point) else entry)
            held = _point(key, [view.points, view.outliers])
            if not (
                point := held or (entry if isinstance(entry, Point) else _point(key, [*(view.samples or ()), *drawn]))
            ):
                refused[key] = _UNKNOWN
            elif (together := self._together(request, [*whole, point], view)) is None:
                refused[key] = _NO_PLACE
            else:
                whole, include, points = [*whole, point], [*include, key if held else point], together
        return Pinned(whole, points, include, refused)

    def _together(self, request: Request, pins: list[Point], view: CoresetView) -> Points | None:
        try:
            query = Query.of(
                min(request.k or self._problem.k, self._problem.k),
                request.model_copy(update={"include": pins, "objective": "min"}).search_fields(),
            )
            steering = Steering.of(problem := query.narrow(self._problem), query, view.points)
            steering.conditions(Candidates(problem, steering.given))
        except InputError:
            return None
        return steering.given


def _point(key: str, batches: Sequence[Points]) -> Point | None:
    """From the first batch that has it."""
    ids = in_every_spelling(objects([key]))
    if not (one := next((points.take(rows[:1]) for points in batches if len(rows := rows_with(points, ids))), None)):
        return None
    vector: list[float] | SparseVector | BitVector
    if isinstance(one.vectors, Bits):
        vector = BitVector.of(one.vectors.packed.tobytes())
    elif is_sparse(one.vectors):
        vector = SparseVector(indices=one.vectors.indices.tolist(), values=one.vectors.data.tolist())
    else:
        vector = dense(one.vectors)[0].tolist()
    (point_id,), (payload,), (score,) = one.ids.tolist(), one.payload_column(), one.score_column(float("nan")).tolist()
    optional = {"score": score if score == score else None, "payload": payload and from_json(payload)}
    return Point(id=point_id, vector=vector, categories=list(one.categories.of(0)), **optional)
