"""One module for each family of formats. A reader turns an origin into chunks, and is imported only when needed."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pkgutil import resolve_name

from farflung.files.chunk import Chunk, Wanted
from farflung.files.formats.decoding import first_text
from farflung.files.formats.origin import SMILES_SUFFIXES, Origin

Reader = Callable[[Origin, Wanted], Iterator[Chunk]]

# Each reader, with the bytes that its files start with, and their extensions.
_FORMATS: dict[str, tuple[tuple[bytes, ...], tuple[str, ...]]] = {
    "columnar:read_parquet": ((b"PAR1\x15",), (".parquet", ".pq")),
    "columnar:read_arrow": ((b"ARROW1\0", b"\xff\xff\xff\xff"), (".arrow", ".arrows", ".feather", ".ipc")),
    "matrices:read_npy": ((b"\x93NUMPY",), (".npy",)),
    "matrices:read_npz": ((), (".npz",)),
    "sheets:read_sheet": ((b"PK\3\4", b"\xd0\xcf\x11\xe0"), (".xlsx", ".xlsm", ".ods")),
    "objects:read_json": ((), (".json", ".jsonl", ".ndjson")),
    "delimited:read_smiles": ((), SMILES_SUFFIXES),
    "delimited:read_csv": ((), (".csv", ".tsv")),
}


def reader_for(origin: Origin) -> Reader:
    reader: Reader = resolve_name(f"{__name__}.{_format_of(origin)}")
    return reader


def _format_of(origin: Origin) -> str:
    """The first bytes count for more than the name: a pipe has none, and many an .xls is text."""
    if origin.path.is_dir():
        return "columnar:read_parquet"
    if origin.start.startswith(b"PK") and _holds_arrays(origin):
        return "matrices:read_npz"
    by_mark = [name for name, (marks, _) in _FORMATS.items() if origin.start.startswith(marks)]
    by_name = [name for name, (_, suffixes) in _FORMATS.items() if origin.suffix in suffixes]
    if known := by_mark + by_name:
        return known[0]
    return "objects:read_json" if first_text(origin).lstrip().startswith(("[", "{")) else "delimited:read_csv"


def _holds_arrays(origin: Origin) -> bool:
    with suppress(zipfile.BadZipFile, NotImplementedError, ValueError), zipfile.ZipFile(origin.plain_path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())
    return False
