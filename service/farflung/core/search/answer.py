"""What a search returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from farflung.core.arrays import Vectors
from farflung.core.points import Id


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
