"""The flags of the commands that read a file, and loading Arrow for them."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from farflung.cli.terminal import say
from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions

if TYPE_CHECKING:
    from farflung.core.data.points import Points
    from farflung.core.problem import Problem
    from farflung.files.source import PointFile

FileArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="CSV, JSON, GeoJSON, Parquet (or a folder of it), Arrow, xlsx, .npy, .npz, HDF5, .fvecs, .smi, .sdf or "
        ".fps; plain or compressed; several, or a pattern; - for standard input.",
    ),
]


class FileOptions(ReadingOptions):
    def open(
        self, paths: list[Path], on_progress: Callable[[float], None] = lambda share: None, *, replaces: bool = True
    ) -> "PointFile":
        from farflung.files.source import PointFile

        load_arrow_without_pandas()
        return PointFile(paths, self, say, on_progress, replaces=replaces)


def account_for(file: "PointFile", prefix: str = "") -> None:
    for line in file.census.lines():
        say(prefix + line)


def points_beside(
    source: "PointFile", path: Path, problem: "Problem", on_progress: Callable[[float], None]
) -> tuple["PointFile", "Points"]:
    """Another file and its points, read and scaled as the source's are."""
    from farflung.core.data.points import Points
    from farflung.core.matroids import Uniform
    from farflung.files.spool import hold

    other, scaling = source.companion(path, on_progress), source.scaling
    first = next(source.batches(), Points.empty())

    def checked(batch: Points) -> Points:
        if first.dim not in (0, batch.dim):
            raise InputError(f"The vectors of {other.name} have {batch.dim} numbers, but the input's have {first.dim}.")
        return problem.compact(replace(batch, vectors=scaling.applied(batch.vectors)) if scaling else batch)

    points = hold(map(checked, other.read_for(replace(problem, matroid=Uniform()))))
    account_for(other, f"{path}: ")
    return other, points


def load_arrow_without_pandas() -> None:
    """Arrow's first array imports pandas, if it is installed, to ask whether it was given a Series.

    That is a fifth of a small run. Arrow remembers a refusal, and still imports pandas when it is really needed.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, refusal := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(refusal)


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
