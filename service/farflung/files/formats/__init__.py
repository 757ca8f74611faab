"""One module for each family of formats. A reader turns an origin into chunks, and is imported only when needed."""

import re
from collections.abc import Callable, Iterator
from pkgutil import resolve_name

from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.decoding import first_text
from farflung.files.formats.origin import Origin

Reader = Callable[[Origin, Wanted], Iterator[Chunk]]

# Each reader, with the bytes that its files start with, and their extensions.
_FORMATS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...]]] = {
    "columnar:read_parquet": ((b"PAR1\x15",), (".parquet", ".pq")),
    "columnar:read_arrow": ((b"ARROW1\0", b"\xff\xff\xff\xff"), (".arrow", ".arrows", ".feather", ".ipc")),
    "matrices:read_npy": ((b"\x93NUMPY",), (".npy",)),
    "matrices:read_npz": ((), (".npz",)),
    "hdf5:read_hdf5": ((b"\x89HDF\r\n",), (".hdf5", ".h5", ".hdf", ".nc")),
    "vecs:read_vecs": ((), (".fvecs", ".bvecs", ".ivecs")),
    "vecs:read_bin": ((), (".fbin", ".f16bin", ".u8bin", ".i8bin", ".ibin")),
    "vecs:read_safetensors": ((), (".safetensors",)),
    "molecules:read_fps": ((b"#FPS1",), (".fps",)),
    "molecules:read_smiles": ((), (".smi", ".smiles", ".cxsmiles", ".ism")),
    "molecules:read_sdf": ((), (".sdf", ".sd", ".mol")),
    "sheets:read_sheet": ((b"PK\3\4", b"\xd0\xcf\x11\xe0"), (".xlsx", ".xlsm", ".ods")),
    "objects:read_json": ((), (".json", ".jsonl", ".ndjson", ".geojson", ".geojsonl", ".geojsons")),
    "delimited:read_csv": ((), (".csv", ".tsv")),
}


def reader_for(origin: Origin) -> Reader:
    reader: Reader = resolve_name(f"{__name__}.{_format_of(origin)}")
    return reader


def _format_of(origin: Origin) -> str:
    """The first bytes count for more than the name: a pipe has none, and many an .xls is text."""
    if origin.path.is_dir():
        return "columnar:read_parquet"
    if origin.start.startswith(b"PK") and origin.suffix == ".npz":
        return "matrices:read_npz"
    if origin.suffix in (".bin", ".w2v") and re.match(rb"\d+ \d+\n", origin.start):
        return "words:read_binary"
    by_mark = [name for name, (marks, _) in _FORMATS.items() if origin.start.startswith(marks)]
    by_name = [name for name, (_, suffixes) in _FORMATS.items() if origin.suffix in suffixes]
    if known := by_mark + by_name:
        return known[0]
    text = first_text(origin).lstrip("\x1e")
    if re.search(r"^[ \d]{6}.*V[23]000\s*$", text, re.MULTILINE):
        return "molecules:read_sdf"
    return "objects:read_json" if text.lstrip().startswith(("[", "{")) else "delimited:read_csv"
