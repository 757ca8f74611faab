"""A file's bytes as text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from farflung.core.errors import InputError
from farflung.files.formats.origin import Origin, Progress

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_FENCE = re.compile(r"```\w*")
"""What text that was copied from a chat or a README may start and end with."""

_FALL_BACK_TO_1252 = "farflung-strays"
# Windows-1252 decodes nearly any bytes. Western text has few long runs of high ones, and few loose accents.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4,}|[\x81\x83\x8d\x8f\x90\x9d\xa4\xa6\xa8\xaf\xb8][\x80-\xff]?")


@contextmanager
def open_text(origin: Origin) -> Iterator[tuple[TextIO, Progress]]:
    """Line ends are left as they are."""
    encoding, errors = _encoding_of(origin)
    with origin.open() as (stream, progress):
        try:
            yield io.TextIOWrapper(stream, encoding, errors, newline=""), progress
        except UnicodeError as error:
            raise _undecodable(origin, encoding.removesuffix("-sig").upper()) from error


def first_text(origin: Origin) -> str:
    with open_text(origin) as (file, _):
        return CODE_FENCE.sub("", file.read(4096), 1)


def _encoding_of(origin: Origin) -> tuple[str, str]:
    start, named = origin.start, origin.options.encoding
    if marked := next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None):
        return marked, "strict" if named or marked != "utf-8-sig" else _FALL_BACK_TO_1252
    if named:
        with suppress(LookupError, ValueError):
            return io.TextIOWrapper(io.BytesIO(), named).encoding, "strict"
        raise InputError(f"--encoding {named} is unknown. Name one such as utf-8, cp1252, cp1251, gbk or shift_jis.")
    if unmarked := re.match(rb"([^\0]\0){2}|(\0[^\0]){2}", start):
        return "utf-16-le" if unmarked[1] else "utf-16-be", "strict"
    if b"\0" in start[:16]:
        raise InputError(
            f"{origin.name} is neither text nor of a known format. "
            "Give CSV, JSON, Parquet, Arrow, xlsx, .npy, .npz, HDF5 or .fvecs, plain or in gzip, zstd, bz2, xz or zip."
        )
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(start)
    strays = len(re.findall("[\udc80-\udcff]", text))
    if not strays or 2 * strays <= len(re.findall(r"[^\0-\x7f]", text)):
        return "utf-8", _FALL_BACK_TO_1252
    if 3 * sum(map(len, _NOT_WESTERN.findall(start))) > len(re.findall(rb"[\x80-\xff]", start)):
        raise _undecodable(origin, "UTF-8 or Windows-1252")
    origin.note("The file is not UTF-8, so it is read as Windows-1252. If it is neither, pass --encoding.")
    return "cp1252", "strict"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """For the stray bytes that an edit on Windows leaves in UTF-8, or that first come late in a file."""
    if not isinstance(error, UnicodeDecodeError) or _NOT_WESTERN.match(error.object, error.start):
        raise error
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_FALL_BACK_TO_1252, _as_windows_1252)


def _undecodable(origin: Origin, tried: str) -> InputError:
    return InputError(
        f"{origin.name} is not {tried} text. Name its encoding, as in --encoding cp1251, or save it as UTF-8."
    )
