"""What a search is asked, and what it answers."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from farflung.core.data.arrays import Floats, Vectors
from farflung.core.data.points import Id, Points
from farflung.core.errors import InputError, one_of, real_number, whole_number
from farflung.core.objectives import OBJECTIVES
from farflung.core.problem import Problem


@dataclass(frozen=True, eq=False)
class Query:
    k: int | None = None
    objective: str = "sum"
    gamma: float = 0.0
    """`sum` ends where no swap gains more than this share of the value."""
    exact: bool = False
    search_s: float = 0.0
    include: Iterable[Any] = ()
    """Ids, or whole points as mappings with the fields of a message."""
    exclude: Iterable[Any] = ()
    avoid: Any = ()
    min_distance: float = 0.0
    relevance: float = 0.0
    ranked: bool = False

    def __post_init__(self) -> None:
        if self.k is not None:
            object.__setattr__(self, "k", whole_number("k", self.k, 1))
        one_of("objective", self.objective, OBJECTIVES)
        real_number("gamma", self.gamma, 0)
        real_number("search_s", self.search_s, 0)
        real_number("min_distance", self.min_distance, 0)
        if real_number("relevance", self.relevance, 0) > 1:
            raise InputError(f"relevance must lie between 0 and 1; got {self.relevance!r}.")
        for name in ("include", "exclude", "avoid"):
            given = getattr(self, name)
            if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable | None):
                raise InputError(f"{name} must be a collection, such as [{given!r}].")
            if name != "avoid" or not hasattr(given, "shape"):  # it is read more than once
                object.__setattr__(self, name, () if given is None else tuple(given))
        for name in ("exact", "ranked"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")

    @property
    def avoided_count(self) -> int:
        return int(self.avoid.shape[0] if hasattr(self.avoid, "shape") else len(self.avoid))

    @property
    def steers(self) -> bool:
        """Whether it has any of the conditions `include`, `exclude`, `avoid`, `min_distance` and `relevance`."""
        return bool(self.include or self.exclude or self.avoided_count or self.min_distance or self.relevance)

    def narrow(self, problem: Problem) -> Problem:
        """The summary's problem, with this query's k."""
        if self.k is not None and self.k > problem.k:
            raise InputError(
                f"k is {self.k}, but the summary was built for at most {problem.k}. "
                "Ask for fewer, or build one with a larger k."
            )
        return Problem(self.k or problem.k, problem.distance, problem.matroid)


@dataclass(frozen=True)
class Answer:
    """The chosen points, their diversity, and how far from the best it can be.

    >>> answer = ff.select([[0, 0], [1, 0], [3, 4]], k=2, ids=["a", "b", "c"])
    >>> answer.ids, answer.value, answer.status
    (['a', 'c'], 5.0, 'ok')
    """

    ids: list[Id]
    """The ids of the chosen points."""
    value: float
    """Their diversity under the objective."""
    upper_bound: float | None
    """No feasible set of all the points seen beats this. None where no bound is known to hold."""
    status: Literal["ok", "partial"]
    """`partial` if fewer than k points are feasible; `message` says why."""
    objective: str
    """The objective that was maximized."""
    k: int
    """The number of points that was asked for."""
    message: str | None = field(repr=False)
    """Why the answer is partial, or what else its reader should know."""
    value_exact: bool = field(repr=False)
    """False where scoring is itself a hard problem and `value` is a heuristic's, which may be a little high."""
    best_on_summary: bool = field(repr=False)
    """Proven to be the best of the points kept."""
    seen: int = field(repr=False)
    """The number of points that were added."""
    kept: int = field(repr=False)
    """The number of points that were searched."""
    categories: list[list[str]] = field(repr=False)
    """Each chosen point's categories."""
    assigned: list[str] | None = field(repr=False)
    """Under a transversal matroid, the category in which each point takes its place."""
    scores: list[float | None] = field(repr=False)
    """Each chosen point's score, or None."""
    payloads: list[Any] = field(repr=False)
    """Each chosen point's payload, if it came from a file or a message."""
    vectors: Vectors = field(repr=False, compare=False)
    """The chosen points' vectors."""
    near_copies: int = field(default=0, repr=False)
    """Under `sum` without `min_distance`: how many of the points coincide with another of them, or nearly so."""
    gaps: list[float] | None = field(default=None, repr=False)
    """If ranked, or picked greedily: each point's distance to the nearest before it or avoided. Infinite if none is."""
    outliers: list[Id] = field(default_factory=list, repr=False)
    """With `outliers`: the ids of the latest points that were left out. `select` without a summary gives them all."""

    @classmethod
    def of(
        cls, chosen: Points, problem: Problem, query: Query, gaps: Floats | None, remarks: list[str], **fields: Any
    ) -> "Answer":
        """`fields` are those that only the search knows, such as `value`."""
        return cls(
            ids=chosen.ids.tolist(),
            status="ok" if len(chosen) == problem.k else "partial",
            objective=query.objective,
            k=problem.k,
            message=" ".join(remarks) or None,
            categories=chosen.categories.lists(),
            assigned=problem.matroid.assign(chosen),
            scores=[None if math.isnan(score) else score for score in chosen.score_column(np.nan).tolist()],
            payloads=chosen.payload_column().tolist(),
            vectors=chosen.vectors,
            gaps=None if gaps is None else gaps.tolist(),
            **fields,
        )
