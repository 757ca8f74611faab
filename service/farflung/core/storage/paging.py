"""A summary as pages of points, and a skeleton that names their rows.

A point is stored once, in however many roles it serves. A page is written again only when one of its points has gone,
so a checkpoint costs about what has changed, and yet keeps nothing of a deleted point.
"""

import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.runs import size_in_bytes
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import NO_ROWS, Ints, is_sparse
from farflung.core.data.bits import Bits
from farflung.core.data.points import Points, id_column
from farflung.core.distances import Metric
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.packing import (
    OPTIONAL_NUMBERS,
    flattened,
    narrowest,
    read_arrays,
    read_column,
    read_points,
    write_points,
)

PAGE_BYTES = 2**18  # larger pages cost more for each point that goes, and smaller ones make more files
_MAX_SMALL_PAGES = 8  # then they are joined

_PAGE = Envelope(b"FFPOINTS", version=2, what="page of points")
_SKELETON = Envelope(b"FFSKELET", version=1, what="skeleton of a summary")


class Page(NamedTuple):
    prints: Ints
    """A hash of each of its points, which holds only within this process."""
    data: bytes


@dataclass(frozen=True, eq=False)
class Paged:
    skeleton: bytes = b""
    pages: Sequence[Page] = ()
    batches: Sequence[tuple[Points, Ints]] = ()
    """With their prints, since most will be those of the next summary too."""

    def followed_by(self, summary: Summary) -> "Paged":
        """This other summary, on the pages that still hold only its points, and on new ones."""
        known, batches, places = {id(points): prints for points, prints in self.batches}, [], []

        def write(points: Points, arrays: list[NDArray[Any]]) -> None:
            prints = known[id(points)] if id(points) in known else _prints(summary, points)
            batches.append((points, prints))
            places.append(len(arrays))
            arrays.append(NO_ROWS)

        header, arrays = encoding.taken_apart(summary, write)
        pages = self._pages_for(summary, batches)
        stored = np.concatenate([NO_ROWS, *(page.prints for page in pages)])
        order = np.argsort(stored)
        for place, (_, prints) in zip(places, batches, strict=True):
            arrays[place] = np.diff(order[stored.searchsorted(prints, sorter=order)], prepend=0)  # mostly 1
        body = zlib.compress(b"".join(flattened(arrays, header)), 1)
        return Paged(_SKELETON.seal(json.dumps(header, separators=(",", ":")).encode(), body), pages, batches)

    def _pages_for(self, summary: Summary, batches: Sequence[tuple[Points, Ints]]) -> list[Page]:
        wanted = set(np.concatenate([prints for _, prints in batches]).tolist())
        pages = [page for page in self.pages if wanted.issuperset(page.prints.tolist())]
        if len(large := [page for page in pages if 2 * len(page.data) >= PAGE_BYTES]) < len(pages) - _MAX_SMALL_PAGES:
            pages = large
        stored = np.concatenate([NO_ROWS, *(page.prints for page in pages)])
        for points, prints in batches:
            rows = np.sort(np.unique(prints, return_index=True)[1])
            if len(rows := rows[~np.isin(prints[rows], stored)]):
                size = size_in_bytes(points) * len(rows) // len(points)
                runs = np.array_split(rows, min(len(rows), 1 + size // PAGE_BYTES))
                pages += [Page(prints[run], page_to_bytes(summary, points.take(run))) for run in runs]
                stored = np.append(stored, prints[rows])
        return pages


def from_pages(
    skeleton: bytes, pages: Callable[[Summary], Sequence[Points]], metric: Metric | None, matroid: Matroid | None
) -> Summary:
    """`pages` decodes them for a summary that is like this one."""
    text, body = _SKELETON.open(skeleton)
    header = json.loads(text)
    settings = encoding.read_settings(header["plan"], metric, matroid)
    points = Points.concat(pages(replace(Summary.blank(settings), dim=header["dim"], sparse=bool(header["sparse"]))))
    arrays = read_arrays(header["arrays"], memoryview(zlib.decompress(body)))

    def read(_: None) -> Points:
        rows = read_column(arrays, np.int64, None, -len(points), len(points)).cumsum()
        return _as_stored_alone(points.take(read_column(iter([rows]), np.int64, None, 0, len(points) - 1)))

    return encoding.put_together(settings, header, arrays, read)


def page_to_bytes(like: Summary, points: Points) -> bytes:
    arrays: list[NDArray[Any]] = []
    header = write_points(like.settings.problem.compact(points), like.sparse, arrays)
    body = flattened(arrays, header)
    return _PAGE.seal(json.dumps(header, separators=(",", ":")).encode(), *body)


def page_from_bytes(like: Summary, data: bytes) -> Points:
    text, body = _PAGE.open(data)
    header = json.loads(text)
    return read_points(like.settings.problem, header, like.dim or 0, like.sparse, read_arrays(header["arrays"], body))


def _as_stored_alone(points: Points) -> Points:
    """Without the columns, and the kind of ids, that only other batches of its pages needed."""
    if not len(points):
        return Points.empty()
    numbers = ((name, getattr(points, name)) for name in OPTIONAL_NUMBERS)
    unused: dict[str, Any] = {name: None for name, column in numbers if column is not None and np.isnan(column).all()}
    return replace(points, ids=id_column(points.ids.tolist()) if points.ids.dtype == object else points.ids, **unused)


def _prints(like: Summary, points: Points) -> Ints:
    """Equal for two rows only if they would be stored alike. Python hashes text and bytes with 64 bits and a secret."""
    vectors = like.settings.problem.compact(points).with_layout(sparse=like.sparse).vectors
    if is_sparse(vectors):
        runs = map(slice, vectors.indptr[:-1], vectors.indptr[1:])
        indices, values = vectors.indices.astype(np.int64), vectors.data.astype(np.float64)
        of_vectors = [hash(indices[run].tobytes() + values[run].tobytes()) for run in runs]
    else:
        of_vectors = list(
            map(hash, map(np.ndarray.tobytes, vectors.words if isinstance(vectors, Bits) else narrowest(vectors)))
        )
    columns = [
        np.full(len(points), np.nan) if (one := getattr(points, name)) is None else one for name in OPTIONAL_NUMBERS
    ]
    numbers, names = map(np.ndarray.tobytes, np.column_stack(columns)), map(tuple, points.categories.lists())
    rows = zip(
        map(repr, points.ids.tolist()), of_vectors, numbers, names, points.payload_column().tolist(), strict=True
    )
    return np.fromiter(map(hash, rows), np.int64, len(points))
