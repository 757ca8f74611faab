"""Workbooks: xlsx, and with it xls and ods. A sheet is loaded whole."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring
from zipfile import BadZipFile, ZipFile

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum
from xlsxwriter.utility import xl_cell_to_rowcol

from farflung.core.errors import InputError
from farflung.files.chunk import ROWS, Chunk, Wanted
from farflung.files.columns.layout import folded
from farflung.files.formats.origin import Origin
from farflung.files.formats.tables import SAMPLE_ROWS, Row, Run, fitted, table_chunks

_ERROR = re.compile(r'<c (?=[^>]*t="e")[^>]*?\br="(\w+)"[^>]*>(?:<f[^>]*/>|<f[^<]*</f>)?<v>([^<]+)')


def read_sheet(origin: Origin, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with origin.plain_path.open("rb") as file:
            sheet = _choose(origin, CalamineWorkbook.from_filelike(file))
    except CalamineError as error:
        raise InputError(f"{origin.name} is not a workbook that can be read ({error}). Save it as .xlsx.") from error
    if sheet is None or sheet.end is None:
        return
    errors = _errors(origin, sheet.name)

    def rows() -> Iterator[Row]:
        for number, given in enumerate(sheet.iter_rows(), 1):
            cells = list(map(_plain, given))
            for column, error in errors.get(number, ()):
                cells[column - sheet.start[1]] = error
            if cells.count("") < len(cells):
                yield number, tuple(cells)

    def runs(width: int, first: int) -> Iterator[Run]:
        rest = (row for row in rows() if row[0] >= first)
        while run := list(islice(rest, ROWS)):
            table, faults = fitted([cells for _, cells in run], width)
            columns = [[None if cell == "" else cell for cell in column] for column in zip(*table, strict=True)]
            yield Run([number for number, _ in run], columns, faults, run[-1][0] / (sheet.end[0] + 1))

    most = None if origin.options.metric == "precomputed" else SAMPLE_ROWS + (origin.options.header_row or 0)
    yield from table_chunks(origin, list(islice(rows(), most)), runs, "")


def _errors(origin: Origin, name: str) -> dict[int, list[tuple[int, str]]]:
    """By row of an xlsx sheet, the column and the text of each cell such as #DIV/0!. Calamine gives them as blanks."""
    found = defaultdict(list)
    with suppress(BadZipFile, KeyError, ParseError), ZipFile(origin.plain_path) as book:
        sheets, links = (fromstring(book.read(part)) for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
        ids = {key for one in sheets.iterfind(".//{*}sheet") if one.get("name") == name for key in one.attrib.values()}
        for target in (link.attrib["Target"] for link in links if link.get("Id") in ids):
            cells = book.read("xl/" + target.removeprefix("/xl/")).decode(errors="replace")
            for place, error in _ERROR.findall(cells) if 't="e"' in cells else ():
                row, column = xl_cell_to_rowcol(place)
                found[row + 1].append((column, error))
    return found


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
