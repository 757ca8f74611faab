"""What `select` and `spark` found, for a whole table or for each of its groups, and how they tell it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from farflung.cli.report import Headings, Part, report, report_groups
from farflung.cli.terminal import say
from farflung.messages.models import Reply

if TYPE_CHECKING:
    from farflung.core.engine.answer import Answer
    from farflung.files.columns.layout import Layout
    from farflung.library import Cover

_OUTLIERS_NAMED = 5
_VALUES_TALLIED = 8


@dataclass(frozen=True)
class Result:
    answer: "Answer"
    outlier_count: int | None
    """None if it is not known."""
    group: Mapping[str, str] = field(default_factory=dict)
    coordinates: Sequence[dict[str, Any]] = ()
    cover: "Cover | None" = None

    @classmethod
    def of(cls, answer: "Answer", method: str) -> Self:
        """From `select`, whose summaries remember only their latest outliers."""
        return cls(answer, None if method in ("stream", "sequential") else len(answer.outliers))

    @classmethod
    def of_groups(cls, answers: Mapping[str, "Answer"], fields: Sequence[str], method: str) -> list[Self]:
        from farflung.core.data.group_keys import group_of

        return [
            replace(cls.of(answer, method), group={name: group_of(key)[name] for name in fields})
            for key, answer in answers.items()
        ]


@dataclass(frozen=True)
class Outcome:
    results: Sequence[Result]
    layout: "Layout"
    outliers: float | None
    """The share that was to be left out."""
    nothing_matches: str | None

    def report(self, *, as_json: bool, **more: Any) -> None:
        """`more` holds more fields for the JSON."""
        layout, parts = self.layout, list(map(self._part, self.results))
        headings = Headings(layout.id or "id", layout.category or "categories", layout.score or "score")
        if self.outliers and not self.nothing_matches:
            self._say_outliers(self.outliers)
        if not layout.groups:
            (part,) = parts
            _say_tallies(self.results[0].answer, layout.quotas)
            report(part.reply, as_json=as_json, headings=headings, extras=part.extras, more=more | part.more)
            return
        if self.nothing_matches:
            say(f"Warning: {self.nothing_matches}")
            more["message"] = self.nothing_matches
        report_groups(parts, as_json=as_json, headings=headings, more=more)

    def explain(self) -> None:
        for plan, count in Counter(result.answer.plan for result in self.results).most_common():
            say(f"The plan for {count:,} of {len(self.results):,} groups:" if self.layout.groups else "The plan:")
            for line in plan.splitlines():
                say(f"  {line}")

    def _part(self, result: Result) -> Part:
        answer, extras, more = result.answer, result.coordinates, dict[str, Any]()
        answer = replace(answer, message=self.nothing_matches or answer.message)
        group = {"group": dict(result.group)} if result.group else {}
        if result.cover:
            counts = result.cover.counts.tolist()
            if counts != answer.counts:
                extras = [cells | {"nearest to": count} for cells, count in zip(extras, counts, strict=True)]
            more |= {"counts": counts, "radius": result.cover.radius}
        if self.outliers:
            more |= {"outliers": answer.outliers, "outlier_count": result.outlier_count}
        return Part(Reply.of(answer, request_id=None, lag=0, offsets={}, **group), extras, more)

    def _say_outliers(self, share: float) -> None:
        ids = [one for result in self.results for one in result.answer.outliers]
        count = sum(result.outlier_count or len(result.answer.outliers) for result in self.results)
        at_least = "at least " * any(result.outlier_count is None for result in self.results)
        named = ", ".join(map(str, ids[:_OUTLIERS_NAMED])) + ", ... (--json lists more)" * (len(ids) > _OUTLIERS_NAMED)
        say(f"Outliers left out: {at_least}{count:,}. Their ids: {named}." if ids else "Outliers left out: 0.")
        needed = math.ceil(1 / share)
        if small := sum(result.answer.seen < needed for result in self.results):
            which = f"{small:,} of the groups {'has' if small == 1 else 'have'}" if self.layout.groups else "there are"
            say(f"Warning: --outliers {share:g} needs {needed:,} rows to tell one, and {which} fewer.")


def _say_tallies(answer: "Answer", columns: Iterable[str]) -> None:
    """The picks by each quota's values, which shows empty cells, second spellings, and numbers that need bands."""
    if not answer.ids:
        return
    labels = [label.partition("=") for of_pick in answer.categories for label in of_pick]
    for column in columns:
        counts = Counter(value or "empty" for own_column, _, value in labels if own_column == column)
        shown = ", ".join(f"{value} ({count:,})" for value, count in counts.most_common(_VALUES_TALLIED))
        if (rest := len(counts) - _VALUES_TALLIED) > 0:
            shown += f", and {rest:,} more. Each value counts on its own"
        say(f"Picks by {column}: {shown}.")
