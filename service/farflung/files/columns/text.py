"""Columns of text as vectors: sentences as embeddings, and SMILES as fingerprints."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.arrays import Vectors
from farflung.core.data.bits import Bits
from farflung.core.errors import InputError, missing_extra
from farflung.files.chunk import Chunk, Faults, is_blank, shown
from farflung.files.columns.embeddings import Encoder, StoringEncoder
from farflung.files.options import ReadingOptions

_TEXTS_AT_ONCE = 512  # between two reports of progress


class TextColumns:
    def __init__(
        self, first: Chunk, names: Sequence[str], options: ReadingOptions, on_progress: Callable[[float], None] | None
    ) -> None:
        self._names, self._are_smiles = names, bool(options.smiles)
        self.encoder = StoringEncoder(encoder_for(options, self._texts(first)), options.embeddings)
        self._on_progress, self._progress = on_progress or (lambda share: None), 0.0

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
        parts, begun = [], self._progress if chunk.position else 0.0
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            self._on_progress(begun + (chunk.progress - begun) * start / len(texts))
            parts.append(self.encoder.embed(texts[start : start + _TEXTS_AT_ONCE]))
        self._progress = chunk.progress
        return np.concatenate(parts)


class _Morgan:
    """Morgan fingerprints of radius 2, the usual ones. What is no molecule gets no bits, which no molecule does."""

    dim, refusal = 2048, "which RDKit cannot read as SMILES."

    def __init__(self) -> None:
        from rdkit import Chem, rdBase
        from rdkit.Chem import rdFingerprintGenerator

        self._parse, self._quietly = Chem.MolFromSmiles, rdBase.BlockLogs
        self.habits = b""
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
