"""The flags that state a problem, which `serve` and `select` share."""

import importlib
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, Field, field_validator

from farflung.core.errors import InputError, one_of

if TYPE_CHECKING:
    from farflung.core.coreset.by_group import Countable
    from farflung.core.coreset.settings import CoresetSettings
    from farflung.core.matroids import Matroid
    from farflung.core.search.query import Query
    from farflung.files.columns.parser import Parser
    from farflung.files.options import ReadingOptions

Counts = str | dict[str, int] | None


class ProblemOptions(BaseModel):
    k: int = Field(description="How many points to pick.")
    metric: str = Field(
        "euclidean",
        description="euclidean, manhattan, cosine, haversine, jaccard, hamming; for a file also precomputed.",
    )
    matroid: str | None = Field(
        None,
        description="uniform, partition, transversal, laminar, quotas, or module:function; else as the caps imply.",
    )
    cap: int | None = Field(None, description="The most points from any one category.")
    caps: Counts = Field(None, description="Caps by category: a=2,b=1, a file of them, or for a file, proportional.")
    at_least: Counts = Field(None, description="Minimums by category: a=2,b=1, or a file of them.")
    clusters: int | None = Field(None, description="The most centers in a summary, by default 64.")
    epsilon: float | None = Field(None, description="Instead of --clusters: keep enough to be within 1 - epsilon.")
    contenders: int = Field(16, description="Keep this many times k promising points, for sum and again for min.")
    outliers: float | None = Field(None, description="Never pick the most isolated share of the points, such as 0.02.")

    def with_shares(self, counts: Counter[str], *, category_lists: bool) -> "ProblemOptions":
        """For --caps proportional: each category gets its share of k, rounded up or down."""
        from farflung.core.matroids.caps import largest_remainders, proportional_bounds

        least, most = proportional_bounds(counts, self.k)
        if category_lists or self.matroid == "transversal":  # a point stands for several, so no minimum can be stated
            return self.model_copy(update={"caps": most})
        if self.matroid not in (None, "quotas"):
            return self.model_copy(update={"caps": largest_remainders(counts, self.k)})
        given = dict(_counts("--at-least", self.at_least) or {})
        least |= {name: max(number, least.get(name, 0)) for name, number in given.items()}
        minimums = least if sum(least.values()) <= self.k else given
        return self.model_copy(update={"caps": most, "at_least": minimums or None})

    def respelled(self, spelled: Callable[[str], str]) -> Self:
        """With the categories that the flags name in the form in which a file's are compared."""
        flags = {"caps": "--caps", "at_least": "--at-least"}
        named = {
            name: _counts(flag, given)
            for name, flag in flags.items()
            if (given := getattr(self, name)) not in (None, "proportional")
        }
        update = {
            name: {spelled(key): count for key, count in (counts or {}).items()} for name, counts in named.items()
        }
        return self.model_copy(update=update)

    @property
    def categories_named(self) -> list[str]:
        """After `respelled`. Of a pattern such as europe/*, what comes before the star."""
        names = (name for given in (self.caps, self.at_least) if isinstance(given, dict) for name in given)
        return list(filter(None, (name.rstrip("*/") if name.endswith("*") else name for name in names)))

    def with_metric_for(self, reading: "ReadingOptions", *, has_bits: bool) -> Self:
        """Unless one was named: cosine for text, and jaccard for bits."""
        if "metric" in self.model_fields_set or not (reading.text or reading.smiles or has_bits):
            return self
        return self.model_copy(update={"metric": "cosine" if reading.text else "jaccard"})

    def coreset_settings(self, *, category_lists: bool = False) -> "CoresetSettings":
        from farflung.core.coreset.settings import CoresetSettings
        from farflung.core.distances import distance_for
        from farflung.core.problem import Problem

        problem = Problem(self.k, distance_for(self.metric), self._matroid(category_lists))
        return CoresetSettings(problem, self.clusters, self.epsilon, contenders=self.contenders, outliers=self.outliers)

    def _matroid(self, category_lists: bool) -> "Matroid":
        from farflung.core import matroids

        caps, at_least = _counts("--caps", self.caps), _counts("--at-least", self.at_least)
        given = [
            flag
            for flag, value in (("--cap", self.cap), ("--caps", caps), ("--at-least", at_least))
            if value is not None
        ]
        implied = "quotas" if at_least else "uniform" if not given else "transversal" if category_lists else "partition"
        kind = self.matroid or implied
        takes = {"quotas": {"--cap", "--caps", "--at-least"}}
        takes |= {name: {"--cap", "--caps"} for name in ("partition", "transversal", "laminar")}
        if ":" not in kind:
            one_of("--matroid", kind, matroids.MATROIDS)
        if flag := min(set(given) - takes.get(kind, set()), default=None):
            raise InputError(f"{flag} has no meaning with --matroid {kind}. Leave out one of them.")
        with_wildcard = ({} if self.cap is None else {"*": self.cap}) | dict(caps or {})
        match kind:
            case "uniform":
                return matroids.Uniform()
            case "partition":
                return matroids.Partition(self.cap, caps)
            case "transversal":
                return matroids.Transversal(1 if self.cap is None and self.matroid else self.cap, caps)
            case "laminar":
                return matroids.Laminar(with_wildcard)
            case "quotas":
                return matroids.Quotas(at_least, with_wildcard)
        return matroids.Oracle(_imported(kind))


class SizedProblemOptions(ProblemOptions):
    """For input that has an end, so that k can depend on it."""

    k: int | float | None = Field(  # type: ignore[assignment]
        None, description="How many points to pick, or a share such as 10%. Without it, as many as keep --min-distance."
    )

    @field_validator("k", mode="before")
    @classmethod
    def _read_share(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        try:
            number = float(given.strip().removesuffix("%"))
        except ValueError:
            raise ValueError("it is neither a number nor a share") from None
        return number / 100 if "%" in given else int(number) if number.is_integer() else number

    def for_columns(self, reading: "ReadingOptions", parser: "Parser") -> Self:
        """With the metric that suits the vectors, and the categories as the rows spell them."""
        problem = self.with_metric_for(reading, has_bits=parser.layout.has_bits).respelled(parser.category_spelled)
        if reading.standardize and problem.metric in ("haversine", "jaccard", "hamming", "precomputed"):
            raise InputError(
                f"--standardize would spoil what --metric {problem.metric} measures. Leave out one of them."
            )
        return problem

    def posed(self, rows: "Countable", query: "Query", *, category_lists: bool) -> tuple["CoresetSettings", "Query"]:
        """With k and the caps in numbers, for a whole table or one group of it. It is counted only for a share."""
        from farflung.core.problem import ANY_K, size_for

        size = size_for(self.k, rows.count() if isinstance(self.k, float) else 0)
        if size is None and self.caps == "proportional":
            raise InputError("--caps proportional shares out k, so it needs --k.")
        sized: ProblemOptions = self.model_copy(update={"k": size or ANY_K})
        if self.caps == "proportional":
            sized = sized.with_shares(rows.category_counts(), category_lists=category_lists)
        return sized.coreset_settings(category_lists=category_lists), replace(query, k=size)


def _counts(flag: str, given: Counts) -> Mapping[str, Any] | None:
    """From a=2,b=1, a JSON object, or a file that holds such an object or a name and a number on each line."""
    if not isinstance(given, str):
        return given
    if given == "proportional":
        raise InputError(f"{flag} proportional works only as --caps of `select`, which can count the file first.")
    is_json = given.lstrip().startswith("{")
    if "=" in given and not is_json:
        return dict(_entry(flag, entry) for entry in given.split(",") if entry.strip())
    try:
        text = given if is_json else Path(given).read_text("utf-8-sig")
        if text.lstrip().startswith("{"):
            return dict(json.loads(text))
    except (OSError, ValueError) as error:
        raise InputError(f"{flag} takes a=2,b=1 or a file, but {given} cannot be read as one ({error}).") from error
    return dict(
        _entry(f"{given}, line {number}", line) for number, line in enumerate(text.splitlines(), 1) if line.strip()
    )


def _entry(place: str, entry: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r'\s*"?(.+?)"?\s*[=,;\t]\s*(\d+)\s*', entry)):
        raise InputError(f"{place}: {entry.strip()!r} is not a category and a whole number, such as sport=2.")
    return found[1], int(found[2])


def _imported(reference: str) -> Any:
    module, _, function = reference.partition(":")
    sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), function)
    except Exception as error:
        raise InputError(f"--matroid {reference} cannot be loaded ({error!r}). Give it as module:function.") from error
