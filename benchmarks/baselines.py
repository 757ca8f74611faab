"""Plain NumPy baselines, for tasks that references.csv does not cover. They follow its recipe."""

from collections import Counter

import numpy as np

from benchmarks.data import Reference
from tests.support import brute


class Plain:
    def __init__(self, task):
        self.task, self.cap = task, task.matroid.cap
        self.lists = [names if isinstance(names, list) else [names] for names in task.categories]
        vectors = task.vectors
        if task.metric == "haversine":
            lat, lon = np.radians(vectors).T
            vectors = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        self.units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def angles(self, rows):
        return np.arccos(np.clip(self.units[rows] @ self.units.T, -1, 1), dtype=np.float64)

    def feasible(self, rows):
        lists = [self.lists[row] for row in rows]
        if max(Counter(names[0] for names in lists).values()) <= self.cap:
            return len(set(rows)) == len(rows)
        return (
            len(set(rows)) == len(rows) and max(map(len, lists)) > 1 and brute.can_be_seated(lists, lambda _: self.cap)
        )

    def value(self, objective, rows):
        return brute.value(objective, brute.distances(self.task.metric, self.task.vectors[rows]), range(len(rows)))

    def first_that_fits(self, rows, order):
        return next(int(row) for row in order if self.feasible([*rows, row]))

    def random_set(self, k, random):
        rows, order = [], iter(random.permutation(len(self.lists)))
        while len(rows) < k:
            rows.append(self.first_that_fits(rows, order))
        return rows

    def farthest_first(self, k, first):
        rows, gaps = [first], self.angles(first)
        while len(rows) < k:
            order = np.argsort(-gaps)
            rows.append(self.first_that_fits(rows, order))
            gaps = np.minimum(gaps, self.angles(rows[-1]))
            gaps[order[: np.flatnonzero(order == rows[-1])[0]]] = -1  # what did not fit never will
        return rows

    def swap_search(self, rows):
        rows, to_rows, improved = list(rows), self.angles(rows), True
        pulls = to_rows.sum(axis=0)
        while improved:
            improved = False
            for slot in range(len(rows)):
                others, rest = rows[:slot] + rows[slot + 1 :], pulls - to_rows[slot]
                better = np.flatnonzero(rest > rest[rows[slot]] * (1 + 1e-6))
                best = self.first_that_fits(others, [*better[np.argsort(-rest[better])], rows[slot]])
                if best != rows[slot]:
                    rows[slot], to_rows[slot], improved = best, self.angles(best), True
                    pulls = rest + to_rows[slot]
        return rows

    def references(self, k):
        """The mean of 50 random sets, and the best of five farthest-first runs and five swap searches."""
        random = np.random.default_rng(0)
        randoms = [self.random_set(k, random) for _ in range(50)]
        spread = [self.farthest_first(k, rows[0]) for rows in randoms[:5]]
        searched = spread + [self.swap_search(rows) for rows in spread]
        return [
            Reference(
                self.task.name,
                k,
                objective,
                np.mean([self.value(objective, rows) for rows in randoms]),
                max(self.value(objective, rows) for rows in searched),
            )
            for objective in ("sum", "min")
        ]
