"""The flags that state a problem, which `serve` and `select` share."""

import importlib
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, Field, field_validator

from farflung.core.errors import InputError, one_of

if TYPE_CHECKING:
    from farflung.core.engine.request import RequestResolver
    from farflung.core.matroids import Matroid
    from farflung.core.matroids.by_column import ColumnQuotas
    from farflung.core.matroids.stated import StatedQuotas

Counts = str | dict[str, int] | None
_CAPS: Any = ("--cap", "--caps")


class ProblemOptions(BaseModel):
    k: int = Field(description="How many points to pick.")
    metric: str | None = Field(
        None,
        description="euclidean, manhattan, cosine, haversine, jaccard, hamming, gower; for a file also precomputed. "
        "By default haversine for latitude and longitude, cosine for text, jaccard for bits, and else euclidean.",
    )
    matroid: str | None = Field(
        None,
        description="uniform, partition, transversal, laminar, quotas, or module:function; else as the caps imply.",
    )
    cap: int | None = Field(None, description="The most points from any one category.")
    caps: Counts = Field(None, description="Caps by category: a=2,b=1, a file of them, or for a file, proportional.")
    at_least: Counts = Field(None, description="Minimums by category: a=2,b=1, or a file of them.")
    quota: list[str] = Field(
        [],
        description="In place of --category, limits for any column, repeated for several: outlet:2 (at most two of "
        "each), age:3..8,80+=2.. (three to eight of each, and at least two of 80+), or for a file sex:proportional.",
    )
    clusters: int | None = Field(None, description="The most centers in a summary, by default 64.")
    epsilon: float | None = Field(None, description="Instead of --clusters: keep enough to be within 1 - epsilon.")
    contenders: int = Field(16, description="Keep this many times k promising points, for sum and again for min.")
    outliers: float | None = Field(None, description="Never pick the most isolated share of the points, such as 0.02.")
    sample: int | None = Field(
        None, description="The size of a summary's sample; 4,000 + 40 k if the objective needs one."
    )

    def request(self, **options: Any) -> "RequestResolver":
        """`options` are those of the query."""
        from farflung.core.engine.request import RequestResolver

        of_summary = self.model_dump(include={"clusters", "epsilon", "contenders", "outliers", "sample"})
        return RequestResolver.of(self.k, self.metric, self._quotas(), of_summary | options)

    def _quotas(self) -> "Matroid | StatedQuotas | ColumnQuotas":
        from farflung.core.matroids import MATROIDS, Oracle
        from farflung.core.matroids.by_column import ColumnQuotas
        from farflung.core.matroids.stated import StatedQuotas

        if self.quota:
            if self.matroid or any(one is not None for one in (self.cap, self.caps, self.at_least)):
                raise InputError("--quota takes the place of --matroid, --cap, --caps and --at-least. Leave those out.")
            return ColumnQuotas.typed(self.quota)
        is_function = ":" in (self.matroid or "")
        if self.matroid and not is_function:
            one_of("--matroid", self.matroid, [name for name in MATROIDS if name != "intersection"])
        flags = {"--cap": self.cap, "--caps": self.caps, "--at-least": self.at_least}
        takes = {None: flags, "quotas": flags} | dict.fromkeys(("partition", "transversal", "laminar"), _CAPS)
        for flag in sorted(flags):
            if flags[flag] is not None and flag not in takes.get(self.matroid, ()):
                raise InputError(f"{flag} has no meaning with --matroid {self.matroid}. Leave out one of them.")
        if is_function:
            return Oracle(_imported(str(self.matroid)))
        is_proportional = self.caps == "proportional"
        caps = None if is_proportional else _counts("--caps", self.caps)
        return StatedQuotas(self.matroid, self.cap, caps, _counts("--at-least", self.at_least), is_proportional)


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


def _counts(flag: str, given: Counts) -> Mapping[str, Any] | None:
    """From a=2,b=1, a JSON object, or a file that holds such an object or a name and a number on each line."""
    if not isinstance(given, str):
        return given
    if given == "proportional":
        raise InputError(f"{flag} takes numbers. Only --caps can be proportional, which sets the minimums too.")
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
