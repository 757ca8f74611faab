"""What a search is asked, and what it answers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.sparse import issparse

from farflung.core.data.arrays import Vectors
from farflung.core.data.points import Id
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
            if not issparse(given):  # it is read more than once
                object.__setattr__(self, name, () if given is None else tuple(given))
        if not isinstance(self.exact, bool | np.bool_):
            raise InputError(f"exact must be True or False; got {self.exact!r}.")

    @property
    def steers(self) -> bool:
        """Whether it has any of the conditions `include`, `exclude`, `avoid`, `min_distance` and `relevance`."""
        avoids = issparse(self.avoid) or self.avoid
        return bool(self.include or self.exclude or avoids or self.min_distance or self.relevance)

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
    """The chosen points, their diversity, and how far from the best it can be."""

    ids: list[Id]
    value: float
    upper_bound: float | None
    """No feasible set of all the points seen beats this. None where no bound is known to hold."""
    status: Literal["ok", "partial"]
    """`partial` if fewer than k points are feasible; `message` says why."""
    objective: str
    k: int
    message: str | None = field(repr=False)
    value_exact: bool = field(repr=False)
    """False where scoring is itself a hard problem and `value` is a heuristic's, which may be a little high."""
    best_on_summary: bool = field(repr=False)
    """Proven to be the best of the points kept."""
    seen: int = field(repr=False)
    kept: int = field(repr=False)
    categories: list[list[str]] = field(repr=False)
    assigned: list[str] | None = field(repr=False)
    """Under a transversal matroid, the category in which each point takes its place."""
    scores: list[float | None] = field(repr=False)
    payloads: list[Any] = field(repr=False)
    vectors: Vectors = field(repr=False, compare=False)
    near_copies: int = field(default=0, repr=False)
    """Under `sum` without `min_distance`: how many of the points coincide with another of them, or nearly so."""
