"""Columns of text as vectors: sentences as embeddings, and SMILES as fingerprints."""

import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Vectors
from farflung.core.data.bits import Bits
from farflung.core.errors import InputError, missing_extra
from farflung.files.chunk import Chunk, Faults, is_blank, shown
from farflung.files.columns.filtering import offsets_in
from farflung.files.options import ReadingOptions

_TEXTS_AT_ONCE = 512  # between two reports of progress


class Encoder(Protocol):
    dim: int
    refusal: str
    """The rest of a sentence that has quoted such a text."""

    def embed(self, texts: Sequence[str]) -> NDArray[Any]:
        """One row for each: `dim` numbers in float32, or `dim` bits as bytes. Zeros for a text that it cannot read."""


class TextColumns:
    """Encoding is by far the slowest step, so the vectors wait in a temporary file for the next reading."""

    def __init__(
        self, first: Chunk, names: Sequence[str], options: ReadingOptions, on_progress: Callable[[float], None] | None
    ) -> None:
        self._names, self._are_smiles = names, bool(options.smiles)
        self.encoder = encoder_for(options, self._texts(first))
        self._on_progress = on_progress or (lambda share: None)
        self._store = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._store.close)
        self._stored, self._progress = 0, 0.0

    def read(self, chunk: Chunk, faults: Faults) -> Vectors:
        vectors = self._encoded(chunk, texts := self._texts(chunk))
        for row, text in enumerate(texts):
            if not text:
                faults.setdefault(row, f'"{self._names[0]}" is empty, so there is no text to embed.')
        for row in np.flatnonzero(~vectors.any(axis=1)).tolist():
            faults.setdefault(row, f'"{self._names[0]}" is {shown(texts[row])}, {self.encoder.refusal}')
        return Bits(vectors) if self._are_smiles else vectors

    def vector_of(self, text: str) -> Vectors:
        """Of a text that is no row."""
        if not text.strip():
            raise InputError(f"{shown(text)} is empty, so it has no vector.")
        if not (vectors := self.encoder.embed([text])).any():
            raise InputError(f"There is no vector for {shown(text)}, {self.encoder.refusal}")
        return Bits(vectors) if self._are_smiles else vectors[0]

    def _texts(self, chunk: Chunk) -> list[str]:
        rows = zip(*map(chunk.values, self._names), strict=True)
        return ["\n".join(str(cell) for cell in cells if not is_blank(cell)) for cells in rows]

    def _encoded(self, chunk: Chunk, texts: list[str]) -> NDArray[Any]:
        """Vectors are stored by their rows' positions, with zeros for the rows that a filter left out."""
        dim, offsets = self.encoder.dim, offsets_in(chunk)
        span = int(offsets[-1]) + 1
        vectors = np.zeros((span, dim // 8), np.uint8) if self._are_smiles else np.zeros((span, dim), "f4")
        self._store.seek(chunk.position * vectors[0].nbytes)
        if chunk.position + span <= self._stored:
            self._store.readinto(vectors.data)
            return vectors[offsets]
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            self._on_progress(self._progress + (chunk.progress - self._progress) * start / len(texts))
            run = slice(start, start + _TEXTS_AT_ONCE)
            vectors[offsets[run]] = self.encoder.embed(texts[run])
        self._store.write(vectors.data)
        self._stored, self._progress = chunk.position + span, chunk.progress
        return vectors[offsets]


class _Morgan:
    """Morgan fingerprints of radius 2, the usual ones. What is no molecule gets no bits, which no molecule does."""

    dim, refusal = 2048, "which RDKit cannot read as SMILES."

    def __init__(self) -> None:
        from rdkit import Chem, rdBase
        from rdkit.Chem import rdFingerprintGenerator

        self._parse, self._quietly = Chem.MolFromSmiles, rdBase.BlockLogs
        self._generator = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=self.dim)

    def embed(self, texts: Sequence[str]) -> NDArray[Any]:
        bits = np.zeros((len(texts), self.dim), np.uint8)
        with self._quietly():
            for row, text in enumerate(texts):
                if text.isascii() and (molecule := self._parse(text)) is not None:
                    bits[row] = self._generator.GetFingerprintAsNumPy(molecule)
        return np.packbits(bits, axis=1)


def encoder_for(options: ReadingOptions, examples: Sequence[str]) -> Encoder:
    """From the `examples`, a model learns which passages the texts share."""
    flag, extra = ("--smiles", "chem") if options.smiles else ("--text", "text")
    try:
        if options.smiles:
            return _Morgan()
        from farflung.files.columns.model import load
        from farflung.files.columns.passages import Embedder
    except ModuleNotFoundError as error:
        raise missing_extra(flag, extra, error) from error
    return Embedder(load(options.model), examples)
