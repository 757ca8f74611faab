"""A file that a command writes."""

import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from farflung.core.errors import InputError


class Target:
    """It is checked before the work starts, is never the input, and is written whole or not at all."""

    def __init__(self, flag: str, path: Path, source: Path) -> None:
        self.path, self._name, self._path = path, f"{flag} {path}", Path(os.path.realpath(path))
        if _is_same(self._path, source):
            raise InputError(f"{self._name} is the input, which would be lost. Name another file.")
        if source.is_dir() and self._path.is_relative_to(source.resolve()):
            raise InputError(f"{self._name} lies in the input's folder, and would become input. Name another place.")
        if self._path.exists() and not (self._path.is_file() and os.access(self._path, os.W_OK)):
            raise InputError(f"{self._name} exists, and is not a file that may be replaced. Name another.")
        if not (self._path.parent.is_dir() and os.access(self._path.parent, os.W_OK)):
            raise InputError(f"{self._name}: its folder is missing or cannot be written. Create it, or name another.")

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        draft = self._path.with_name(f".farflung-{uuid.uuid4().hex}")
        try:
            with draft.open("xb") as file:
                if self._path.exists():
                    shutil.copymode(self._path, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            raise OSError(f"{self._name} was not written: {error.strerror or error}.") from error
        finally:
            draft.unlink(missing_ok=True)


def targets_for(paths: Mapping[str, Path | None], inputs: Sequence[Path]) -> dict[str, Target]:
    """By flag, for those that have a path."""
    named = {flag: path for flag, path in paths.items() if path}
    if len({path.resolve() for path in named.values()}) < len(named):
        raise InputError(f"{' and '.join(named)} must name different files.")
    return {flag: Target(flag, path, one) for flag, path in named.items() for one in inputs}


def _is_same(path: Path, source: Path) -> bool:
    with suppress(OSError, AttributeError):
        return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat())
    return False
