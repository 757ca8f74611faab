"""The vectors of texts, kept in SQLite. Encoding is by far the slowest step, so no text is encoded twice."""

import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from farflung.core.errors import InputError

_APPLICATION_ID, _VERSION = int.from_bytes(b"FFEM"), 1
_PROBE = "CC(=O)Nc1ccc(O)cc1"  # both a text and a molecule


class Encoder(Protocol):
    dim: int
    refusal: str
    """The rest of a sentence that has quoted such a text."""
    habits: bytes
    """Whatever it has learnt from examples that changes its vectors."""

    def embed(self, texts: Sequence[str]) -> NDArray[Any]:
        """One row for each: `dim` numbers in float32, or `dim` bits as bytes. Zeros for a text that it cannot read."""


class StoringEncoder:
    """A vector's key is a hash of its text and of the encoder, so the file may outlive any change to either."""

    def __init__(self, encoder: Encoder, path: Path | None) -> None:
        """Without a path, the file is a temporary one."""
        self._encoder, self._name, self.refusal = encoder, f"--embeddings {path}" if path else "TMPDIR", encoder.refusal
        probe = encoder.embed([_PROBE])  # a model's name would not tell that its folder has changed
        self._dtype, self._salt = (
            probe.dtype,
            blake2b(np.rint(100.0 * probe).astype("<i2").tobytes() + encoder.habits).digest(),
        )
        with self._using():
            self._store = store = sqlite3.connect(path.resolve() if path else "", timeout=60, check_same_thread=False)
            weakref.finalize(self, store.close)
            if not store.execute("SELECT 1 FROM sqlite_master").fetchone():
                store.executescript(
                    f"BEGIN; PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {_VERSION}; "
                    "CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB); COMMIT"
                )
            if store.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone() != (
                _APPLICATION_ID,
                _VERSION,
            ):
                raise sqlite3.DatabaseError("it is another program's, or a later release's")

    def embed(self, texts: Sequence[str]) -> NDArray[Any]:
        keys = {
            text: blake2b(text.encode(errors="surrogatepass"), digest_size=16, key=self._salt).digest()
            for text in texts
        }
        with self._using(), self._store as store:
            marks = ",".join("?" * len(keys))
            known = dict(store.execute(f"SELECT * FROM vectors WHERE key IN ({marks})", list(keys.values())))
            if new := [text for text, key in keys.items() if key not in known]:
                made = {
                    keys[text]: vector.tobytes() for text, vector in zip(new, self._encoder.embed(new), strict=True)
                }
                store.executemany("INSERT OR IGNORE INTO vectors VALUES (?, ?)", made.items())
                known |= made
        return np.frombuffer(bytearray().join(known[keys[text]] for text in texts), self._dtype).reshape(len(texts), -1)

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise InputError(f"{self._name} cannot keep the vectors: {error}. Name a new place, with room.") from error
