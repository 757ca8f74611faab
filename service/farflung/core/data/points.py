"""The columnar batch in which points travel, from a reader or codec to the answer."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from farflung.core.data.arrays import Floats, Ints, Mask, Vectors, dense, is_sparse, rows_of, slices, stack
from farflung.core.data.categories import Categories
from farflung.core.data.spelling import spellings
from farflung.core.errors import BadPointError

Id: TypeAlias = int | str

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,18}").fullmatch


def objects(values: Collection[Any]) -> NDArray[Any]:
    """A 1-d array of Python objects, even when they are lists."""
    return np.fromiter(values, object, len(values))


def as_keys(ids: NDArray[Any]) -> list[str]:
    given: list[Any] = ids.tolist()
    try:
        "".join(given)  # the quickest test that all are text already
    except TypeError:
        return list(map(str, given))
    return given


def as_int64(key: str) -> int | None:
    """The number that is the same id as this text, if an int64 can be."""
    return number if _WHOLE_NUMBER(key) and -(2**63) <= (number := int(key)) < 2**63 else None


def id_codes(ids: NDArray[Any], hashed: Callable[[str], int] = hash) -> Ints:
    """Equal ids get equal numbers: their own, or else a hash. Python's is quick, but differs in each process."""
    if ids.dtype != object:
        return ids
    keys = as_keys(ids)
    codes = np.fromiter(map(hashed, keys), np.int64, len(keys))
    for row in compress(range(len(keys)), map(_WHOLE_NUMBER, keys)):  # passes over other text without a Python call
        if (number := as_int64(keys[row])) is not None:
            codes[row] = number
    return codes


def id_column(ids: Sequence[Any]) -> NDArray[Any]:
    kinds = set(map(type, ids))
    if not kinds <= {int, str}:
        ids = [_plain_id(row, given) for row, given in enumerate(ids)]
        kinds = set(map(type, ids))
    if str not in kinds:
        with suppress(OverflowError):
            return np.array(ids, np.int64)
    return objects(ids)


def _plain_id(row: int, given: Any) -> Id:
    if isinstance(given, bool) or not isinstance(given, int | np.integer | str):
        raise BadPointError(row, f"the id is {given!r}. Ids must be whole numbers or text.")
    return str(given) if isinstance(given, str) else int(given)


@dataclass(frozen=True, slots=True, eq=False)
class Points:
    """Points as parallel columns. A batch is never changed once made, so summaries and threads can share it."""

    vectors: Vectors
    ids: NDArray[Any]
    """int64, or objects that are int or str. 7 and "7" are the same id."""
    categories: Categories
    payloads: NDArray[Any] | None = None
    scores: Floats | None = None
    """NaN where a point has none."""
    times: Floats | None = None
    """In seconds since 1970. A window needs them, and the service, to tell the latest version of an id."""
    groups: NDArray[Any] | None = None
    """Each point's group, as the text that `group_key` gives."""
    weights: Floats | None = None
    """How much each point counts for the objectives that stand for all the points. NaN, or no column, means 1."""

    @classmethod
    def empty(cls, dim: int = 0) -> Self:
        return cls(np.empty((0, dim), np.float32), np.empty(0, np.int64), Categories.none(0))

    @classmethod
    def concat(cls, parts: Iterable[Self]) -> Self:
        filled = [part for part in parts if len(part)]
        if len(filled) <= 1:
            return filled[0] if filled else cls.empty()
        return cls(
            stack([part.vectors for part in filled]),
            np.concatenate([part.ids for part in filled]),
            Categories.concat([part.categories for part in filled]),
            _joined(filled, "payloads", None),
            _joined(filled, "scores", np.nan),
            _joined(filled, "times", np.nan),
            _joined(filled, "groups", None),
            _joined(filled, "weights", np.nan),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def dim(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.vectors)

    def payload_column(self) -> NDArray[Any]:
        return np.full(len(self), None) if self.payloads is None else self.payloads

    def score_column(self, missing: float = 0.0) -> Floats:
        if self.scores is None:
            return np.full(len(self), missing)
        return np.where(np.isnan(self.scores), missing, self.scores)

    def weight_column(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else np.where(np.isnan(self.weights), 1.0, self.weights)

    def group_keys(self) -> list[str]:
        assert self.groups is not None or not len(self)
        return [] if self.groups is None else self.groups.tolist()

    def stripped(self) -> Self:
        """Only the vectors, ids and categories, which is all that a center needs."""
        return type(self)(self.vectors, self.ids, self.categories)

    def take(self, rows: Ints) -> Self:
        """A copy of these rows, which keeps nothing of the rest alive."""
        return self._rows(rows, self.categories.take(rows))

    def between(self, start: int, stop: int) -> Self:
        """A view of these rows."""
        return (
            self if stop - start == len(self) else self._rows(slice(start, stop), self.categories.between(start, stop))
        )

    def where(self, keep: Mask) -> Self:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def with_layout(self, *, sparse: bool) -> Self:
        if is_sparse(self.vectors) == sparse:
            return self
        return replace(self, vectors=scipy.sparse.csr_array(dense(self.vectors)) if sparse else dense(self.vectors))

    def laid_out_alike(self, vectors: Vectors) -> Vectors:
        """These other vectors, made dense if the points are."""
        return dense(vectors) if is_sparse(vectors) and len(self) and not self.is_sparse else vectors

    def keys(self) -> list[str]:
        """The ids in the form in which they are compared."""
        return as_keys(self.ids)

    def latest(self) -> Self:
        """Of the points that share an id, only the last."""
        return self.where(self.is_latest())

    def is_latest(self) -> Mask:
        return is_last(self.ids)

    def _rows(self, rows: Ints | slice, categories: Categories) -> Self:
        columns = self.payloads, self.scores, self.times, self.groups, self.weights
        optional = (None if column is None else column[rows] for column in columns)
        return type(self)(rows_of(self.vectors, rows), self.ids[rows], categories, *optional)


def is_last(ids: NDArray[Any]) -> Mask:
    """For each entry, whether its id does not come again."""
    count, is_last = len(ids), np.ones(len(ids), bool)
    if ids.dtype == object:
        if len(set(keys := as_keys(ids))) < count:
            row_of = dict(zip(keys, range(count), strict=True))
            is_last = np.isin(np.arange(count), np.fromiter(row_of.values(), np.int64))
    elif not (ids[1:] > ids[:-1]).all() and not np.diff(np.sort(ids)).all():
        order = np.argsort(ids, kind="stable")
        is_last[order[:-1]] = np.diff(ids[order]) != 0
    return is_last


def _joined(parts: Sequence[Points], name: str, missing: object) -> NDArray[Any] | None:
    """An optional column of all the parts, if any has it."""
    columns = [getattr(part, name) for part in parts]
    if all(column is None for column in columns):
        return None
    filled = zip(parts, columns, strict=True)
    return np.concatenate([np.full(len(part), missing) if column is None else column for part, column in filled])


def shared_ids(batches: Sequence[Points], ids: NDArray[Any]) -> list[Mask]:
    """For each batch, which of its points have one of these ids."""
    if all(points.ids.dtype != object for points in batches):
        if ids.dtype == object:  # as the keys of tombstones are
            ids = np.array([number for number in map(as_int64, as_keys(ids)) if number is not None], np.int64)
        in_order = ids if (ids[1:] > ids[:-1]).all() else np.sort(ids)
        return [_is_among(points.ids, in_order) for points in batches]
    keys, of_batches = as_keys(ids), [points.keys() for points in batches]
    # Making a set takes longer than looking in one, so it is made of the fewer.
    is_longer = len(keys) > sum(map(len, of_batches))
    known = set().union(*of_batches).intersection(keys) if is_longer else set(keys)
    return [np.fromiter(map(known.__contains__, own), bool, len(own)) for own in of_batches]


def _is_among(numbers: Ints, in_order: Ints) -> Mask:
    """As `np.isin`, which takes ten times as long for scattered ids. Those out of range need no search."""
    found = (numbers >= in_order[0]) & (numbers <= in_order[-1]) if len(in_order) else np.zeros(len(numbers), bool)
    in_range = numbers[found]
    found[found] = in_order[in_order.searchsorted(in_range)] == in_range
    return found


def in_every_spelling(ids: NDArray[Any]) -> NDArray[Any]:
    """An id keeps its spelling, but one who names it cannot see how its accents are stored."""
    if ids.dtype != object:
        return ids
    return objects([form for one in ids.tolist() for form in (spellings(one) if isinstance(one, str) else [one])])


def rows_with(points: Points, ids: NDArray[Any]) -> Ints:
    """The rows that have these ids, each once, in the order of `ids`."""
    (named,) = shared_ids([points], ids)
    row_of = dict(zip(map(str, points.ids[named].tolist()), np.flatnonzero(named).tolist(), strict=True))
    return np.array([row_of.pop(key) for key in map(str, ids.tolist()) if key in row_of] if row_of else [], np.int64)


def in_small_batches(batches: Iterable[Points]) -> Iterator[Points]:
    """The same points, in views short enough for a matrix of their distances to a few hundred others."""
    return (whole.between(run.start, run.stop) for whole in batches for run in slices(len(whole), 256))
