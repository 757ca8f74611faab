"""What a search answers."""

from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, Literal

from farflung.core.data.arrays import Vectors
from farflung.core.data.points import Id
from farflung.core.errors import InputError

_SHOWN = 20  # ids in a repr, and rows in a notebook


@dataclass(frozen=True, repr=False)
class Answer:
    """The chosen points, their value, and how far from the best it can be.

    >>> answer = ff.select([[0, 0], [1, 0], [3, 4]], k=2, ids=["a", "b", "c"])
    >>> answer.ids, answer.value, answer.status
    (['a', 'c'], 5.0, 'ok')
    """

    ids: list[Id]
    """The ids of the chosen points."""
    value: float
    """Their value under the objective."""
    upper_bound: float | None
    """No feasible set of all the points seen beats this. None where no bound is known to hold."""
    status: Literal["ok", "partial"]
    """`partial` if fewer than k points are feasible, or if the summary is worn out; `message` says why."""
    objective: str
    """The objective that was optimized."""
    k: int
    """The number of points that was asked for."""
    message: str | None
    """Why the answer is partial, or what else its reader should know."""
    value_exact: bool
    """False if `value` is an estimate: from a sample, or from a heuristic, whose figure may be a little high."""
    best_on_summary: bool
    """Proven to be the best of the points kept."""
    seen: int
    """The number of points that were added."""
    kept: int
    """The number of points that were searched."""
    categories: list[list[str]]
    """Each chosen point's categories."""
    assigned: list[str] | None
    """Under a transversal matroid, the category in which each point takes its place."""
    scores: list[float | None]
    """Each chosen point's score, or None."""
    payloads: list[Any]
    """Each chosen point's payload, if it came from a file or a message."""
    vectors: Vectors = field(compare=False)
    """The chosen points' vectors."""
    near_copies: int = 0
    """Under `sum` without `min_distance`: how many of the points coincide with another of them, or nearly so."""
    gaps: list[float] | None = None
    """If ranked, or picked greedily: each point's distance to the nearest before it or avoided. Infinite if none is."""
    outliers: list[Id] = field(default_factory=list)
    """With `outliers`: the ids of the latest points that were left out. `select` without a summary gives them all."""
    lower_bound: float | None = None
    """In place of `upper_bound`, for an objective that is minimized: no set that meets the request has less."""
    counts: list[float] | None = None
    """Under `medoids`, `center` and `energy`: for each pick, the number or weight of the points nearest to it."""
    plan: str = field(default="", compare=False)
    """The steps that led to this answer, and why they were chosen. It is for people, and its wording may change."""

    _rows: Any = field(default=None, compare=False)

    def rows(self) -> Any:
        """The chosen rows of the frame that `select` was given, as a frame of that kind, in the order of `ids`."""
        if self._rows is None:
            raise InputError("Only an answer that select gave for a frame has rows. Use its ids or its vectors.")
        return self._rows

    def __repr__(self) -> str:
        ids = ", ".join([*map(repr, self.ids[:_SHOWN]), *["..."] * (len(self.ids) > _SHOWN)])
        return f"<Answer {self._headline()}; ids [{ids}]>"

    def _repr_html_(self) -> str:
        categories = list(map(", ".join, self.categories))
        columns: dict[str, list[Any]] = {"id": self.ids, "categories": categories, "score": self.scores}
        columns["count"] = self.counts or []
        columns = {name: cells for name, cells in columns.items() if any(cell not in (None, "") for cell in cells)}
        if hasattr(self._rows, "_repr_html_"):
            table = self._rows._repr_html_() or ""
        else:
            head = "".join(f"<th>{name}</th>" for name in columns)
            rows = list(zip(*columns.values(), strict=True))
            cells = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows[:_SHOWN])
            body = "".join(f"<tr>{row}</tr>" for row in cells) + "<tr><td>...</td></tr>" * (len(rows) > _SHOWN)
            table = f"<table><tr>{head}</tr>{body}</table>"
        return f"<p>{escape(self._headline())}. {escape(self.message or '')}</p>{table}"

    def _headline(self) -> str:
        bound = "" if self.upper_bound is None else f", at most {self.upper_bound:.6g} possible"
        bound += f", at least {self.lower_bound:.6g} needed" if self.lower_bound else ""
        value = f"{self.objective} {'=' if self.value_exact else 'is about'} {self.value:.6g}"
        return f"{self.status}: {len(self.ids):,} of {self.seen:,} points, {value}{bound}"


def for_filter(answer: Answer) -> Answer:
    """An answer over the groups that a filter chose, which says so if they are none."""
    return answer if answer.seen or answer.ids else replace(answer, message="No point matches the filter.")
