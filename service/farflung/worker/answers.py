"""Answers for the whole topic, from the best known checkpoint of each partition."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

from farflung.core.coreset.groups import GroupCounts
from farflung.core.coreset.window import check_span, group_counts
from farflung.core.data.group_keys import Where
from farflung.core.data.points import Points
from farflung.core.engine.answer import Answer, for_filter
from farflung.core.engine.query import Query
from farflung.core.engine.solve import solve
from farflung.core.engine.steering import Steering
from farflung.core.errors import InputError
from farflung.core.problem import Problem
from farflung.core.search.view import CoresetView
from farflung.messages.cache import AnswerCache
from farflung.messages.models import Reply, Request
from farflung.messages.points.rules import PointRules
from farflung.worker.partition.backfill import Backfill
from farflung.worker.runtime import Runtime
from farflung.worker.settings import WorkerSettings
from farflung.worker.view import ServiceView


@dataclass(frozen=True)
class _Union:
    """All the coresets as one, with the answers that it has given."""

    version: object
    view: CoresetView
    answers: AnswerCache[Answer] = field(default_factory=AnswerCache)


class Answerer:
    """Threads may share one."""

    def __init__(
        self,
        problem: Problem,
        settings: WorkerSettings,
        rules: PointRules,
        backfill: Backfill,
        runtime: Runtime,
        observe_duration: Callable[[float], None],
    ) -> None:
        self._problem, self._rules, self._backfill = problem, rules, backfill
        self.objective, self._max_search_seconds = settings.objective, settings.max_search_seconds
        self._runtime, self._observe_duration = runtime, observe_duration
        self._latest: dict[bool, _Union] = {}
        """That of all points, and that of the last filter."""

    def check(self, request: Request) -> None:
        """Raise for a request that no amount of waiting would make answerable."""
        query = self._query(request)
        Steering.of(query.narrow(self._problem), query, Points.empty(self._rules.dim))
        self._where(request)
        if request.window_s:
            if not self._rules.window_seconds:
                raise InputError("window_s needs a service that was started with --window. Leave it out.")
            check_span(request.window_s, self._rules.window_seconds)

    def serve(
        self, request: Request, await_ends: Callable[[], object] = tuple, is_wanted: Callable[[], bool] = lambda: True
    ) -> Reply:
        """Reply to a user's request, which has passed `check`, and count it in the metrics.

        Only the reply's lag needs the end offsets, so `await_ends` is called after the search. Once the reply
        `is_wanted` no more, the search for `search_s` ends.
        """
        began = self._runtime.clock.monotonic()
        reply = self.reply(request, await_ends, is_wanted)
        self.publish_value(request, reply)
        self._observe_duration(self._runtime.clock.monotonic() - began)
        return reply

    def reply(
        self, request: Request, await_ends: Callable[[], object] = tuple, is_wanted: Callable[[], bool] = lambda: True
    ) -> Reply:
        view = self._runtime.view
        try:
            defaults = {"k": request.k or self._problem.k, "objective": self._query(request).objective}
            seconds = min(request.search_s, self._max_search_seconds)
            answer = self._answer(view, request.model_copy(update=defaults | {"search_s": seconds}), is_wanted)
        except InputError as error:
            return Reply.error(str(error), request.request_id)
        if seconds < request.search_s:
            cut = f"search_s was cut to the service's --max-search-seconds, which is {seconds:g}."
            answer = replace(answer, message=" ".join(filter(None, [answer.message, cut])))
        await_ends()
        view = replace(view, ends=self._runtime.view.ends, ends_at=self._runtime.view.ends_at)
        skipped = sum(checkpoint.header.skipped for checkpoint in view.checkpoints.values())
        gap = {"skipped": skipped, "message": f"Retention removed {skipped:,} messages before they were read."}
        if view.recent_rejects and not any(one.summary.seen for one in view.checkpoints.values()) and not answer.ids:
            latest = view.recent_rejects[0].reason
            answer = replace(
                answer, message=f"No point was accepted, and {view.rejected:,} were rejected. The last: {latest}"
            )
        offsets = {str(partition): offset for partition, offset in view.offsets.items()}
        lag = sum(view.lags.values()) if view.reaches_broker(self._runtime.clock.now()) else None
        return Reply.of(answer, request_id=request.request_id, lag=lag, offsets=offsets, **(gap if skipped else {}))

    def publish_value(self, request: Request, reply: Reply) -> None:
        """Show the reply's value in the metrics, if it is for the service's k and has no conditions."""
        if reply.k == self._problem.k and not (request.window_s or request.where or self._query(request).steers):
            bound = reply.lower_bound if reply.upper_bound is None else reply.upper_bound
            self._runtime.shared.update(ServiceView.with_solution, reply.objective, reply.value, bound)

    def view(self, request: Request) -> CoresetView:
        return self._union(self._runtime.view, request).view

    def groups(self) -> dict[str, GroupCounts]:
        coresets = [checkpoint.summary for checkpoint in self._runtime.view.checkpoints.values()]
        return group_counts(coresets, self._runtime.clock.now())

    def _where(self, request: Request) -> Where | None:
        return Where.of(
            request.where, self._rules.group_fields, "To filter on it, start the service with it in --group-by."
        )

    def _query(self, request: Request) -> Query:
        objective = self.objective if request.objective is None else request.objective
        return Query.of(request.k, request.search_fields() | {"objective": objective, "search_s": request.search_s})

    def _answer(self, view: ServiceView, request: Request, is_wanted: Callable[[], bool]) -> Answer:
        union, is_cut_short = self._union(view, request), False

        def clock() -> float:
            nonlocal is_cut_short
            is_cut_short = is_cut_short or not is_wanted()
            return math.inf if is_cut_short else self._runtime.clock.monotonic()

        if (answer := union.answers.get(request)) is None:
            answer = solve(self._problem, union.view, self._query(request), clock)
            answer = for_filter(answer) if request.where else answer
            if not is_cut_short:
                union.answers.put(request, answer)
        return answer

    def _union(self, view: ServiceView, request: Request) -> _Union:
        checkpoints, now = [one for _, one in sorted(view.checkpoints.items())], self._runtime.clock.now()
        where = self._where(request)
        views = cache(lambda: [part for one in checkpoints for part in one.summary.views(now, request.window_s, where)])
        # Between two messages a coreset changes only by expiry, which shows in the number of its points.
        sizes = (
            [[len(one) for one in (part.points, *(part.samples or ()))] for part in views()]
            if self._rules.window_seconds
            else None
        )
        version = [(one.header.partition, one.header.rank) for one in checkpoints], where, sizes
        union = self._latest.get(bool(where))  # two threads may make the same one, which costs only time
        if not union or union.version != version:
            history = self._backfill.view(one.header for one in checkpoints)
            whole = CoresetView.union([history, *views()])
            seen = history.seen + sum(one.summary.seen for one in checkpoints)
            union = _Union(version, whole.of_own_topic() if where else replace(whole, seen=seen))
            self._latest[bool(where)] = union
        return union
