"""The .fvecs, .bvecs and .ivecs of the SIFT and GIST sets: before each vector stands its length, in four bytes."""

from collections.abc import Iterator

import numpy as np

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.matrices import array_chunks
from farflung.files.formats.origin import Origin

_NUMBERS = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}


def read_vecs(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    dim, size = int.from_bytes(origin.start[:4], "little"), origin.plain_path.stat().st_size
    number = np.dtype(_NUMBERS[origin.suffix])
    if not size:
        return
    if not dim or size % (4 + dim * number.itemsize):
        raise InputError(
            f"{origin.name} starts with a vector of {dim:,} numbers, but its {size:,} bytes are no whole count of "
            f"such vectors. It is cut short, or no {origin.suffix} file. Fetch it again, or check its extension."
        )
    rows = np.memmap(origin.plain_path, [("length", "<i4"), ("vector", number, (dim,))], "r")
    for chunk in array_chunks(origin, {"vector": rows["vector"]}):
        if len(wrong := np.flatnonzero(rows["length"][chunk.position :][: len(chunk)] != dim)):
            raise InputError(
                f"{origin.name}, row {chunk.numbers[wrong[0]]:,}: the vector does not have {dim:,} numbers, as the "
                "first has. Write the file again with vectors of one length."
            )
        yield chunk
