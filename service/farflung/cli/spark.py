"""`farflung spark`"""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import Field

from farflung.cli.problem import SizedProblemOptions
from farflung.cli.report import AsJson
from farflung.cli.results import Outcome, Result
from farflung.cli.select import SelectOptions
from farflung.cli.terminal import say
from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions, RowOptions
from farflung.files.saving.target import Target

if TYPE_CHECKING:
    from farflung.core.engine.request import RequestResolver
    from farflung.spark.frame import PointFrame

PathArgument = Annotated[str, typer.Argument(help="A Parquet file or a folder of them, by any URL that Spark reads.")]


class SparkSelectOptions(SelectOptions):
    method: str = Field(
        "stream",
        description="stream (bounded memory), sequential (holds a partition), greedy (any k); by group, also auto.",
    )


class SparkOptions(RowOptions):
    master: str | None = Field(
        None, description="A master's URL, or Spark Connect's sc://; by default local[*], or spark-submit's."
    )
    partitions: int | None = Field(None, ge=1, description="Deal the rows into this many first, by a shuffle.")
    tighten: bool = Field(False, description="Read the rows once more, for a tighter upper bound.")
    save: Path | None = Field(None, description="Write the merged summary to this file, for serve --start-from.")


def spark(
    path: PathArgument,
    problem: SizedProblemOptions,
    how: SparkSelectOptions,
    options: SparkOptions,
    as_json: AsJson = False,
) -> None:
    """Example: farflung spark history/ --k 25 --metric cosine --category outlet --cap 2 --save history.summary"""
    try:
        from farflung.spark.session import session
    except ModuleNotFoundError as error:
        raise InputError(error.msg) from error
    from farflung.spark.frame import PointFrame
    from farflung.spark.parquet import read_parquet

    request = how.request(problem)
    target = Target("--save", options.save, Path(path)) if options.save else None
    if options.group_by and target:
        raise InputError("--group-by searches each group where it lies and merges nothing, so it takes no --save.")
    if how.method == "greedy" and (target or options.tighten):
        raise InputError("--method greedy makes no summary and no bound, so it takes no --save or --tighten.")
    with session(options.master) as running:
        reading = ReadingOptions(**options.model_dump() | {"metric": problem.metric})
        source = PointFrame(read_parquet(running, path), path, reading, options.partitions, is_scan=True)
        parser, layout = source.parser, source.parser.layout
        for note in parser.notes:
            say(note)
        if target and not layout.id:
            raise InputError("--save needs the ids that the topic's messages have. Name their column with --id.")
        request = request.for_columns(parser)
        if counts := source.filter_counts:
            say(f"Rows: {counts.read:,} read, {counts.read - counts.kept:,} filtered out.")
        for warning in [
            *request.doubts(has_scores=bool(options.score and not target), has_weights=bool(options.weight)),
            *source.warnings(request),
        ]:
            say(warning)
        if layout.groups:
            results, skipped = _in_each_group(source, request, how.method)
        else:
            results, skipped = _in_whole_frame(source, request, how.method, target, tighten=options.tighten)
    if skipped:
        say(f"Skipped {skipped:,} bad {'row' if skipped == 1 else 'rows'}.")
    outcome = Outcome(results, layout, problem.outliers, counts.nothing_matches if counts else None)
    if how.explain:
        outcome.explain()
    outcome.report(as_json=as_json)


def _in_whole_frame(
    source: "PointFrame", request: "RequestResolver", method: str, target: Target | None, *, tighten: bool
) -> tuple[list[Result], int]:
    """The one result, and how many bad rows were skipped."""
    from farflung.core.storage import encoding
    from farflung.spark.job import run

    settings, query = request.resolve(source)
    job = run(source, settings, method, query)
    if target:  # before the search, so that a request that fails does not cost the whole pass
        content = source.parser.extras.around(encoding.to_bytes(job.summary()))
        with target.writing() as file:
            file.write(content)
    answer = job.answer(tighten=tighten)
    payloads = source.payloads_of(answer.ids)
    answer = replace(answer, payloads=[payloads.get(str(chosen)) for chosen in answer.ids])
    return [Result(answer, job.rows.outliers.count if job.rows.outliers else 0)], job.skipped


def _in_each_group(source: "PointFrame", request: "RequestResolver", method: str) -> tuple[list[Result], int]:
    from farflung.spark.groups import select_by_group

    found = select_by_group(source, request, method)
    payloads = iter(source.payloads_in_groups(found.picks))
    answers = {key: replace(one, payloads=list(islice(payloads, len(one.ids)))) for key, one in found.by_key.items()}
    return Result.of_groups(answers, list(source.parser.layout.groups), method), found.skipped
