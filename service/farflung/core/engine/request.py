"""The one place where a request meets its data. The library, the commands, the service and Spark all come here."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Protocol, Self, TypeVar

from farflung.core.coreset.settings import CoresetSettings, usual_sample
from farflung.core.data.points import Points
from farflung.core.data.spelling import Unmatched
from farflung.core.distances import Metric, distance_for
from farflung.core.engine.answer import Answer
from farflung.core.engine.query import Query
from farflung.core.engine.selection import Resources, select
from farflung.core.engine.steering import scored_against
from farflung.core.errors import InputError, check_keywords
from farflung.core.matroids import Matroid, Uniform
from farflung.core.matroids.by_column import ColumnQuotas
from farflung.core.matroids.laminar import levels_of
from farflung.core.matroids.stated import StatedQuotas
from farflung.core.objectives import OBJECTIVES
from farflung.core.problem import ANY_K, Problem, size_for

SUMMARY_OPTIONS = tuple(one.name for one in fields(CoresetSettings) if one.name != "problem")
QUERY_OPTIONS = tuple(one.name for one in fields(Query) if one.name != "k")
OPTIONS = (*QUERY_OPTIONS, "query", "quotas", *SUMMARY_OPTIONS)

_RELEVANCE_TO_A_QUERY = 0.5

_Quotas = TypeVar("_Quotas", bound=Matroid | StatedQuotas | ColumnQuotas)


class Countable(Protocol):
    """Points, as far as a share of them or caps in proportion depend on them. Counting may take a pass."""

    def count(self) -> int: ...

    def category_counts(self) -> Counter[str]: ...


class Columns(Protocol):
    """What a table's columns tell before its rows are read."""

    @property
    def usual_metric(self) -> str: ...

    @property
    def has_category_lists(self) -> bool: ...

    @property
    def refined_metric(self) -> str | None:
        """A form of the named metric that holds for these rows, and allows bounds."""

    def category_spelled(self, name: str) -> str: ...


class _AnyRows:
    def count(self) -> int:
        return ANY_K

    def category_counts(self) -> Counter[str]:
        return Counter()


class Named:
    """The categories and ids that a request names, until the rows show them."""

    def __init__(self, categories: Iterable[str] = (), ids: Iterable[str] = ()) -> None:
        self.categories, self.ids = Unmatched("category", categories), Unmatched("id", ids)

    def see(self, points: Points) -> None:
        if self.ids.missing:
            self.ids.see(points.keys())
        if self.categories.missing:
            self.see_categories(points.categories.compact().names)

    def see_categories(self, paths: Iterable[str]) -> None:
        self.categories.see([level for path in paths for level in levels_of(path)])  # a cap may name any level

    def warnings(self) -> Iterator[str]:
        yield from self.categories.warnings()
        yield from self.ids.warnings()


@dataclass(frozen=True)
class RequestResolver:
    """A request as the user stated it. What it leaves open is settled first by the columns, and then by the rows."""

    k: float | None
    """A number, a share of the rows, or None for as many as keep `min_distance`."""
    metric: Metric | None
    quotas: Matroid | StatedQuotas | ColumnQuotas
    query: Query
    """Its k is not yet set."""
    summary_options: Mapping[str, Any] = field(default_factory=dict)
    target: Any = None
    """A vector, whose similarity to each point is that point's score."""
    has_category_lists: bool = False

    @classmethod
    def of(cls, k: float | None, metric: Metric | None, quotas: Any, options: Mapping[str, Any]) -> Self:
        """From keywords: those of a summary, those of a `Query`, and `query` for the target."""
        check_keywords(options, OPTIONS)
        given = {name: value for name, value in options.items() if value is not None}
        if (target := given.get("query")) is not None:
            given.setdefault("relevance", _RELEVANCE_TO_A_QUERY)
        if "quotas" in given:
            if quotas is not None:
                raise InputError("matroid is for one column of categories, and quotas for several. Give one of them.")
            quotas = ColumnQuotas.of(given["quotas"])
        if isinstance(quotas, str) and quotas == "proportional":
            quotas = StatedQuotas(is_proportional=True)
        query = Query.of(None, {name: given[name] for name in QUERY_OPTIONS if name in given})
        summary_options = {name: given[name] for name in SUMMARY_OPTIONS if name in given}
        return cls(k, metric, Uniform() if quotas is None else quotas, query, summary_options, target)

    @property
    def quota_columns(self) -> tuple[str, ...]:
        return self.quotas.columns if isinstance(self.quotas, ColumnQuotas) else ()

    def with_usual_metric(self, metric: Metric) -> Self:
        return replace(self, metric=metric) if self.metric is None else self

    def for_columns(self, columns: Columns) -> Self:
        """With the metric that suits the vectors, and the categories as the rows spell them."""
        quotas = _respelled(self.quotas, columns.category_spelled)
        suited = self.with_usual_metric(columns.usual_metric)
        if columns.refined_metric and not any(isinstance(one, Mapping) for one in self.query.include):
            suited = replace(suited, metric=columns.refined_metric)
        return replace(suited, quotas=quotas, has_category_lists=columns.has_category_lists)

    def named(self) -> Named:
        """Of a pattern such as europe/*, what comes before the star is named."""
        names = (name for counts in _by_category(self.quotas).values() for name in counts)
        categories: Iterable[str] = filter(None, (name.rstrip("*/") if name.endswith("*") else name for name in names))
        categories = (name for name in categories if not (self.quota_columns and name.endswith("=")))
        return Named(categories, map(str, self.query.exclude))

    def doubts(self, *, has_scores: bool, has_weights: bool) -> Iterator[str]:
        """`has_scores` and `has_weights` if the user named any."""
        if has_weights and not OBJECTIVES[self.query.objective].represents:
            yield f"Warning: weights have no effect under {self.query.objective}. Choose medoids or energy."
        if has_scores and self.target is not None:
            raise InputError("query gives each point its score, so there is no use for others. Leave out one of them.")
        if has_scores and not self.query.relevance:
            yield "Warning: the scores have no effect without relevance. Give it a weight, such as 0.5."

    def resolve(self, rows: Countable) -> tuple[CoresetSettings, Query]:
        """With k and the caps in numbers, for a whole table or one group of it. It is counted only for a share."""
        size, quotas = size_for(self.k, rows.count), self.quotas
        if isinstance(quotas, ColumnQuotas):
            if quotas.proportional and size is None:
                raise InputError("Proportional quotas share out k, so they need it. Give k.")
            if quotas.needs_counts:
                quotas = quotas.with_counts(rows.category_counts(), rows.count(), size or ANY_K)
            quotas = quotas.matroid()
        if isinstance(quotas, StatedQuotas):
            if quotas.is_proportional and size is None:
                raise InputError("Proportional caps share out k, so they need it. Give k.")
            if quotas.is_proportional and size:
                quotas = quotas.with_shares(rows.category_counts(), size, has_lists=self.has_category_lists)
            quotas = quotas.matroid(has_lists=self.has_category_lists)
        problem = Problem(size or ANY_K, distance_for("euclidean" if self.metric is None else self.metric), quotas)
        return self._settings(problem), replace(self.query, k=size)

    def _settings(self, problem: Problem) -> CoresetSettings:
        sample = {"sample": usual_sample(problem.k)} if OBJECTIVES[self.query.objective].represents else {}
        return CoresetSettings(problem, **{**sample, **self.summary_options})

    @property
    def common_problem(self) -> Problem:
        """But for k and the caps, that of any rows. It tells which rows are bad."""
        return self.resolve(_AnyRows())[0].problem

    def for_stream(self) -> CoresetSettings:
        """For rows that have no end, and so cannot be counted."""
        if isinstance(self.quotas, StatedQuotas) and self.quotas.is_proportional:
            raise InputError("Proportional caps work only in `select`, which can count the rows first. Give numbers.")
        if isinstance(self.quotas, ColumnQuotas) and self.quotas.needs_counts:
            raise InputError(
                "Only `select` can count the rows for shares, or for a minimum of each value. Name the values."
            )
        return self._settings(replace(self.common_problem, k=self.k))  # type: ignore[arg-type]

    def select(
        self, rows: Countable, read: Callable[[Problem], Iterable[Points]], method: str, resources: Resources
    ) -> Answer:
        """`read` yields those rows, checked against the problem, as often as it is called."""
        settings, query = self.resolve(rows)

        def batches() -> Iterable[Points]:
            points = read(settings.problem)
            return (
                points if self.target is None else map(partial(scored_against, settings.problem, self.target), points)
            )

        return select(settings, method, batches, query, resources)


def _by_category(quotas: Matroid | StatedQuotas | ColumnQuotas) -> dict[str, Mapping[str, int]]:
    """Those of their fields that map categories to numbers."""
    return {name: value for name, value in getattr(quotas, "__dict__", {}).items() if isinstance(value, Mapping)}


def _respelled(quotas: _Quotas, spelled: Callable[[str], str]) -> _Quotas:
    named = _by_category(quotas).items()
    changes = {name: {spelled(category): count for category, count in counts.items()} for name, counts in named}
    return replace(quotas, **changes) if changes else quotas  # type: ignore[type-var]
