"""One JSON object that holds a whole table, as pandas, GeoJSON and vector stores write it."""

from typing import Any

from farflung.core.errors import InputError
from farflung.files.chunk import Roles
from farflung.files.columns.layout import ROW_NAMES, VECTORS, expected_names, folded
from farflung.files.columns.places import projection_of
from farflung.files.formats.origin import Origin

Table = tuple[list[Any], Roles]

_FEW_COLUMNS = 16  # with more keys, and yet more entries under each, they may as well be words with their embeddings


def is_numbers(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)


def rows_of(origin: Origin, whole: dict[str, Any]) -> Table | None:
    """None if the object is itself one row."""
    lists = {name: cells for name, cells in whole.items() if isinstance(cells, list) and cells}
    if whole.get("type") == "FeatureCollection" and isinstance(whole.get("features"), list):
        return whole["features"], Roles(geometries={"geometry": projection_of(whole.get("crs"))})
    if lists.keys() >= {"columns", "data"} and all(isinstance(row, list) for row in whole["data"]):
        names = list(map(str, whole["columns"]))
        return [dict(zip(names, row, strict=False)) for row in whole["data"]], Roles()
    if matrices := [cells for cells in lists.values() if is_numbers(cells[0])]:
        return _by_columns(
            origin, {name: cells for name, cells in lists.items() if name != "included"}, len(matrices[0])
        )
    tables = [cells for cells in lists.values() if isinstance(cells[0], dict)]
    if len(tables) == 1 and not any(map(is_numbers, lists.values())):
        return tables[0], Roles()
    if whole and all(isinstance(cells, dict) and cells for cells in whole.values()):
        return _nested(origin, whole)
    expected = expected_names(origin.options)
    is_one_point = any(is_numbers(cells) and folded(name) in _vector_names(origin) for name, cells in lists.items())
    if len(lists) > 1 and len(lists) == len(whole) and not is_one_point:
        count = len(next(iter(lists.values())))
        has_names = not all(map(is_numbers, lists.values())) or not expected.isdisjoint(map(folded, lists))
        if _orient(origin, len(lists), count, "columns" if has_names else None) == "columns":
            return _by_columns(origin, lists, count)
        return [{"id": name, "vector": cells} for name, cells in lists.items()], Roles()
    return None


def _vector_names(origin: Origin) -> set[str]:
    return {folded(origin.options.vector)} if origin.options.vector else set(VECTORS)


def _by_columns(origin: Origin, lists: dict[str, list[Any]], count: int) -> Table:
    """Lists side by side. Chroma has one more, included, which only names the others."""
    if short := next((name for name, cells in lists.items() if len(cells) != count), None):
        raise InputError(
            f'{origin.name}: "{short}" has {len(lists[short]):,} entries, but the other lists have {count:,}. '
            "Give each list one entry for every row."
        )
    rows = [dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)]
    return rows, Roles(next((name for name in lists if name.lower() in ROW_NAMES), None))


def _nested(origin: Origin, whole: dict[str, dict[str, Any]]) -> Table | None:
    """pandas writes a frame so by column, unless it is told orient="index", and then by row."""
    inner = list(dict.fromkeys(key for cells in whole.values() for key in cells))
    if len(whole) == 1 and not all(map(str.isdigit, inner)):
        return None
    kinds = [
        {float if type(cell) is int else type(cell) for cell in cells.values() if cell is not None}
        for cells in whole.values()
    ]
    evident = None
    if len(set().union(*kinds)) > 1:  # a column holds values of one kind
        evident = "columns" if max(map(len, kinds)) == 1 else "rows"
    if all(map(str.isdigit, inner)) and (evident != "rows" or not all(map(str.isdigit, whole))):
        has_names = not expected_names(origin.options).isdisjoint(map(folded, whole))
        most_columns = min(_FEW_COLUMNS, len(inner) - 1) if all(map(str.isdigit, whole)) else len(inner)
        if not (evident or has_names or origin.options.orient) and len(whole) > most_columns:
            raise _unclear(origin, len(whole), len(inner))
        evident = "columns"
    elif all(map(str.isdigit, whole)):
        evident = evident or "rows"
    if _orient(origin, len(whole), len(inner), evident) == "rows":
        rows, names = list(whole.values()), list(whole)
    else:
        rows, names = [{name: cells.get(key) for name, cells in whole.items()} for key in inner], inner
    if all(map(str.isdigit, names)):
        return rows, Roles()
    return [{"index": name} | row for name, row in zip(names, rows, strict=True)], Roles("index")


def _orient(origin: Origin, keys: int, entries: int, evident: str | None) -> str:
    """What the object's keys stand for. Most tables have more rows than columns."""
    if known := origin.options.orient or evident:
        return known
    if _FEW_COLUMNS < keys <= entries or keys == entries:
        raise _unclear(origin, keys, entries)
    orient, other = ("rows", "columns") if keys > entries else ("columns", "rows")
    origin.note(f"The object's {keys:,} keys are read as {orient}. If they are {other}, pass --orient {other}.")
    return orient


def _unclear(origin: Origin, keys: int, entries: int) -> InputError:
    return InputError(
        f"{origin.name} has {keys:,} keys with {entries:,} numbers each. Say what the keys stand for: "
        "pass --orient rows or --orient columns."
    )
