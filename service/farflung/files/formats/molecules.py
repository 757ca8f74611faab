"""Chemistry's formats: SMILES, SDF and chemfp's FPS."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from farflung.core.errors import missing_extra
from farflung.files.chunk import ROWS, Chunk, Faults, Roles, Wanted, shown
from farflung.files.formats.decoding import open_text
from farflung.files.formats.origin import Origin

_MOLECULES_AT_ONCE = 1024  # RDKit reads so many in a fraction of a second
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def read_smiles(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """A .smi file: on each line a SMILES, and perhaps a name. The first line may be a heading."""
    _assume_smiles(origin)
    with open_text(origin) as (file, progress):
        lines = (
            (number, line.split(None, 1)) for number, line in enumerate(file, 1) if line.strip() and line[0] != "#"
        )
        rows, position = (row for row in lines if row[0] > 1 or "smiles" not in row[1][0].lower()), 0
        while run := list(islice(rows, ROWS)):
            columns = {"smiles": pa.array([words[0] for _, words in run])}
            columns["name"] = pa.array([words[1].strip() if words[1:] else None for _, words in run], pa.string())
            yield Chunk(columns, position, [number for number, _ in run], progress(), delimiter=" ")
            position += len(run)


def read_sdf(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    """Each molecule becomes a row with its SMILES, its name and its data fields."""
    try:
        from rdkit import Chem, rdBase
    except ModuleNotFoundError as error:
        raise missing_extra(origin.name, "chem", error) from error

    def row_of(record: str) -> dict[str, Any]:
        (supplier := Chem.SDMolSupplier()).SetData(record)
        if (molecule := next(iter(supplier), None)) is None:
            return {}
        fields = {name: molecule.GetProp(name) for name in molecule.GetPropNames()}
        return {"name": molecule.GetProp("_Name")} | fields | {"smiles": Chem.MolToSmiles(molecule)}

    _assume_smiles(origin)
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
        if line.startswith("$$$$"):
            if any(map(str.strip, record)):
                yield start, "\n".join([*record, "$$$$", ""])
            start, record = number + 1, []
        else:
            record.append(line.rstrip("\r\n"))


def _assume_smiles(origin: Origin) -> None:
    if not (origin.options.vector or origin.options.text or origin.options.smiles):
        origin.assume(smiles="smiles")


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
