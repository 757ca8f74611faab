"""`farflung dedupe`"""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.reading import FileArgument, FileOptions, account_for, points_beside
from farflung.cli.report import AsJson, print_table, shortened
from farflung.cli.terminal import bars, say
from farflung.core.errors import InputError
from farflung.files.saving.target import targets_for

if TYPE_CHECKING:
    from farflung.core.engine.duplicates import Duplicates, Threshold
    from farflung.files.saving.duplicates import HeldFile

_USUAL_SIMILARITIES = "0.99,0.95,0.9,0.85,0.8"
_CELLS_SHOWN = 3  # of each row of an example


class DedupeOptions(BaseModel):
    similarity: str | None = Field(
        None,
        description="Rows this similar or more are duplicates: by cosine, or for bits by Tanimoto. Several, with "
        f"commas, are compared; by default {_USUAL_SIMILARITIES}.",
    )
    min_distance: str | None = Field(None, description="Instead, for any metric: rows closer than this are duplicates.")
    against: Path | None = Field(None, description="Drop the rows that repeat a row of this file, and no others.")
    score: str | None = Field(None, description="Keep the best of each kind by this column, and not the first.")
    output: Path | None = Field(None, description="Write the kept rows, whole, in the format of this extension.")
    duplicates: Path | None = Field(None, description="Write each dropped row beside the row that it repeats.")
    threads: int | None = Field(None, ge=1, le=1024, description="By default one for each core.")

    def thresholds(self) -> "list[Threshold]":
        from farflung.core.engine.duplicates import Threshold

        if self.similarity and self.min_distance:
            raise InputError("--similarity and --min-distance both set the threshold. Leave out one of them.")
        flag, typed = ("--min-distance", self.min_distance) if self.min_distance else ("--similarity", self.similarity)
        try:
            values = [float(one) for one in (typed or _USUAL_SIMILARITIES).split(",")]
        except ValueError:
            raise InputError(
                f"{flag} takes a number such as 0.9, or several such as 0.9,0.95; got {typed!r}."
            ) from None
        if len(values) > 1 and (self.output or self.duplicates):
            raise InputError(f"A file is written for one threshold. Give one, such as {flag} 0.9.")
        return [Threshold.of(None, one) if self.min_distance else Threshold.of(one, None) for one in values]


def dedupe(file: FileArgument, how: DedupeOptions, reading: FileOptions, as_json: AsJson = False) -> None:
    """It keeps the first of each kind, and misses no pair. Without a threshold, it shows what several would drop.

    Example: farflung dedupe comments.csv --text body --similarity 0.9 --output unique.csv --duplicates dropped.csv
    """
    from farflung.core.distances import distance_for
    from farflung.core.engine.duplicates import deduplicate, doubts
    from farflung.core.matroids import Uniform
    from farflung.core.parallel import workers
    from farflung.core.problem import Problem
    from farflung.files.formats.several import expanded
    from farflung.files.saving.duplicates import HeldFile
    from farflung.files.spool import hold

    thresholds = how.thresholds()
    _check(how, reading)
    save = _saving(how, reading, expanded([*file, *filter(None, [how.against])]))
    with announcing_compilation(say), bars() as bar, workers(how.threads) as team:
        report_reading = bar("Reading")
        source = reading.open(file, lambda share: report_reading(share, 1), replaces=False)
        guessed = source.layout.vector if source.layout.is_spread and not reading.vector else ()
        distance = distance_for(reading.metric or thresholds[0].metric_for(source.parser.usual_metric, guessed))
        thresholds[0].check(distance)
        if how.against and not distance.streams:
            raise InputError("A precomputed matrix has no distances to the rows of --against.")
        problem = Problem(1, distance, Uniform())
        points = hold(map(problem.compact, source.read_for(problem)))
        own = originals = HeldFile(source, points if how.score else replace(points, scores=None))
        account_for(source)
        if not len(points):
            raise InputError(source.census.nothing_matches or f"{source.name} has no row that can be used.")
        if source.layout.score and not (how.score or how.against):
            say(f"The first row of each kind is kept. To keep the best, pass --score {source.layout.score}.")
        if how.against:
            originals = HeldFile(*points_beside(source, how.against, problem, lambda share: report_reading(share, 1)))
        for doubt in doubts(distance, thresholds[0], points.vectors, is_metric_named=bool(reading.metric)):
            say(doubt)
        against, outcomes = originals.points.vectors if how.against else None, []
        for threshold in thresholds:
            found = deduplicate(
                distance, own.points, threshold, team.reporting(bar(f"At {threshold.value:g}")), against
            )
            outcomes.append(_outcome(threshold, found, own, originals))
    save(own, originals, found)
    if as_json:
        print(json.dumps({"metric": distance.name, "rows": source.census.counts(), "thresholds": outcomes}))
    else:
        _print(outcomes)


def _check(how: DedupeOptions, reading: FileOptions) -> None:
    for name in ("category", "quota", "weight", "group_by"):
        if getattr(reading, name):
            flag = "--" + name.replace("_", "-")
            raise InputError(
                f"dedupe compares all rows alike, so it takes no {flag}. For a part of them, pass --where."
            )
    if how.against and how.score:
        raise InputError("With --against, the rows are not compared with each other, so --score has no meaning.")


def _saving(
    how: DedupeOptions, reading: FileOptions, inputs: list[Path]
) -> Callable[["HeldFile", "HeldFile", "Duplicates"], None]:
    """The paths are checked at once, so that no long run ends at one that cannot be used."""
    from farflung.files.saving.duplicates import side_by_side
    from farflung.files.saving.table import Table
    from farflung.files.saving.writers import writer_for

    paths = {"--output": how.output, "--duplicates": how.duplicates}
    targets = targets_for(paths | {"--embeddings": reading.embeddings}, inputs)
    writers = {flag: writer_for(flag, path, vectors=flag == "--output") for flag, path in paths.items() if path}

    def save(own: "HeldFile", originals: "HeldFile", found: "Duplicates") -> None:
        if how.output:
            with targets["--output"].writing() as file:
                writers["--output"](own.whole(found.kept), file)
            say(f"Wrote the kept rows to {how.output}.")
        if how.duplicates:
            with targets["--duplicates"].writing() as file:
                writers["--duplicates"](Table.of(side_by_side(own, originals, found, found.dropped)), file)
            say(f"Wrote the duplicates to {how.duplicates}.")

    return save


def _outcome(threshold: "Threshold", found: "Duplicates", own: "HeldFile", originals: "HeldFile") -> dict[str, Any]:
    """With the dropped row that is least like its original, which shows best whether the threshold is too loose."""
    from farflung.files import chunk
    from farflung.files.saving.duplicates import side_by_side

    dropped, example = found.dropped, None
    if len(dropped):
        pair = side_by_side(own, originals, found, dropped[[found.distances[dropped].argmax()]])
        example = json.loads(chunk.as_json({name: cells[0] for name, cells in pair.items()}))
    name = "similarity" if threshold.is_similarity else "min_distance"
    return {name: threshold.value, "kept": len(found.kept), "dropped": len(dropped), "example": example}


def _print(outcomes: list[dict[str, Any]]) -> None:
    rows = []
    for outcome in outcomes:
        (name, value), *_ = outcome.items()
        kept, dropped = outcome["kept"], outcome["dropped"]
        counts = {name: f"{value:g}", "kept": f"{kept:,}", "dropped": f"{dropped:,} ({dropped / (kept + dropped):.1%})"}
        rows.append(counts | (_example(outcome["example"]) if dropped else {}))
    print_table(rows)


def _example(pair: dict[str, Any]) -> dict[str, str]:
    from farflung.files.saving.duplicates import ORIGINAL

    (_, own_id), (_, their_id), (_, measure), *cells = pair.items()

    def described(row_id: object, *, is_original: bool) -> str:
        shown = [str(cell) for name, cell in cells if name.startswith(ORIGINAL) == is_original and cell is not None]
        return shortened(f"{row_id}: {', '.join(shown[:_CELLS_SHOWN])}" if shown else str(row_id))

    own, theirs = described(own_id, is_original=False), described(their_id, is_original=True)
    return {"the least alike": own, "repeats": theirs, "at": f"{measure:.4g}"}
