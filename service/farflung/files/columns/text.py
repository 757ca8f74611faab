"""Columns of text as vectors."""

import tempfile
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from farflung.core.data.arrays import Vectors
from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Faults, is_blank

_TEXTS_AT_ONCE = 512  # between two reports of progress


class TextColumns:
    """Embedding is by far the slowest step, so the vectors wait in a temporary file for the next reading."""

    def __init__(self, names: Sequence[str], model: str, on_progress: Callable[[float], None] | None) -> None:
        try:
            from farflung.files.columns.model import Model
        except ModuleNotFoundError as error:
            raise InputError(
                f"--text needs the text extra, but {error.name} is missing. In farflung's folder: pip install '.[text]'"
            ) from error
        self._names, self._model = names, Model(model)
        self._on_progress = on_progress or (lambda share: None)
        self._store = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._store.close)
        self._stored, self._progress = 0, 0.0

    def read(self, chunk: Chunk, faults: Faults) -> Vectors:
        rows = zip(*map(chunk.values, self._names), strict=True)
        texts = ["\n".join(str(cell) for cell in cells if not is_blank(cell)) for cells in rows]
        for row, text in enumerate(texts):
            if not text:
                faults.setdefault(row, f'"{self._names[0]}" is empty, so there is no text to embed.')
        vectors = np.empty((len(texts), self._model.dim), np.float32)
        self._store.seek(chunk.position * vectors[0].nbytes)
        if chunk.position + len(chunk) <= self._stored:
            self._store.readinto(vectors.data)
            return vectors
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            self._on_progress(self._progress + (chunk.progress - self._progress) * start / len(texts))
            vectors[start : start + _TEXTS_AT_ONCE] = self._model.embed(texts[start : start + _TEXTS_AT_ONCE])
        self._store.write(vectors.data)
        self._stored, self._progress = chunk.position + len(chunk), chunk.progress
        return vectors
