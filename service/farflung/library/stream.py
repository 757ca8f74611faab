"""`StreamCoreset`, for a stream."""

import time
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from farflung.core.arrays import Vectors
from farflung.core.coercion import as_points
from farflung.core.coreset import encoding
from farflung.core.coreset.summary import Summary
from farflung.core.distances import Metric
from farflung.core.errors import InputError
from farflung.core.matroids import Matroid
from farflung.core.points import Id
from farflung.core.search.answer import Answer
from farflung.core.search.request import Search
from farflung.core.search.solve import solve
from farflung.library.coreset import Coreset
from farflung.library.options import SearchOptions, SummaryOptions, plan_for


class StreamCoreset(Coreset[Summary]):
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
        contenders: how many times k promising points to keep for `sum`, and as many for `min`, or in low
            dimension an evenly spread net; 0 for none.
    """

    _decode = staticmethod(encoding.from_bytes)

    def __init__(
        self, k: int, metric: Metric = "euclidean", matroid: Matroid | None = None, **options: Unpack[SummaryOptions]
    ) -> None:
        self._state = Summary(plan_for(k, metric, matroid, options))

    def update(self, vectors: Any, ids: Any = None, categories: Any = None, scores: Any = None) -> None:
        """Add points, one for each row of `vectors`.

        Ids are whole numbers or text, and default to positions in the stream. A point replaces an earlier one with
        the same id. Each entry of `categories` is a name or a list of names. Scores serve `relevance`.
        """
        state = self._state
        if state.seen and not state.plan.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points, so its summary takes only one update.")
        points = as_points(state.plan.problem, vectors, ids, categories, state.seen, scores=scores)
        self._state = replace(state.extended(points), numbered=state.numbered or (ids is None and len(points) > 0))

    def solve(self, k: int | None = None, objective: str = "sum", **options: Unpack[SearchOptions]) -> Answer:
        """The most diverse feasible set found, of any k up to the summary's.

        Args:
            objective: sum, star, tree, cycle, bipartition or min.
            gamma: `sum` ends where no swap gains more than this share of its value.
            exact: spend a few seconds, if need be, to prove the answer the best of the points kept.
            search_s: search for this many seconds more. Without it, the same state gives the same answer.
            include: ids that must be in the answer, or whole points: {"id": ..., "vector": ..., "categories": ...}.
            exclude: ids that must not be.
            avoid: vectors to stay far from. They take no place.
            min_distance: no two points closer than this. Under cosine, similarity 0.9 is the distance 0.144.
            relevance: from 0, for diversity alone, to 1, for the scores alone.
        """
        state = self._state
        return solve(state.plan.problem, state.evidence, Search(k, objective, **options), time.monotonic)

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

    def __repr__(self) -> str:
        problem = self._state.plan.problem
        return f"<StreamCoreset k={problem.k} metric={problem.distance.name} {problem.matroid} seen={self.seen}>"
