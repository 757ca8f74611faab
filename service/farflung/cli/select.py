"""`farflung select`"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.problem import SizedProblemOptions
from farflung.cli.reading import FileArgument, FileOptions, account_for
from farflung.cli.report import AsJson
from farflung.cli.results import Outcome, Result
from farflung.cli.saving import Saver, SavingOptions
from farflung.cli.terminal import bars, say
from farflung.core.errors import InputError
from farflung.memory import memory_limit
from farflung.messages.models import SearchFields

if TYPE_CHECKING:
    from farflung.core.coreset.by_group import Pose
    from farflung.core.coreset.methods import Resources
    from farflung.core.data.points import Points
    from farflung.core.problem import Problem
    from farflung.core.search.query import Query
    from farflung.files.source import PointFile

_Picked = tuple[list[Result], Iterable[Iterable["Points"]]]
"""The results, and for each the points that it was chosen from, which are read only if they are asked for."""


class SelectOptions(SearchFields):
    method: str = Field(
        "auto", description="auto, greedy (for any k), stream (one pass, in bounded memory), sequential or full."
    )
    search_seconds: float = Field(0, ge=0, allow_inf_nan=False, description="Search for this much longer.")

    def query(self, k: int | None) -> "Query":
        from farflung.core.search.query import Query

        if k is None and not self.min_distance:
            raise InputError("--k is required: how many points to pick. Without it, give --min-distance.")
        fields = self.search_fields()
        if k is None and "objective" not in self.model_fields_set:
            fields["objective"] = "min"
        return Query(k, search_s=self.search_seconds, **fields)


class FileSelectOptions(SelectOptions):
    avoid_file: Path | None = Field(None, description="A file of vectors to stay far from, read as the input is.")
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

    Example: farflung select cities.parquet --k 25 --metric haversine --category country --cap 1
    """
    from farflung.core.coreset import methods
    from farflung.core.coreset.by_group import common_problem
    from farflung.core.parallel import workers
    from farflung.files.census import Names
    from farflung.files.formats.several import expanded
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.spool import hold

    query = how.query(None if problem.k is None else 1)
    saver = Saver(saving, expanded([*file, *filter(None, [how.avoid_file])]), by_group=bool(reading.group_by))
    reading = reading.model_copy(update={"metric": problem.metric})
    with announcing_compilation(say), bars() as bar, workers(how.threads, bar("Picking")) as team:
        report_reading = bar("Reading")
        source = reading.open(file, lambda share: report_reading(share, 1))
        asked = problem.for_columns(source.options, source.parser)
        source.census.categories = Names(asked.categories_named)
        pose = partial(asked.posed, category_lists=source.parser.has_category_lists)
        query = _for_ids_of(source, query)
        query = source.scaling.applied_to_query(query) if source.scaling else query
        common = common_problem(partial(pose, query=query))
        if how.avoid_file:
            query = _avoiding(how.avoid_file, query, common, source, lambda share: report_reading(share, 1))
        resources = methods.Resources(time.monotonic, team, hold, memory_limit)
        picking = _in_each_group if source.layout.groups else _in_whole_file
        results, rows = picking(source, partial(pose, query=query), how.method, resources)
        chosen = ChosenRows(source, [result.answer for result in results], whole=saving.output is not None)
        results = saver.assign(results, rows, common, team.unreported())
    account_for(source)
    if not (any(result.answer.seen for result in results) or source.census.nothing_matches):
        raise InputError(f"{source.name} has no row that can be used.")
    if source.layout.is_geographic and "metric" not in problem.model_fields_set:
        say("These look like degrees. For distances on the globe, in km, pass --metric haversine.")
    results = [
        replace(result, answer=answer, coordinates=coordinates)
        for result, answer, coordinates in zip(results, chosen.answers(), chosen.coordinates(), strict=True)
    ]
    outcome = Outcome(results, source.layout, problem.outliers, source.census.nothing_matches)
    try:
        outcome.report(as_json=as_json, rows=source.census.counts())
    finally:  # also when the table goes to a pipe that was closed
        saver.save(source, common, chosen)


def _in_whole_file(source: "PointFile", pose: "Pose", method: str, resources: "Resources") -> _Picked:
    from farflung.core.coreset import methods
    from farflung.files.source import read_for

    settings, query = pose(source)
    answer = methods.select(settings, method, lambda: read_for(settings.problem, source), query, resources)
    return [Result.of(answer, method)], [read_for(settings.problem, source)]


def _in_each_group(source: "PointFile", pose: "Pose", method: str, resources: "Resources") -> _Picked:
    from farflung.core.coreset.by_group import check_by_group, gathered, split
    from farflung.files.source import read_for

    problem, query = check_by_group(pose, method)
    source.census.ids_are_per_group = True
    groups = split(resources.hold(map(problem.compact, read_for(problem, source))))
    answers, quiet = {}, replace(resources, workers=resources.workers.unreported())
    for key, group in groups.items():
        answers[key] = group.select(pose, method, quiet)
        resources.workers.report(len(answers), len(groups))
    fields = list(source.layout.groups)
    answers = gathered(answers.items(), fields, query)
    return Result.of_groups(answers, fields, method), (groups[key].batches() for key in answers)


def _for_ids_of(source: "PointFile", query: "Query") -> "Query":
    """With the ids as the file spells them. The census then watches for those that are excluded."""
    from farflung.files.census import Names

    source.census.ids = Names(map(str, query.exclude))
    include = [one if isinstance(one, dict) else source.id_spelled(one) for one in query.include]
    return replace(query, include=include, exclude=[*query.exclude, *map(source.id_spelled, query.exclude)])


def _avoiding(
    path: Path, query: "Query", problem: "Problem", source: "PointFile", on_progress: Callable[[float], None]
) -> "Query":
    """The query, with the vectors of this file to avoid as well."""
    from farflung.core.data.arrays import stack
    from farflung.core.data.points import Points
    from farflung.core.matroids import Uniform
    from farflung.core.search.steering import Steering
    from farflung.files.source import read_for
    from farflung.files.spool import hold

    if not problem.distance.streams:
        raise InputError("A precomputed matrix has no distances to the vectors of --avoid-file. Use --exclude.")
    other, scaling = source.companion(path, on_progress), source.scaling
    first = next(source.batches(), Points.empty())

    def checked(batch: Points) -> Points:
        if first.dim not in (0, batch.dim):
            raise InputError(f"The vectors of {other.name} have {batch.dim} numbers, but the input's have {first.dim}.")
        return problem.compact(replace(batch, vectors=scaling.applied(batch.vectors)) if scaling else batch)

    avoided = hold(map(checked, read_for(replace(problem, matroid=Uniform()), other)))
    account_for(other, f"{path}: ")
    given = Steering.of(problem, query, first).avoided
    if not len(avoided):
        return query
    return replace(query, avoid=avoided.vectors if given is None else stack([avoided.vectors, given]))
