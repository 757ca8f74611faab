"""Rows to be written, which come in parts, since they may be more than memory holds."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from farflung.core.data.arrays import Vectors
from farflung.core.errors import InputError
from farflung.files.chunk import Chunk, as_json

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d\d?)?")


@dataclass(frozen=True)
class Table:
    """A format with types reads the parts more than once, so that a column has one type throughout."""

    names: Sequence[str]
    parts: Callable[[], Iterable[Chunk]]
    count: int
    vectors: Callable[[], Iterable[Vectors]] = tuple
    maybe_numeric: Collection[str] = ()
    """The columns that are text only because they come from CSV, and may be numbers where a format has them."""
    measured: Collection[str] = ()
    """Those of them that were read as numbers. In any other, 1.10 may be a version or a code, which 1.1 is not."""

    @classmethod
    def of(cls, columns: Mapping[str, list[Any]]) -> "Table":
        count = max(map(len, columns.values()), default=0)
        return cls(list(columns), lambda: [Chunk(columns, 0, range(count), 1)], count)

    def texts(self) -> Iterator[Sequence[Any]]:
        """Each row's cells, as they were read."""
        for part in self.parts():
            yield from zip(*map(part.values, self.names), strict=True)

    def values(self) -> Iterator[Sequence[Any]]:
        """As `texts`, with numbers as numbers."""
        for part in self.parts():
            yield from zip(*(self._values(part, name) for name in self.names), strict=True)

    def batches(self) -> Iterator[Any]:
        """In Arrow, with this `schema`."""
        for part in self.parts():
            yield pa.table([self._as_type(part, one.name, one.type) for one in self.schema], schema=self.schema)

    @cached_property
    def schema(self) -> Any:
        """Each column has the type that it had, else one that fits its values, else that of text."""
        by_part = [[self._array(part, name).type for name in self.names] for part in self.parts()]
        return pa.schema((name, _common_type([types[at] for types in by_part])) for at, name in enumerate(self.names))

    @cached_property
    def _number_types(self) -> dict[str, type]:
        kinds: dict[str, type] = dict.fromkeys(self.maybe_numeric, int)
        for part in self.parts() if kinds else ():
            for name in list(kinds):
                cells = [str(cell) for cell in part.values(name) if cell not in ("", None)]
                if not all(
                    _PLAIN_NUMBER.fullmatch(one) and (name in self.measured or _is_spelled(one)) for one in cells
                ):
                    del kinds[name]
                elif not all(one.lstrip("-").isdigit() for one in cells):
                    kinds[name] = float
        return kinds

    def _values(self, part: Chunk, name: str) -> list[Any]:
        cells, kind = part.values(name), self._number_types.get(name)
        return [None if cell in ("", None) else kind(cell) for cell in cells] if kind else cells

    def _array(self, part: Chunk, name: str) -> Any:
        if isinstance(column := part.column(name), pa.Array) and name not in self.maybe_numeric:
            return column
        with suppress(pa.ArrowException, OverflowError):
            if "struct<>" not in str((array := pa.array(self._values(part, name))).type):  # which Parquet cannot store
                return array
        return self._as_texts(part, name)

    def _as_type(self, part: Chunk, name: str, kind: Any) -> Any:
        if (array := self._array(part, name)).type == kind:
            return array
        try:
            return self._as_texts(part, name) if kind == pa.string() else pa.array(self._values(part, name), kind)
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f'The values of "{name}" have no one type ({error}). Write .jsonl or .csv.') from error

    def _as_texts(self, part: Chunk, name: str) -> Any:
        return pa.array([None if cell is None else as_text(cell) for cell in self._values(part, name)], pa.string())


def as_text(cell: Any) -> str:
    if isinstance(cell, list | dict | bytes):
        return as_json(cell).strip('"')
    return "" if cell is None else str(cell)


def _is_spelled(cell: str) -> bool:
    """Whether its number would be written the same way."""
    return cell in (str(number := float(cell)), str(number).removesuffix(".0"))


def _common_type(types: Sequence[Any]) -> Any:
    if len(types) > 1:  # each part has its own dictionary, and an Arrow file can hold only one
        types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    try:
        schemas = [pa.schema([("", kind)]) for kind in types or [pa.string()]]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except pa.ArrowException:
        return pa.string()
