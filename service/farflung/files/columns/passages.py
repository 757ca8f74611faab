"""Texts of any length as vectors. One that the model cannot read at once is the mean of its pieces.

A preamble, a template or a footer would drown what sets such texts apart. So the passages that many of them share are
embedded separately, and count for half as much as the rest at most.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from farflung.core.data.arrays import NO_ROWS, Ints
from farflung.files.columns.model import Model, normalized

_SHINGLE = 16  # tokens. Texts seldom share so many in a row by chance
_MAX_EXAMPLES = 1024
_MIN_SHARE, _MIN_TEXTS = 0.05, 3  # of the long texts. What fewer share makes them near-copies, and must count in full
_SHARED_WEIGHT = 0.5
_MIXERS = np.random.default_rng(0).integers(2**62, size=_SHINGLE)

Piece = tuple[int, ...]


class Embedder:
    refusal = (
        "most of which the model does not know. For other languages, pass a multilingual model, such as "
        "--model sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2."
    )

    def __init__(self, model: Model, examples: Sequence[str]) -> None:
        self._model, self.dim = model, model.dim
        candidates = [text for text in dict.fromkeys(examples) if len(text) > model.room / 2]
        tokens = model.tokens(candidates[:: 1 + len(candidates) // _MAX_EXAMPLES])
        long = [np.unique(_shingles(one)) for one in tokens if len(one) > model.room]
        shingles, counts = np.unique(np.concatenate([NO_ROWS, *long]), return_counts=True)
        self._shared = shingles[counts >= max(2, min(_MIN_TEXTS, len(long)), _MIN_SHARE * len(long))]
        self.habits = self._shared.tobytes()

    def embed(self, texts: Sequence[str]) -> NDArray[np.float32]:
        """Vectors of length 1; or zeros, for a text that the model mostly does not know."""
        rows_by_piece = dict[Piece, list[tuple[int, float]]]()
        for row, (text, tokens) in enumerate(zip(texts, self._model.tokens(texts), strict=True)):
            for piece, weight in self._pieces(tokens) if self._model.knows(text, tokens) else ():
                rows_by_piece.setdefault(piece, []).append((row, weight))
        sums = np.zeros((len(texts), self.dim), np.float32)
        for vector, rows in zip(self._model.vectors(list(rows_by_piece)), rows_by_piece.values(), strict=True):
            for row, weight in rows:
                sums[row] += weight * vector
        return normalized(sums)

    def _pieces(self, tokens: list[int]) -> Iterator[tuple[Piece, float]]:
        """Each with its weight."""
        if len(tokens) <= self._model.room:
            yield tuple(tokens), 1
            return
        starts = np.isin(_shingles(tokens), self._shared)
        is_shared = np.convolve(starts, np.ones(len(tokens) - len(starts) + 1)) > 0
        own, shared = np.array(tokens)[~is_shared], np.array(tokens)[is_shared]
        of_shared = min(1, _SHARED_WEIGHT * len(own) / len(shared)) if len(own) and len(shared) else 1
        for part, weight in ((own, 1), (shared, of_shared)):
            for piece in np.array_split(part, -(-len(part) // self._model.room)) if len(part) else ():
                yield tuple(piece.tolist()), weight * len(piece)


def _shingles(tokens: list[int]) -> Ints:
    """A hash of each run of tokens."""
    size = min(_SHINGLE, len(tokens))
    hashes: Ints = sliding_window_view(np.array(tokens), size) @ _MIXERS[:size]
    return hashes
