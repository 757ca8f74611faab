"""Points as bytes, on their way between the processes of one job. They are never stored, so no old version is read."""

import json
from typing import Any

from numpy.typing import NDArray

from farflung.core.data.points import Points
from farflung.core.problem import Problem
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.packing import flattened, read_arrays, read_points, write_points

_ENVELOPE = Envelope(b"FFPOINTS", version=1, what="batch of points")


def points_to_bytes(problem: Problem, points: Points) -> bytes:
    arrays: list[NDArray[Any]] = []
    batch = write_points(problem.compact(points), points.is_sparse, arrays)
    header = {"dim": points.dim, "sparse": points.is_sparse, "batch": batch}
    body = flattened(arrays, header)
    return _ENVELOPE.seal(json.dumps(header).encode(), *body)


def points_from_bytes(problem: Problem, data: bytes) -> Points:
    text, body = _ENVELOPE.open(data)
    header = json.loads(text)
    return read_points(problem, header["batch"], header["dim"], header["sparse"], read_arrays(header["arrays"], body))
