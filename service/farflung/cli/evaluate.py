"""`farflung evaluate`"""

import json
from dataclasses import asdict
from pathlib import Path

from pydantic import BaseModel, Field

from farflung.cli.compile import announcing_compilation
from farflung.cli.reading import FileArgument, FileOptions, account_for, points_beside
from farflung.cli.report import AsJson, print_table
from farflung.cli.terminal import bars, say
from farflung.core.errors import InputError


class EvaluateOptions(BaseModel):
    picks: Path = Field(description="A file of the rows to score, read as the input is, such as select's --output.")
    objective: str = Field("medoids", description="The one to show for smaller k too.")
    threads: int | None = Field(None, ge=1, le=1024, description="By default one for each core.")


def evaluate(file: FileArgument, how: EvaluateOptions, reading: FileOptions, as_json: AsJson = False) -> None:
    """It shows every objective beside random sets, and how the value changes with k.

    Example: farflung evaluate cities.parquet --picks sites.csv --weight population
    """
    from farflung.core.distances import distance_for
    from farflung.core.engine import evaluation
    from farflung.core.matroids import Uniform
    from farflung.core.parallel import workers
    from farflung.core.problem import Problem
    from farflung.files.spool import hold

    if reading.group_by:
        raise InputError("evaluate scores one set of picks. Choose its group with --where, in place of --group-by.")
    with announcing_compilation(say), bars() as bar, workers(how.threads, bar("Scoring")) as team:
        report_reading = bar("Reading")
        source = reading.open(file, lambda share: report_reading(share, 1))
        problem = Problem(1, distance_for(reading.metric or source.parser.usual_metric), Uniform())
        if not problem.distance.streams:
            raise InputError("A precomputed matrix has no distances to the rows of --picks. Use farflung.evaluate.")
        picks = points_beside(source, how.picks, problem, lambda share: report_reading(share, 1))[1].vectors
        if not picks.shape[0]:
            raise InputError(f"{how.picks} has no row to score.")
        points = hold(map(problem.compact, source.read_for(problem))).latest()
        found = evaluation.evaluate(problem.distance, points, picks, how.objective, team)
    account_for(source)
    if as_json:
        print(json.dumps(asdict(found)))
        return
    for table in found.tables():
        print_table(table)
        print()
    print(f"{picks.shape[0]:,} picks, for {len(points):,} rows.")
