"""What a search answers."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from farflung.core.data.arrays import Floats, Vectors
from farflung.core.data.points import Id, Points
from farflung.core.problem import Problem
from farflung.core.search.query import Query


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
