"""A file's bytes as text."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import chardet

from farflung.core.errors import InputError
from farflung.files.formats.origin import Origin, Progress

_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *(f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949)),
    *("gb18030", "big5"),
]
# A few accents fit several encodings. With equal weights, chardet misread 13 of 324 small Western files.
_WEIGHTS = {"Windows-1252": 1.25, "Big5": 0.6, "Big5hkscs": 0.6, "CP874": 0.6}


@contextmanager
def open_text(origin: Origin) -> Iterator[tuple[TextIO, Progress]]:
    """Line ends are left as they are."""
    encoding = origin.options.encoding or _detected(origin)
    with origin.open() as (stream, progress):
        try:
            text = io.TextIOWrapper(stream, re.sub("(?i)^utf-?8$", "utf-8-sig", encoding), newline="")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {encoding} is unknown. Name one such as utf-8, cp1252 or gbk.") from None
        try:
            yield text, progress
        except UnicodeError as error:
            raise InputError(
                f"{origin.name} is neither text in {encoding} nor of a known format. Name its encoding, as in "
                "--encoding cp1252, or save it as UTF-8."
            ) from error


def first_text(origin: Origin) -> str:
    with open_text(origin) as (file, _):
        return file.read(4096)


def _detected(origin: Origin) -> str:
    start = origin.start
    found = chardet.detect_all(start, ignore_threshold=True, max_bytes=len(start) or 1, include_encodings=_ENCODINGS)
    encoding = max(found, key=lambda one: one["confidence"] * _WEIGHTS.get(one["encoding"] or "", 1))["encoding"]
    if encoding in (None, "ascii"):  # UTF-8 includes ASCII, and the first accent may come later
        return "utf-8"
    if not encoding.lower().startswith("utf"):
        _refuse_damaged_utf8(origin)
        example = max(re.findall(r"[^\0-@]*[^\0-\x7f][^\0-@]*|$", start[: 2**16].decode(encoding, "ignore")), key=len)
        origin.note(f'The text is read as {encoding}, as in "{example[:40]}". If that is wrong, pass --encoding.')
    return encoding


def _refuse_damaged_utf8(origin: Origin) -> None:
    """One stray byte makes chardet rule UTF-8 out, and any code page would then garble all the other accents."""
    text = origin.start.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", text)) >= text.count("\ufffd") > 0:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{origin.name}, line {line:,}: the file looks like UTF-8, but this line is not. Correct the line, or if "
            "the whole file has another encoding, name it with --encoding."
        )
