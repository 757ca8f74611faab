"""Keeps the default answers current: on the solutions topic whenever they change, and in the metrics."""

from collections.abc import Mapping

from farflung.messages.models import Request
from farflung.timing import Throttle
from farflung.worker.answers import Answerer
from farflung.worker.group_solutions import GroupSolutions
from farflung.worker.replies import Replies
from farflung.worker.runtime import Runtime

_METRICS_SECONDS = 5  # more often than Prometheus usually scrapes
_CATCH_UP_SECONDS = 60  # after a take-over, the longest that a push waits for the backlog to be read
_TIME_SHARE, _MAX_DELAY_SECONDS = 0.1, 60  # searching that nobody asked for must leave intake most of the time


class SolutionPublisher:
    def __init__(self, answerer: Answerer, replies: Replies, groups: GroupSolutions | None, runtime: Runtime) -> None:
        self._answerer, self._replies, self._groups, self._runtime = answerer, replies, groups, runtime
        self._throttle_of_groups = Throttle(runtime.clock, _TIME_SHARE)
        self._throttle = Throttle(runtime.clock, _TIME_SHARE, max_delay=_MAX_DELAY_SECONDS)
        self._pushed: object = None
        self._backlog: tuple[Mapping[int, int], float] | None = None
        """The end offsets when this instance began to push, and the time at which it stops waiting for them."""
        self._next_metrics = 0.0

    def run(self, seconds: float) -> None:
        """Look every so many seconds, or less often if searches are slow."""
        while True:
            if not self._runtime.view.not_ready:
                with self._throttle.running():
                    self._push_if_changed()
                    self._refresh_metrics()
            self._push_groups_until(self._runtime.clock.monotonic() + max(seconds, self._throttle.delay))

    def _push_groups_until(self, deadline: float) -> None:
        """At full speed while intake keeps up, and else within a share of the time."""
        runtime = self._runtime
        while (left := deadline - runtime.clock.monotonic()) > 0:
            if not (self._groups and self._groups.queue and runtime.view.pushes_solutions):
                return runtime.sleep(left)
            if not self._throttle_of_groups.delay:
                with self._throttle_of_groups.running(weight=runtime.view.is_intake_behind):
                    self._groups.push_next()
            runtime.sleep(min(left, self._throttle_of_groups.delay))
        return None

    def _push_if_changed(self) -> None:
        view, now = self._runtime.view, self._runtime.clock.monotonic()
        if not view.pushes_solutions:
            self._pushed = self._backlog = None
            if self._groups:
                self._groups.forget()
            return
        # A restored checkpoint may still hold a deleted point that an earlier push had already dropped.
        ends, deadline = self._backlog = self._backlog or (view.stable_ends, now + _CATCH_UP_SECONDS)
        if not view.reaches(ends) and now < deadline:
            return
        reply = self._answerer.reply(request := Request())
        self._answerer.publish_value(request, reply)
        if (selection := (reply.points, reply.value)) != self._pushed and self._runtime.view.pushes_solutions:
            self._replies.push(reply)
            self._pushed = selection
        if self._groups:
            self._groups.look()

    def _refresh_metrics(self) -> None:
        if (now := self._runtime.clock.monotonic()) >= self._next_metrics:
            self._next_metrics = now + _METRICS_SECONDS
            for objective in sorted({self._answerer.objective, *self._runtime.view.solutions}):
                request = Request(objective=objective)
                self._answerer.publish_value(request, self._answerer.reply(request))
