"""The files that `select` writes: the chosen rows, and a picture of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from farflung.cli.terminal import printable, say
from farflung.core.errors import InputError
from farflung.files.saving.target import Target
from farflung.messages.models import ChosenPoint, Reply

if TYPE_CHECKING:
    from farflung.core.parallel import Workers
    from farflung.core.problem import Problem
    from farflung.core.search.query import Answer
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.source import PointFile
    from farflung.library import Cover

_TITLES = ("name", "title", "headline")


class SavingOptions(BaseModel):
    output: Path | None = Field(None, description="Write the chosen rows, whole, in the format of this extension.")
    assign: Path | None = Field(
        None, description="Write a table of every row's nearest pick and distance to this file."
    )
    plot: Path | None = Field(None, description="Draw the selection over the data, as .png, .svg, .pdf or .jpg.")


class Saver:
    """Made before the search, so that no long run ends at a path that cannot be used."""

    def __init__(self, options: SavingOptions, inputs: Sequence[Path]) -> None:
        from farflung.files.saving.plot import check_plottable
        from farflung.files.saving.writers import writer_for

        named = {f"--{name}": path for name in SavingOptions.model_fields if (path := getattr(options, name))}
        if len({path.resolve() for path in named.values()}) < len(named):
            raise InputError(f"{' and '.join(named)} must name different files.")
        targets = {flag: Target(flag, path, one) for flag, path in named.items() for one in inputs}
        self._output, self._assign, self._plot = map(targets.get, ("--output", "--assign", "--plot"))
        self._write = options.output and writer_for("--output", options.output)
        self._write_table = options.assign and writer_for("--assign", options.assign, vectors=False)
        if options.plot:
            check_plottable(options.plot)

    def assign(self, source: "PointFile", problem: "Problem", answer: "Answer", workers: "Workers") -> "Cover | None":
        """With --assign, read the file once more and write each row's nearest pick."""
        import numpy as np

        from farflung.core.search.nearest import nearest
        from farflung.files.saving.writers import Table
        from farflung.files.source import read_for
        from farflung.library import Cover

        if not (self._assign and self._write_table and answer.ids):
            return None
        ids, parts = [], []
        for batch in read_for(problem, source):
            ids += batch.ids.tolist()
            parts.append(
                nearest(problem.distance, answer.vectors, problem.compact(batch).vectors, workers.unreported())
            )
        owners, distances = map(np.concatenate, zip(*parts, strict=True))
        cover, picks = Cover.of(owners, distances, len(answer.ids)), list(map(answer.ids.__getitem__, owners.tolist()))
        columns = {"id": ids, "nearest": picks, "distance": distances.tolist(), "count": cover.counts[owners].tolist()}
        self._assign.write(self._write_table(Table.of(columns)))
        say(f"Wrote each row's nearest pick to {self._assign.path}. The covering radius is {cover.radius:,.7g}.")
        return cover

    def save(self, source: "PointFile", problem: "Problem", chosen: "ChosenRows", reply: Reply) -> None:
        if self._output and self._write:
            self._output.write(self._write(chosen.selection()))
            say(f"Wrote the rows to {self._output.path}.")
        if self._plot:
            self._plot.write(_picture(source, problem, chosen, reply, self._plot.path))
            say(f"Drew them in {self._plot.path}.")


def _picture(source: "PointFile", problem: "Problem", chosen: "ChosenRows", reply: Reply, path: Path) -> bytes:
    from farflung.files.saving.plot import View, draw, sample
    from farflung.files.source import read_for

    answer = chosen.answer()
    data = sample((batch.vectors for batch in read_for(problem, source)), answer.seen)
    vectors = answer.vectors if answer.ids else data[:0]
    if not problem.distance.streams:  # rows of distances, and then each one's position
        data, vectors = data[:, :-1], vectors[:, :-1]
    view = View.of(data, vectors, source.layout, problem.distance.name, source.scaling)
    title = f"{len(answer.ids):,} of {answer.seen:,} rows of {Path(source.name).name}, by {answer.objective}"
    return draw(view, [printable(_label(point, source)) for point in reply.points], printable(title), path)


def _label(point: ChosenPoint, source: "PointFile") -> object:
    cells = point.payload if isinstance(point.payload, dict) else {}
    return next(
        (cell for name, cell in cells.items() if name in source.layout.text or name.lower() in _TITLES), point.id
    )
