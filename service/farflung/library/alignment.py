"""Labelled arguments, brought into the order of the rows that they describe."""

from collections.abc import Mapping
from typing import Any

from farflung.core.errors import InputError


def aligned(vectors: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Each of pandas' Series follows the index of the vectors; else the ids, if those label it; else the first one."""
    labelled = {name: given for name, given in columns.items() if is_labelled(given)}
    if not labelled:
        return dict(columns)
    index = vectors.index if is_labelled(vectors) else None
    ids = columns.get("ids")
    found = dict(columns)
    for name, given in labelled.items():
        if name != "ids" and _is_by_id(given, ids, index):
            found[name] = given.loc[list(found["ids"])]
            continue
        index = given.index if index is None else index
        found[name] = _following(index, name, given)
    return found


def is_labelled(given: Any) -> bool:
    return hasattr(given, "reindex") and hasattr(given, "iloc")


def square(matrix: Any) -> Any:
    """A labelled matrix of distances, with its columns in the order of its rows."""
    if is_labelled(matrix) and matrix.ndim == 2 and matrix.columns.is_unique:
        label_of = {str(label): label for label in matrix.columns}
        if sorted(label_of) == sorted(map(str, matrix.index)):
            return matrix[[label_of[str(label)] for label in matrix.index]]
    return matrix


def _is_by_id(given: Any, ids: Any, index: Any) -> bool:
    """Whole numbers in an index may be mere positions, unless it is named as the ids are."""
    if ids is None or isinstance(ids, str) or not given.index.is_unique or given.index.equals(index):
        return False
    has_names = given.index.dtype.kind not in "iu" or given.index.name == getattr(ids, "name", False)
    return has_names and hasattr(ids, "__len__") and set(ids) <= set(given.index)


def _following(index: Any, name: str, given: Any) -> Any:
    if given.index.equals(index):
        return given
    if given.index.is_unique and index.isin(given.index).all() and (len(given) == len(index) or not _is_plain(index)):
        return given.loc[index]
    if _is_plain(index) or _is_plain(given.index):
        return given
    raise InputError(
        f"The index of {name} differs from that of the rows, so they cannot be matched by label. "
        f"Give them the same index, or for their order to count, pass {name}.to_numpy()."
    )


def _is_plain(index: Any) -> bool:
    """Whether it only counts the rows."""
    return bool(index.dtype.kind == "i" and index.tolist() == list(range(len(index))))
