"""Matrices behind a short header: those of the SIFT and GIST sets, of big-ann-benchmarks, and safetensors."""

from collections.abc import Iterator

import numpy as np

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.matrices import array_chunks
from farflung.files.formats.origin import Origin
from farflung.files.tensors import tensors_in

_NUMBERS = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
_NUMBERS |= {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}


def read_vecs(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """Before each vector stands its length, in four bytes."""
    dim, size = int.from_bytes(origin.start[:4], "little"), origin.plain_path.stat().st_size
    number = np.dtype(_NUMBERS[origin.suffix])
    if not size:
        return
    if not dim or size % (4 + dim * number.itemsize):
        raise _wrong_size(origin, f"vectors of {dim:,} numbers", size)
    rows = np.memmap(origin.plain_path, [("length", "<i4"), ("vector", number, (dim,))], "r")
    for chunk in array_chunks(origin, {"vector": rows["vector"]}):
        if len(wrong := np.flatnonzero(rows["length"][chunk.position :][: len(chunk)] != dim)):
            raise InputError(
                f"{origin.name}, row {chunk.numbers[wrong[0]]:,}: the vector does not have {dim:,} numbers, as the "
                "first has. Write the file again with vectors of one length."
            )
        yield chunk


def read_bin(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """The file starts with the numbers of rows and of columns, in four bytes each."""
    count, dim = (int.from_bytes(origin.start[at : at + 4], "little") for at in (0, 4))
    number, size = np.dtype(_NUMBERS[origin.suffix]), origin.plain_path.stat().st_size
    if size != 8 + count * dim * number.itemsize:
        raise _wrong_size(origin, f"{count:,} vectors of {dim:,} numbers", size)
    if count and dim:
        yield from array_chunks(origin, {"vector": np.memmap(origin.plain_path, number, "r", 8, (count, dim))})


def read_safetensors(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        tensors = tensors_in(origin.plain_path)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{origin.name} is not a safetensors file of plain numbers ({error!r}). Write it again."
        ) from error
    yield from array_chunks(origin, tensors)


def _wrong_size(origin: Origin, announced: str, size: int) -> InputError:
    return InputError(
        f"{origin.name} announces {announced}, which does not fit its {size:,} bytes. It is cut short, or no "
        f"{origin.suffix} file. Fetch it again, or check its extension."
    )
