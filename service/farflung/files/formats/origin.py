"""A user's file as bytes that can be read again and again, even if it is compressed or comes through a pipe."""

import io
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions

COMPRESSIONS = {".gz": "gzip", ".gzip": "gzip", ".zst": "zstd", ".zstd": "zstd"}
SMILES_SUFFIXES = (".smi", ".smiles")

_COMPRESSION_MARKS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_START_BYTES = 2**20  # the first byte beyond ASCII may come late

Progress = Callable[[], float]


def format_suffix(path: Path) -> str:
    """The extension that names the format: .csv for a.CSV.gz."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


class Origin:
    def __init__(self, path: Path, options: ReadingOptions) -> None:
        self.options, self.suffix = options, format_suffix(path)
        if self.suffix in SMILES_SUFFIXES:
            self.options = options.model_copy(update={"smiles": "smiles", "vector": None, "text": None})
        self.notes: dict[str, None] = {}
        is_standard_input = str(path) == "-"
        self.name = "standard input" if is_standard_input else str(path)
        if is_standard_input:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("There is nothing on standard input. Pipe a file into the command, or name one.")
            self.path = self._spooled(sys.stdin.buffer)
        elif path.is_file() or path.is_dir():
            self.path = path
        else:
            with path.open("rb") as pipe:
                self.path = self._spooled(pipe)

    def note(self, choice: str) -> None:
        """Keep for the user a choice that was made for them."""
        self.notes[choice] = None

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], Progress]]:
        """The decompressed bytes, and a function that tells the share read."""
        with self.path.open("rb") as file:
            size, compression = max(1, os.fstat(file.fileno()).st_size), self._compression
            stream = io.BufferedReader(pa.CompressedInputStream(file, compression)) if compression else file
            yield stream, lambda: file.tell() / size

    @cached_property
    def start(self) -> bytes:
        """Enough of the first bytes to tell their format and encoding."""
        with self.open() as (stream, _):
            return stream.read(_START_BYTES)

    @cached_property
    def plain_path(self) -> Path:
        """For the formats that are not read from start to end: a file that is not compressed."""
        if not self._compression:
            return self.path
        with self.open() as (stream, _):
            return self._spooled(stream)

    @cached_property
    def _compression(self) -> str | None:
        with self.path.open("rb") as file:
            start = file.read(4)
        return next((name for mark, name in _COMPRESSION_MARKS.items() if start.startswith(mark)), None)

    def _spooled(self, stream: Any) -> Path:
        """A copy, which lasts as long as this object."""
        copy = tempfile.NamedTemporaryFile(prefix="farflung-")  # noqa: SIM115
        weakref.finalize(self, copy.close)
        shutil.copyfileobj(stream, copy, 2**20)
        copy.flush()
        return Path(copy.name)
