"""HDF5, as ann-benchmarks, h5py and netCDF write it. Its datasets are the columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from farflung.core.errors import InputError, missing_extra
from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.matrices import array_chunks
from farflung.files.formats.origin import Origin, check_expansion

_METRICS = {"angular": "cosine"} | {name: name for name in ("cosine", "euclidean", "hamming", "jaccard")}
_OF_QUERIES = ("test", "size_test", "neighbors", "distances")  # in ann-benchmarks


def read_hdf5(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        import h5py
    except ModuleNotFoundError as error:
        raise missing_extra(origin.name, "hdf5", error) from error
    datasets: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        # Virtual and external datasets would have other files read, which the user did not name.
        if isinstance(node, h5py.Dataset) and node.shape and not (node.is_virtual or node.external):
            datasets[name] = _Unpacked(node)

    try:
        with h5py.File(origin.plain_path, "r") as file:
            file.visititems(visit)
            if "pandas_version" in next((file[name.partition("/")[0]].attrs for name in datasets), ()):
                raise InputError(f"{origin.name} is in a layout of pandas' own. Save the frame with to_parquet.")
            check_expansion(origin.name, origin.path.stat().st_size, sum(one.nbytes for one in datasets.values()))
            metric = _metric(origin, file.attrs.get("distance"))
            if "train" in datasets and origin.options.vector in (None, "train"):
                datasets = {name: one for name, one in datasets.items() if name not in _OF_QUERIES}
                if "size_train" in datasets:
                    datasets = {"train": _sets(file["train"][:], file["size_train"][:])}
            for chunk in array_chunks(origin, datasets):
                yield replace(chunk, roles=replace(chunk.roles, metric=metric))
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{origin.name} is not a sound HDF5 file ({error}). Write it again.") from error


def _metric(origin: Origin, stated: Any) -> str | None:
    name = stated.decode() if isinstance(stated, bytes) else stated
    if name is not None and str(name) not in _METRICS and not origin.options.metric:
        raise InputError(f"{origin.name} says that its distance is {name!r}, which is no metric here. Pass --metric.")
    return _METRICS.get(str(name))


def _sets(members: Any, sizes: Any) -> Any:
    """ann-benchmarks stores sparse sets end to end."""
    starts = np.append(0, sizes.cumsum())
    matrix = scipy.sparse.csr_array((np.ones(len(members), np.float32), members, starts))
    matrix.check_format(full_check=True)
    return matrix


class _Unpacked:
    """A dataset with NaN for the numbers that it marks as missing, and with netCDF's scale and offset applied."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, attributes = dataset, dataset.attrs if dataset.dtype.kind in "iuf" else {}
        self._gaps = [gap for name in ("_FillValue", "missing_value") for gap in np.ravel(attributes.get(name, []))]
        if dataset.dtype.kind in "iuf" and dataset.fillvalue:  # 0 is HDF5's own default, and as likely a number
            self._gaps.append(dataset.fillvalue)
        self._scale, self._offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._dataset, name)

    def __getitem__(self, rows: slice) -> Any:
        cells = self._dataset[rows]
        if self._gaps and (is_gap := np.isin(cells, np.array(self._gaps).astype(cells.dtype))).any():
            cells = np.where(is_gap, np.nan, cells)
        return cells * self._scale + self._offset if self._scale != 1 or self._offset else cells
