"""NumPy's .npy and SciPy's sparse .npz."""

import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Wanted
from farflung.files.formats.origin import Origin

_DAMAGE = (ValueError, TypeError, SyntaxError, OverflowError, TokenError)


def read_npy(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        matrix = np.lib.format.open_memmap(origin.plain_path, mode="r")
    except _DAMAGE as error:
        raise InputError(f"{origin.name} is not a .npy file of numbers ({error}). Save one with numpy.save.") from error
    yield from _chunks(origin, matrix)


def read_npz(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with np.load(origin.plain_path, allow_pickle=False) as arrays:
            matrix = arrays[arrays.files[0]] if len(arrays.files) == 1 else None
        if matrix is None:
            matrix = sparse.csr_array(sparse.load_npz(origin.plain_path))
            matrix.check_format(full_check=True)
    except (*_DAMAGE, LookupError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{origin.name} is not a sparse matrix, nor one array. Save one with scipy.sparse.save_npz."
        ) from error
    yield from _chunks(origin, matrix)


def _chunks(origin: Origin, matrix: Any) -> Iterator[Chunk]:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{origin.name} holds {matrix.dtype} of shape {matrix.shape}. Give one row of numbers a point."
        )
    count = matrix.shape[0]
    for start in range(0, count, ROWS):
        stop = min(start + ROWS, count)
        yield Chunk({"vector": matrix[start:stop]}, start, range(start + 1, stop + 1), stop / count)
