"""A coreset as an outline and the pieces that it names by their digests.

A coreset shares all that has not changed with the one before it. So a `Splitter` encodes, and a `Joiner` decodes, only
the pieces that are new since its last call.
"""

import hashlib
import json
import zlib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from farflung.core.coreset.base import Coreset
from farflung.core.coreset.groups import Absorbed, Groups, in_order_of_groups, settings_of_group
from farflung.core.coreset.runs import Rows, Run, Runs, size_in_bytes
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import Window
from farflung.core.data.arrays import Mask
from farflung.core.data.group_keys import is_group_key
from farflung.core.data.points import Points
from farflung.core.distances import Metric
from farflung.core.errors import whole_number
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding, paging
from farflung.core.storage.envelope import Envelope
from farflung.core.storage.packing import require

Encode = Callable[[], bytes]
Part = TypeVar("Part")

_TABLE = Envelope(b"FFMAPPNG", version=1, what="table")
_WHOLE = Envelope(b"FFGROUPS", version=1, what="grouped summary")


def digest_of(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class _Part(NamedTuple):
    """The absorbed or the pending points of a summary."""

    source: tuple[object, ...]
    """What it was made from. Their types compare by identity."""
    paged: paging.Paged


class Splitter:
    def __init__(self, *, uses_pages: bool = True) -> None:
        """Without pages, equal summaries give equal pieces, whatever came before them."""
        self._uses_pages = uses_pages
        self._parts_before: dict[Hashable, _Part] = {}
        self._parts: dict[Hashable, _Part] = {}
        # With each digest goes the object itself, which keeps another from getting its `id`.
        self._before: dict[Hashable, tuple[str, object]] = {}
        self._now: dict[Hashable, tuple[str, object]] = {}
        self._pieces: dict[str, Encode] = {}

    def split(self, coreset: Coreset) -> tuple[Any, dict[str, Encode]]:
        """The outline as JSON values, and by digest a function that gives each piece."""
        outline = self._outline(coreset, ())
        self._parts_before, self._parts = self._parts, {}
        pieces, self._before, self._now, self._pieces = self._pieces, self._now, {}, {}
        return outline, pieces

    def piece(self, source: object, encode: Encode, version: Hashable = None) -> str:
        """The digest of a further piece for the next `split`."""
        if not (entry := self._before.get((id(source), version))):
            encode = cache(encode)
            entry = digest_of(encode()), source
        self._now[id(source), version], self._pieces[entry[0]] = entry, encode
        return entry[0]

    def _outline(self, coreset: Coreset, path: tuple[Hashable, ...]) -> Any:
        """`path` tells a summary from the others of the coreset, and is that of its earlier versions."""
        if isinstance(coreset, Summary):
            return self._summary(coreset, path)
        if isinstance(coreset, Window):
            panes = {str(at): self._outline(pane, (*path, at)) for at, pane in sorted(coreset.panes.items())}
            blank = self._outline(coreset.blank, path)
            return {
                "seconds": coreset.seconds,
                "now": coreset.now,
                "seen": coreset.seen,
                "blank": blank,
                "panes": panes,
            }
        assert isinstance(coreset, Groups)
        return {
            "fields": coreset.fields,
            "overall": self._summary(coreset.overall, path),
            "absorbed": self.piece(coreset.absorbed, partial(_absorbed_to_bytes, coreset.absorbed)),
            "large": {key: self._summary(one, (*path, key)) for key, one in sorted(coreset.large.items())},
            "runs": [self._pages(coreset.overall, run) for run in coreset.loose.runs],
            "pending": self._pages(coreset.overall, Run.of(Rows([Points.concat(coreset.pending)]))),
        }

    def _summary(self, summary: Summary, path: tuple[Hashable, ...]) -> Any:
        """A small one is one piece. Of a larger, the pending points are apart, since they change with every message."""
        is_new = (id(summary), None) not in self._before and (*path, "absorbed") not in self._parts_before
        is_small = (
            sum(map(size_in_bytes, summary.servable())) < paging.PAGE_BYTES
            if is_new
            else (id(summary), None) in self._before
        )
        if is_small or not self._uses_pages:
            return self.piece(summary, partial(encoding.to_bytes, summary))
        absorbed = replace(summary, pending=(), seen=0)
        pending = replace(
            Summary.blank(summary.settings), pending=summary.pending, dim=summary.dim, sparse=summary.sparse
        )
        form = summary.dim, summary.sparse, summary.numbered
        return {
            "seen": summary.seen,
            "absorbed": self._paged(
                (*path, "absorbed"), absorbed, summary.sketch, summary.outliers, summary.sample, *form
            ),
            "pending": self._paged((*path, "pending"), pending, *summary.pending, *form),
        }

    def _paged(self, path: Hashable, summary: Summary, *source: object) -> list[str]:
        """The digests of the skeleton and of its pages."""
        part = self._parts_before.get(path, _Part((), paging.Paged()))
        self._parts[path] = part = part if part.source == source else _Part(source, part.paged.followed_by(summary))
        return [
            self.piece(data, partial(bytes, data))
            for data in (part.paged.skeleton, *(page.data for page in part.paged.pages))
        ]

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
        if "fields" in outline:
            return self._groups(outline, pieces)
        if "panes" not in outline:
            return self._summary(outline, pieces)
        blank = self._coreset(outline["blank"], pieces)
        panes = {int(number): self._coreset(pane, pieces) for number, pane in outline["panes"].items()}
        kinds = {(type(one), json.dumps(one.settings.describe())) for one in (blank, *panes.values())}
        require(len(kinds) == 1 and all(pane.dim in (None, blank.dim) for pane in panes.values()), "unlike panes")
        return Window(
            blank, outline["seconds"], float(outline["now"]), panes, whole_number("seen", outline["seen"], 0, 2**63)
        )

    def _summary(self, outline: Any, pieces: Mapping[str, bytes]) -> Summary:
        def paged(skeleton: str, *names: str) -> Summary:
            # Pages are named as parts even if the skeleton is known, so that the next one need not decode them.
            self._now |= {name: self._before[name] for name in names if name in self._before}
            pages = partial(self._pages, names=names, pieces=pieces)
            decode = partial(paging.from_pages, pages=pages, metric=self._metric, matroid=self._matroid)
            return self.part((skeleton, *names), lambda: decode(pieces[skeleton]))

        absorbed, waiting = paged(*outline["absorbed"]), paged(*outline["pending"])
        require(
            (absorbed.dim, absorbed.settings.describe()) == (waiting.dim, waiting.settings.describe()), "unlike parts"
        )
        return replace(absorbed, pending=waiting.pending, seen=whole_number("seen", outline["seen"], 0, 2**63))

    def _pages(self, like: Summary, names: Sequence[str], pieces: Mapping[str, bytes]) -> list[Points]:
        return [self.part(name, partial(paging.page_from_bytes, like, pieces[name])) for name in names]

    def _groups(self, outline: Any, pieces: Mapping[str, bytes]) -> Groups:
        overall = self._coreset(outline["overall"], pieces)
        large = {key: self._coreset(one, pieces) for key, one in outline["large"].items()}
        require(all(isinstance(one, Summary) for one in (overall, *large.values())), "groups within groups")
        of_group = settings_of_group(overall.settings).describe()
        alike = (one.dim in (None, overall.dim) and one.settings.describe() == of_group for one in large.values())
        require(all(alike) and all(map(is_group_key, large)), "unlike groups")

        def pages(names: list[str]) -> Rows:
            each = self._pages(overall, names, pieces)
            require(all(page.groups is not None for page in each), "points without groups")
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
    if "fields" not in outline:
        return [*outline["absorbed"], *outline["pending"]]
    of_summaries = (digest for one in (outline["overall"], *outline["large"].values()) for digest in digests_in(one))
    return [
        *of_summaries,
        outline["absorbed"],
        *(page for run in (*outline["runs"], outline["pending"]) for page in run),
    ]


def to_bytes(coreset: Coreset) -> bytes:
    """The outline and all its pieces as one. Equal states give equal bytes."""
    outline, pieces = Splitter(uses_pages=False).split(_canonical(coreset))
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
    return paging.page_to_bytes(like, page.where(is_live))


def table_to_bytes(by_name: Mapping[str, Any]) -> bytes:
    return _TABLE.seal(b"", zlib.compress(json.dumps(by_name, sort_keys=True, separators=(",", ":")).encode(), 1))


def table_from_bytes(data: bytes) -> dict[str, Any]:
    with encoding.as_format_error():
        return dict(json.loads(zlib.decompress(_TABLE.open(data)[1])))


def _absorbed_to_bytes(absorbed: Absorbed) -> bytes:
    return table_to_bytes({key: (count, absorbed.last_blocks.get(key, 0)) for key, count in absorbed.points.items()})


def _absorbed_from_bytes(data: bytes) -> Absorbed:
    table = table_from_bytes(data)
    require(all(map(is_group_key, table)), "a group that makes no sense")
    points, last_blocks = ({key: int(numbers[at]) for key, numbers in table.items()} for at in range(2))
    return Absorbed(Counter(points), last_blocks)
