"""The Python interface: `StreamCoreset` and `select`."""

import time
from dataclasses import replace
from typing import Any, Self

import numpy as np

from farflung.core.arrays import Vectors
from farflung.core.coercion import as_ids, as_points
from farflung.core.coreset import encoding, methods
from farflung.core.coreset.plan import Plan
from farflung.core.coreset.summary import Summary
from farflung.core.distances import Metric, distance_for
from farflung.core.errors import InputError
from farflung.core.matroids import Matroid, Uniform
from farflung.core.points import Id
from farflung.core.problem import Problem
from farflung.core.search.answer import Answer
from farflung.core.search.request import Search
from farflung.core.search.solve import solve


class StreamCoreset:
    """A small summary of a stream of points, from which to pick the most different ones under quotas.

    Its state depends only on its settings and the sequence of points. A call that raises leaves it as it was.

    Args:
        k: the most points that an answer can have.
        metric: euclidean, manhattan, cosine (the angle over pi), haversine (km), jaccard, precomputed, or a function
            of two vectors.
        matroid: the quotas; by default there are none.
        clusters: the most centers to keep; 64 by default.
        epsilon: instead of `clusters`, keep enough that the best answer is within 1 - epsilon of the stream's.
        block_size: how many points are absorbed at once.
        growth: the factor by which the radius grows when there are too many centers; 2 is the paper's.
        delegate_rule: "independent", or "paper" for the paper's larger delegate sets.
        contenders: how many times k promising points to keep for `sum`, and as many for `min`; 0 for none.
    """

    def __init__(
        self,
        k: int,
        metric: Metric = "euclidean",
        matroid: Matroid | None = None,
        *,
        clusters: int | None = None,
        epsilon: float | None = None,
        block_size: int = Plan.block_size,
        growth: float = Plan.growth,
        delegate_rule: str = Plan.delegate_rule,
        contenders: int = Plan.contenders,
    ) -> None:
        problem = Problem(k, distance_for(metric), Uniform() if matroid is None else matroid)
        self._state = Summary(Plan(problem, clusters, epsilon, block_size, growth, delegate_rule, contenders))

    def update(self, vectors: Any, ids: Any = None, categories: Any = None) -> None:
        """Add points, one for each row of `vectors`.

        Ids are whole numbers or text, and default to positions in the stream. A point replaces an earlier one with
        the same id. Each entry of `categories` is a name or a list of names.
        """
        state = self._state
        if state.seen and not state.plan.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points, so its summary takes only one update.")
        points = as_points(state.plan.problem, vectors, ids, categories, state.seen)
        self._state = replace(state.extended(points), numbered=state.numbered or (ids is None and len(points) > 0))

    def remove(self, ids: Any) -> None:
        """Delete points: they are in no later answer, and nothing of them is kept. Unknown ids are passed over.

        Points that were dropped in their favour cannot come back, so many deletions wear a summary out.
        """
        self._state = self._state.removed(as_ids(ids))

    def solve(
        self,
        k: int | None = None,
        objective: str = "sum",
        *,
        gamma: float = 0,
        exact: bool = False,
        search_s: float = 0,
    ) -> Answer:
        """The most diverse feasible set found, of any k up to the summary's.

        Args:
            objective: sum, star, tree, cycle, bipartition or min.
            gamma: `sum` ends where no swap gains more than this share of its value.
            exact: spend a few seconds, if need be, to prove the answer the best of the points kept.
            search_s: search for this many seconds more. Without it, the same state gives the same answer.
        """
        state = self._state
        return solve(state.plan.problem, state.evidence, Search(k, objective, gamma, exact, search_s), time.monotonic)

    def merge(self, other: "StreamCoreset") -> None:
        """Take in a summary with equal settings, of a stream with other ids. The result is no larger than one."""
        if not isinstance(other, StreamCoreset):
            raise InputError(f"Only another StreamCoreset can be merged; got {type(other).__name__}.")
        self._state = self._state.merged(other._state)

    def to_bytes(self) -> bytes:
        return encoding.to_bytes(self._state)

    @classmethod
    def from_bytes(cls, data: bytes, *, metric: Metric | None = None, matroid: Matroid | None = None) -> Self:
        """Functions are never stored: pass a metric function or an `Oracle` again, if the summary had one."""
        summary = cls.__new__(cls)
        summary._state = encoding.from_bytes(data, metric, matroid)
        return summary

    @property
    def k(self) -> int:
        return self._state.plan.problem.k

    @property
    def seen(self) -> int:
        """How many points were added."""
        return self._state.seen

    @property
    def centers(self) -> Vectors:
        """The centers' vectors. Like `radius` and `delegates`, they leave out the unfinished block."""
        return self._state.clustering.centers.vectors.copy()

    @property
    def radius(self) -> float:
        """The estimate of the clusters' radius, which only grows."""
        return self._state.plan.separation(self._state.clustering.scale)

    @property
    def delegates(self) -> list[list[Id]]:
        """For each center, the ids of the points that stand in for its cluster."""
        clustering = self._state.clustering
        return [ids.tolist() for ids in np.split(clustering.delegates.ids, np.cumsum(clustering.delegate_counts))[:-1]]

    def __len__(self) -> int:
        """How many points are kept: delegates, contenders and the unfinished block."""
        return len(self._state.evidence.points)

    def __repr__(self) -> str:
        problem = self._state.plan.problem
        return f"<StreamCoreset k={problem.k} metric={problem.distance.name} {problem.matroid} seen={self.seen}>"


def select(
    vectors: Any,
    k: int,
    metric: Metric = "euclidean",
    *,
    ids: Any = None,
    categories: Any = None,
    matroid: Matroid | None = None,
    objective: str = "sum",
    method: str = "stream",
    gamma: float = 0,
    exact: bool = False,
    search_s: float = 0,
    **summary_settings: Any,
) -> Answer:
    """The k most different of these points. Arguments are those of `StreamCoreset`, its `update` and its `solve`.

    `method` is "stream" (one pass into a summary), "sequential" (the paper's SeqCoreset) or "full" (search them all).
    """
    plan = StreamCoreset(k, metric, matroid, **summary_settings)._state.plan
    search = Search(k, objective, gamma, exact, search_s)
    points = as_points(plan.problem, vectors, ids, categories)
    return methods.select(plan, method, lambda: [points], search, time.monotonic)
