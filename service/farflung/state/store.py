"""Checkpoints on disk: for each partition the current one, the one before, and the pieces that they name."""

import fcntl
import logging
import os
import re
import shutil
import stat
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from farflung.core.errors import FormatError, InputError, NewerFormatError
from farflung.core.matroids import Oracle
from farflung.core.storage.pieces import digest_of
from farflung.state.checkpoint import EDITION, Encoded, StoredCheckpoint

log = logging.getLogger(__name__)

_FILE_NAME = re.compile(rf"partition-(\d+)(?:-({EDITION}))?\.(checkpoint|previous)")
_OWN_NAME = re.compile(rf"lock|partition-\d+(-{EDITION})?\.(checkpoint|previous|draft|pieces)")
_FILE_MODE, _FOLDER_MODE = 0o600, 0o700  # checkpoints hold payloads


class Store:
    """Of one edition. The folder may hold others beside it."""

    def __init__(self, folder: Path, edition: str = "") -> None:
        self.folder, self._edition = folder, edition
        self._lock: int | None = None
        self._sound: set[Path] = set()
        """The pieces that this process has written. Any other may be damaged, and is written again."""

    def lock(self) -> None:
        """Claim the folder for as long as this process lives, and close it to other users."""
        try:
            self.folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
            self._lock = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR, _FILE_MODE)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._close_to_others()
        except BlockingIOError:
            raise InputError(
                f"Another process is using the state folder {self.folder}. Give each instance its own --state-dir."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder} ({error.strerror}). Pass another --state-dir.") from error

    def save(self, checkpoint: Encoded) -> None:
        """Whatever the step at which this stops, a whole checkpoint stays, no older than the last one saved."""
        current, previous = self.files(partition := checkpoint.header.partition)
        # 1. Write the pieces that are new. No checkpoint names them yet.
        pieces = self._pieces(partition)
        if new := [digest for digest in checkpoint.pieces if pieces / digest not in self._sound]:
            pieces.mkdir(_FOLDER_MODE, exist_ok=True)
            for digest in new:
                _drafted(pieces / digest, checkpoint.pieces[digest]()).replace(pieces / digest)
            _sync(pieces)
            self._sound.update(pieces / digest for digest in new)
        # 2. Write a draft, all the way to the disk. Nobody reads drafts.
        draft = _drafted(current, checkpoint.data)
        # 3. Keep the current one as the previous. Until step 4 it is found under that name.
        with suppress(FileNotFoundError):
            current.replace(previous)
        # 4. The draft becomes current, atomically.
        draft.replace(current)
        # 5. Make the new names last.
        _sync(self.folder)
        # 6. Remove the pieces that neither of the two names.
        if pieces.exists():
            named = set(checkpoint.pieces)
            with suppress(FormatError, FileNotFoundError):
                named.update(self.read(previous).piece_digests)
            for file in [file for file in pieces.iterdir() if file.name not in named]:
                self._sound.discard(file)
                file.unlink()

    def read(self, file: Path) -> StoredCheckpoint:
        stored = StoredCheckpoint.parse(file.read_bytes(), str(file))
        return replace(stored, pieces=_PieceFiles(self._pieces(stored.header.partition)))

    def load(self, partition: int) -> tuple[list[StoredCheckpoint], list[str]]:
        """The partition's sound checkpoints, and what is wrong with each of the others."""
        sound, damaged = [], []
        for file in self.files(partition):
            try:
                stored = self.read(file)
                if stored.header.partition != partition:
                    raise FormatError(f"It belongs to partition {stored.header.partition}.")
                sound.append(stored)
            except FileNotFoundError:
                pass
            except NewerFormatError as error:
                raise NewerFormatError(f"{file}: {error}") from error
            except (FormatError, OSError) as error:
                damaged.append(f"{file}: {error}")
        return sound, damaged

    def partitions(self) -> list[int]:
        return sorted({partition for partition, edition in _listing(self.folder) if edition == self._edition})

    def files(self, partition: int) -> tuple[Path, Path]:
        return self._path(partition, "checkpoint"), self._path(partition, "previous")

    def remove(self) -> None:
        """The pieces go first, so that whatever is left can still be found."""
        for partition in self.partitions():
            shutil.rmtree(self._pieces(partition), ignore_errors=True)
            for file in self.files(partition):
                file.unlink(missing_ok=True)

    def _close_to_others(self) -> None:
        """At every start, since Kubernetes opens a volume's files to their group whenever it mounts the volume."""
        entries = [entry for entry in self.folder.iterdir() if entry.name != "lost+found"]
        own = [entry for entry in entries if _OWN_NAME.fullmatch(entry.name) and not entry.is_symlink()]
        paths = [*own, *(piece for entry in own for piece in entry.glob("*") if not piece.is_symlink())]
        if still_open := [path for path in paths if not _make_private(path)]:
            log.warning("Other users may read %s. Make this user its owner, and restart.", still_open[0])
        # A folder that serves others too, such as /tmp, stays as it is. So does a volume's root that is not ours.
        if own == entries and not self.folder.stat().st_mode & stat.S_ISVTX:
            _make_private(self.folder)

    def _pieces(self, partition: int) -> Path:
        return self._path(partition, "pieces")

    def _path(self, partition: int, suffix: str) -> Path:
        return self.folder / f"partition-{partition}{f'-{self._edition}' * bool(self._edition)}.{suffix}"


def editions_in(folder: Path) -> set[str]:
    return {edition for _, edition in _listing(folder)}


def _listing(folder: Path) -> list[tuple[int, str]]:
    return [(int(found[1]), found[2] or "") for file in folder.iterdir() if (found := _FILE_NAME.fullmatch(file.name))]


class _PieceFiles(Mapping[str, bytes]):
    """Read when they are needed, which for most checkpoints found is never."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __getitem__(self, digest: str) -> bytes:
        try:
            data = (self._folder / Path(digest).name).read_bytes()
        except OSError as error:
            raise FormatError(f"Its piece {digest} in {self._folder} cannot be read ({error.strerror}).") from error
        if digest_of(data) != digest:
            raise FormatError(f"Its piece {digest} in {self._folder} is damaged or cut short.")
        return data

    def __iter__(self) -> Iterator[str]:
        return (file.name for file in self._folder.glob("*"))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _make_private(path: Path) -> bool:
    """Whether only its owner can use it now."""
    with suppress(OSError):  # it belongs to another user, or its file system has no modes
        path.chmod(path.stat().st_mode & ~0o077)
    return not path.stat().st_mode & 0o077


def _drafted(target: Path, data: bytes) -> Path:
    draft = target.with_suffix(".draft")
    try:
        with open(draft, "wb", opener=partial(os.open, mode=_FILE_MODE)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        draft.unlink(missing_ok=True)  # on a full disk, give the space back
        raise
    return draft


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def inventory(folder: Path) -> list[dict[str, Any]]:
    """What a state folder holds, file by file."""
    stores = [Store(folder, edition) for edition in sorted(editions_in(folder))]
    files = ((store, file) for store in stores for partition in store.partitions() for file in store.files(partition))
    return [_entry(store, file) for store, file in files if file.exists()]


def _entry(store: Store, file: Path) -> dict[str, Any]:
    try:
        stored = store.read(file)
        checkpoint = stored.decode(Oracle(bool))  # counting needs no oracle, so any will do for a summary that had one
        size = file.stat().st_size + sum(len(stored.pieces[digest]) for digest in set(stored.piece_digests))
    except (FormatError, OSError) as error:
        return {"file": file.name, "status": "unusable", "problem": str(error)}
    clusterings = [summary.sketch.clustering for summary in checkpoint.summary.summaries]
    counts = {
        "seen": checkpoint.summary.seen,
        "centers": sum(len(clustering.centers) for clustering in clusterings),
        "delegates": sum(len(clustering.delegates) for clustering in clusterings),
        "bytes": size,
    }
    return (
        {"file": file.name, "status": "ok"}
        | checkpoint.header.model_dump(exclude={"withdrawn", "keys", "timeline"})
        | counts
    )
