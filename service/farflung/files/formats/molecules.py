"""Chemistry's formats: SMILES, SDF and chemfp's FPS."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from farflung.core.errors import missing_extra
from farflung.files.chunk import ROWS, Chunk, Faults, Roles, Wanted, shown
from farflung.files.formats.decoding import open_text
from farflung.files.formats.delimited import read_csv
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import Cells, fitted

_MOLECULES_AT_ONCE = 1024  # RDKit reads so many in a fraction of a second
_COUNTS_LINE = re.compile(r"[ \d]{6}.*V[23]000\s*$")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def read_smiles(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """A .smi file: on each line a SMILES, and perhaps a name and more. The first line may name the columns."""
    with open_text(origin) as (file, progress):
        lines = (
            (number, line.strip(" \r\n")) for number, line in enumerate(file, 1) if line.strip() and line[0] != "#"
        )
        run, position = list(islice(lines, ROWS)), 0
        heading = run.pop(0)[1] if run and re.search("(?i)smiles", run[0][1]) else ""
        names = re.split(r" *[\t,] *" if re.search("[\t,]", heading) else " +", heading)
        if len(names) < 2:
            names = ["smiles", "name", *map(str, range(3, 2 + max((line.count("\t") for _, line in run), default=0)))]
        _assume_smiles(origin, next(name for name in names if "smiles" in name.lower()))
        if "," in heading:
            yield from read_csv(origin, wanted)
            return
        while run:
            rows, faults = fitted([_cells(line, len(names)) for _, line in run], len(names))
            columns = {name: pa.array([row[at] or None for row in rows], pa.string()) for at, name in enumerate(names)}
            yield Chunk(columns, position, [number for number, _ in run], progress(), faults, delimiter=" ")
            run, position = list(islice(lines, ROWS)), position + len(run)


def _cells(line: str, width: int) -> Cells:
    """The extension of a CXSMILES, between bars, is no name. Without tabs, only a second and last cell holds spaces."""
    line = re.sub(r"^(\S+) \|\S[^|\t]*\|(?=\s|$)", r"\1", line)
    return tuple(map(str.strip, line.split("\t") if "\t" in line else line.split(None, 1 if width == 2 else -1)))


def read_sdf(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """Each molecule becomes a row with its SMILES, its name and its data fields."""
    try:
        from rdkit import Chem, rdBase
    except ModuleNotFoundError as error:
        raise missing_extra(origin.name, "chem", error) from error

    def row_of(record: str) -> dict[str, Any]:
        block, end, data = record.partition("\nM  END")
        if (molecule := Chem.MolFromMolBlock(block + end + "\n")) is None:
            return {}
        return {"name": block.partition("\n")[0].strip()} | _fields(data) | {"smiles": Chem.MolToSmiles(molecule)}

    _assume_smiles(origin, "smiles")
    with open_text(origin) as (file, progress):
        records, position = _records(file), 0
        while run := list(islice(records, _MOLECULES_AT_ONCE)):
            with rdBase.BlockLogs():
                rows = [row_of(record) for _, record in run]
            faults = {at: "RDKit cannot read the molecule that starts here." for at, row in enumerate(rows) if not row}
            columns = {name: [row.get(name) for row in rows] for name in dict.fromkeys(chain(["smiles"], *rows))}
            yield Chunk(columns, position, [number for number, _ in run], progress(), faults, delimiter=" ")
            position += len(run)


def _records(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """The number of each one's first line, and its text. They are split here, so that a bad one spoils no other."""
    start, record = 1, list[str]()
    for number, line in enumerate(chain(lines, ["$$$$"]), 1):
        if line.strip() != "$$$$":
            record.append(line.rstrip("\r\n"))
            continue
        if any(map(str.strip, record)):
            # Three lines stand above that of the counts. Programs add blank ones there, or drop an empty name.
            counts = next((at for at, one in enumerate(record) if _COUNTS_LINE.match(one)), 3)
            yield start, "\n".join(([""] * 3 + record)[counts:])
        start, record = number + 1, []


def _fields(data: str) -> dict[str, str]:
    """RDKit ends a value only at a line that is wholly empty, and so may take the next fields into it."""
    parts = re.split(r"(?m)^>(?:[^<\n]*<(.+)>[^<>\n]*|.*\b(DT\d+).*)$", data)
    fields = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    return {name or number: value.strip() for name, number, value in fields}


def _assume_smiles(origin: Origin, column: str) -> None:
    if not (origin.options.vector or origin.options.text or origin.options.smiles):
        origin.assume(smiles=column)


def read_fps(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """After a header, each line has a fingerprint in hex, a tab and an id. Its first bit is the lowest of a byte."""
    stated = re.search(rb"^#num_bits=([1-9]\d{0,7})\s", origin.start, re.MULTILINE)
    origin.assume(bits=True, dim=origin.options.dim or (stated and int(stated[1])))
    with open_text(origin) as (file, progress):
        lines = ((number, line) for number, line in enumerate(file, 1) if line.strip() and line[0] != "#")
        position = 0
        while run := list(islice(lines, ROWS)):
            faults: Faults = {}
            cells = [[*line.rstrip("\r\n").split("\t"), ""] for _, line in run]
            packed = [_packed(row, digits, faults) for row, (digits, *_) in enumerate(cells)]
            columns = {"id": pa.array([one[1] for one in cells]), "bits": pa.array(packed, pa.binary())}
            yield Chunk(
                columns, position, [number for number, _ in run], progress(), faults, roles=Roles("id", ["bits"])
            )
            position += len(run)


def _packed(row: int, digits: str, faults: Faults) -> bytes | None:
    try:
        return bytes.fromhex(digits).translate(_REVERSED_BITS)
    except ValueError:
        faults[row] = f"it starts with {shown(digits)}, but must be a fingerprint in hex, a tab and an id."
        return None
