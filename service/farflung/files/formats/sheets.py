"""Workbooks: xlsx, and with it xls and ods. A sheet is loaded whole."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, Column, Wanted
from farflung.files.columns.layout import folded
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import Cells, Row, table_chunks


def read_sheet(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with origin.plain_path.open("rb") as file:
            sheet = _choose(origin, CalamineWorkbook.from_filelike(file))
    except CalamineError as error:
        raise InputError(f"{origin.name} is not a workbook that can be read ({error}). Save it as .xlsx.") from error
    if sheet is None or sheet.end is None:
        return
    height, number = sheet.end[0] + 1, 0

    def rows() -> Iterator[Row]:
        nonlocal number
        for number, given in enumerate(sheet.iter_rows(), 1):
            cells = tuple(map(_plain, given))
            if cells.count("") < len(cells):
                yield number, cells

    yield from table_chunks(origin, rows(), lambda: number / height, "", _to_columns)


def _choose(origin: Origin, workbook: CalamineWorkbook) -> Any:
    names, wanted = workbook.sheet_names, origin.options.sheet
    if wanted is not None:
        for name in sorted(names, key=wanted.__ne__):
            if folded(name) == folded(wanted):
                return workbook.get_sheet_by_name(name)
        hint = "".join(f' Did you mean "{close}"?' for close in get_close_matches(wanted, names, 1))
        raise InputError(f'{origin.name} has no sheet "{wanted}" for --sheet.{hint} It has {", ".join(names)}.')
    visible = [one.name for one in workbook.sheets_metadata if one.visible == SheetVisibleEnum.Visible]
    filled = (sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.height)
    # A cover or a page of notes is one column wide.
    first = next(filled, None)
    sheet = first if first is None or first.width > 1 else next((one for one in filled if one.width > 1), first)
    if sheet and len(visible) > 1:
        origin.note(f'The sheet is "{sheet.name}", of {", ".join(visible)}. For another, pass --sheet.')
    return sheet


def _plain(cell: Any) -> Any:
    """A sheet stores every number as a float."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell


def _to_columns(rows: list[Cells]) -> list[Column]:
    return [[None if cell == "" else cell for cell in column] for column in zip(*rows, strict=True)]
