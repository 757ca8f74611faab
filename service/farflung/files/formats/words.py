"""Word vectors as word2vec, fastText and GloVe write them. Any characters may be a word, and nothing is quoted."""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

import numpy as np

from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Roles, Wanted
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import Cells

_SIZES = re.compile(r"(\d{1,12}) (\d{1,6}) ?[\r\n]+")
_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_MAX_WORD_BYTES = 4096


def are_word_vectors(lines: list[str]) -> tuple[int, int] | None:
    """If a file's first lines are, the number of the first that holds a word, and how many numbers each word has."""
    sizes = _SIZES.fullmatch(lines[0]) if lines else None
    split = [line.rstrip("\r\n ").split(" ") for line in lines[bool(sizes) :] if line.strip()]
    dim = min((len(list(takewhile(_NUMBER.fullmatch, reversed(cells[1:])))) for cells in split), default=0)
    words = [cells[0] for cells in split if len(cells) == dim + 1]
    # Numbers, quoted names and cells with another delimiter begin the lines of other tables.
    plain = [word for word in words if not re.fullmatch(r"""[-+]?[\d.]+([eE][-+]?\d+)?|".*"|.+[,;|\t].+""", word)]
    is_comment = bool(split) and split[0][0] == "#" and len(plain) == 1
    if dim < 2 or is_comment or not (int(sizes[2]) == dim if sizes else 2 * len(plain) > len(split)):
        return None
    return 1 + bool(sizes), dim


def word_cells(cells: Cells, width: int) -> Cells:
    """A few of GloVe's words hold spaces. But a fraction at the end of one is a number too many."""
    parts = cells[: max(1, len(cells) - width + 1)]
    is_word = len(parts) > 1 and not (_NUMBER.fullmatch(parts[-1]) and "." in parts[-1])
    return (" ".join(parts), *cells[len(parts) :]) if is_word else cells


def read_binary(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """word2vec's own form: a line with the sizes, and then each word, a space and its numbers in float32."""
    with origin.open() as (stream, progress):
        sizes = _SIZES.fullmatch(stream.readline(32).decode("latin-1"))
        count, dim = map(int, sizes.groups()) if sizes else (0, 0)
        for start in range(0, count if dim else 0, ROWS):
            words, numbers = list[str](), bytearray()
            for row in range(start, min(start + ROWS, count)):
                word = b"".join(islice(iter(lambda: stream.read(1) or b" ", b" "), _MAX_WORD_BYTES))
                words.append(word.lstrip(b"\n").decode(errors="backslashreplace"))
                numbers += stream.read(4 * dim)
                if len(numbers) < 4 * dim * len(words):
                    raise InputError(f"{origin.name} ends in row {row + 1:,} of {count:,}. Fetch or write it again.")
            columns = {"word": words, "vector": np.frombuffer(numbers, "<f4").reshape(-1, dim)}
            yield Chunk(columns, start, range(start + 1, start + 1 + len(words)), progress(), roles=Roles("word"))
