"""`StreamCoreset`, for a stream, and `WindowedCoreset`, for its recent part."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, Unpack

import numpy as np

from farflung.core.coreset.base import Coreset, Delete
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import LATEST_TIME, Pane, Window, latest_allowed
from farflung.core.data.arrays import Vectors, unpacked
from farflung.core.data.coercion import as_ids
from farflung.core.data.points import Id, Points
from farflung.core.distances import Metric
from farflung.core.errors import BadPointError, InputError, real_number
from farflung.core.matroids import Matroid
from farflung.core.problem import as_points
from farflung.core.search.local import LARGE_K
from farflung.core.search.answer import Answer
from farflung.core.search.query import Query
from farflung.core.search.solve import check_memory, solve
from farflung.core.search.view import CoresetView
from farflung.core.storage import encoding
from farflung.library.selection import QueryOptions, SummaryOptions, settings_for, with_plain_vectors
from farflung.memory import memory_limit

State = TypeVar("State", bound=Coreset)


class MutableCoreset(ABC, Generic[State]):
    """What the library's coresets share: each holds an immutable coreset, and replaces it."""

    _state: State

    def remove(self, ids: Any) -> None:
        """Delete points: they are in no later answer, and nothing of them is kept. Unknown ids are passed over.

        Points that were dropped in their favour cannot come back, so many deletions wear a summary out.
        """
        self._state = self._state.changed([Delete(as_ids(ids))])

    def merge(self, other: Self) -> None:
        """Take in another with equal settings, of a stream with other ids. The result is no larger than one."""
        if not isinstance(other, MutableCoreset) or type(other._state) is not type(self._state):
            raise InputError(f"Only another {type(self).__name__} can be merged; got {type(other).__name__}.")
        self._state = self._state.merged(other._state)

    def to_bytes(self) -> bytes:
        """The whole summary, for `from_bytes`."""
        return encoding.to_bytes(self._state)

    @classmethod
    def from_bytes(cls, data: bytes, *, metric: Metric | None = None, matroid: Matroid | None = None) -> Self:
        """Functions are never stored: pass a metric function or an `Oracle` again, if the summary had one."""
        coreset = cls.__new__(cls)
        coreset._state = cls._decode(data, metric, matroid)
        return coreset

    @property
    def k(self) -> int:
        return self._state.settings.problem.k

    @property
    def seen(self) -> int:
        """How many points were ever added."""
        return self._state.seen

    @property
    def wear(self) -> float:
        """From 0 to 1: the share of its delegates, contenders and net that deletes and updates have taken away."""
        return self._state.wear

    @property
    def outliers(self) -> list[Id]:
        """With that setting: the ids of the latest points that were left out as outliers, the newest last."""
        return [one for view in self._state.views() for one in view.outliers.ids.tolist()]

    def __len__(self) -> int:
        """How many live points are kept: delegates, contenders, the net and the unfinished block."""
        return sum(len(view.points) for view in self._state.views())

    def _solve(self, view: CoresetView, query: Query) -> Answer:
        if (size := min(query.k or self.k, len(view.points))) > LARGE_K:
            check_memory(size, memory_limit())
        return with_plain_vectors(solve(self._state.settings.problem, view, query, time.monotonic))

    @staticmethod
    @abstractmethod
    def _decode(data: bytes, metric: Metric | None, matroid: Matroid | None) -> State: ...


class StreamCoreset(MutableCoreset[Summary]):
    """A small summary of a stream of points, from which to pick the most different ones under quotas.

    Its state depends only on its settings and the sequence of points. A call that raises leaves it as it was.

    Args:
        k: the most points that an answer can have.
        metric: euclidean, manhattan, cosine (the angle over pi), haversine (km), jaccard, hamming, precomputed, or a
            function of two vectors.
        matroid: the quotas; by default there are none.
        clusters: the most centers to keep; 64 by default.
        epsilon: instead of `clusters`, keep enough that the best answer is within 1 - epsilon of the stream's.
        block_size: how many points are absorbed at once.
        growth: the factor by which the radius grows when there are too many centers; 2 is the paper's.
        delegate_rule: "independent", or "paper" for the paper's larger delegate sets.
        contenders: how many times k promising points to keep for `sum`, and as many for `min`, or in low
            dimension an evenly spread net; 0 for none.
        outliers: the most isolated share of the points, such as 0.02, is never picked. By default all may be.

    >>> summary = ff.StreamCoreset(k=2, matroid=ff.Partition(cap=1))
    >>> summary.update([[0], [4], [9]], ids=["a", "b", "c"], categories=["red", "blue", "red"])
    >>> summary.solve().ids
    ['b', 'c']
    """

    _decode = staticmethod(encoding.from_bytes)

    def __init__(
        self, k: int, metric: Metric = "euclidean", matroid: Matroid | None = None, **options: Unpack[SummaryOptions]
    ) -> None:
        self._state = Summary(settings_for(k, metric, matroid, options))

    def update(self, vectors: Any, ids: Any = None, categories: Any = None, scores: Any = None) -> None:
        """Add points, one for each row of `vectors`.

        Ids are whole numbers or text, and default to positions in the stream. A point replaces an earlier one with
        the same id. Each entry of `categories` is a name or a list of names. Scores serve `relevance`.
        """
        state = self._state
        if state.seen and not state.settings.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points, so its summary takes only one update.")
        points = as_points(state.settings.problem, vectors, ids, categories, state.seen, scores=scores)
        self._state = replace(state.extended(points), numbered=state.numbered or (ids is None and len(points) > 0))

    def solve(self, k: int | None = None, objective: str = "sum", **options: Unpack[QueryOptions]) -> Answer:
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
            ranked: give the points in an order whose every beginning is diverse, with their `gaps`.
        """
        return self._solve(self._state.view, Query(k, objective, **options))

    @property
    def centers(self) -> Vectors:
        """The centers' vectors. Like `radius` and `delegates`, they leave out the unfinished block."""
        return unpacked(self._state.clustering.centers.vectors).copy()

    @property
    def radius(self) -> float:
        """The estimate of the clusters' radius, which only grows."""
        return self._state.settings.separation(self._state.clustering.scale)

    @property
    def delegates(self) -> list[list[Id]]:
        """For each center, the ids of the points that stand in for its cluster."""
        clustering = self._state.clustering
        return [ids.tolist() for ids in np.split(clustering.delegates.ids, np.cumsum(clustering.delegate_counts))[:-1]]

    def __repr__(self) -> str:
        problem = self._state.settings.problem
        return f"<StreamCoreset k={problem.k} metric={problem.distance.name} {problem.matroid} seen={self.seen}>"


class WindowedCoreset(MutableCoreset[Window[Summary]]):
    """Like `StreamCoreset`, over the points of the last `window_s` seconds. It reads no clock: all times are given.

    Args:
        k: the most points that an answer can have.
        metric: the distance, as for `StreamCoreset`, whose other settings it takes too.
        matroid: the quotas; by default there are none.
        window_s: how many seconds a point stays.

    >>> recent = ff.WindowedCoreset(k=2, window_s=3600)
    >>> recent.update([[0], [5], [9]], ids=["a", "b", "c"], times=[0, 1800, 3000])
    >>> recent.solve().ids, recent.solve(now=4000).ids
    (['a', 'c'], ['b', 'c'])
    """

    _decode = staticmethod(encoding.window_from_bytes)

    def __init__(
        self,
        k: int,
        metric: Metric = "euclidean",
        matroid: Matroid | None = None,
        *,
        window_s: float,
        **options: Unpack[SummaryOptions],
    ) -> None:
        self._state = Window(Summary(settings_for(k, metric, matroid, options)), window_s)
        if not self._state.settings.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points at once, so it has no window.")

    def update(
        self,
        vectors: Any,
        ids: Any = None,
        categories: Any = None,
        scores: Any = None,
        *,
        times: Any,
        now: Any = None,
    ) -> None:
        """Add points, as `StreamCoreset.update` does. `times` are seconds: one for each point, or one for all.

        The window moves on to `now`, and a point that is far ahead of that is refused. Without `now`, it moves on to
        the latest of the times.
        """
        state = self._state
        times = times_for(vectors, times)
        points = as_points(state.settings.problem, vectors, ids, categories, state.seen, scores=scores, times=times)
        state = with_timed(state, points, now)
        numbered = state.blank.numbered or (ids is None and len(points) > 0)
        self._state = replace(state, blank=replace(state.blank, numbered=numbered))

    def advance(self, now: Any) -> None:
        """Move the window on, and let go of the panes that have expired."""
        self._state = self._state.at(as_time(now))

    def solve(
        self,
        k: int | None = None,
        objective: str = "sum",
        *,
        now: Any = None,
        window_s: float | None = None,
        **options: Unpack[QueryOptions],
    ) -> Answer:
        """As `StreamCoreset.solve`, without the points that are over `window_s` old at `now`. It changes nothing.

        They default to the whole window, and to the time that it has been moved on to.
        """
        view = self._state.view(None if now is None else as_time(now), window_s)
        return self._solve(view, Query(k, objective, **options))

    def __repr__(self) -> str:
        return f"<WindowedCoreset k={self.k} window_s={self._state.seconds:g} seen={self.seen}>"


def times_for(vectors: Any, times: Any) -> Any:
    """One for each point, where one for all was given."""
    return times if np.ndim(times) else np.full(vectors.shape[0] if hasattr(vectors, "shape") else len(vectors), times)


def with_timed(window: Window[Pane], points: Points, now: Any) -> Window[Pane]:
    """With these points, and moved on to `now`, or else to the latest of their times."""
    assert points.times is not None
    now = None if now is None else as_time(now)
    latest = LATEST_TIME if now is None else latest_allowed(now, window.seconds)
    if not (is_valid := (points.times >= -LATEST_TIME) & (points.times <= latest)).all():
        row = int(is_valid.argmin())
        reason = f"the time {points.times[row]:g} is missing or too far ahead. Give seconds, up to {latest:g}."
        raise BadPointError(row, reason)
    return window.changed([points], float(points.times.max(initial=window.now)) if now is None else now)


def as_time(now: object) -> float:
    if isinstance(now, np.datetime64):
        now = (now - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if (seconds := real_number("now", now, -LATEST_TIME)) > LATEST_TIME:
        raise InputError(f"now is {seconds:g}. Give it in seconds, at most {LATEST_TIME:g}.")
    return seconds
