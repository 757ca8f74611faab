"""A job from the driver's side: the partitions are reduced to one summary, or one set of picks, which it searches."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from farflung.core.coreset.methods import check_method
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import Mask, unpacked
from farflung.core.data.points import Points, objects
from farflung.core.errors import InputError, one_of
from farflung.core.search.frank_wolfe import PointFilter
from farflung.core.search.query import Answer, Query
from farflung.core.search.solve import check_memory, search_bytes, solve
from farflung.core.search.steering import named_ids
from farflung.core.search.view import CoresetView
from farflung.memory import memory_limit
from farflung.spark.frame import PointFrame
from farflung.spark.rounds import METHODS, Filtering, GreedyPicks, Summarizing, decode


def run(source: PointFrame, settings: CoresetSettings, method: str, query: Query) -> "SummaryJob | GreedyJob":
    """Make the pass over the frame."""
    if method in ("auto", "full"):
        raise InputError(f"The method {method} would search the rows on the driver. Choose {', '.join(METHODS)}.")
    check_method(one_of("method", method, METHODS), query)
    if method == "greedy":
        return GreedyJob(source, settings, query)
    if search_bytes(settings.problem.k) > memory_limit():  # counting takes a pass, so only then
        check_memory(min(settings.problem.k, source.count()), memory_limit())
    return SummaryJob(source, settings, method, query)


class GreedyJob:
    """Each partition picks greedily, and each merge picks again from the picks of its parts."""

    def __init__(self, source: PointFrame, settings: CoresetSettings, query: Query) -> None:
        source.read_for(settings.problem)
        self._picks = GreedyPicks(settings.problem, query, source.points_of(named_ids(query)[0].tolist()))
        rounds = Filtering(settings, self._picks)
        root = source.fold(rounds.leaf, rounds.merge)
        picks = rounds.points(root.value)
        # One partition may have picked a row that another replaces.
        self._points = Points.concat([picks, source.points_of(source.repeated(picks.keys()))])
        self._seen, self.skipped = root.accepted, root.skipped

    def answer(self, *, tighten: bool) -> Answer:
        """A bound from the picks alone would not hold for the rows that the executors left out."""
        return replace(self._picks.answer(self._points, self._picks.query), upper_bound=None, seen=self._seen)

    def summary(self) -> Summary:
        raise InputError("The method greedy makes no summary. Choose stream or sequential.")


class SummaryJob:
    def __init__(self, source: PointFrame, settings: CoresetSettings, method: str, query: Query) -> None:
        rounds = Summarizing(settings, method, query)
        source.read_for(settings.problem)
        root = source.fold(rounds.leaf, rounds.merge)
        self._source, self._settings, self._query = source, settings, query
        self._summary = self._up_to_date(replace(decode(settings, root.value), settings=settings))
        # The partitions have set aside the rows that the request names, so that none of those is dropped.
        self._named = source.points_of(np.concatenate(named_ids(query), dtype=object).tolist())
        self._seen = root.accepted
        self.skipped = root.skipped

    def answer(self, *, tighten: bool) -> Answer:
        problem = self._settings.problem
        named = CoresetView(problem.eligible(self._named), self._seen - self._summary.seen)
        view = CoresetView.union([self._summary.view, named])
        return solve(problem, view, self._query, time.monotonic, self._reread if tighten else None)

    def summary(self) -> Summary:
        """Of the whole frame, whatever the request included or excluded, with payloads."""
        whole = replace(
            self._summary.extended(self._named), seen=self._seen, numbered=not self._source.parser.layout.id
        )
        return _with_payloads(whole, self._source.payloads_of(whole.view.points.keys()))

    def _reread(self, keep: PointFilter) -> Points:
        rounds = Filtering(self._settings, keep)
        return rounds.points(self._source.fold(rounds.leaf, rounds.merge).value)

    def _up_to_date(self, summary: Summary) -> Summary:
        """One partition may have kept a row that another replaces, while that other dropped the replacement."""
        held = summary.view.points
        latest = self._source.points_of(self._source.repeated(held.keys()))
        if not len(latest):
            return summary
        row_of = {key: row for row, key in enumerate(held.keys())}
        before = held.take(np.fromiter(map(row_of.__getitem__, latest.keys()), np.int64))
        changed = latest.where(_differ(latest, before))
        return replace(summary.removed(changed.ids).extended(changed), seen=summary.seen)


def _differ(ours: Points, theirs: Points) -> Mask:
    differ = (unpacked(ours.vectors) != unpacked(theirs.vectors)).sum(axis=1) > 0
    differ |= [a != b for a, b in zip(ours.categories.lists(), theirs.categories.lists(), strict=True)]
    our_scores, their_scores = (np.nan if points.scores is None else points.scores for points in (ours, theirs))
    return np.asarray(differ | ~np.isclose(our_scores, their_scores, rtol=0, atol=0, equal_nan=True))


def _with_payloads(summary: Summary, payloads: Mapping[str, str | None]) -> Summary:
    def filled(points: Points) -> Points:
        return replace(points, payloads=objects(list(map(payloads.get, points.keys()))))

    return summary.with_each_batch(filled)
