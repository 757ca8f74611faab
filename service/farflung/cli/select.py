"""`farflung select`"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.problem import SizedProblemOptions
from farflung.cli.reading import FileArgument, FileOptions, account_for, points_beside
from farflung.cli.report import AsJson
from farflung.cli.results import Outcome, Result
from farflung.cli.saving import Saver, SavingOptions
from farflung.cli.terminal import bars, say
from farflung.core.errors import InputError
from farflung.memory import memory_limit
from farflung.messages.models import SearchFields

if TYPE_CHECKING:
    from farflung.core.data.points import Points
    from farflung.core.engine.query import Query
    from farflung.core.engine.request import RequestResolver
    from farflung.core.engine.selection import Resources
    from farflung.core.problem import Problem
    from farflung.files.source import PointFile

_Picked = tuple[list[Result], Iterable[Iterable["Points"]]]
"""The results, and for each the points that it was chosen from, which are read only if they are asked for."""


class SelectOptions(SearchFields):
    method: str = Field(
        "auto", description="auto, greedy (for any k), stream (one pass, in bounded memory), sequential or full."
    )
    search_seconds: float = Field(0, ge=0, allow_inf_nan=False, description="Search for this much longer.")
    explain: bool = Field(False, description="Say which steps led to the answer, and why they were chosen.")

    def request(self, problem: SizedProblemOptions, **more: Any) -> "RequestResolver":
        if problem.k is None and not self.min_distance:
            raise InputError("--k is required: how many points to pick. Without it, give --min-distance.")
        given = {name: value for name, value in self.search_fields().items() if name in self.model_fields_set}
        return problem.request(search_s=self.search_seconds, **given, **more)


class FileSelectOptions(SelectOptions):
    avoid_file: Path | None = Field(None, description="A file of vectors to stay far from, read as the input is.")
    query: str | None = Field(
        None, description="Score each row by its similarity to this: a vector such as 0.1,0.7, or with --text, a text."
    )
    threads: int | None = Field(None, ge=1, le=1024, description="For large selections; by default one for each core.")


def select(
    file: FileArgument,
    problem: SizedProblemOptions,
    how: FileSelectOptions,
    reading: FileOptions,
    saving: SavingOptions,
    as_json: AsJson = False,
) -> None:
    """It needs no broker.

    Example: farflung select cities.parquet --k 25 --category country --cap 1
    """
    from farflung.core.engine.selection import Resources
    from farflung.core.parallel import workers
    from farflung.files.formats.several import expanded
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.spool import hold

    request = how.request(problem, query=how.query)
    saver = Saver(saving, reading, expanded([*file, *filter(None, [how.avoid_file])]))
    reading = reading.model_copy(update={"metric": problem.metric})
    with announcing_compilation(say), bars() as bar, workers(how.threads, bar("Picking")) as team:
        report_reading = bar("Reading")
        source = reading.open(file, lambda share: report_reading(share, 1))
        request = source.fitted(request)
        for doubt in request.doubts(has_scores=bool(reading.score), has_weights=bool(reading.weight)):
            say(doubt)
        common = request.common_problem
        if how.avoid_file:
            query = _avoiding(how.avoid_file, request.query, common, source, lambda share: report_reading(share, 1))
            request = replace(request, query=query)
        resources = Resources(time.monotonic, team, hold, memory_limit)
        picking = _in_each_group if source.layout.groups else _in_whole_file
        results, rows = picking(source, request, how.method, resources)
        chosen = ChosenRows(source, [result.answer for result in results], whole=saving.output is not None)
        results = saver.assign(results, rows, common, team.unreported())
    account_for(source)
    if not (any(result.answer.seen for result in results) or source.census.nothing_matches):
        raise InputError(f"{source.name} has no row that can be used.")
    results = [
        replace(result, answer=answer, coordinates=coordinates)
        for result, answer, coordinates in zip(results, chosen.answers(), chosen.coordinates(), strict=True)
    ]
    outcome = Outcome(results, source.layout, problem.outliers, source.census.nothing_matches)
    if how.explain:
        outcome.explain()
    try:
        outcome.report(as_json=as_json, rows=source.census.counts())
    finally:  # also when the table goes to a pipe that was closed
        saver.save(source, common, chosen)


def _in_whole_file(source: "PointFile", request: "RequestResolver", method: str, resources: "Resources") -> _Picked:
    answer = request.select(source, source.read_for, method, resources)
    return [Result.of(answer, method)], [source.latest(request.common_problem)]


def _in_each_group(source: "PointFile", request: "RequestResolver", method: str, resources: "Resources") -> _Picked:
    from farflung.core.engine.by_group import check_by_group, gathered, split

    problem = request.common_problem
    check_by_group(request, method)
    groups = split(resources.hold(map(problem.compact, source.read_for(problem))))
    answers, quiet = {}, replace(resources, workers=resources.workers.unreported())
    for key, group in groups.items():
        answers[key] = group.select(request, method, quiet)
        resources.workers.report(len(answers), len(groups))
    fields = list(source.layout.groups)
    answers = gathered(answers.items(), fields, request.query)
    return Result.of_groups(answers, fields, method), (groups[key].latest().batches() for key in answers)


def _avoiding(
    path: Path, query: "Query", problem: "Problem", source: "PointFile", on_progress: Callable[[float], None]
) -> "Query":
    """The query, with the vectors of this file to avoid as well."""
    from farflung.core.data.arrays import stack
    from farflung.core.data.points import Points
    from farflung.core.engine.steering import Steering

    if not problem.distance.streams:
        raise InputError("A precomputed matrix has no distances to the vectors of --avoid-file. Use --exclude.")
    avoided = points_beside(source, path, problem, on_progress)[1].vectors
    given = Steering.of(problem, query, next(source.batches(), Points.empty())).avoided
    if not avoided.shape[0]:
        return query
    return replace(query, avoid=avoided if given is None else stack([avoided, given]))
