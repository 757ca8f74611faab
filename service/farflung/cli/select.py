"""`farflung select`"""

import time
from typing import TYPE_CHECKING

from pydantic import Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.problem import ProblemOptions
from farflung.cli.reading import FileArgument, FileOptions, mention_skipped
from farflung.cli.report import AsJson, Headings, report
from farflung.cli.saving import Saver, SavingOptions
from farflung.cli.terminal import progress_bar, say
from farflung.core.errors import InputError
from farflung.messages.models import Reply, SearchFields

if TYPE_CHECKING:
    from farflung.core.coreset.settings import CoresetSettings
    from farflung.core.search.query import Query
    from farflung.files.source import PointFile


class SelectOptions(SearchFields):
    method: str = Field("auto", description="auto or stream (bounded memory), sequential or full (hold the file).")
    search_seconds: float = Field(0, ge=0, allow_inf_nan=False, description="Search for this much longer.")

    def query(self, k: int) -> "Query":
        from farflung.core.search.query import Query

        return Query(k, search_s=self.search_seconds, **self.search_fields())


def select(
    file: FileArgument,
    problem: ProblemOptions,
    how: SelectOptions,
    reading: FileOptions,
    saving: SavingOptions,
    as_json: AsJson = False,
) -> None:
    """It needs no broker.

    Example: farflung select cities.parquet --k 25 --metric haversine --category country --cap 1
    """
    from farflung.core.coreset import methods
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.source import read_for

    query, saver = how.query(problem.k), Saver(saving, file)
    with announcing_compilation(say), progress_bar("Reading") as on_progress:
        source = reading.open(file, on_progress)
        settings = _settings(problem, reading, source)
        query = source.scaling.applied_to_query(query) if source.scaling else query
        answer = methods.select(settings, how.method, lambda: read_for(settings.problem, source), query, time.monotonic)
        chosen = ChosenRows(source, answer, whole=saving.output is not None)
    mention_skipped(source)
    if not answer.seen:
        raise InputError(f"{source.name} has no row that can be used.")
    if source.layout.is_geographic and "metric" not in problem.model_fields_set:
        say("These look like degrees. For distances on the globe, in km, pass --metric haversine.")
    reply, layout = Reply.of(chosen.answer(), request_id=None, lag=0, offsets={}), source.layout
    headings = Headings(layout.id or "id", layout.category or "categories", layout.score or "score")
    try:
        report(reply, as_json=as_json, headings=headings, extras=chosen.coordinates())
    finally:  # also when the table goes to a pipe that was closed
        saver.save(source, settings.problem, chosen, reply)


def _settings(problem: ProblemOptions, reading: FileOptions, source: "PointFile") -> "CoresetSettings":
    from farflung.core.matroids.caps import count_categories, proportional_caps

    if reading.text and "metric" not in problem.model_fields_set:
        problem = problem.model_copy(update={"metric": "cosine"})
    if reading.standardize and problem.metric in ("haversine", "jaccard", "precomputed"):
        raise InputError(f"--standardize would spoil what --metric {problem.metric} measures. Leave out one of them.")
    if problem.caps == "proportional":
        problem = problem.model_copy(update={"caps": proportional_caps(count_categories(source.batches()), problem.k)})
    return problem.coreset_settings(category_lists=source.has_category_lists)
