"""The files that `select` writes: the chosen rows, and a picture of them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, Field

from farflung.cli.results import Result
from farflung.cli.terminal import printable, say
from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions
from farflung.files.saving.target import targets_for
from farflung.messages.models import ChosenPoint, Reply

if TYPE_CHECKING:
    from farflung.core.data.points import Points
    from farflung.core.engine.answer import Answer
    from farflung.core.parallel import Workers
    from farflung.core.problem import Problem
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.source import PointFile

_TITLES = ("name", "title", "headline")

_MAX_LANDMARKS = 100


class SavingOptions(BaseModel):
    output: Path | None = Field(None, description="Write the chosen rows, whole, in the format of this extension.")
    assign: Path | None = Field(
        None, description="Write a table of every row's nearest pick and distance to this file."
    )
    plot: Path | None = Field(None, description="Draw the selection over the data, as .png, .svg, .pdf or .jpg.")


class Saver:
    """Made before the search, so that no long run ends at a path that cannot be used."""

    def __init__(self, options: SavingOptions, reading: ReadingOptions, inputs: Sequence[Path]) -> None:
        from farflung.files.saving.plot import check_plottable
        from farflung.files.saving.writers import writer_for

        by_group = bool(reading.group_by)
        if by_group and options.plot:
            raise InputError("--plot draws one selection, and --group-by makes many. Draw one of them with --where.")
        paths = {f"--{name}": path for name, path in options}
        targets = targets_for(paths | {"--embeddings": reading.embeddings}, inputs)
        self._output, self._assign, self._plot = map(targets.get, ("--output", "--assign", "--plot"))
        flag = "With --group-by, --output" if by_group else "--output"  # vectors alone would not tell their groups
        self._write = options.output and writer_for(flag, options.output, vectors=not by_group)
        self._write_table = options.assign and writer_for("--assign", options.assign, vectors=False)
        if options.plot:
            check_plottable(options.plot)

    def assign(
        self, results: Sequence[Result], rows: Iterable[Iterable["Points"]], problem: "Problem", workers: "Workers"
    ) -> list[Result]:
        """With --assign, write each row's nearest pick in its group, and add that to the results.

        `rows` has the points for each result, and is read only then.
        """
        if not (self._assign and self._write_table and any(result.answer.ids for result in results)):
            return list(results)
        import numpy as np

        from farflung.core.space import Space
        from farflung.core.space.nearest import nearest
        from farflung.files.saving.table import Table
        from farflung.library import Cover

        covered, columns = [], defaultdict[str, list[Any]](list)
        for result, batches in zip(results, rows, strict=True):
            answer, ids, parts = result.answer, [], []
            for batch in batches if answer.ids else ():
                ids += batch.ids.tolist()
                picks, others = (Space(problem.distance, one.vectors) for one in (answer, problem.compact(batch)))
                parts.append(nearest(picks, others, workers))
            if parts:
                owners, distances = map(np.concatenate, zip(*parts, strict=True))
                result = replace(result, cover=(cover := Cover.of(owners, distances, len(answer.ids))))
                own = {"id": ids, "nearest": list(map(answer.ids.__getitem__, owners.tolist()))}
                own |= {"distance": distances.tolist(), "count": cover.counts[owners].tolist()}
                for name, value in result.group.items():
                    columns[f"group.{name}" if name in own else name] += [value] * len(ids)
                for name, cells in own.items():
                    columns[name] += cells
            covered.append(result)
        with self._assign.writing() as file:
            self._write_table(Table.of(columns), file)
        radius = max(columns["distance"], default=0)
        say(f"Wrote each row's nearest pick to {self._assign.path}. The covering radius is {radius:,.7g}.")
        return covered

    def save(self, source: "PointFile", problem: "Problem", chosen: "ChosenRows") -> None:
        if self._output and self._write:
            with self._output.writing() as file:
                self._write(chosen.table(), file)
            say(f"Wrote the rows to {self._output.path}.")
        if self._plot and not source.census.nothing_matches:
            with self._plot.writing() as file:
                file.write(_picture(source, problem, chosen.answers()[0], self._plot.path))
            say(f"Drew them in {self._plot.path}.")


def _picture(source: "PointFile", problem: "Problem", answer: "Answer", path: Path) -> bytes:
    from farflung.files.saving.plot import View, draw, sample

    data = sample((batch.vectors for batch in source.read_for(problem)), answer.seen)
    vectors = answer.vectors if answer.ids else data[:0]
    if not problem.distance.streams:  # rows of distances, and then each one's position
        data, vectors = data[:, :-1], vectors[:, :-1]
    elif problem.distance.needs_table and answer.ids:  # its vectors are no coordinates, but distances to picks are
        landmarks = vectors[:_MAX_LANDMARKS]
        data, vectors = (problem.distance.between(one, landmarks) for one in (data, vectors))
    view = View.of(data, vectors, source.layout, problem.distance.name, source.scaling)
    title = f"{len(answer.ids):,} of {answer.seen:,} rows of {Path(source.name).name}, by {answer.objective}"
    return draw(view, [printable(_label(point, source)) for point in Reply.of(answer).points], printable(title), path)


def _label(point: ChosenPoint, source: "PointFile") -> object:
    cells = point.payload if isinstance(point.payload, dict) else {}
    return next(
        (cell for name, cell in cells.items() if name in source.layout.text or name.lower() in _TITLES), point.id
    )
