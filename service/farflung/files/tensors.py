"""Arrays as machine learning stores them: in safetensors files, and in bfloat16."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

BFLOAT16 = "V2"  # as NumPy saves ml_dtypes' and JAX's
_TENSOR_TYPES = {f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8)}
_TENSOR_TYPES |= {"BF16": BFLOAT16, "BOOL": "?"}


def tensors_in(path: Path) -> dict[str, Any]:
    """Mapped into memory. The safetensors library would copy them, and cannot give bfloat16 to NumPy."""
    data = np.memmap(path, np.uint8, "r")
    end = 8 + int.from_bytes(data[:8].tobytes(), "little")
    return {
        name: data[end:][slice(*entry["data_offsets"])].view(_TENSOR_TYPES[entry["dtype"]]).reshape(entry["shape"])
        for name, entry in json.loads(data[8:end].tobytes()).items()
        if name != "__metadata__"
    }


def as_numbers(array: Any) -> Any:
    return from_bfloat16(array.view("<u2")) if array.dtype == BFLOAT16 else array


def from_bfloat16(patterns: NDArray[Any]) -> NDArray[np.float32]:
    """From whole numbers that hold its 16 bits, which are the upper half of a float32."""
    return (patterns.astype(np.int64).astype(np.uint32) << 16).view(np.float32)
