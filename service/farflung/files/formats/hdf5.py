"""HDF5, as ann-benchmarks and h5py write it. Its datasets are the columns."""

from collections.abc import Iterator
from typing import Any

from farflung.core.errors import InputError, missing_extra
from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.matrices import array_chunks
from farflung.files.formats.origin import Origin, check_expansion

_METRICS = {"angular": "cosine", "cosine": "cosine", "hamming": "hamming", "jaccard": "jaccard"}
_OF_QUERIES = ("test", "neighbors", "distances")  # in ann-benchmarks


def read_hdf5(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        import h5py
    except ModuleNotFoundError as error:
        raise missing_extra(origin.name, "hdf5", error) from error
    datasets: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        # Virtual and external datasets would have other files read, which the user did not name.
        if isinstance(node, h5py.Dataset) and node.shape and not (node.is_virtual or node.external):
            datasets[name] = node

    try:
        with h5py.File(origin.plain_path, "r") as file:
            file.visititems(visit)
            if "pandas_version" in next((file[name.partition("/")[0]].attrs for name in datasets), ()):
                raise InputError(f"{origin.name} is in a layout of pandas' own. Save the frame with to_parquet.")
            check_expansion(origin.name, origin.path.stat().st_size, sum(one.nbytes for one in datasets.values()))
            metric = _METRICS.get(str(file.attrs.get("distance")))
            if metric and origin.options.metric not in (None, metric):
                origin.note(
                    f"The file says that its distance is {file.attrs['distance']}. For that, pass --metric {metric}."
                )
            if "train" in datasets and origin.options.vector in (None, "train"):
                datasets = {name: one for name, one in datasets.items() if name not in _OF_QUERIES}
            yield from array_chunks(origin, datasets)
    except (OSError, RuntimeError, KeyError, TypeError, UnicodeError) as error:
        raise InputError(f"{origin.name} is not a sound HDF5 file ({error}). Write it again.") from error
