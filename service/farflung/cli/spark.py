"""`farflung spark`"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from pydantic import Field

from farflung.cli.problem import SizedProblemOptions
from farflung.cli.report import AsJson, Headings, report
from farflung.cli.select import SelectOptions
from farflung.cli.terminal import say
from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions, RowOptions
from farflung.messages.models import Reply

PathArgument = Annotated[str, typer.Argument(help="A Parquet file or a folder of them, by any URL that Spark reads.")]


class SparkSelectOptions(SelectOptions):
    method: str = Field(
        "stream", description="stream (bounded memory), sequential (holds a partition) or greedy (any k)."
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
    from farflung.core.storage import encoding
    from farflung.files.saving.target import Target
    from farflung.spark.frame import PointFrame
    from farflung.spark.job import run
    from farflung.spark.parquet import read_parquet

    query = how.query(None if problem.k is None else 1)
    target = Target("--save", options.save, Path(path)) if options.save else None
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
        sized, k = problem.sized(source.count)
        sized = sized.with_metric_for(reading, has_bits=layout.has_bits).respelled(parser.category_spelled)
        if sized.caps == "proportional":
            sized = sized.with_shares(source.category_counts(), category_lists=parser.has_category_lists)
        settings = sized.coreset_settings(category_lists=parser.has_category_lists)
        job = run(source, settings, how.method, replace(query, k=k))
        if target:  # before the search, so that a request that fails does not cost the whole pass
            target.write(encoding.to_bytes(job.summary()))
        answer = job.answer(tighten=options.tighten)
        payloads = source.payloads_of(answer.ids)
    if job.skipped:
        say(f"Skipped {job.skipped:,} bad {'row' if job.skipped == 1 else 'rows'}.")
    answer = replace(answer, payloads=[payloads.get(str(chosen)) for chosen in answer.ids])
    reply = Reply.of(answer, request_id=None, lag=0, offsets={})
    headings = Headings(layout.id or "id", layout.category or "categories", layout.score or "score")
    report(reply, as_json=as_json, headings=headings)
