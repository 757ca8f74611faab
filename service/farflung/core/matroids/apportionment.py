"""How many picks each cell gets under quotas on several columns, by an integer program; or which quotas conflict."""

from collections.abc import Iterator

import numpy as np
import scipy

from farflung.core.data.arrays import Ints, Mask
from farflung.core.data.categories import Categories
from farflung.core.matroids.independent_set import UNLIMITED
from farflung.core.matroids.intersection import Intersection, cells_of

_CELLS_TRIED_FIRST = 2000  # beside those of the preferred points. Most often a solution lies among so many
_MAX_LABELS_NAMED = 40  # telling whether a quota is part of a conflict takes a program of its own


class Apportionment:
    """Of k places, among the points that are allowed, of which some are included."""

    def __init__(self, quotas: Intersection, categories: Categories, is_allowed: Mask, included: Ints, k: int) -> None:
        self.cells, self._k = cells_of(categories), k
        firsts = np.unique(self.cells, return_index=True)[1]
        self._least, self._most = self.counts(included), self.counts(np.union1d(np.flatnonzero(is_allowed), included))
        own = categories.take(firsts)
        self._labels = [*own.names, *(label for label in quotas.at_least if label not in own.names)]
        entries = np.ones(len(own.codes)), own.codes, own.starts
        self._uses = scipy.sparse.csc_array(entries, (len(self._labels), len(firsts)))
        self._minimums = np.array([quotas.at_least.get(label, 0) for label in self._labels])
        self._caps = np.array(list(map(quotas.cap_of, self._labels)))

    def counts(self, rows: Ints) -> Ints:
        """By cell."""
        return np.bincount(self.cells[rows], minlength=self.cells.max(initial=-1) + 1)

    def near(self, preferred: Ints, forced: int | None = None) -> Ints | None:
        """Counts by cell that keep most preferred points, or None. The cell `forced` gets one more than it has."""
        kept, least = np.minimum(self.counts(preferred), self._most), self._least.copy()
        if forced is not None:
            least[forced] = kept[forced] + 1
        everything, is_open = np.ones(len(self._labels), bool), self._most > 0
        is_tried = (kept > 0) | (least > 0) | (np.arange(len(kept)) % (1 + len(kept) // _CELLS_TRIED_FIRST) == 0)
        found = self._solved(everything, np.flatnonzero(is_open & is_tried), least, kept)
        if found is None and forced is None and not is_tried.all():
            return self._solved(everything, np.flatnonzero(is_open), least, 0 * kept)
        return found

    def conflict(self) -> str | None:
        """Where no counts exist: some quotas that cannot all hold, and of which none can be spared."""
        cells, none = np.flatnonzero(self._most), np.zeros_like(self._most)
        columns = np.array([label.partition("=")[0] for label in self._labels])
        holds = (self._minimums > 0) | (self._caps < self._k)
        if self._most.sum() < self._k:
            return None

        def spare(groups: Iterator[Mask]) -> None:
            for group in groups:
                if self._solved(holds & ~group, cells, self._least, none) is None:
                    holds[group] = False

        spare(columns == name for name in np.unique(columns))
        if holds.sum() > _MAX_LABELS_NAMED:
            return " and ".join(f"those on {name}" for name in np.unique(columns[holds]))
        spare(np.arange(len(holds)) == place for place in np.flatnonzero(holds))
        return ", ".join(sorted(map(self._described, np.flatnonzero(holds).tolist())))

    def _described(self, place: int) -> str:
        least, most, there = self._minimums[place], self._caps[place], int((self._uses @ self._most)[place])
        limits = f"at least {least}" if most == UNLIMITED else f"{least} to {most}" if least else f"at most {most}"
        return f"{self._labels[place]} {limits}" + f" (of {there})" * bool(there < least)

    def _solved(self, holds: Mask, cells: Ints, least: Ints, kept: Ints) -> Ints | None:
        """A cell has two variables: the points that it keeps, which are rewarded, and further ones."""
        if not len(cells) or (least > self._most).any():
            return None
        uses = scipy.sparse.vstack([self._uses[:, cells].tocsr()[np.flatnonzero(holds)], np.ones((1, len(cells)))])
        limits = np.append(self._minimums[holds], self._k), np.append(self._caps[holds].clip(max=self._k), self._k)
        floor, own = least[cells], np.maximum(kept, least)[cells]
        found = scipy.optimize.milp(
            np.repeat([-1.0, 0.0], len(cells)),
            integrality=1,
            bounds=(np.append(floor, 0 * floor), np.append(own, self._most[cells] - own)),
            constraints=(scipy.sparse.hstack([uses, uses]), *limits),
            options={"mip_rel_gap": 0.02},
        )
        if found.x is None:
            return None
        counts = np.zeros_like(self._most)
        counts[cells] = found.x.round().reshape(2, -1).sum(axis=0)
        return counts
