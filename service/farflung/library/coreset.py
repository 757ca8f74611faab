"""`StreamCoreset`, for a stream, and `WindowedCoreset`, for its recent part."""

from dataclasses import replace
from typing import Any

import numpy as np

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.coreset.window import LATEST_TIME, Pane, Window, latest_allowed
from farflung.core.data.arrays import Vectors, unpacked
from farflung.core.data.coercion import as_numbers
from farflung.core.data.points import Id, Points
from farflung.core.distances import Metric
from farflung.core.engine.answer import Answer
from farflung.core.errors import BadPointError, InputError, real_number
from farflung.core.matroids import Matroid
from farflung.core.storage import encoding
from farflung.library.batch import Batch
from farflung.library.mutable import MutableCoreset


class StreamCoreset(MutableCoreset[Summary]):
    """A small summary of a stream of points, from which to pick different or representative ones under quotas.

    Its state depends only on its settings and the sequence of points. A call that raises leaves it as it was.

    Args:
        k: the most points that an answer can have.
        metric: euclidean, manhattan, cosine (the angle over pi), haversine (km), jaccard, hamming, gower (for a mixed
            table), precomputed, or a function of two vectors.
            By default haversine for a frame's latitude and longitude, cosine for its `text`,
            jaccard for bits, and else euclidean.
        matroid: the quotas; by default there are none.
        objective: that of `solve` unless it is told otherwise; min by default. With medoids, center or energy, the
            summary keeps a sample too, and can then answer for every objective.
        clusters: the most centers to keep; 64 by default.
        epsilon: instead of `clusters`, keep enough that the best answer is within 1 - epsilon of the stream's.
        block_size: how many points are absorbed at once.
        growth: the factor by which the radius grows when there are too many centers; 2 is the paper's.
        delegate_rule: "independent", or "paper" for the paper's larger delegate sets.
        contenders: how many times k promising points to keep for `sum`, and as many for `min`, or in low
            dimension an evenly spread net; 0 for none.
        outliers: the most isolated share of the points, such as 0.02, is never picked. By default all may be.
        quotas: in place of `matroid`, quotas on several columns, as for `select`.
        sample: how many points the sample holds; by default 4,000 + 40 k for those three objectives, and else none.

    >>> summary = ff.StreamCoreset(k=2, matroid=ff.Partition(cap=1))
    >>> summary.update([[0], [4], [9]], ids=["a", "b", "c"], categories=["red", "blue", "red"])
    >>> summary.solve().ids
    ['b', 'c']
    """

    _decode = staticmethod(encoding.from_bytes)

    def __init__(
        self,
        k: int,
        metric: Metric | None = None,
        matroid: Matroid | None = None,
        *,
        objective: str | None = None,
        **options: Any,
    ) -> None:
        self._state = Summary.blank(self._settings(k, metric, matroid, objective, options))

    def update(
        self,
        vectors: Any,
        ids: Any = None,
        categories: Any = None,
        scores: Any = None,
        *,
        weights: Any = None,
        **reading: Any,
    ) -> None:
        """Add points, one for each row of `vectors`. A frame is read as by `select`, with the same options.

        Ids are whole numbers or text. A point replaces an earlier one with the same id. Points without ids get their
        positions in the stream, or higher numbers if those were given as ids. Each entry of `categories` is a name or
        a list of names. Scores serve `relevance`, and weights `medoids` and `energy`.
        """
        if self.seen and not self._state.settings.problem.distance.streams:
            raise InputError("A precomputed matrix holds all the points, so its summary takes only one update.")
        with self._adding(Batch(vectors, ids, categories, scores, reading, weights=weights)) as (
            state,
            points,
            is_numbered,
        ):
            self._state = replace(state.extended(points), numbered=state.numbered or is_numbered)

    def solve(self, k: int | None = None, objective: str | None = None, **options: Any) -> Answer:
        """The best feasible set found, of any k up to the summary's.

        Args:
            objective: as for `select`; by default the summary's.
            gamma: `sum` ends where no swap gains more than this share of its value.
            exact: spend a few seconds, if need be, to prove the answer the best of the points kept.
            search_s: search for this many seconds more. Without it, the same state gives the same answer.
            include: ids that must be in the answer, or whole points: {"id": ..., "vector": ..., "categories": ...}.
            exclude: ids that must not be in the answer.
            avoid: vectors to stay far from. They take no place.
            min_distance: no two points closer than this. Under cosine, similarity 0.9 is the distance 0.144.
            relevance: from 0, for diversity alone, to 1, for the scores alone.
            ranked: give the points in an order whose every beginning is a good set, with their `gaps`.
        """
        return self._solve(self._state.view, k, objective, options)

    @property
    def centers(self) -> Vectors:
        """The centers' vectors. Like `radius` and `delegates`, they leave out the unfinished block."""
        return unpacked(self._state.sketch.clustering.centers.vectors).copy()

    @property
    def radius(self) -> float:
        """The estimate of the clusters' radius, which only grows."""
        return self._state.settings.separation(self._state.sketch.clustering.scale)

    @property
    def delegates(self) -> list[list[Id]]:
        """For each center, the ids of the points that stand in for its cluster."""
        clustering = self._state.sketch.clustering
        return [ids.tolist() for ids in np.split(clustering.delegates.ids, np.cumsum(clustering.delegate_counts))[:-1]]

    def __repr__(self) -> str:
        problem = self._state.settings.problem
        return f"<StreamCoreset k={problem.k} metric={problem.distance.name} {problem.matroid} seen={self.seen}>"

    def _blank(self, settings: CoresetSettings) -> Summary:
        return Summary.blank(settings)


class WindowedCoreset(MutableCoreset[Window[Summary]]):
    """Like `StreamCoreset`, over the points of the last `window_s` seconds. It reads no clock: all times are given.

    Args:
        k: the most points that an answer can have.
        metric: the distance, as for `StreamCoreset`, whose other settings it takes too.
        matroid: the quotas; by default there are none.
        window_s: how many seconds a point stays.
        objective: as for `StreamCoreset`.

    >>> recent = ff.WindowedCoreset(k=2, window_s=3600)
    >>> recent.update([[0], [5], [9]], ids=["a", "b", "c"], times=[0, 1800, 3000])
    >>> recent.solve().ids, recent.solve(now=4000).ids
    (['a', 'c'], ['b', 'c'])
    """

    _decode = staticmethod(encoding.window_from_bytes)

    def __init__(
        self,
        k: int,
        metric: Metric | None = None,
        matroid: Matroid | None = None,
        *,
        window_s: float,
        objective: str | None = None,
        **options: Any,
    ) -> None:
        self._state = Window(Summary.blank(self._settings(k, metric, matroid, objective, options)), window_s)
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
        weights: Any = None,
        **reading: Any,
    ) -> None:
        """Add points, as `StreamCoreset.update` does. `times` are seconds or dates: one for each point, or for all.

        The window moves on to `now`, and a point that is far ahead of that is refused. Without `now`, it moves on to
        the latest of the times.
        """
        if times is None:
            raise InputError("times must hold one number for each point, or one for all; got None.")
        with self._adding(Batch(vectors, ids, categories, scores, reading, times, weights=weights)) as (
            state,
            points,
            is_numbered,
        ):
            state = with_timed(state, points, now)
            self._state = replace(state, blank=replace(state.blank, numbered=state.blank.numbered or is_numbered))

    def advance(self, now: Any) -> None:
        """Move the window on, and let go of the panes that have expired."""
        self._state = self._state.at(as_time(now))

    def solve(
        self,
        k: int | None = None,
        objective: str | None = None,
        *,
        now: Any = None,
        window_s: float | None = None,
        **options: Any,
    ) -> Answer:
        """As `StreamCoreset.solve`, without the points that are over `window_s` old at `now`. It changes nothing.

        They default to the whole window, and to the time that it has been moved on to.
        """
        view = self._state.view(None if now is None else as_time(now), window_s)
        return self._solve(view, k, objective, options)

    def __repr__(self) -> str:
        return f"<WindowedCoreset k={self.k} window_s={self._state.seconds:g} seen={self.seen}>"

    def _blank(self, settings: CoresetSettings) -> Window[Summary]:
        return Window(Summary.blank(settings), self._state.seconds).at(self._state.now)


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
    if isinstance(now, np.datetime64) or hasattr(now, "timestamp"):
        now = float(as_numbers("now", [now])[0])
    if (seconds := real_number("now", now, -LATEST_TIME)) > LATEST_TIME:
        raise InputError(f"now is {seconds:g}. Give it in seconds, at most {LATEST_TIME:g}.")
    return seconds
