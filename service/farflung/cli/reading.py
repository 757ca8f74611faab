"""The flags of the commands that read a file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import Field

from farflung.cli.terminal import say
from farflung.messages.fields import Fields

if TYPE_CHECKING:
    from farflung.files.source import PointFile

FileArgument = Annotated[Path, typer.Argument(help="Parquet, CSV, TSV, JSON Lines, .npy or sparse .npz.")]


class FileOptions(Fields):
    dim: int | None = Field(None, ge=1, le=2**28, description="The length that every vector must have.")
    skip_bad_rows: bool = Field(False, description="Count the rows that cannot be used, and go on.")

    def open(self, path: Path) -> "PointFile":
        from farflung.files.source import PointFile

        return PointFile(path, self, skip_bad_rows=self.skip_bad_rows, dim=self.dim)


def mention_skipped(file: "PointFile") -> None:
    if file.skipped:
        say(f"Skipped {file.skipped:,} bad rows of {file.path}.")
