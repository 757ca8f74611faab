"""Which steps lead from a request to its answer. A plan is a pure function of the request and of the input's size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from farflung.core import thresholds
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.engine.query import Query
from farflung.core.errors import InputError, one_of
from farflung.core.objectives import OBJECTIVES
from farflung.core.problem import Problem
from farflung.core.search.task import Effort

METHODS = ("auto", "stream", "sequential", "full", "greedy")
SUMMARIZING = ("stream", "sequential")
_BYTES_PER_PAIR = 64  # a search takes so many times k^2 bytes, for several matrices over 2k points


class Reduction(Enum):
    NONE = "none; every point is a candidate"
    STREAM = "one pass into a summary (StreamCoreset)"
    SEQUENTIAL = "a summary of all points at once (SeqCoreset)"
    EARLIER = "done already; the candidates are the points that a summary keeps"
    PICKS = "each partition picks greedily; the candidates are those picks"


_IMPROVING = {
    Effort.NONE: "nothing",
    Effort.POOL: "swaps with a pool of further picks, where the conditions and memory allow",
    Effort.QUICK: "a quick local search, and an exact search if that is within reach",
    Effort.THOROUGH: "a thorough local search, and an exact search if that is within reach",
}


class Survey(NamedTuple):
    """What is known of the input. The counts may stop early, once they show it to be too large to hold."""

    rows: int = 0
    numbers: int = 0
    is_low_dimensional: bool = False


@dataclass(frozen=True)
class Plan:
    reduction: Reduction
    effort: Effort
    reason: str
    thins: bool = False
    """No k was given, so picking goes on until no point is `min_distance` from all picks."""
    keeps_order: bool = False
    """The answer is in the order of picking, and not in that of the input."""
    holds_all: bool = False
    """Even the points that can be in no answer are held, as they were read, since the picks stand for them too."""
    screens_first: bool = False
    """Two readings find the outliers before all else. Otherwise a summary finds them as it goes."""
    recovers: bool = False
    """One or two more readings bring back the dropped points that may improve a draft answer."""
    retries_proof: bool = False
    """If the candidates are too many for `exact`, it is tried on a summary of them."""

    def explained(self, *, has_bound: bool) -> str:
        """Whether a bound can be had depends on the objective, the metric and the points, so the caller says."""
        reduce, seed, certify = [self.reduction.value], ["first picks, made without a search"], ["the value"]
        if self.screens_first:
            reduce.insert(0, "two readings leave out the outliers")
        if self.recovers:
            reduce.append("further readings bring back promising points")
        if self.thins:
            seed.append("for as long as they keep min_distance")
        if self.effort.searches and self.reduction is not Reduction.NONE:
            seed.append("and the summary's earlier answers")
        if has_bound:
            source = "the candidates and what covers the rest" if self.effort.searches else "the first picks"
            certify.append(f"and a bound from {source}")
        if self.retries_proof:
            certify.append("and failing a proof, one on a summary")
        return (
            f"Reduce:  {'; '.join(reduce)}\nSeed:    {', '.join(seed)}\nImprove: {_IMPROVING[self.effort]}\n"
            f"Certify: {', '.join(certify)}\nBecause: {self.reason}"
        )


def plan_on_summary(problem: Problem, query: Query, is_low_dimensional: Callable[[], bool]) -> Plan:
    """A large k gets the methods that `select` would give it."""
    plan = Plan(Reduction.EARLIER, Effort.QUICK, "the request goes to a summary")
    if problem.k <= thresholds.LARGE_K or OBJECTIVES[query.objective].represents:
        return plan
    return _without_search(plan, problem, replace(query, k=problem.k), is_low_dimensional) or plan


def plan_for(settings: CoresetSettings, method: str, query: Query, survey: Survey) -> Plan:
    problem, thins, asked = settings.problem, query.k is None, f"the method is {method}"
    if method in SUMMARIZING:
        return Plan(Reduction[method.upper()], Effort.QUICK, asked)
    plan = Plan(Reduction.NONE, Effort.THOROUGH, asked, thins, screens_first=bool(settings.outliers))
    objective = OBJECTIVES[query.objective]
    plan = replace(plan, holds_all=objective.represents)
    if method == "full":
        return plan
    if method == "greedy":
        return replace(plan, effort=Effort.NONE, keeps_order=True)
    if objective.represents and not thins:
        return replace(plan, reason="the picks must stand for all the points")
    if unsearched := _without_search(plan, problem, query, lambda: survey.is_low_dimensional):
        return unsearched
    plan = replace(plan, retries_proof=query.exact and query.optimizes_value)
    if not is_too_large(settings, survey):
        return replace(plan, reason="the points are few enough to search directly")
    why = "a Python function is slow on so many points" if problem.calls_python else "the points are too many to hold"
    return replace(
        plan, reduction=Reduction.STREAM, reason=why, recovers=objective.is_local and not problem.calls_python
    )


def _without_search(plan: Plan, problem: Problem, query: Query, is_low_dimensional: Callable[[], bool]) -> Plan | None:
    if not (reason := _why_not_searched(problem, query)) or (_may_suit_nets(problem, query) and is_low_dimensional()):
        return None
    # A pool knows nothing of scores, and would call a user's function far too often.
    improves = plan.thins or OBJECTIVES[query.objective].improves_large_sets
    pool_helps = improves and not (problem.calls_python or query.relevance)
    return replace(plan, effort=Effort.POOL if pool_helps else Effort.NONE, reason=reason)


def _why_not_searched(problem: Problem, query: Query) -> str | None:
    """The reason, if a search from the greedy set would take far longer than that set and gain little more."""
    objective = OBJECTIVES[query.objective]
    if query.k is None:
        return "without k, the points are thinned"
    if objective.is_local and query.avoided_count > thresholds.MAX_AVOIDED_SEARCHED:
        return f"more than {thresholds.MAX_AVOIDED_SEARCHED:,} vectors are avoided"
    # Only a search can prove or heed gamma, and only a search improves a set under a user's function.
    pool_will_do = objective.improves_large_sets and not (query.exact or query.gamma or problem.calls_python)
    limit = thresholds.LARGE_K if pool_will_do else thresholds.MAX_K_SEARCHED
    return f"k is above {limit:,}" if problem.k > limit else None


def _may_suit_nets(problem: Problem, query: Query) -> bool:
    """In low dimension, searching nets (evenly spaced subsets) gives values up to a tenth higher than a pool does."""
    objective = OBJECTIVES[query.objective]
    fits = problem.k <= thresholds.MAX_K_SEARCHED and query.avoided_count <= thresholds.MAX_AVOIDED_SEARCHED
    return fits and query.k is not None and objective.is_local and objective.improves_large_sets


def is_too_large(settings: CoresetSettings, survey: Survey) -> bool:
    """Whether a summary should stand in for so many points, from which any outliers are already gone."""
    problem = settings.problem
    max_rows = max(thresholds.MAX_ROWS_HELD, thresholds.ROWS_HELD_PER_MEMBER * problem.k)
    is_costly = problem.calls_python or survey.rows > max_rows or survey.numbers > thresholds.MAX_NUMBERS_HELD
    return is_costly and survey.rows > replace(settings, outliers=None).max_held and problem.distance.streams


def check_method(method: str, query: Query) -> None:
    one_of("method", method, METHODS)
    if query.k is None and not (query.min_distance and method in ("auto", "greedy")):
        raise InputError("Give k. Without it, auto and greedy take as many points as keep min_distance: give that.")
    if method == "greedy" and (query.exact or query.search_s or query.gamma):
        raise InputError("The method greedy does not search, so it takes no exact, search_s or gamma. Choose auto.")


def check_memory(k: int, count: Callable[[], int], memory: Callable[[], float]) -> None:
    """Raise unless a search for k of `count` points fits in `memory` bytes. Each is only called if it matters."""
    if k <= thresholds.LARGE_K or _BYTES_PER_PAIR * k * k <= (available := memory()):
        return
    k = min(k, count())
    if (needed := _BYTES_PER_PAIR * k * k) > available:
        raise InputError(
            f"A search for {k:,} points needs about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available / 2**30:,.1f} GiB are there. Ask for fewer, or use select with the method greedy or auto."
        )
