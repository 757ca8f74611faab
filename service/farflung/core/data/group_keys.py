"""A group's key, which is its fields and their values as a JSON object, and the filters that choose among groups."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from farflung.core.data.categories import category_name
from farflung.core.data.coercion import one_each
from farflung.core.data.columns import is_arrow, unwrapped
from farflung.core.data.spelling import composed
from farflung.core.errors import BadPointError, InputError

_KEYS_REMEMBERED = 2**15  # a key is spelled and read far more often than a new one comes


def group_value(value: object) -> str:
    """The text by which a group's value is compared, so 7 is "7", and True is "true". Empty for a missing one."""
    return str(value).lower() if isinstance(value, bool | np.bool_) else category_name(value)


@lru_cache(_KEYS_REMEMBERED)
def group_key(fields: tuple[str, ...], values: tuple[str, ...]) -> str:
    """Such as {"language":"de","region":"eu"}, with the fields in alphabetical order."""
    return json.dumps(
        dict(sorted(zip(fields, map(composed, values), strict=True))), ensure_ascii=False, separators=(",", ":")
    )


@lru_cache(_KEYS_REMEMBERED)
def group_of(key: str) -> Mapping[str, str]:
    return dict(json.loads(key))


def is_group_key(key: object) -> bool:
    """Raises ValueError or TypeError for some that are not."""
    return isinstance(key, str) and all(isinstance(value, str) for value in group_of(key).values())


def group_columns(given: Any, count: int) -> dict[str, list[Any]]:
    """From a user's table, or mapping of each field to a column or to one value for all."""
    names = given if isinstance(given, Mapping) else getattr(given, "column_names", getattr(given, "columns", ()))
    if not len(names) or not all(isinstance(name, str) and name for name in names):
        raise InputError('groups must map the name of each field to its values, such as {"region": regions}.')
    return {name: _values(name, given[name], count) for name in names}


def _values(name: str, given: Any, count: int) -> list[Any]:
    if isinstance(given, str | bytes) or not hasattr(given, "__iter__"):
        return [given] * count
    column = unwrapped(one_each(f"values of {name}", given, count))
    return list(column.to_pylist() if is_arrow(column) else column.tolist() if hasattr(column, "tolist") else column)


def as_groups(columns: Mapping[str, Sequence[Any]]) -> NDArray[Any]:
    """Each row's key, from a list of values for each field."""
    fields, plain = tuple(columns), [_plain(name, column) for name, column in columns.items()]
    rows = list(zip(*plain, strict=True)) if len(plain) != 1 else plain[0]
    key_of = {row: group_key(fields, tuple(map(str, row if len(plain) > 1 else [row]))) for row in set(rows)}
    return np.fromiter(map(key_of.__getitem__, rows), object, len(rows))


def _plain(name: str, column: Sequence[Any]) -> Sequence[Any]:
    """As text, or as whole numbers that stand for their text."""
    if (kinds := set(map(type, column))) == {int}:
        return column
    if kinds != {str}:
        is_value = (str, bytes, int, float, np.generic)
        column = [group_value(value) if isinstance(value, is_value) else _other(value) for value in column]
    if "" in column:
        raise BadPointError(column.index(""), f'the point has no "{name}", and its group needs one: text or a number.')
    return column


def _other(value: object) -> str:
    """A date, for one, is its text. A collection, or pandas' mark for a gap, is no value."""
    return "" if isinstance(value, Iterable | None) or type(value).__name__ in ("NAType", "NaTType") else str(value)


@dataclass(frozen=True)
class Where:
    """For some of the group fields, the values that are wanted."""

    wanted: tuple[tuple[str, frozenset[str]], ...]

    @classmethod
    def of(cls, given: object, fields: Sequence[str], remedy: str) -> Self | None:
        """From a mapping of fields to a value or several. None if it sets no condition."""
        if not isinstance(given, Mapping | None):
            raise InputError(f'where must map group fields to values, such as {{"region": "eu"}}; got {given!r}.')
        wanted = []
        for name, values in (given or {}).items():
            if name not in fields:
                known = f"Those are {', '.join(fields)}." if fields else "There are none."
                raise InputError(f"where names {name!r}, which is no group field. {known} {remedy}")
            is_one = isinstance(values, str | bytes) or not isinstance(values, Iterable)
            wanted.append((name, frozenset(map(group_value, [values] if is_one else values))))
        return cls(tuple(sorted(wanted))) if wanted else None

    def matches(self, key: str) -> bool:
        group = group_of(key)
        return all(composed(group.get(name, "")) in values for name, values in self.wanted)

    def among(self, keys: Mapping[str, object]) -> list[str]:
        """The keys that match, in order."""
        fields, values = zip(*self.wanted, strict=True)
        is_ascii = all(value.isascii() for some in values for value in some)  # else a stored key may be decomposed
        if keys and is_ascii and len(fields) == len(group_of(next(iter(keys)))) and prod(map(len, values)) < len(keys):
            return sorted(filter(keys.__contains__, (group_key(fields, one) for one in product(*values))))
        return sorted(filter(self.matches, keys))
