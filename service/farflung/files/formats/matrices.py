"""NumPy's .npy and .npz, SciPy's sparse .npz, and named arrays as the columns of a table."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy

from farflung.core.errors import InputError
from farflung.files.chunk import BYTES, ROWS, Chunk, Roles, Wanted
from farflung.files.columns.layout import ROW_NAMES, VECTORS, folded
from farflung.files.formats.distances import completed
from farflung.files.formats.origin import Origin
from farflung.files.formats.several import ZIP_DAMAGE
from farflung.files.tensors import BFLOAT16, as_numbers

_DAMAGE = (ValueError, TypeError, SyntaxError, OverflowError, TokenError)


def read_npy(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        matrix = np.lib.format.open_memmap(origin.plain_path, mode="r")
    except _DAMAGE as error:
        raise InputError(f"{origin.name} is not a .npy file of numbers ({error}). Save one with numpy.save.") from error
    yield from array_chunks(origin, {"vector": matrix})


def read_npz(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with np.load(origin.plain_path, allow_pickle=False) as stored:
            if "format" in stored and "shape" in stored:
                arrays = {"vector": scipy.sparse.csr_array(scipy.sparse.load_npz(origin.plain_path))}
                arrays["vector"].check_format(full_check=True)
            else:
                arrays = dict(_loaded(origin, stored))
    except (*_DAMAGE, *ZIP_DAMAGE, LookupError, AttributeError, MemoryError) as error:
        raise InputError(
            f"{origin.name} is not a sparse matrix, nor arrays. Save it with numpy.savez or scipy.sparse.save_npz."
        ) from error
    if len(arrays) == 1 and origin.options.vector not in arrays:
        arrays = dict(zip(["vector"], arrays.values(), strict=True))
    yield from array_chunks(origin, arrays)


def _loaded(origin: Origin, stored: Any) -> Iterator[tuple[str, Any]]:
    for name in stored.files:
        try:
            if isinstance(array := stored[name], np.ndarray):
                yield name, array
        except ValueError as error:
            if "pickle" not in str(error) or len(stored.files) == 1:
                raise
            origin.note(f'"{name}" is left out, since it is pickled. To keep it, save it as numpy.array(..., str).')


def array_chunks(origin: Origin, arrays: Mapping[str, Any]) -> Iterator[Chunk]:
    """One array holds the vectors. Each other that has an entry for every row is a column."""
    main = _main_array(origin, arrays)
    matrix = completed(origin, arrays[main][:]) if origin.options.metric == "precomputed" else arrays[main]
    if matrix.ndim < 2 or not all(matrix.shape[1:]) or (matrix.dtype.kind not in "biuf" and matrix.dtype != BFLOAT16):
        raise InputError(
            f"{origin.name} holds {matrix.dtype} of shape {matrix.shape}. Give one row of numbers a point."
        )
    if matrix.ndim > 2:
        origin.note(f"Each point is an array of {' x '.join(map(str, matrix.shape[1:]))}, read as one vector.")
    count, named = matrix.shape[0], origin.options.names
    others = {
        name: array
        for name, array in arrays.items()
        if name != main and array.shape[:1] == (count,) and array.dtype.kind in "biufSUO"
        if array.shape[1:] in ((), (1,)) or name in named
    }
    roles = Roles(next((name for name in others if name.lower() in ROW_NAMES), None), [main])
    step = ROWS if matrix.ndim == 2 else min(ROWS, 1 + BYTES // math.prod(matrix.shape[1:]))
    for start in range(0, count, step):
        run = slice(start, min(start + step, count))
        columns = {name: _cells(array[run]) for name, array in others.items()}
        columns[main] = as_numbers(matrix[run]).reshape(run.stop - start, -1)
        yield Chunk(columns, start, range(start + 1, run.stop + 1), run.stop / count, roles=roles)


def _main_array(origin: Origin, arrays: Mapping[str, Any]) -> str:
    if len(arrays) == 1:
        return next(iter(arrays))
    matrices = [name for name, array in arrays.items() if math.prod(array.shape[1:]) > 1]
    if given := origin.options.vector:
        matrices = [name for name in arrays if folded(name) == folded(given).strip("/")]
    elif len(matrices) > 1:
        matrices = [name for name in matrices if folded(name) in (*VECTORS, "train")]
    if len(matrices) != 1:
        listing = ", ".join(f"{name} {array.shape}" for name, array in islice(arrays.items(), 20))
        raise InputError(f"{origin.name} holds {listing or 'no array'}. Name that of the vectors with --vector.")
    return matrices[0]


def _cells(array: Any) -> list[Any]:
    cells = (array[:, 0] if array.shape[1:] == (1,) else array).tolist()
    return [cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell for cell in cells]
