"""A job from the driver's side: the partitions are reduced to one summary, or one set of picks, which it searches."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from farflung.core.coreset.settings import CoresetSettings
from farflung.core.coreset.summary import Summary
from farflung.core.data.arrays import Mask, unpacked
from farflung.core.data.points import Points, objects, shared_ids
from farflung.core.distances.gower import Gower
from farflung.core.engine.answer import Answer
from farflung.core.engine.plan import Plan, Reduction, Survey, check_memory, check_method, plan_for
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.engine.steering import named_ids
from farflung.core.errors import InputError, one_of
from farflung.core.objectives import OBJECTIVES
from farflung.core.search.view import CoresetView, PointFilter
from farflung.memory import memory_limit
from farflung.spark.frame import PointFrame
from farflung.spark.rounds import METHODS, Filtering, GreedyPicks, Summarizing, decode
from farflung.spark.usual import UsualRows


def run(source: PointFrame, settings: CoresetSettings, method: str, query: Query) -> "SummaryJob | GreedyJob":
    """Make the pass over the frame."""
    if method in ("auto", "full"):
        raise InputError(f"The method {method} would search the rows on the driver. Choose {', '.join(METHODS)}.")
    check_method(one_of("method", method, METHODS), query)
    plan = replace(plan_for(settings, method, query, Survey()), screens_first=bool(settings.outliers))
    if not plan.effort.searches and OBJECTIVES[query.objective].represents:
        raise InputError(
            f"Greedy picks of each partition cannot stand for its rows. For {query.objective}, choose stream."
        )
    if not plan.effort.searches:
        return GreedyJob(source, settings, replace(plan, reduction=Reduction.PICKS), query)
    check_memory(settings.problem.k, source.count, memory_limit)
    return SummaryJob(source, settings, plan, query)


class GreedyJob:
    """Each partition picks greedily, and each merge picks again from the picks of its parts."""

    def __init__(self, source: PointFrame, settings: CoresetSettings, plan: Plan, query: Query) -> None:
        self.rows = rows = UsualRows(source, settings, query)
        self._picks = GreedyPicks(settings.problem, plan, query, source.points_of(named_ids(query)[0].tolist()))
        rounds = Filtering(settings.problem, self._picks)
        root = rows.fold(rounds.leaf, rounds.merge)
        picks = rounds.points(root.value)
        # One partition may have picked a row that another replaces.
        latest, is_outlier = rows.replacements(picks.keys())
        picks = picks.where(~shared_ids([picks], latest.ids[is_outlier])[0])
        self._points = Points.concat([picks, latest.where(~is_outlier), source.points_of(rows.spared)])
        self._seen, self.skipped = root.accepted, root.skipped

    def answer(self, *, tighten: bool) -> Answer:
        """A bound from the picks alone would not hold for the rows that the executors left out."""
        picks, view = self._picks, CoresetView(self._points, len(self._points), is_raw=True)
        answer = solve(picks.problem, view, picks.query, time.monotonic, picks.plan)
        return replace(answer, upper_bound=None, lower_bound=None, seen=self._seen, outliers=self.rows.outlier_ids)

    def summary(self) -> Summary:
        raise InputError("The method greedy makes no summary. Choose stream or sequential.")


class SummaryJob:
    def __init__(self, source: PointFrame, settings: CoresetSettings, plan: Plan, query: Query) -> None:
        self.rows = rows = UsualRows(source, settings, query)
        rounds = Summarizing(rows.settings, plan.reduction, query)
        root = rows.fold(rounds.leaf, rounds.merge)
        self._source, self._settings, self._plan, self._query = source, settings, plan, query
        self._summary = self._up_to_date(decode(settings, root.value).with_settings(rows.settings))
        # The partitions have set aside the rows that the request names, so that none of those is dropped.
        self._named = source.points_of([*np.concatenate(named_ids(query), dtype=object).tolist(), *rows.spared])
        self._seen = root.accepted
        self.skipped = root.skipped

    def answer(self, *, tighten: bool) -> Answer:
        problem = self._settings.problem
        named = CoresetView.of_all(problem, self._named, self._seen - self._summary.seen)
        view = CoresetView.union([self._summary.view, named])
        answer = solve(problem, view, self._query, time.monotonic, self._plan, reread=self._reread if tighten else None)
        return replace(answer, outliers=self.rows.outlier_ids)

    def summary(self) -> Summary:
        """Of the whole frame, whatever the request included or excluded, with payloads."""
        whole = replace(
            self._summary.extended(self._named), seen=self._seen, numbered=not self._source.parser.layout.id
        )
        keys = whole.view.with_samples.keys()
        if (outliers := self.rows.outliers) and len(outliers.sample):
            keys, whole = keys + outliers.latest.keys(), replace(whole, outliers=outliers)
        settings = self._settings
        if self._source.parser.mixed:  # later points may have empty cells, even if the frame has none
            settings = replace(settings, problem=replace(settings.problem, distance=Gower()))
        return _with_payloads(whole.with_settings(settings), self._source.payloads_of(keys))

    def _reread(self, keep: PointFilter) -> Points:
        rounds = Filtering(self._settings.problem, keep)
        return rounds.points(self.rows.fold(rounds.leaf, rounds.merge).value)

    def _up_to_date(self, summary: Summary) -> Summary:
        """One partition may have kept a row that another replaces, while that other dropped the replacement."""
        held = Points.concat([*summary.sampled, summary.view.points]).latest()
        latest, is_outlier = self.rows.replacements(held.keys())
        if not len(latest):
            return summary
        row_of = {key: row for row, key in enumerate(held.keys())}
        before = held.take(np.fromiter(map(row_of.__getitem__, latest.keys()), np.int64))
        differs = _differ(latest, before)
        updated = summary.removed(latest.ids[differs]).extended(latest.where(differs & ~is_outlier))
        return replace(updated, seen=summary.seen)


def _differ(ours: Points, theirs: Points) -> Mask:
    unequal: Any = unpacked(ours.vectors) != unpacked(theirs.vectors)  # a matrix, dense or sparse
    differ = unequal.sum(axis=1) > 0
    differ |= [a != b for a, b in zip(ours.categories.lists(), theirs.categories.lists(), strict=True)]
    differ |= ours.weight_column() != theirs.weight_column()
    our_scores, their_scores = (np.nan if points.scores is None else points.scores for points in (ours, theirs))
    return np.asarray(differ | ~np.isclose(our_scores, their_scores, rtol=0, atol=0, equal_nan=True))


def _with_payloads(summary: Summary, payloads: Mapping[str, str | None]) -> Summary:
    def filled(points: Points) -> Points:
        return replace(points, payloads=objects(list(map(payloads.get, points.keys()))))

    return summary.with_each_batch(filled)
