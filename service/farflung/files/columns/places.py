"""Places that stand in one cell as a geometry: GeoJSON, WKT or WKB. All three give the longitude first."""

import re
import struct
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic_core import from_json

from farflung.core.data.arrays import Floats
from farflung.files.chunk import Chunk, Faults, is_blank, shown

_WKT = re.compile(r"\s*(?:SRID=4326;)?POINT ?[ZM]* ?\(\s*(\S+)\s+([^\s)]+)[^)]*\)\s*", re.IGNORECASE)
_WKB_IN_HEX = re.compile(r"0[01][0-9a-fA-F]{40,80}")
_HAS_SRID = 0x20000000  # PostGIS's flag in the geometry's type


def projection_of(system: Any) -> str:
    """The name of a reference system of GeoParquet or GeoJSON, unless it is one of degrees."""
    if isinstance(system, dict) and "name" in system:  # PROJJSON
        return "" if "Projected" not in str(system) and "degree" in str(system) else str(system["name"])
    name = str(system.get("properties") if isinstance(system, dict) else system or "CRS84")
    return "" if any(code in name for code in ("CRS84", "4326", "4269", "4258")) else name[:100]


def is_place(cell: Any) -> bool:
    """Also an area or a line of GeoJSON, which is then reported as a bad row."""
    return _degrees(cell) is not None or (isinstance(cell, dict) and cell.keys() >= {"type", "coordinates"})


def read_places(chunk: Chunk, name: str, faults: Faults) -> Floats:
    """The latitude and the longitude of each."""
    places = np.zeros((len(chunk), 2))
    for row, cell in enumerate(chunk.values(name)):
        is_native = isinstance(cell, dict) and "x" in cell  # GeoParquet's
        if degrees := _degrees({"type": "Point", "coordinates": [cell["x"], cell.get("y")]} if is_native else cell):
            places[row] = degrees[::-1]
        else:
            problem = "is empty" if is_blank(cell) else f"is {shown(cell)}"
            faults.setdefault(row, f'"{name}" {problem}, but must be a point. For an area, give its centroid.')
    return places


def _degrees(cell: Any) -> tuple[float, float] | None:
    with suppress(ValueError, TypeError, LookupError, OverflowError, struct.error):
        if isinstance(cell, str):
            if found := _WKT.fullmatch(cell):
                return float(found[1]), float(found[2])
            cell = from_json(cell) if cell[0] == "{" else bytes.fromhex(cell) if _WKB_IN_HEX.fullmatch(cell) else None
        if isinstance(cell, dict) and cell["type"] == "Point" and isinstance(cell["coordinates"], list):
            return float(cell["coordinates"][0]), float(cell["coordinates"][1])
        if isinstance(cell, bytes) and len(cell) % 4 == 1:
            order = "><"[cell[0]]
            (kind,) = struct.unpack_from(f"{order}I", cell, 1)
            if kind & 0xFFFF in (1, 1001, 2001, 3001):
                x, y = struct.unpack_from(f"{order}2d", cell, 9 if kind & _HAS_SRID else 5)
                return x, y
    return None
