"""Parquet, NumPy's .npy and SciPy's sparse .npz."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk


def read_parquet(path: Path) -> Iterator[Chunk]:
    try:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
            done = 0
            for batch in file.iter_batches(ROWS, use_threads=False):
                numbers = range(done + 1, done + 1 + len(batch))
                done += len(batch)
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                yield Chunk(columns, numbers, done / file.metadata.num_rows)
    except pa.ArrowException as error:
        raise InputError(f"{path} is not a sound Parquet file ({error}).") from error


def read_npy(path: Path) -> Iterator[Chunk]:
    try:
        matrix = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise InputError(f"{path} is not a .npy file of numbers ({error}). Save one with numpy.save.") from error
    yield from _chunks(path, matrix)


def read_npz(path: Path) -> Iterator[Chunk]:
    try:
        matrix = sparse.csr_array(sparse.load_npz(path))
        matrix.check_format(full_check=True)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a sparse matrix. Save one with scipy.sparse.save_npz.") from error
    yield from _chunks(path, matrix)


def _chunks(path: Path, matrix: Any) -> Iterator[Chunk]:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {matrix.dtype} of shape {matrix.shape}. Give one row of numbers a point.")
    count = matrix.shape[0]
    for start in range(0, count, ROWS):
        stop = min(start + ROWS, count)
        yield Chunk({"vector": matrix[start:stop]}, range(start + 1, stop + 1), stop / count)
