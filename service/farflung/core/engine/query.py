"""What a search is asked. Keywords, flags and the fields of a message are all made from this one declaration.

`farflung query` imports it, and starts without NumPy.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

from farflung.core.errors import InputError, check_keywords, one_of, real_number, whole_number

if TYPE_CHECKING:
    from farflung.core.problem import Problem

DEFAULT_OBJECTIVE = "min"
_ROUNDING, _MAX_ROUNDING = 1e-12, 1e-3  # shares of `min_distance`: for computing a distance, and for all causes


def _described(default: Any, description: str, **limits: float) -> Any:
    return field(default=default, metadata={"description": description, **limits})


@dataclass(frozen=True, eq=False)
class Query:
    k: int | None = None
    objective: str = _described(
        DEFAULT_OBJECTIVE,
        "For different points: min, sum, star, tree, cycle or bipartition. For points that stand for the rest: "
        "medoids, center or energy. By default min, or what the service or summary was given.",
    )
    gamma: float = _described(0.0, "sum ends where no swap gains more than this share of its value.", ge=0)
    exact: bool = _described(False, "Spend a few seconds, if need be, to prove the answer best of those kept.")
    search_s: float = _described(0.0, "Search for this many seconds more.", ge=0)
    include: Iterable[Any] = _described((), "Ids that must be in the answer, or whole points.")
    exclude: Iterable[Any] = _described((), "Ids that must not be in the answer.")
    avoid: Any = _described((), "Vectors to stay far from. They take no place.")
    min_distance: float = _described(
        0.0, "No two points closer than this. Under cosine it is the angle over pi: similarity 0.9 is 0.144.", ge=0
    )
    relevance: float = _described(0.0, "From 0, for diversity alone, to 1, for the scores alone.", ge=0, le=1)
    ranked: bool = _described(False, "Order the points so that every beginning is a good set, and give their gaps.")

    def __post_init__(self) -> None:
        import numpy as np

        from farflung.core.data.columns import is_table
        from farflung.core.objectives import OBJECTIVES

        if self.k is not None:
            object.__setattr__(self, "k", whole_number("k", self.k, 1))
        one_of("objective", self.objective, OBJECTIVES)
        for one in fields(self):
            given = getattr(self, one.name)
            if one.type is float:
                real_number(one.name, given, one.metadata["ge"], one.metadata.get("le"))
            elif one.type is bool and not isinstance(given, bool | np.bool_):
                raise InputError(f"{one.name} must be True or False; got {given!r}.")
        for name in ("include", "exclude", "avoid"):
            given = getattr(self, name)
            if is_table(given) and name != "avoid":
                raise InputError(f"{name} takes ids, but got a whole table. Give its column of ids.")
            if name == "avoid" and (is_table(given) or len(getattr(given, "shape", ())) > 0):
                continue
            if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable | None):
                raise InputError(f"{name} must be a collection, such as [{given!r}].")
            entries = () if given is None else given.to_pylist() if hasattr(given, "to_pylist") else given
            object.__setattr__(self, name, tuple(entries))  # it is read more than once
        if OBJECTIVES[self.objective].represents and not self.optimizes_value:
            raise InputError(
                f"The objective {self.objective} stands for all the points, so it takes neither avoid nor relevance. "
                "To count sites that exist, use include. To make some points count for more, give weights."
            )

    @classmethod
    def of(cls, k: int | None, keywords: Mapping[str, Any]) -> Self:
        """From a user's keywords, of which None stands for the default."""
        check_keywords(keywords, [one.name for one in fields(cls)])
        return cls(k, **{name: value for name, value in keywords.items() if value is not None})

    @property
    def avoided_count(self) -> int:
        return int(self.avoid.shape[0] if hasattr(self.avoid, "shape") else len(self.avoid))

    @property
    def steers(self) -> bool:
        """Whether it has any of the conditions `include`, `exclude`, `avoid`, `min_distance` and `relevance`."""
        return bool(self.include or self.exclude or self.avoided_count or self.min_distance or self.relevance)

    @property
    def optimizes_value(self) -> bool:
        """False if scores or avoided vectors make a search optimize something other than the answer's value."""
        return not (self.relevance or self.avoided_count)

    def allowing_for(self, rounding: float) -> Self:
        """With a slightly lower `min_distance`, so that 0.3 and 0.2 count as 0.1 apart."""
        gap = self.min_distance
        return replace(self, min_distance=gap - min(rounding + _ROUNDING * gap, _MAX_ROUNDING * gap))

    def narrow(self, problem: "Problem") -> "Problem":
        """The summary's problem, with this query's k."""
        if self.k is not None and self.k > problem.k:
            raise InputError(
                f"k is {self.k}, but the summary was built for at most {problem.k}. "
                "Ask for fewer, or build one with a larger k."
            )
        return replace(problem, k=self.k or problem.k)
