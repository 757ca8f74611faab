"""`farflung select`"""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.problem import ProblemOptions, SizedProblemOptions
from farflung.cli.reading import FileArgument, FileOptions, account_for
from farflung.cli.report import AsJson, Headings, report
from farflung.cli.saving import Saver, SavingOptions
from farflung.cli.terminal import bars, say
from farflung.core.errors import InputError
from farflung.memory import memory_limit
from farflung.messages.models import Reply, SearchFields

if TYPE_CHECKING:
    from farflung.core.coreset.settings import CoresetSettings
    from farflung.core.problem import Problem
    from farflung.core.search.query import Query
    from farflung.files.source import PointFile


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
    from farflung.core.parallel import workers
    from farflung.files.formats.several import expanded
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.source import read_for
    from farflung.files.spool import hold

    query = how.query(None if problem.k is None else 1)
    saver = Saver(saving, expanded([*file, *filter(None, [how.avoid_file])]))
    reading = reading.model_copy(update={"metric": problem.metric})
    with announcing_compilation(say), bars() as bar, workers(how.threads, bar("Picking")) as team:
        report_reading = bar("Reading")
        source = reading.open(file, lambda share: report_reading(share, 1))
        sized, k = problem.sized(lambda: sum(map(len, source.batches())))
        settings, query = _settings(sized, source), _for_ids_of(source, replace(query, k=k))
        query = source.scaling.applied_to_query(query) if source.scaling else query
        if how.avoid_file:
            query = _avoiding(how.avoid_file, query, settings.problem, source, lambda share: report_reading(share, 1))
        resources = methods.Resources(time.monotonic, team, hold, memory_limit())
        answer = methods.select(settings, how.method, lambda: read_for(settings.problem, source), query, resources)
        chosen = ChosenRows(source, answer, whole=saving.output is not None)
        cover = saver.assign(source, settings.problem, answer, team)
    account_for(source)
    if not answer.seen:
        raise InputError(f"{source.name} has no row that can be used.")
    if source.layout.is_geographic and "metric" not in problem.model_fields_set:
        say("These look like degrees. For distances on the globe, in km, pass --metric haversine.")
    reply, layout = Reply.of(chosen.answer(), request_id=None, lag=0, offsets={}), source.layout
    headings = Headings(layout.id or "id", layout.category or "categories", layout.score or "score")
    extras, more = chosen.coordinates(), dict[str, Any](rows=source.census.counts())
    if cover:
        extras = [cells | {"nearest to": count} for cells, count in zip(extras, cover.counts.tolist(), strict=True)]
        more |= {"counts": cover.counts.tolist(), "radius": cover.radius}
    try:
        report(reply, as_json=as_json, headings=headings, extras=extras, more=more)
    finally:  # also when the table goes to a pipe that was closed
        saver.save(source, settings.problem, chosen, reply)


def _settings(problem: ProblemOptions, source: "PointFile") -> "CoresetSettings":
    from farflung.core.matroids.caps import count_categories
    from farflung.files.census import Names

    reading = source.options
    problem = problem.with_metric_for(reading, has_bits=reading.bits).respelled(source.category_spelled)
    source.census.categories = Names(problem.categories_named)
    if reading.standardize and problem.metric in ("haversine", "jaccard", "hamming", "precomputed"):
        raise InputError(f"--standardize would spoil what --metric {problem.metric} measures. Leave out one of them.")
    if problem.caps == "proportional":
        problem = problem.with_shares(count_categories(source.batches()), category_lists=source.has_category_lists)
    return problem.coreset_settings(category_lists=source.has_category_lists)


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
