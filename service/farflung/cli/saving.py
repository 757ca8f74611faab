"""The files that `select` writes: the chosen rows, and a picture of them."""

from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from farflung.cli.terminal import printable, say
from farflung.files.saving.target import Target
from farflung.messages.models import ChosenPoint, Reply

if TYPE_CHECKING:
    from farflung.core.problem import Problem
    from farflung.files.saving.chosen import ChosenRows
    from farflung.files.source import PointFile

_TITLES = ("name", "title", "headline")


class SavingOptions(BaseModel):
    output: Path | None = Field(None, description="Write the chosen rows, whole, in the format of this extension.")
    plot: Path | None = Field(None, description="Draw the selection over the data, as .png, .svg, .pdf or .jpg.")


class Saver:
    """Made before the search, so that no long run ends at a path that cannot be used."""

    def __init__(self, options: SavingOptions, input_path: Path) -> None:
        from farflung.files.saving.plot import check_plottable
        from farflung.files.saving.writers import writer_for

        self._output = options.output and Target("--output", options.output, input_path)
        self._plot = options.plot and Target("--plot", options.plot, input_path)
        self._write = options.output and writer_for(options.output)
        if options.plot:
            check_plottable(options.plot)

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
