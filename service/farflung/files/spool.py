"""Holding all the points of a file that may be larger than memory."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np

from farflung.core.data.arrays import Vectors, dense
from farflung.core.data.points import Points

MAX_BYTES_IN_MEMORY = 2**27  # joining batches takes twice this


def hold(batches: Iterable[Points]) -> Points:
    """As `Points.concat`. Many dense vectors go to a mapped temporary file, so the system may page them out."""
    rest, held, size = iter(batches), [], 0
    for batch in rest:
        held.append(batch)
        size += batch.vectors.nbytes if isinstance(batch.vectors, np.ndarray) else 0
        if size > MAX_BYTES_IN_MEMORY:
            return _mapped(chain((held.pop(0) for _ in range(len(held))), rest))
    return Points.concat(held)


def _mapped(batches: Iterable[Points]) -> Points:
    parts, dtypes = [], []
    with tempfile.TemporaryFile() as file:
        for batch in batches:
            vectors = np.ascontiguousarray(dense(batch.vectors))
            _write(file, vectors)
            parts.append(replace(batch, vectors=np.empty((len(batch), 0))))
            dtypes.append(vectors.dtype)
        whole, dim = Points.concat(parts), vectors.shape[1]
        if len(set(dtypes)) == 1:
            return replace(whole, vectors=np.asarray(np.memmap(file, dtypes[0], "r", shape=(len(whole), dim))))
        file.seek(0)  # the parts of a folder may differ in precision, so they are copied once more, in float64
        read = (
            np.fromfile(file, dtype, len(part) * dim).astype(np.float64)
            for part, dtype in zip(parts, dtypes, strict=True)
        )
        return _mapped(
            replace(part, vectors=numbers.reshape(-1, dim)) for part, numbers in zip(parts, read, strict=True)
        )


def _write(file: IO[bytes], vectors: Vectors) -> None:
    try:
        file.write(dense(vectors).data)
        file.flush()
    except OSError as error:
        raise OSError(
            f"The vectors do not fit in {tempfile.gettempdir()} ({error.strerror}). Set TMPDIR to a folder with room."
        ) from error
