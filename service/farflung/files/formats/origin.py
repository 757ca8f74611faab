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

from xopen import xopen

from farflung.core.errors import InputError
from farflung.files.options import ReadingOptions

COMPRESSIONS = {".gz": "gz", ".gzip": "gz", ".zst": "zst", ".zstd": "zst", ".bz2": "bz2", ".xz": "xz"}

_MAX_EXPANSION, _ALWAYS_UNPACKED = 500, 2**28  # real data seldom shrinks a hundredfold
_START_BYTES = 2**20  # the first byte beyond ASCII may come late

Progress = Callable[[], float]


def format_suffix(path: Path) -> str:
    """The extension that names the format: .csv for a.CSV.gz."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    """A few kilobytes can unpack to more than any disk or memory holds."""
    if unpacked > max(_ALWAYS_UNPACKED, _MAX_EXPANSION * packed):
        raise InputError(
            f"{name} unpacks to more than {_MAX_EXPANSION} times its size, and to over {_ALWAYS_UNPACKED >> 20} MiB. "
            "If that is as it should be, save it without compression."
        )


class _Unpacking(io.RawIOBase):
    def __init__(self, name: str, file: IO[bytes], stream: Any) -> None:
        self._name, self._file, self._stream, self._unpacked = name, file, stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count: int = self._stream.readinto(buffer)
        except Exception as error:  # each compression has errors of its own
            raise OSError(str(error)) from error
        self._unpacked += count
        check_expansion(self._name, self._file.tell(), self._unpacked)
        return count


class Origin:
    def __init__(self, path: Path, options: ReadingOptions, name: str | None = None) -> None:
        """`name` is for a file that stands in for another, as one from an archive does."""
        self.options, self.suffix = options, format_suffix(Path(name or path))
        self.notes: dict[str, None] = {}
        is_standard_input = str(path) == "-"
        self.name = "standard input" if is_standard_input else name or str(path)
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

    def assume(self, **options: Any) -> None:
        """Set options that the format implies."""
        self.options = self.options.model_copy(update=options)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], Progress]]:
        """The decompressed bytes, and a function that tells the share read."""
        # Given a file without a name, xopen goes by the first bytes.
        with os.fdopen(os.open(self.path, os.O_RDONLY), "rb") as file:
            size, stream = max(1, os.fstat(file.fileno()).st_size), xopen(file, "rb", threads=0)
            stream = file if stream is file else io.BufferedReader(_Unpacking(self.name, file, stream))
            yield stream, lambda: file.tell() / size

    @cached_property
    def start(self) -> bytes:
        """Enough of the first bytes to tell their format and encoding."""
        with self.open() as (stream, _):
            return stream.read(_START_BYTES)

    @cached_property
    def plain_path(self) -> Path:
        """For the formats that are not read from start to end: a file that is not compressed."""
        with self.open() as (stream, _):
            return self.path if stream.seekable() else self._spooled(stream)

    def _spooled(self, stream: Any) -> Path:
        """A copy, which lasts as long as this object."""
        copy = tempfile.NamedTemporaryFile(prefix="farflung-")  # noqa: SIM115
        weakref.finalize(self, copy.close)
        shutil.copyfileobj(stream, copy, 2**20)
        copy.flush()
        return Path(copy.name)
