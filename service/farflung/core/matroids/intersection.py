"""Quotas on several columns at once. They are an intersection of matroids, which is none itself.

A point's categories are *labels* such as "sex=f": one for each column, or several for a column of lists. Every label of
a pick counts. A point with no value in a column has the label "column=", which no quota limits.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from farflung.core.data.arrays import Ints, Mask, ascending, run_sums
from farflung.core.data.categories import Categories
from farflung.core.data.points import Points
from farflung.core.data.sampling import uniforms
from farflung.core.errors import InputError
from farflung.core.matroids.base import Matroid, Uniform, checked_caps
from farflung.core.matroids.independent_set import COUNTING, NO_POOL, UNLIMITED, IndependentSet, limit_of
from farflung.core.matroids.quotas import Quotas

ANY = "*"
NO_CAP = 2**31 - 1
"""Frees one label from the cap of its column's others."""


@dataclass(frozen=True)
class Intersection(Matroid):
    columns: Sequence[str]
    at_least: Mapping[str, int] = field(default_factory=dict)
    """By label."""
    at_most: Mapping[str, int] = field(default_factory=dict)
    """By label, where "column=*" stands for the column's labels that are not named."""

    name = "intersection"
    is_certain = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", sorted(map(str, self.columns)))
        for name in ("at_least", "at_most"):
            object.__setattr__(self, name, checked_caps(name, getattr(self, name)))
        for label, least in self.at_least.items():
            if least > (most := self.cap_of(label)):
                raise InputError(f"The quotas ask for at least {least} of {label} but at most {most}. Change either.")

    def cap_of(self, label: str) -> int:
        column, _, value = label.partition("=")
        cap = self.at_most.get(label, self.at_most.get(f"{column}={ANY}", NO_CAP) if value else NO_CAP)
        return UNLIMITED if cap == NO_CAP else cap

    def empty_set(self, points: Points, k: int) -> IndependentSet:
        """A column's minimums leave a pool of free places. In a column of lists, each caps the points that lack it."""
        categories, is_listed = points.categories, self.have_lists(points.categories)
        names, columns = categories.names, self._columns_of(categories.names)
        of_lists = [label for label in self.at_least if is_listed[self._columns_of([label])[0]]]
        reserved = np.bincount(self._columns_of(list(self.at_least)), list(self.at_least.values()), len(is_listed))
        pools = np.where((reserved > 0) & ~is_listed, len(names) + np.arange(len(is_listed)), NO_POOL)
        groups = _with_lacking(categories, of_lists, len(is_listed))
        caps = [
            *map(self.cap_of, names),
            *(k - reserved).clip(0),
            *(max(0, k - self.at_least[one]) for one in of_lists),
        ]
        chosen = IndependentSet.empty(COUNTING, groups, caps, k)
        own = chosen.groups[: len(names)]
        own["minimum"], own["pool"] = [self.at_least.get(name, 0) for name in names], pools[columns]
        chosen.state["overlaps"] = self.overlaps(categories)
        return chosen

    def delegate_set(self, points: Points, k: int) -> AbstractContextManager[IndependentSet]:
        """A cluster keeps a few points of each cell, 2 k in all, and beyond those what the minimums ask for.

        A point can serve only one minimum here: its smallest, which is most often that of its rarest label.
        """
        categories, needs = points.categories, sorted(self.at_least, key=self.at_least.__getitem__)
        cells, place_of = cells_of(categories), {label: place for place, label in enumerate(needs)}
        places = np.array([place_of.get(name, len(needs)) for name in categories.names], np.int64)
        caps, count = np.array(list(map(self.cap_of, categories.names)), np.int64), int(cells.max(initial=-1)) + 1
        firsts, cell_caps = categories.starts[:-1], np.zeros(count, np.int64)
        cell_caps[cells] = np.minimum(np.minimum.reduceat(caps[categories.codes], firsts), 1 + k // 4)
        links = np.column_stack([cells, count + np.minimum.reduceat(places[categories.codes], firsts)]).ravel()
        groups = Categories(("",) * (count + len(needs) + 2), links, 2 * np.arange(len(points) + 1))
        limits = [*cell_caps, *[UNLIMITED] * (len(needs) + 1), 2 * k]
        chosen = IndependentSet.empty(COUNTING, groups, limits, self.delegate_limit(k))
        chosen.groups["minimum"][count:-2] = [self.at_least[label] for label in needs]
        chosen.groups["pool"][count:-1] = len(limits) - 1
        return nullcontext(chosen)

    def delegate_limit(self, k: int) -> int:
        return 2 * k + sum(self.at_least.values())

    def eligible(self, points: Points, k: int) -> Mask:
        """Only a cap of 0 rules a point out. What the minimums allow would depend on the rest of its batch."""
        is_banned = np.array([not self.cap_of(name) for name in points.categories.names], float)
        return ~run_sums(is_banned[points.categories.codes], points.categories.starts).astype(bool)

    def faults(self, categories: Categories) -> dict[int, str]:
        lacks = self._label_counts(categories)[:, :-1] == 0
        return {
            row: f'the point has no "{self.columns[lacks[row].argmax()]}", and the quotas need it, even if it is empty.'
            for row in np.flatnonzero(lacks.any(axis=1)).tolist()
        }

    def usage(self, answer: Points) -> list[tuple[str, int, int | None, int]]:
        used = Counter(label for labels in answer.categories.lists() for label in labels if label.partition("=")[2])
        labels = sorted({*used, *self.at_least})
        return [(one, used[one], limit_of(self.cap_of(one)), self.at_least.get(one, 0)) for one in labels]

    def relaxations(self, points: Points, k: int) -> Iterator[tuple[Matroid, Points]]:
        """The quotas of each column alone, unless it has lists."""
        categories, columns = points.categories, self._columns_of(points.categories.names)
        usable = np.flatnonzero(~self.have_lists(categories)[:-1]).tolist()
        for column in usable:
            own = Categories.of_single(categories.names, categories.codes[columns[categories.codes] == column])
            least = {label: count for label, count in self.at_least.items() if self._columns_of([label])[0] == column}
            caps = {name: cap for name in categories.names if (cap := self.cap_of(name)) < UNLIMITED}
            yield Quotas(least if sum(least.values()) <= k else None, caps), replace(points, categories=own)
        if not usable:
            yield Uniform(), points

    def overlaps(self, categories: Categories) -> bool:
        return not categories.are_single

    def have_lists(self, categories: Categories) -> Mask:
        """For each column, whether some point has several labels in it; and then False, for foreign labels."""
        return np.append((self._label_counts(categories)[:, :-1] > 1).any(axis=0), False)

    def _label_counts(self, categories: Categories) -> Ints:
        count, width = len(categories.counts), len(self.columns) + 1
        places = (
            width * np.arange(count).repeat(categories.counts) + self._columns_of(categories.names)[categories.codes]
        )
        return np.bincount(places, minlength=count * width).reshape(count, width)

    def _columns_of(self, labels: Sequence[str]) -> Ints:
        """The place of each label's column; or for a label of none, the place after the last."""
        place_of = {column: place for place, column in enumerate(self.columns)}
        return np.array([place_of.get(label.partition("=")[0], len(place_of)) for label in labels], np.int64)


def labelled(columns: Mapping[str, Categories]) -> Categories:
    """The labels of points that have these categories in each column."""
    names, codes, owners = list[str](), [], []
    for column, own in columns.items():
        rows = np.arange(len(own.counts))
        blank = rows[own.counts == 0]
        codes += [len(names) + own.codes, np.full(len(blank), len(names) + len(own.names))]
        owners += [rows.repeat(own.counts), blank]
        names += [f"{column}={name}" for name in (*own.names, "")]
    every = np.concatenate(owners)
    return Categories.from_counts(
        names, np.concatenate(codes)[ascending(every)], np.bincount(every, minlength=len(rows))
    )


def cells_of(categories: Categories) -> Ints:
    """Points that have the same labels share a cell. Cells are numbered from 0, and told by a sum of hashes."""
    hashes = (uniforms(np.arange(len(categories.names))) * 2**53).astype(np.int64)
    sums = np.diff(np.append(0, np.cumsum(hashes[categories.codes]))[categories.starts])
    return np.unique(sums, return_inverse=True)[1]


def _with_lacking(categories: Categories, labels: Sequence[str], gap: int) -> Categories:
    """With `gap` further groups, and then for each label one, of the points that lack it."""
    count, first = len(categories.counts), len(categories.names) + gap
    names = (*categories.names, *[""] * (gap + len(labels)))
    if not labels:
        return Categories(names, categories.codes, categories.starts)
    owners, codes = [np.arange(count).repeat(categories.counts)], [categories.codes]
    for place, label in enumerate(labels):
        code = categories.names.index(label) if label in categories.names else -1
        owners.append(np.setdiff1d(np.arange(count), owners[0][categories.codes == code]))
        codes.append(np.full(len(owners[-1]), first + place))
    every = np.concatenate(owners)
    return Categories.from_counts(names, np.concatenate(codes)[ascending(every)], np.bincount(every, minlength=count))
