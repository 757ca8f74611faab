"""One selection for each group of points that are all at hand. Each is what `select` gives for that group alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from farflung.core.data.arrays import Ints
from farflung.core.data.batches import in_large_batches
from farflung.core.data.group_keys import group_of
from farflung.core.data.points import Points, is_last
from farflung.core.engine.answer import Answer
from farflung.core.engine.plan import check_method
from farflung.core.engine.query import Query
from farflung.core.engine.request import RequestResolver
from farflung.core.engine.selection import Resources
from farflung.core.errors import InputError
from farflung.core.matroids.caps import count_categories

_COPIED_AT_ONCE = 4096  # rows; the points may lie on disk, and one group may be most of them


@dataclass(frozen=True)
class Group:
    key: str
    everyone: Points
    rows: Ints

    def batches(self) -> Iterator[Points]:
        runs = (self.rows[start : start + _COPIED_AT_ONCE] for start in range(0, len(self.rows), _COPIED_AT_ONCE))
        return in_large_batches(map(self.everyone.take, runs))

    def latest(self) -> "Group":
        """Without the rows that a later one replaces."""
        return replace(self, rows=self.rows[is_last(self.everyone.ids[self.rows])])

    def count(self) -> int:
        return len(self.latest().rows)

    def category_counts(self) -> Counter[str]:
        return count_categories(self.latest().batches())

    def select(self, request: RequestResolver, method: str, resources: Resources) -> Answer:
        """Of the ids that the query includes, only the group's own count."""
        if include := request.query.include:
            own = set(map(str, self.everyone.ids[self.rows].tolist()))
            request = replace(
                request, query=replace(request.query, include=[one for one in include if str(one) in own])
            )
        try:
            return request.select(self, lambda _: self.batches(), method, resources)
        except InputError as error:
            raise InputError(f"In the group {described(group_of(self.key))}: {error}") from error


def check_by_group(request: RequestResolver, method: str) -> None:
    """Raise for what no group could be asked."""
    query = replace(request.query, k=None if request.k is None else 1)
    check_method(method, query)
    if any(isinstance(entry, Mapping) for entry in query.include):
        raise InputError("A whole point of include belongs to no group. Include rows by id, or avoid its vector.")


def split(points: Points) -> dict[str, Group]:
    codes: dict[str, int] = defaultdict(lambda: len(codes))
    coded = np.fromiter(map(codes.__getitem__, points.group_keys()), np.int64, len(points))
    rows = np.split(np.argsort(coded, kind="stable"), np.bincount(coded).cumsum()[:-1])
    points = replace(points, groups=None)
    return {key: Group(key, points, rows[code]) for key, code in codes.items()}


def gathered(answers: Iterable[tuple[str, Answer]], fields: Sequence[str], query: Query) -> dict[str, Answer]:
    """By key, in the order of the fields' values. Raises if no group had an id that the query includes."""
    found = dict(sorted(answers, key=lambda one: [_sortable(group_of(one[0])[name]) for name in fields]))
    chosen = {str(one) for answer in found.values() for one in answer.ids}
    if missing := [one for one in query.include if str(one) not in chosen]:
        raise InputError(f"include names {missing[0]!r}, but no group has a row with that id.")
    return found


def described(group: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in group.items())


def _sortable(value: str) -> tuple[float, str]:
    """9 comes before 10, and numbers before text."""
    return float(value) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", value) else np.inf, value
