"""A window, or groups, as an outline and the pieces that it names by their digests.

A coreset shares all that has not changed with the one before it. So a `Splitter` encodes, and a `Joiner` decodes, only
the pieces that are new since its last call.
"""

import hashlib
import json
import zlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.groups import Absorbed, Groups, in_order_of_groups, settings_of_group
from farflung.core.coreset.runs import Rows, Run, Runs
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.data.arrays import Mask
from farflung.core.data.group_keys import is_group_key
from farflung.core.data.points import Points
from farflung.core.distances import Metric
from farflung.core.errors import whole_number
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.packing import flattened, read_arrays, read_points, require, write_points

Encode = Callable[[], bytes]
Part = TypeVar("Part")

_PAGE = Envelope(b"FFPOINTS", version=2, what="page of points")
_TABLE = Envelope(b"FFMAPPNG", version=1, what="table")
_WHOLE = Envelope(b"FFGROUPS", version=1, what="grouped summary")


def digest_of(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class Splitter:
    def __init__(self) -> None:
        # With each digest goes the object itself, which keeps another from getting its `id`.
        self._before: dict[Hashable, tuple[str, object]] = {}
        self._now: dict[Hashable, tuple[str, object]] = {}
        self._pieces: dict[str, Encode] = {}

    def split(self, coreset: Coreset) -> tuple[Any, dict[str, Encode]]:
        """The outline as JSON values, and by digest a function that gives each piece."""
        outline = self._outline(coreset)
        pieces, self._before, self._now, self._pieces = self._pieces, self._now, {}, {}
        return outline, pieces

    def piece(self, source: object, encode: Encode, version: Hashable = None) -> str:
        """The digest of a further piece for the next `split`."""
        if not (entry := self._before.get((id(source), version))):
            encode = cache(encode)
            entry = digest_of(encode()), source
        self._now[id(source), version], self._pieces[entry[0]] = entry, encode
        return entry[0]

    def _outline(self, coreset: Coreset) -> Any:
        if isinstance(coreset, Window):
            panes = {str(number): self._outline(pane) for number, pane in sorted(coreset.panes.items())}
            blank = self._outline(coreset.blank)
            return {
                "seconds": coreset.seconds,
                "now": coreset.now,
                "seen": coreset.seen,
                "blank": blank,
                "panes": panes,
            }
        if not isinstance(coreset, Groups):
            return self.piece(coreset, partial(encoding.to_bytes, coreset))
        return {
            "fields": coreset.fields,
            "overall": self._outline(coreset.overall),
            "absorbed": self.piece(coreset.absorbed, partial(_absorbed_to_bytes, coreset.absorbed)),
            "large": {key: self._outline(summary) for key, summary in sorted(coreset.large.items())},
            "runs": [self._pages(coreset.overall, run) for run in coreset.loose.runs],
            "pending": self._pages(coreset.overall, Run.of(Rows([Points.concat(coreset.pending)]))),
        }

    def _pages(self, like: Summary, run: Run) -> list[str]:
        masks = np.split(run.is_live, np.cumsum(list(map(len, run.rows.pages)), dtype=int))[:-1]
        return [
            self.piece(page, partial(_page_to_bytes, like, page, is_live), is_live.tobytes())
            for page, is_live in zip(run.rows.pages, masks, strict=True)
            if is_live.any()
        ]


class Joiner:
    def __init__(self, metric: Metric | None, matroid: Matroid | None) -> None:
        self._metric, self._matroid = metric, matroid
        self._before: dict[Hashable, Any] = {}
        self._now: dict[Hashable, Any] = {}

    def join(self, outline: Any, pieces: Mapping[str, bytes]) -> Coreset:
        with encoding.as_format_error():
            coreset: Coreset = self._coreset(outline, pieces)
        self._before, self._now = self._now, {}
        return coreset

    def part(self, name: Hashable, decode: Callable[[], Part]) -> Part:
        """What `decode` gives, unless the last `join` had the same."""
        if name not in self._now:
            self._now[name] = self._before[name] if name in self._before else decode()
        part: Part = self._now[name]
        return part

    def _coreset(self, outline: Any, pieces: Mapping[str, bytes]) -> Any:
        if isinstance(outline, str):
            return self.part(outline, lambda: encoding.from_bytes(pieces[outline], self._metric, self._matroid))
        if "panes" not in outline:
            return self._groups(outline, pieces)
        blank = self._coreset(outline["blank"], pieces)
        panes = {int(number): self._coreset(pane, pieces) for number, pane in outline["panes"].items()}
        kinds = {(type(one), json.dumps(one.settings.describe())) for one in (blank, *panes.values())}
        require(len(kinds) == 1 and all(pane.dim in (None, blank.dim) for pane in panes.values()), "unlike panes")
        return Window(
            blank, outline["seconds"], float(outline["now"]), panes, whole_number("seen", outline["seen"], 0, 2**63)
        )

    def _groups(self, outline: Any, pieces: Mapping[str, bytes]) -> Groups:
        overall = self._coreset(str(outline["overall"]), pieces)
        large = {key: self._coreset(str(name), pieces) for key, name in outline["large"].items()}
        of_group = settings_of_group(overall.settings).describe()
        alike = (one.dim in (None, overall.dim) and one.settings.describe() == of_group for one in large.values())
        require(all(alike) and all(map(is_group_key, large)), "unlike groups")

        def pages(names: list[str]) -> Rows:
            each = [self.part(name, partial(_page_from_bytes, overall, pieces[name])) for name in names]
            return self.part(tuple(names), lambda: Rows(each))

        loose = Runs.of(Run.of(rows) for rows in map(pages, outline["runs"]))
        absorbed = self.part(outline["absorbed"], lambda: _absorbed_from_bytes(pieces[outline["absorbed"]]))
        pending = tuple(pages(outline["pending"]).parts)
        require(sum(map(len, pending)) < overall.settings.block_size, "too many pending points")
        return Groups(overall, tuple(map(str, outline["fields"])), absorbed, loose, large, pending)


def digests_in(outline: Any) -> list[str]:
    if isinstance(outline, str):
        return [outline]
    if "panes" in outline:
        return [digest for part in (outline["blank"], *outline["panes"].values()) for digest in digests_in(part)]
    pages = (page for run in (*outline["runs"], outline["pending"]) for page in run)
    return [outline["overall"], outline["absorbed"], *outline["large"].values(), *pages]


def to_bytes(coreset: Coreset) -> bytes:
    """The outline and all its pieces as one. Equal states give equal bytes."""
    outline, pieces = Splitter().split(_canonical(coreset))
    encoded = [encode() for encode in pieces.values()]
    header = {"outline": outline, "pieces": dict(zip(pieces, map(len, encoded), strict=True))}
    return _WHOLE.seal(json.dumps(header, separators=(",", ":")).encode(), *encoded)


def from_bytes(data: bytes, metric: Metric | None = None, matroid: Matroid | None = None) -> Coreset:
    text, body = _WHOLE.open(data)
    with encoding.as_format_error():
        header = json.loads(text)
        cuts = zip(header["pieces"], pairwise(accumulate(header["pieces"].values(), initial=0)), strict=True)
        pieces: dict[str, Any] = {name: body[start:stop] for name, (start, stop) in cuts}
        return Joiner(metric, matroid).join(header["outline"], pieces)


def _canonical(coreset: Any) -> Any:
    """Runs are merged and ordered as suits one process. Here they become one, in the order of the keys."""
    if isinstance(coreset, Window):
        return replace(coreset, panes={number: _canonical(pane) for number, pane in coreset.panes.items()})
    points = in_order_of_groups(coreset.loose.points())
    return replace(coreset, loose=replace(coreset.loose, runs=(Run.of(Rows([points])),) if len(points) else ()))


def _page_to_bytes(like: Summary, page: Points, is_live: Mask) -> bytes:
    arrays: list[NDArray[Any]] = []
    header = write_points(like.settings.problem.compact(page.where(is_live)), like.sparse, arrays)
    body = flattened(arrays, header)
    return _PAGE.seal(json.dumps(header, separators=(",", ":")).encode(), *body)


def _page_from_bytes(like: Summary, data: bytes) -> Points:
    text, body = _PAGE.open(data)
    header = json.loads(text)
    page = read_points(like.settings.problem, header, like.dim or 0, like.sparse, read_arrays(header["arrays"], body))
    require(page.groups is not None, "points without groups")
    return page


def table_to_bytes(by_name: Mapping[str, Any]) -> bytes:
    return _TABLE.seal(b"", zlib.compress(json.dumps(by_name, sort_keys=True, separators=(",", ":")).encode(), 1))


def table_from_bytes(data: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(zlib.decompress(_TABLE.open(data)[1])))
    except zlib.error as error:
        raise ValueError(error) from error


def _absorbed_to_bytes(absorbed: Absorbed) -> bytes:
    return table_to_bytes({key: (count, absorbed.last_blocks.get(key, 0)) for key, count in absorbed.points.items()})


def _absorbed_from_bytes(data: bytes) -> Absorbed:
    table = table_from_bytes(data)
    require(all(map(is_group_key, table)), "a group that makes no sense")
    points, last_blocks = ({key: int(numbers[at]) for key, numbers in table.items()} for at in range(2))
    return Absorbed(Counter(points), last_blocks)
