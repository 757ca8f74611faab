"""An input of several files: a list of them, a pattern, a saved dataset, or a zip archive."""

import glob
import lzma
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from farflung.core.errors import InputError
from farflung.files.formats.origin import Origin, check_expansion, format_suffix
from farflung.files.options import ReadingOptions

ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, UnicodeError)

_NOT_DATA = re.compile(r"(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e|citation)[^/]*$)", re.IGNORECASE)
_DOCUMENT_MARKS = {"[Content_Types].xml", "mimetype"}  # of xlsx and ods


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """part-2 comes before part-10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def expanded(paths: Sequence[Path]) -> list[Path]:
    """With each pattern replaced by its files, and each file once."""
    found: list[Path] = []
    for path in paths:
        if path.exists() or not glob.has_magic(str(path)):
            found.append(path)
        elif matches := glob.glob(str(path), recursive=True):  # noqa: PTH207 (the pattern may be absolute)
            found += in_natural_order(map(Path, matches))
        else:
            raise InputError(f"No file matches {path}. Check the pattern and the working folder.")
    return list(dict.fromkeys(found))


def origins_of(path: Path, options: ReadingOptions) -> list[Origin]:
    """The file itself, or those in it. Workbooks and .npz are zip archives too, but have readers of their own."""
    if any((path / name).is_file() for name in ("state.json", "dataset_dict.json")) and (parts := _dataset(path)):
        return [Origin(part, options) for part in parts]
    origin = Origin(path, options)
    if origin.path.is_dir() or not origin.start.startswith(b"PK\3\4"):
        return [origin]
    try:
        with zipfile.ZipFile(origin.plain_path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
            check_expansion(origin.name, origin.path.stat().st_size, sum(entry.file_size for entry in entries))
            names = [entry.filename for entry in entries]
            if origin.suffix != ".zip" and all(name.endswith(".npy") for name in names):
                origin.suffix = ".npz"
            if origin.suffix == ".npz" or _DOCUMENT_MARKS.intersection(names):
                return [origin]
            return [_unpacked(origin, archive, name) for name in _members(origin, names)]
    except (*ZIP_DAMAGE, ValueError) as error:
        if isinstance(error, InputError):
            raise
        if origin.suffix in (".xlsx", ".xlsm", ".ods", ".npz"):  # their readers can say more
            return [origin]
        raise InputError(f"{origin.name} is not a zip archive that can be read ({error}). Unpack it first.") from error


def _dataset(folder: Path) -> list[Path]:
    """The files that Hugging Face's save_to_disk has written. Others beside them, such as cache-*.arrow, are not it."""
    splits = sorted(state.parent for state in folder.glob("*/state.json")) or [folder]
    if len(splits) > 1:
        raise InputError(f"{folder} holds several splits. Name one or more: {', '.join(map(str, splits))}.")
    return in_natural_order([*splits[0].glob("data-*-of-*.arrow"), *splits[0].glob("dataset.arrow")])


def _members(origin: Origin, names: list[str]) -> list[str]:
    chosen = [name for name in names if not _NOT_DATA.search(name)]
    if pattern := origin.options.member:
        matching = (
            name for name in chosen if any(fnmatchcase(one, pattern) for one in (name, PurePosixPath(name).name))
        )
        chosen = [pattern] if pattern in names else list(matching)
    if not chosen or (not pattern and len({format_suffix(Path(name)) for name in chosen}) > 1):
        listing = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(f"{origin.name} holds {listing or 'nothing'}. Name the files to read with --member.")
    by_path = {Path(name): name for name in chosen}
    return [by_path[path] for path in in_natural_order(by_path)]


def _unpacked(origin: Origin, archive: zipfile.ZipFile, name: str) -> Origin:
    """The copy's name is our own, since one in an archive may lead anywhere."""
    with archive.open(name) as member, tempfile.NamedTemporaryFile(prefix="farflung-", delete=False) as copy:
        unpacked = Origin(path := Path(copy.name), origin.options, f"{origin.name}/{name}")
        weakref.finalize(unpacked, path.unlink, missing_ok=True)
        shutil.copyfileobj(member, copy, 2**20)
    return unpacked
