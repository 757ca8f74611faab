"""Checkpoints on disk: for each partition the current one and the one before."""

import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from farflung.core.errors import FormatError, InputError, NewerFormatError
from farflung.core.matroids import Oracle
from farflung.state.checkpoint import StoredCheckpoint

_FILE_NAME = re.compile(r"partition-(\d+)\.(checkpoint|previous)")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock: int | None = None

    def lock(self) -> None:
        """Claim the folder for as long as this process lives."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR, 0o644)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another process is using the state folder {self.folder}. Give each instance its own --state-dir."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder} ({error.strerror}). Pass another --state-dir.") from error

    def save(self, partition: int, data: bytes) -> None:
        """Whatever the step at which this stops, a whole checkpoint stays, no older than the last one saved."""
        current, previous = self.files(partition)
        draft = current.with_suffix(".draft")
        try:
            # 1. Write a draft, all the way to the disk. Nobody reads drafts.
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            draft.unlink(missing_ok=True)  # on a full disk, give the space back
            raise
        # 2. Keep the current one as the previous. Until step 3 it is found under that name.
        with suppress(FileNotFoundError):
            current.replace(previous)
        # 3. The draft becomes current, atomically.
        draft.replace(current)
        # 4. Make the new names last.
        folder = os.open(self.folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def load(self, partition: int) -> tuple[list[StoredCheckpoint], list[str]]:
        """The partition's sound checkpoints, and what is wrong with each of the others."""
        sound, damaged = [], []
        for file in self.files(partition):
            try:
                stored = StoredCheckpoint.parse(file.read_bytes(), str(file))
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
        return sorted({int(found[1]) for file in self.folder.iterdir() if (found := _FILE_NAME.fullmatch(file.name))})

    def files(self, partition: int) -> tuple[Path, Path]:
        return self.folder / f"partition-{partition}.checkpoint", self.folder / f"partition-{partition}.previous"


def inventory(folder: Path) -> list[dict[str, Any]]:
    """What a state folder holds, file by file."""
    store = Store(folder)
    return [_entry(file) for partition in store.partitions() for file in store.files(partition) if file.exists()]


def _entry(file: Path) -> dict[str, Any]:
    try:
        data = file.read_bytes()
        # Counting needs no oracle, so any will do for a summary that had one.
        checkpoint = StoredCheckpoint.parse(data, file.name).decode(Oracle(bool))
    except (FormatError, OSError) as error:
        return {"file": file.name, "status": "unusable", "problem": str(error)}
    clusterings = [summary.clustering for summary in checkpoint.summary.summaries]
    counts = {
        "seen": checkpoint.summary.seen,
        "centers": sum(len(clustering.centers) for clustering in clusterings),
        "delegates": sum(len(clustering.delegates) for clustering in clusterings),
        "bytes": len(data),
    }
    return {"file": file.name, "status": "ok"} | checkpoint.header.model_dump(exclude={"withdrawn", "keys"}) | counts
