"""The three ways to answer for points that can be read from start to end."""

from collections.abc import Callable, Iterable
from functools import reduce

from farflung.core.coreset.plan import Plan
from farflung.core.coreset.summary import Summary
from farflung.core.errors import one_of
from farflung.core.points import Points
from farflung.core.search.answer import Answer
from farflung.core.search.evidence import Evidence
from farflung.core.search.request import Search
from farflung.core.search.solve import Clock, solve


def _stream(plan: Plan, batches: Iterable[Points]) -> Evidence:
    return reduce(Summary.extended, batches, Summary(plan)).evidence


def _sequential(plan: Plan, batches: Iterable[Points]) -> Evidence:
    return Summary.sequential(plan, Points.concat(batches)).evidence


def _full(plan: Plan, batches: Iterable[Points]) -> Evidence:
    points = Points.concat(batches)
    return Evidence(plan.problem.candidates(points), len(points))


METHODS = {"stream": _stream, "sequential": _sequential, "full": _full}


def select(plan: Plan, method: str, read: Callable[[], Iterable[Points]], search: Search, clock: Clock) -> Answer:
    """Answer for the checked points that `read` yields lazily. It is called again for a tighter bound."""
    evidence = METHODS[one_of("method", method, METHODS)](plan, read())
    return solve(plan.problem, evidence, search, clock, read())
